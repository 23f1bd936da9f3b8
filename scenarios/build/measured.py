"""Gives a network's households their measured load and their measured charging sessions."""

from collections.abc import Collection, Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from agents.devices.ev import EvSettings
from agents.devices.fleet import SIMPLE_SIZES
from agents.errors import InputError
from agents.runtime.streams import Streams
from agents.runtime.timeline import Timeline
from agents.world.inputs import Trips
from grid.arrays import BoolArray, FloatArray
from scenarios.input_settings import LoadSettings
from scenarios.inventory import counted, some_of
from scenarios.schema import ScenarioSettings
from scenarios.series import at_same_clock_s, days_ahead, utc_text


class MeterProfiles(dict[str, FloatArray]):
    """By meter: the power in each step, in kW."""

    def __init__(self) -> None:
        super().__init__()
        self.net_metered = set[str]()
        """The meters that include solar panels."""


def measured_profiles(scenario: ScenarioSettings, timeline: Timeline, notes: list[str]) -> MeterProfiles:
    from scenarios.readers.load import read_load  # Readers compile many patterns, so each loads when it has a file.

    settings = scenario.households.load
    source = Path(str(settings.file)).name
    profiles = MeterProfiles()
    problems = {}
    filled = list[str]()
    repeated = list[str]()
    for name, series in read_load(settings, scenario.time_zone, notes).items():
        if series.feeds_in if settings.net_metered is None else settings.net_metered:
            profiles.net_metered.add(name)
        try:
            profiles[name] = series.for_run(timeline, settings, filled).on(timeline, repeated)
        except InputError as error:
            problems[name] = error.with_traceback(None)  # Its frames would keep each meter's arrays alive.
    if not profiles:
        raise next(iter(problems.values()))
    if problems and not settings.skip_incomplete:
        first = next(iter(problems.values()))
        raise type(first)(
            f"{first}. Or set {settings.key}.skip_incomplete = true, which leaves out {counted(len(problems), 'meter')}"
        )
    if problems:
        notes.append(f"{source}: left out {counted(len(problems), 'incomplete meter')}: {some_of(problems, 3)}")
    for told in filter(None, (filled, repeated)):
        notes.append(told[0] + f"; likewise for {counted(len(told) - 1, 'other meter')}" * (len(told) > 1))
    return profiles


def with_meters(
    households: pd.DataFrame, meters: MeterProfiles, scenario: ScenarioSettings, notes: list[str]
) -> pd.DataFrame:
    """Homes get the meter that the table names for them. Where it names none at all, meters are dealt out in turn."""
    source = Path(str(scenario.households.load.file)).name
    meter = _named(households, "meter", meters, source)
    if meter.isna().all():
        homes = Streams(scenario.seed).get("meters").permutation(np.flatnonzero(_is_home(households)))
        meter.iloc[homes] = np.resize(np.array(sorted(meters), object), len(homes))
    given = meter.notna()
    _check_sizes(meter[given & _is_home(households)].unique(), meters, scenario.households.load, source)
    if "pv" in scenario.devices and (has_panels := meter.isin(meters.net_metered)).any():
        households = households.assign(pv=households.reindex(columns=["pv"]).pv.mask(has_panels, 0.0))
        notes.append(
            f"{source}: no solar panels were added to the {counted(has_panels.sum(), 'home')} whose meter "
            f"includes them; see {LoadSettings.key}.net_metered"
        )
    used = f"{meter.nunique()} of {counted(len(meters), 'meter')}"
    notes.append(f"{source}: {used} used for the base load of {counted(given.sum(), 'home')}")
    households = households.reindex(columns=households.columns.union(["profile", "profile_kw"], sort=False))
    return households.assign(
        profile=meter.map(profile_name, na_action="ignore").where(given, households.profile),
        profile_kw=households.profile_kw.mask(given, 1.0),
    )


def _check_sizes(of_homes: Iterable[str], meters: MeterProfiles, settings: LoadSettings, source: str) -> None:
    """A wrong unit, a running total or a column that is no load makes a home of impossible size."""
    for name in sorted(of_homes):
        size_kw = np.abs(meters[name])
        if size_kw.max() > settings.max_home_kw or size_kw.mean() > settings.max_home_kw / 4:
            raise InputError(
                f"{source}: {name} averages {size_kw.mean():,.4g} kW and peaks at {size_kw.max():,.4g} kW, which no "
                f"home does; check {settings.key}.unit, column and cumulative. For a larger site, raise "
                f"{settings.key}.max_home_kw, or give it is_home = no in the household table"
            )


def profile_name(meter: str) -> str:
    """Apart from the names of a network's own profiles."""
    return f"meter {meter}"


