"""Builds everything that is given before a run from a scenario."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from agents.errors import InputError
from agents.runtime.timeline import Timeline
from agents.world.inputs import Conditions, Deviation, LineOutage, Sites, World
from grid.arrays import FloatArray
from grid.balanced.grid import BalancedGrid
from grid.base import Grid, GridError, Limit
from grid.three_phase.circuit import Circuit
from grid.three_phase.grid import ThreePhaseGrid
from scenarios.build.conditions import prices_of, solar_of, weather_of
from scenarios.build.network import Network, load_network
from scenarios.build.reference_data import REFERENCE_WEATHER, standard_profile, wind_yield
from scenarios.build.sites import make_sites
from scenarios.build.three_phase import on_three_phases, with_settled_controls
from scenarios.inventory import counted
from scenarios.limits import check_steps
from scenarios.problems import refuse
from scenarios.scenario import Scenario, reading_held_files
from scenarios.schema import LoadEvent, OutageEvent


@reading_held_files
def build_world(scenario: Scenario) -> tuple[World, list[str]]:
    """The world, and notes on how its inputs were read. Raises `InputError` with the problems of all inputs."""
    check_steps(scenario.days, scenario.step_minutes)
    timeline = Timeline(scenario.start, scenario.days, scenario.step_minutes, scenario.time_zone, scenario.warm_up_days)
    notes = list(scenario.notes)
    problems = list[str | InputError]()

    @contextmanager
    def collecting() -> Iterator[None]:
        try:
            yield
        except InputError as error:
            problems.append(error)
        except GridError as error:
            problems.append(f"{scenario.grid.network}: {error}")

    weather = (np.zeros(len(timeline)), np.zeros(len(timeline)))
    with collecting():
        weather = weather_of(scenario, timeline, notes)
    with collecting():
        prices = prices_of(scenario, timeline, weather, notes)
    with collecting():
        network = load_network(scenario, timeline, notes)
        if scenario.grid.phases == 3 or isinstance(network.model, Circuit):
            network = on_three_phases(scenario, network, notes)
        grid = _make_grid(scenario, network)
        sites = make_sites(scenario, network, grid)
        deviations, outages = _events(scenario, timeline, network, grid, notes)
    refuse(problems)

    # The generators of a network file need sun and wind even where the scenario lists no such device.
    devices = {kind: scenario.devices.get(kind, {}) for kind in (*scenario.devices, *network.own_devices)}
    solar = solar_of(scenario.model_copy(update={"devices": devices}), timeline, weather)
    wind = _wind(timeline, sites, notes) if "wind" in devices else None
    conditions = Conditions(*weather, prices, standard_profile("h25", timeline), solar, network.profiles, wind)
    world = World(
        timeline,
        grid,
        conditions,
        sites,
        voltage_band_pu=scenario.grid.voltage_band_pu,
        reference_solver=scenario.grid.solver == "pandapower",
        deviations=deviations,
        line_outages=outages,
        max_unbalance_percent=scenario.grid.max_unbalance_percent,
        has_simple_homes=scenario.has_simple_homes,
        regulators=tuple(network.regulators),
    )
    if world.regulators:
        notes.append(f"the network's own regulators move {counted(len(world.regulators), 'tap changer')} in the run")
    if network.settled_for:
        world = with_settled_controls(world, network.settled_for, scenario)
    return world, list(dict.fromkeys(notes))


def _wind(timeline: Timeline, sites: Sites, notes: list[str]) -> FloatArray:
    has_profile = np.array(sites.feed_in_profile) != ""
    turbines = sites.owns.get("wind", np.ones(len(sites))) == 1
    if not (turbines.any() and has_profile[turbines].all()):
        notes.append(f"wind turbines follow the wind of {REFERENCE_WEATHER}, whatever the run's weather")
    return wind_yield(timeline)


def _make_grid(scenario: Scenario, network: Network) -> Grid:
    limits = [Limit(**limit.model_dump()) for limit in scenario.grid.limits]
    if isinstance(network.model, Circuit):
        return ThreePhaseGrid(network.model, limits)
    if scenario.grid.soft_open_points:
        raise InputError("grid.soft_open_points are dispatched phase by phase; set grid.phases = 3")
    return BalancedGrid(network.model, limits)


def _events(
    scenario: Scenario, timeline: Timeline, network: Network, grid: Grid, notes: list[str]
) -> tuple[tuple[Deviation, ...], tuple[LineOutage, ...]]:
    deviations = []
    outages = []
    for number, event in enumerate(scenario.events):
        steps = timeline.steps_in(event)
        if not range(max(steps.start, timeline.first), min(steps.stop, timeline.stop)):
            notes.append(f"events.{number}, at {event.start:%Y-%m-%d %H:%M}, falls on no step of this run")
        if isinstance(event, OutageEvent):
            grid.is_closed(event.line)  # Refuses a line that is not there.
            _check_outage(grid, event.line, number)
            outages.append(LineOutage(event.line, steps))
        else:
            houses = _houses_at(event, number, network)
            actual_kw = event.power_kw * (event.kind == "load")
            deviations.append(Deviation(houses, steps, actual_kw, event.power_kw - actual_kw))
    return tuple(deviations), tuple(outages)


def _check_outage(grid: Grid, line: int, number: int) -> None:
    try:
        grid.with_lines({line: False})
    except GridError as error:
        raise InputError(f"events.{number}: without line {line}, {error}; there is then no grid to simulate") from None


def _houses_at(event: LoadEvent, number: int, network: Network) -> np.ndarray:
    if isinstance(network.model, Circuit):
        named = [bus.index for bus in network.model.buses if bus.name == event.bus]
    else:
        named = network.model.bus.index[network.model.bus["name"] == event.bus].tolist()
    buses = network.households.bus
    houses = np.flatnonzero(buses.isin(named) if named else buses.astype(str) == str(event.bus))
    if not len(houses):
        raise InputError(f"events.{number}.bus = {event.bus!r} has no house; give the index or name of a bus with one")
    return houses
