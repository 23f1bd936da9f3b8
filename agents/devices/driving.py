"""When EVs are off their chargers, and how much energy they use meanwhile."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Annotated

import numpy as np
from pydantic import AfterValidator

from agents.devices.base import Installation
from agents.devices.diary import Diary, DiarySettings, Outings
from agents.runtime.recent import Recent
from agents.runtime.timeline import Day
from agents.settings import InFormat1, Share, SpreadFromZero
from agents.world.forecasts import Outlook
from agents.world.inputs import Trips
from grid.arrays import BoolArray, FloatArray, IntArray

_NEVER = 10**9
"""The return of a trip that outlasts the days asked for."""
_RUN_UP_DAYS = 14
"""Cars drive for this long before a run, so that it starts with batteries at all levels."""
_PLUGGED_IN = np.iinfo(np.int64).max


def _at_most_1(spread: tuple[float, float]) -> tuple[float, float]:
    if spread[1] > 1:
        raise ValueError("give a share, from 0 to 1")
    return spread


class DrivingSettings(DiarySettings):
    plug_in_after: Annotated[SpreadFromZero, AfterValidator(_at_most_1), InFormat1((0.0, 0.0))] = (0.08, 0.84)
    """The share of the range from `departure_charge` to `min_charge` that an owner uses up before plugging in."""
    unforeseen_days: Share = 0.25
    """With real-time errors: the share of a car's days that go otherwise than its owner thought on the day before."""


@dataclass(frozen=True)
class _Cars:
    """[car], between two trips."""

    left: IntArray
    """The step in which it was unplugged, or `_PLUGGED_IN`."""
    used_kwh: FloatArray
    """Since then."""
    lacking_kwh: FloatArray
    """What it lacked of its departure charge on its last return."""
    back_hour: FloatArray
    """That return, in hours since the start of the timeline."""


