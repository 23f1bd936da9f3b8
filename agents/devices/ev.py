"""An electric vehicle and its home charger."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import model_validator

from agents.devices.base import Device, Flexibility, Horizon, Installation, clip
from agents.devices.driving import Driving, DrivingSettings
from agents.devices.fleet import FleetSettings, batteries_kwh, chargers_kw
from agents.devices.tables import StepTable
from agents.runtime.recent import Recent
from agents.runtime.registry import register
from agents.runtime.timeline import Day, Step
from agents.settings import Fraction, InFormat1, NonNegative, Share
from agents.world.forecasts import Outlook
from agents.world.inputs import Trips
from grid.arrays import BoolArray, FloatArray, IntArray, compiled
from markets.planning.linear_model import LinearModel

_FAR_OFF_STEPS = 10**6
_ROUNDING_KWH = 1e-3


class EvSettings(FleetSettings, DrivingSettings):
    efficiency: Fraction = 0.95
    """Of charging, and of discharging."""
    min_charge: Annotated[Share, InFormat1(0.2)] = 0.1
    """No trip ends below this state of charge; a longer one charges on the way."""
    departure_charge: Share = 0.8
    """The state of charge that the owner wants on leaving."""
    max_charge: Fraction = 0.85
    """The highest state of charge."""
    accepts_short_stays: Annotated[bool, InFormat1(False)] = True
    """Whether an owner who leaves before full power could fill the car misses only what that would have given."""
    v2g_share: Share = 0.0
    """The share of the cars that can discharge (vehicle-to-grid). None does in a home on local control."""
    v2g_min_charge: Share = 0.3
    """The state of charge below which no car discharges."""
    wear_per_kwh: Annotated[NonNegative, InFormat1(0.0)] = 0.04
    """What the battery loses in worth for each kWh that it gives to the home or the grid."""

    @model_validator(mode="after")
    def _charges_in_order(self) -> "EvSettings":
        if not self.min_charge < self.departure_charge <= self.max_charge:
            raise ValueError("min_charge must be below departure_charge, and that at most max_charge")
        return self


class _Calendar(NamedTuple):
    """[car, step], or [car] for one step."""

    max_kw: FloatArray
    """Zero while away."""
    used_kwh: FloatArray
    """A trip's energy, taken from the battery in its last step."""
    leaves: FloatArray
    """1 in the step in which it leaves, and else 0."""
    steps_left: FloatArray
    """The steps after this one in which it can still charge; 0 while away."""