def measured_sessions(scenario: ScenarioSettings, timeline: Timeline, notes: list[str]) -> pd.DataFrame:
    """`car`, `arrival`, `departure` as steps, and `energy_kwh`. Sessions that meet within a step become one."""
    from scenarios.readers.sessions import read_sessions

    settings = scenario.households.ev_sessions
    sessions = read_sessions(settings, scenario.time_zone, notes)
    if "ev" not in scenario.devices:
        raise InputError(f"{settings.key}.file needs [devices.ev]; add devices.ev.share = 0 for these cars only")
    days = days_ahead(settings.first_day, timeline)

    def nearest_step(times_s: pd.Series) -> pd.Series:
        since_origin_s = at_same_clock_s(times_s.to_numpy(), -days, timeline) - timeline.origin.timestamp()
        return pd.Series(np.round(since_origin_s / timeline.step_s).astype(np.int64))

    arrival = nearest_step(sessions.arrival_s)
    departure = np.maximum(nearest_step(sessions.departure_s), arrival + 1)
    day = 24 * timeline.steps_per_hour
    if arrival.min() >= timeline.first + day or departure.max() <= timeline.stop - day:
        raise InputError(
            f"{Path(str(settings.file)).name} covers {utc_text(sessions.arrival_s.min())} to "
            f"{utc_text(sessions.departure_s.max())}, which leaves out whole days of the run; change start or days, "
            f"or set {settings.key}.first_day to the day in the file on which the run starts"
        )
    sessions = sessions.assign(arrival=arrival, departure=departure)
    is_new = (sessions.car != sessions.car.shift()) | (arrival > departure.shift())
    joining = {"car": "first", "arrival": "first", "departure": "max", "energy_kwh": "sum"}
    return sessions.groupby(is_new.cumsum()).agg(joining).reset_index(drop=True)


def with_cars(
    households: pd.DataFrame, sessions: pd.DataFrame, scenario: ScenarioSettings, timeline: Timeline, notes: list[str]
) -> tuple[pd.DataFrame, Trips]:
    """Each car goes to the home that the table names for it. Where it names none at all, homes are drawn."""
    source = Path(str(scenario.households.ev_sessions.file)).name
    settings: EvSettings = scenario.device_settings("ev")
    cars = sessions.car.unique()
    columns = households.columns.union(["ev", "ev.battery_kwh", "ev.charger_kw"], sort=False)
    households = households.reindex(columns=columns)
    car = _named(households, "car", cars, source)
    if car.isna().all():
        homes = Streams(scenario.seed).get("cars").permutation(np.flatnonzero(_is_home(households)))
        homes = homes[np.argsort(households.ev.to_numpy()[homes] != 1, kind="stable")]
        car.iloc[homes[: len(cars)]] = cars[: len(homes)]
    car = car.mask(households.ev == 0).dropna()
    notes.append(f"{source}: {car.nunique()} of {counted(len(cars), 'car')} charge at {counted(len(car), 'home')}")
    sessions = car.rename("car").rename_axis("house").reset_index().merge(sessions).sort_values(["house", "arrival"])
    households.loc[car.index, "ev"] = 1.0

    stored_kwh = sessions.energy_kwh * settings.efficiency
    hours = (sessions.departure - sessions.arrival) * timeline.hours
    in_time = (sessions.arrival > 0) & (sessions.arrival < len(timeline))
    needs = {
        "battery_kwh": stored_kwh / (settings.departure_charge - settings.min_charge),
        "charger_kw": sessions.energy_kwh / hours,
    }
    for setting, need in needs.items():
        most = need[in_time].groupby(sessions.house).max().reindex(households.index)
        stated = households[f"ev.{setting}"]
        spread = getattr(settings, setting)
        least = spread[0] if spread else SIMPLE_SIZES[setting]
        raised = stated.isna() & (most > least)
        sizes = stated.mask(raised, most)
        if not spread:  # The mix describes modelled cars, and its smallest might not fit these sessions.
            sizes = sizes.mask(sizes.isna() & households.index.isin(car.index), least)
        households[f"ev.{setting}"] = sizes
        if raised.any():
            notes.append(f"{source}: raised {setting} of {counted(raised.sum(), 'car')} to fit the sessions")
        if too_small := int((stated < most).sum()):
            notes.append(
                f"{source}: the stated {setting} of {counted(too_small, 'car')} is too small for some sessions"
            )
    return households, _trips(sessions, stored_kwh, len(timeline))


def _trips(sessions: pd.DataFrame, stored_kwh: pd.Series, steps: int) -> Trips:
    """A car is away between its sessions, and comes back short of what its next session charges."""
    left = sessions.groupby("house").departure.shift().fillna(-1)
    last = sessions.groupby("house").departure.max()
    house = np.concatenate([sessions.house, last.index])
    leave = np.clip(np.concatenate([left, last]), 0, steps).astype(np.int64)
    back = np.concatenate([sessions.arrival, np.full(len(last), steps + 1)]).astype(np.int64)
    energy_kwh = np.concatenate([stored_kwh, np.zeros(len(last))])
    # The last trip stays even if it is too late: it marks the car as measured.
    keep = (back > 0) & ((leave < steps) | (np.arange(len(house)) >= len(sessions)))
    return Trips(house[keep].astype(np.int64), leave[keep], back[keep], energy_kwh[keep])


def _is_home(households: pd.DataFrame) -> BoolArray:
    return np.asarray(households.get("is_home", np.ones(len(households))), float) != 0


def _named(households: pd.DataFrame, column: str, names: Collection[str], source: str) -> pd.Series:
    """For each household: the name in that column of the table, or else its own name if the file has it."""
    given = households.reindex(columns=[column, "name"]).astype(object)
    by_spelling = {name.casefold(): name for name in names} | {name: name for name in names}

    def spelt(name: str) -> str | None:
        return by_spelling.get(name) or by_spelling.get(name.casefold())

    found = given[column].map(spelt, na_action="ignore").astype(object)
    if len(unknown := given[column][given[column].notna() & found.isna()]):
        raise InputError(
            f"the household table names the {column} {unknown.iloc[0]!r}, which {source} does not supply; "
            f"choose from: {some_of(names)}"
        )
    return found.where(found.notna(), given["name"].map(spelt, na_action="ignore")).astype(object)