class Driving:
    """Each car's modelled or measured times off its charger. In its trips, `house` is the car's row.

    A car that comes home and is not plugged in is of no use to the grid, so its trip lasts until it is. An owner
    decides as if the car charged at full power, so that no mechanism changes a trip.
    """

    def __init__(
        self, settings: DrivingSettings, installation: Installation, usable_kwh: FloatArray, charging_kw: FloatArray
    ) -> None:
        """`charging_kw` is what reaches the battery."""
        self._settings = settings
        self._installation = installation
        self._timeline = installation.world.timeline
        self._diary = Diary(settings, installation)
        self._usable_kwh = usable_kwh
        self._charging_kw = charging_kw
        self._plug_in_kwh = usable_kwh * installation.draw("plug_in_after", settings.plug_in_after)
        none = np.zeros(0, np.int64)
        given = installation.world.sites.trips or Trips(none, none, none, np.zeros(0))
        own = np.isin(given.house, installation.houses)
        rows = np.searchsorted(installation.houses, given.house[own])
        self._measured = Trips(rows, given.leave[own], given.back[own], given.energy_kwh[own])
        self._is_modelled = ~np.isin(installation.houses, given.house)
        self._day = self._timeline.days[0]
        self._cars = self._after_run_up()
        """At the start of `_day`."""
        self._recent_trips = Recent[tuple[list[Trips], _Cars]].if_few(len(installation), count=3)

    def trips(self, days: list[Day], outlook: Outlook | None = None, days_ahead: int = 1) -> Trips:
        """Every trip under way in these days or starting in the `days_ahead` after: as it happens, or as forecast."""
        today = days[0]
        days = self._timeline.days[max(today.index - 1, 0) : days[-1].index + 1 + days_ahead]
        has_errors = self._installation.terms.real_time_errors
        measured = self._measured
        last_known = today.index if outlook is not None and has_errors else days[-1].index
        key = (days[0].index, days[-1].index, last_known)
        parts, cars = self._recent_trips.of(key, lambda: self._by_day(days, last_known))
        if outlook:
            parts = [
                self._forecast(part, "forecast/trips", day, outlook) for day, part in zip(days, parts, strict=True)
            ]
        away = np.flatnonzero(cars.left != _PLUGGED_IN)
        unended = Trips(away, cars.left[away], np.full(len(away), _NEVER), np.zeros(len(away)))
        earlier = _only(measured, (measured.leave < days[0].first) & (measured.back > days[0].first))
        if outlook:
            unended = self._forecast(unended, "forecast/long-trips", today, outlook)
            unended = replace(unended, back=np.full(len(away), _NEVER))
        if outlook and has_errors:
            earlier = self._forecast(earlier, "forecast/earlier-trips", today, outlook)
        return _joined([*parts, unended, earlier])

    def _by_day(self, days: list[Day], last_known: int) -> tuple[list[Trips], _Cars]:
        """Each day's trips, as owners expect them after the day `last_known`, and the cars after the last."""
        measured = self._measured
        cars = self._at_start_of(days[0])
        parts = []
        for day in days:
            outings = self._guessed(day) if day.index > last_known else self._diary.on(day.date)
            cars, ended = self._through(day, outings, cars)
            starting = _only(measured, (measured.leave >= day.first) & (measured.leave < day.stop))
            parts.append(_joined([*ended, starting]))
        return parts, cars

    def _guessed(self, day: Day) -> Outings:
        """A day as owners expect it. Those who are wrong expect another day of their own kind, so no total is off."""
        installation = self._installation
        lots = installation.streams.get("forecast/days", day.date.toordinal()).random(len(installation.world.sites))
        is_wrong = lots[installation.houses] < self._settings.unforeseen_days
        pairs = zip(self._diary.on(day.date, "forecast/other-trips"), self._diary.on(day.date), strict=True)
        return Outings._make(np.where(is_wrong, other, real) for other, real in pairs)

    def _after_run_up(self) -> _Cars:
        count = len(self._installation)
        lacking_kwh = self._plug_in_kwh * self._installation.draw("first_charge", (0.0, 1.0)) * self._is_modelled
        cars = _Cars(np.where(lacking_kwh > 0, -1, _PLUGGED_IN), lacking_kwh, lacking_kwh, np.full(count, -1e6))
        if self._plug_in_kwh.any():
            first = self._timeline.days[0]
            steps = 24 * self._timeline.steps_per_hour
            for index in range(-_RUN_UP_DAYS, 0):
                day = Day(index, first.date + timedelta(index), index * steps, (index + 1) * steps)
                cars, _ = self._through(day, self._diary.on(day.date), cars)
        return cars

    def _at_start_of(self, day: Day) -> _Cars:
        days = self._timeline.days
        if day.index < self._day.index:
            self._day = days[0]
            self._cars = self._after_run_up()
        for past in days[self._day.index : day.index]:
            self._cars, _ = self._through(past, self._diary.on(past.date), self._cars)
        self._day = day
        return self._cars

    def _through(self, day: Day, outings: Outings, cars: _Cars) -> tuple[_Cars, list[Trips]]:
        """The cars after a day's outings, and the trips that those have ended."""
        ended = []
        pause_hours = np.full(outings.happens.shape, np.inf)
        pause_hours[0] = np.where(outings.happens[1], outings.leave_hour[1] - outings.back_hour[0], np.inf)
        for happens, leave_hour, back_hour, energy_kwh, until_next_hours in zip(*outings, pause_hours, strict=True):
            goes = happens & self._is_modelled
            if not goes.any():
                continue
            is_plugged_in = cars.left == _PLUGGED_IN
            stay_hours = np.maximum(24 * day.index + leave_hour - cars.back_hour, 0) * is_plugged_in
            lacking_kwh = np.maximum(cars.lacking_kwh - self._charging_kw * stay_hours, 0) + energy_kwh
            leave = self._steps_at(day, leave_hour)
            left = np.where(is_plugged_in, leave, cars.left)
            used_kwh = cars.used_kwh + energy_kwh
            # Between two trips, an owner does not bother if the pause would bring in less than the usual session.
            plugs_in = goes & (np.minimum(lacking_kwh, self._charging_kw * until_next_hours) >= self._plug_in_kwh)
            back = np.maximum(self._steps_at(day, back_hour), leave + 1)
            ended.append(_only(Trips(np.arange(len(goes)), left, back, used_kwh), plugs_in))
            cars = _Cars(
                left=np.where(plugs_in, _PLUGGED_IN, np.where(goes, left, cars.left)),
                used_kwh=np.where(plugs_in, 0.0, np.where(goes, used_kwh, cars.used_kwh)),
                lacking_kwh=np.where(goes, np.minimum(lacking_kwh, self._usable_kwh), cars.lacking_kwh),
                back_hour=np.where(goes, 24 * day.index + back_hour, cars.back_hour),
            )
        return cars, ended

    def _steps_at(self, day: Day, hour: FloatArray) -> IntArray:
        """The first steps that start at these hours of a day or later."""
        timeline = self._timeline
        clock = timeline.local_hour[day.steps] if day.index >= 0 else np.arange(len(day)) * timeline.hours
        # The running maximum keeps the hours sorted on the day on which the clocks go back.
        in_day = np.searchsorted(np.maximum.accumulate(clock), hour)
        after_midnight = np.ceil(np.maximum(hour - 24, 0) * timeline.steps_per_hour).astype(np.int64)
        return day.first + in_day + after_midnight

    def _forecast(self, trips: Trips, stream: str, day: Day, outlook: Outlook) -> Trips:
        """Trips with errors in their times and energy. Past times stay, and later ones stay in the future."""
        settings = outlook.settings
        now = outlook.steps.start
        random = self._installation.streams.get(stream, day.date.toordinal())
        is_added = self._installation.houses[trips.house] >= self._installation.world.sites.first_added
        errors = np.empty((3, len(is_added)))
        for rows in (~is_added, is_added):  # Added sites come last, so that they change no other's errors.
            errors[:, rows] = random.standard_normal((3, rows.sum()))
        leaving, returning, distance = errors

        def moved(steps: IntArray, error: FloatArray) -> IntArray:
            shift = np.round(settings.trip_time_error_hours / outlook.hours * outlook.uncertainty(steps) * error)
            return np.where(steps > now, np.maximum(steps + shift.astype(np.int64), now + 1), steps)

        leave = moved(trips.leave, leaving)
        factor = np.maximum(1 + settings.trip_energy_error * outlook.uncertainty(trips.back) * distance, 0)
        back = np.maximum(moved(trips.back, returning), leave + 1)
        return Trips(trips.house, leave, back, trips.energy_kwh * factor)


def _only(trips: Trips, rows: BoolArray) -> Trips:
    return Trips(trips.house[rows], trips.leave[rows], trips.back[rows], trips.energy_kwh[rows])


def _joined(parts: Sequence[Trips]) -> Trips:
    return Trips(
        np.concatenate([part.house for part in parts]),
        np.concatenate([part.leave for part in parts]),
        np.concatenate([part.back for part in parts]),
        np.concatenate([part.energy_kwh for part in parts]),
    )