@register
class Ev(Device):
    """An EV that charges at home. The state is the energy in its battery."""

    name = "ev"
    Settings = EvSettings
    state_unit = "kWh"

    def __init__(self, settings: EvSettings, installation: Installation) -> None:
        super().__init__(settings, installation)
        self._settings = settings
        self._charger_kw = chargers_kw(settings, installation)
        self.inverter_kva = self._charger_kw
        battery_kwh = batteries_kwh(settings, installation)
        self._min_kwh = settings.min_charge * battery_kwh
        self._wanted_kwh = settings.departure_charge * battery_kwh
        self._max_kwh = settings.max_charge * battery_kwh
        self._kwh_per_kw = settings.efficiency * installation.world.timeline.hours
        usable_kwh = self._wanted_kwh - self._min_kwh
        charging_kw = settings.efficiency * self._charger_kw
        self._driving = Driving(settings, installation, usable_kwh, charging_kw)
        # A departure must come into sight while there is still time to fill the car.
        self._days_ahead = int(np.ceil((usable_kwh / charging_kw).max() / 24)) if settings.accepts_short_stays else 1

        sites = installation.world.sites
        is_flexible = np.broadcast_to(sites.response_strength, len(sites))[installation.houses] > 0
        self._discharges = _can_discharge(settings.v2g_share, installation) & is_flexible
        self._any_discharges = bool(self._discharges.any())
        self._discharge_ratio = np.where(self._discharges, settings.efficiency**-2, 1.0)
        self._reserve_kwh = max(settings.v2g_min_charge, settings.min_charge) * battery_kwh
        self._wear_per_kwh = settings.wear_per_kwh * self._discharges

        self._trips = Recent[Trips](1)
        self._ahead = StepTable(len(installation))
        self._now = _Calendar._make(np.zeros((len(_Calendar._fields), len(installation))))
        self.is_away = np.zeros(len(installation), bool)
        self.state = self._wanted_kwh.copy()
        self._reach_kwh = self.state
        """What full power ever since the last arrival would have given, were the battery large enough."""
        self._short_kwh = np.zeros(len(installation))
        self._given_kwh = np.zeros(len(installation))

    def flexibility(self, step: Step) -> Flexibility:
        self._now = _Calendar._make(self._ahead.row(step, self._table))
        plug_kw = self._now.max_kw
        self.is_away = plug_kw == 0
        steps_left = self._now.steps_left
        missing_kw = (self._wanted_kwh - self.state) / self._kwh_per_kw
        max_kw = clip((self._max_kwh - self.state) / self._kwh_per_kw, 0.0, plug_kw)
        # It must take now whatever full power in the steps that are left would not make up.
        due_kw = missing_kw - self._charger_kw * steps_left
        min_kw = clip(due_kw, 0.0, max_kw)
        if self._any_discharges:
            # It may give what those steps can make up, down to the reserve.
            spare_kw = np.minimum(-due_kw, (self.state - self._reserve_kwh) / self._kwh_per_kw)
            min_kw = min_kw - clip(spare_kw / self._discharge_ratio, 0.0, plug_kw * self._discharges)
        usual_kw = clip(missing_kw, 0.0, max_kw)
        share_of_stay_needed = missing_kw / (self._charger_kw * (steps_left + 1))
        need = np.sqrt(clip(share_of_stay_needed, 0.0, 1.0))
        return Flexibility(min_kw, max_kw, usual_kw, need, max_kw)

    def advance(self, step: Step, power_kw: FloatArray) -> None:
        accepts_less = self._settings.accepts_short_stays
        owed_kwh = np.minimum(self._wanted_kwh, self._reach_kwh) if accepts_less else self._wanted_kwh
        short_kwh = owed_kwh - self.state
        self._short_kwh = np.where(self._now.leaves * short_kwh > _ROUNDING_KWH, short_kwh, 0.0)
        if self._any_discharges:
            self._given_kwh = np.maximum(-power_kw, 0.0) * step.hours
            # The ratio is at least 1, so the minimum applies it to discharge alone.
            power_kw = np.minimum(power_kw, power_kw * self._discharge_ratio)
        charged_kwh = self.state + self._kwh_per_kw * power_kw
        self.state = np.maximum(charged_kwh - self._now.used_kwh, self._min_kwh)
        if accepts_less:
            plug_kw = self._now.max_kw
            self._reach_kwh = np.where(plug_kw > 0, self._reach_kwh + self._kwh_per_kw * plug_kw, self.state)

    def horizon(self, outlook: Outlook) -> Horizon:
        model = LinearModel.store(
            self.state,
            len(outlook),
            push=self._kwh_per_kw,
            max_state=self._max_kwh,
            discharge_ratio=self._discharge_ratio,
            discharge_cost_per_kwh=self._wear_per_kwh,
            **self._terms_by_step(outlook),
        )
        return Horizon(np.zeros(model.min_kw.shape), model)

    def _terms_by_step(self, outlook: Outlook) -> dict[str, FloatArray | float]:
        """The arguments of `LinearModel.store` that follow the trips. It works in place, as its arrays can be huge."""
        trips = self._driving.trips(outlook.days, outlook, self._days_ahead)
        max_kw, used_kwh, _, least_kwh = self._calendar(trips, outlook.steps, outlook.steps.start)
        # From the steps left to what they can bring, and on to what must be there already.
        least_kwh *= (self._charger_kw * self._kwh_per_kw)[:, None]
        np.subtract(self._wanted_kwh[:, None], least_kwh, out=least_kwh)
        np.maximum(least_kwh, self._min_kwh[:, None], out=least_kwh)
        np.copyto(least_kwh, self._min_kwh[:, None], where=used_kwh > 0)
        min_kw: FloatArray | float = 0.0
        preferred_kwh: FloatArray = self._wanted_kwh
        if self._settings.accepts_short_stays or self._any_discharges:
            bounds_kwh = (self._min_kwh, self._wanted_kwh)
            outcome = _at_full_power(self.state, self._kwh_per_kw * max_kw, used_kwh, *bounds_kwh)
            local_kwh, arrival_kwh, used_kwh = outcome
            if self._any_discharges:
                # One bound on the state cannot both let a car wait below its reserve and stop it from going back there.
                may_give = self._discharges[:, None] & (max_kw > 0) & (arrival_kwh >= self._reserve_kwh[:, None])
                min_kw = np.where(may_give, -max_kw, 0.0)
                np.maximum(least_kwh, self._reserve_kwh[:, None], out=least_kwh, where=may_give)
                # Local control leaves a car that is fuller than its owner asked for as it is.
                preferred_kwh = np.maximum(self._wanted_kwh[:, None], local_kwh * self._discharges[:, None])
            np.minimum(least_kwh, local_kwh, out=least_kwh)
        return {
            "min_kw": min_kw,
            "max_kw": max_kw,
            "drift": -used_kwh,
            "min_state": least_kwh,
            "preferred_state": preferred_kwh,
        }

    def _table(self, piece: Day) -> FloatArray:
        """[step, field of `_Calendar`, car]"""
        day = self.installation.world.timeline.days[piece.index]
        trips = self._trips.of(day.index, lambda: self._driving.trips([day], None, self._days_ahead))
        return np.array(self._calendar(trips, piece.steps, day.first)).transpose(2, 0, 1)

    def _calendar(self, trips: Trips, steps: slice, made_at: int) -> _Calendar:
        """A car with no trip in sight is taken to leave long after step `made_at`, whichever steps are asked for."""
        cars = len(self.state)
        count = steps.stop - steps.start
        trips = replace(trips, leave=trips.leave - steps.start, back=trips.back - steps.start)

        used_kwh = np.zeros((cars, count))
        ends = (trips.back > 0) & (trips.back <= count)
        usable_kwh = (self._wanted_kwh - self._min_kwh)[trips.house]
        from_battery_kwh = np.minimum(trips.energy_kwh, usable_kwh)
        np.add.at(used_kwh, (trips.house[ends], trips.back[ends] - 1), from_battery_kwh[ends])

        at_home = _at_home(trips, cars, count)
        until_leave = _next_leave(trips, cars, count, made_at + _FAR_OFF_STEPS - steps.start) - np.arange(count)
        return _Calendar(
            max_kw=np.where(at_home, self._charger_kw[:, None], 0.0),
            used_kwh=used_kwh,
            leaves=(until_leave == 0).astype(float),
            steps_left=np.where(at_home, until_leave - 1.0, 0.0),
        )

    def lowest_kw(self, flexibility: Flexibility) -> FloatArray:
        return np.minimum(flexibility.min_kw, 0.0)

    def unserved_kwh(self) -> FloatArray:
        return self._short_kwh

    def running_costs(self) -> Mapping[str, FloatArray]:
        return {"wear": self._wear_per_kwh * self._given_kwh} if self._any_discharges else {}

    def stored_kwh(self) -> float:
        return float(self.state.sum() / self.settings.efficiency)


def _can_discharge(share: float, installation: Installation) -> BoolArray:
    """[car]. Every site has a place in a queue, so a larger share only adds cars."""
    lots = installation.draw("v2g_queue", (0.0, 1.0))
    is_added = installation.houses >= installation.world.sites.first_added
    places = lots[~is_added].argsort().argsort()
    return np.append(places < round(share * len(places)), lots[is_added] < share)


def _at_home(trips: Trips, cars: int, steps: int) -> BoolArray:
    """[car, step], for trips counted from the first step."""
    # A running sum of departures less returns counts the trips under way. The extra column takes what comes later.
    changes = np.zeros((cars, steps + 1))
    np.add.at(changes, (trips.house, np.clip(trips.leave, 0, steps)), 1)
    np.add.at(changes, (trips.house, np.clip(trips.back, 0, steps)), -1)
    return changes.cumsum(axis=1)[:, :-1] == 0


def _next_leave(trips: Trips, cars: int, steps: int, latest: int) -> IntArray:
    """[car, step]: the first step, from this one on, in which it leaves, or else `latest`."""
    # Each departure is written at its own step, or in the extra column if it is later than all. A running minimum
    # from the end then carries it back to the steps before.
    departures = np.full((cars, steps + 1), latest)
    ahead = trips.leave >= 0
    leave = trips.leave[ahead]
    np.minimum.at(departures, (trips.house[ahead], np.minimum(leave, steps)), leave)
    from_the_end = np.minimum.accumulate(departures[:, ::-1], axis=1)
    return from_the_end[:, ::-1][:, :steps]


@compiled
def _at_full_power(
    start_kwh: FloatArray, gain_kwh: FloatArray, used_kwh: FloatArray, min_kwh: FloatArray, wanted_kwh: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """[car, step] on local control: the energy at its end, that on the last arrival, and what trips take of it."""
    state_kwh = np.empty(gain_kwh.shape)
    arrival_kwh = np.empty(gain_kwh.shape)
    taken_kwh = np.empty(gain_kwh.shape)
    for car in range(len(start_kwh)):
        energy = start_kwh[car]
        on_arrival = energy
        for step in range(gain_kwh.shape[1]):
            energy = max(energy, min(energy + gain_kwh[car, step], wanted_kwh[car]))
            taken_kwh[car, step] = min(used_kwh[car, step], energy - min_kwh[car])
            energy -= taken_kwh[car, step]
            if gain_kwh[car, step] == 0:
                on_arrival = min(energy, wanted_kwh[car] - taken_kwh[car, step])
            state_kwh[car, step] = energy
            arrival_kwh[car, step] = on_arrival
    return state_kwh, arrival_kwh, taken_kwh
