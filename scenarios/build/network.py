"""A network with the households on it, before it becomes a grid and sites."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from agents.errors import InputError
from agents.runtime.timeline import Timeline
from agents.world.inputs import Trips
from grid.arrays import FloatArray
from grid.taps import Regulator
from grid.three_phase.circuit import Circuit, Load
from scenarios import limits, networks
from scenarios.build.added_sites import adds_a_site, stated_sites, with_added
from scenarios.build.elements import circuit_elements, pandapower_elements
from scenarios.build.measured import measured_profiles, measured_sessions, profile_name, with_cars, with_meters
from scenarios.build.placement import place_sites
from scenarios.inventory import counted, record
from scenarios.network_names import is_simbench_code, unknown_network
from scenarios.problems import refuse
from scenarios.readers.cgmes import read_cgmes
from scenarios.readers.households import read_households
from scenarios.readers.matpower import read_matpower
from scenarios.readers.named_networks import built_in_network
from scenarios.readers.network_formats import network_format
from scenarios.readers.opendss import OpenDssScript
from scenarios.readers.pandapower_controllers import regulators_of
from scenarios.readers.pandapower_file import read_pandapower
from scenarios.readers.pandapower_repairs import repair
from scenarios.readers.pandapower_tables import labels_of, quiet_pandapower
from scenarios.readers.simbench_grids import read_simbench_folder, simbench_network
from scenarios.readers.tables.table import plain
from scenarios.schema import ScenarioSettings

Result = TypeVar("Result")


@dataclass(frozen=True)
class Network:
    model: Any
    """A pandapower network, or a three-phase `Circuit`."""
    households: pd.DataFrame
    """A row for each site, with `bus`. Other columns are optional, and NaN leaves a value to the scenario.

    `phase`: a, b or c. `aggregator`: numbered from 0. `is_home`. `answers_tariffs`.
    `profile` and `profile_kw`: its own base load. `feed_in_profile`: what its generation follows.
    `aggregator_name`: in place of a number. `is_added`: one of the last sites, which change no other.
    `is_generator`: a site that stands for a generator of the network file.
    A device type, such as `ev`: 1 or 0. A device's setting, such as `ev.charger_kw`.
    """
    profiles: Mapping[str, FloatArray] = field(default_factory=dict)
    """By name: a value for each step."""
    trips: Trips | None = None
    """Measured EV trips; `house` is a row of `households`."""
    own_devices: frozenset[str] = frozenset()
    """The device types that a network file brings. They are installed whether or not the scenario lists them."""
    settled_for: Callable[[Sequence[Load]], Circuit] | None = None
    """For a circuit with regulators or switched capacitors: the circuit as they leave it under a given load."""
    regulators: Sequence[Regulator] = ()
    """Those of the network's file that are to act in the run."""


def load_network(scenario: ScenarioSettings, timeline: Timeline, notes: list[str]) -> Network:
    """The scenario's network, with its households and what was measured of them."""
    limits.check_steps(scenario.days, scenario.step_minutes)
    settings = scenario.households
    problems = list[InputError]()
    network = _attempt(problems, _bare_network, scenario, timeline, notes)
    if network and settings.file:
        network = _attempt(problems, _with_table, network, scenario, notes)
    stated = (
        _attempt(problems, stated_sites, scenario, _buses_by_label(network.model))
        if network and scenario.sites
        else None
    )
    meters = _attempt(problems, measured_profiles, scenario, timeline, notes) if settings.load.file else None
    sessions = _attempt(problems, measured_sessions, scenario, timeline, notes) if settings.ev_sessions.file else None
    refuse(problems)
    assert network
    households = network.households.reset_index(drop=True)
    if "pv" in network.own_devices and not settings.devices_on_top:
        households = _without_second_panels(households, scenario, notes)
    is_added = households.reindex(columns=["is_added"]).is_added.eq(1)
    added = [each for each in (households[is_added], stated) if each is not None and len(each)]
    households = households[~is_added]
    trips = network.trips
    for column, more in (("meter", settings.load), ("car", settings.ev_sessions)):
        if not more.file and column in households and households[column].notna().any():
            raise InputError(f"the household table has a column {column}; set {more.key}.file, or remove the column")
    if meters:
        households = with_meters(households, meters, scenario, notes)
        used = set(households.profile)
        measured = {profile_name(meter): power_kw for meter, power_kw in meters.items() if profile_name(meter) in used}
        network = replace(network, profiles={**network.profiles, **measured})
    if sessions is not None:
        households, trips = with_cars(households, sessions, scenario, timeline, notes)
    if not added:
        return replace(network, households=households, trips=trips)
    devices = network.own_devices.union(*(site.devices for site in scenario.sites)) - {"base-load"}
    profiles = {"constant": np.ones(len(timeline)), **network.profiles}
    households = with_added(households, added, notes)
    return replace(network, households=households, trips=trips, profiles=profiles, own_devices=devices)


def _attempt(problems: list[InputError], read: Callable[..., Result], *arguments: Any) -> Result | None:
    """So that one file's problem does not hide the next one's."""
    try:
        return read(*arguments)
    except InputError as error:
        problems.append(error)
        return None


def _with_table(network: Network, scenario: ScenarioSettings, notes: list[str]) -> Network:
    settings = scenario.households
    own = network.households
    table = read_households(settings, scenario.devices, _buses_by_label(network.model), notes)
    is_added = adds_a_site(table, own.bus[~_is_generator(own)]) & (settings.keep_other_loads and settings.table_adds)
    added = table[is_added].assign(is_added=True)
    table = table[~is_added]
    kept = own[~own.bus.isin(table.bus)] if settings.keep_other_loads else own[:0]
    # A network's generators are not loads.
    generating = _is_generator(own) & ~own.index.isin(kept.index)
    replaced = "the network's loads at their buses" if settings.keep_other_loads else "all the network's loads"
    if len(table) or not len(added):
        notes.append(f"{Path(str(settings.file)).name}: {counted(len(table), 'household')} replace {replaced}")
    parts = [part.dropna(axis=1, how="all") for part in (table, kept, own[generating], added) if len(part)]
    return replace(network, households=pd.concat(parts or [table], ignore_index=True))


def _is_generator(sites: pd.DataFrame) -> pd.Series:
    return sites.reindex(columns=["is_generator"]).is_generator.eq(1)


def _without_second_panels(households: pd.DataFrame, scenario: ScenarioSettings, notes: list[str]) -> pd.DataFrame:
    """The network's own solar panels are the only ones, apart from those that the household table gives."""
    if "pv" in scenario.devices:
        notes.append("homes get no solar panels by share, as the network has its own; see households.devices_on_top")
    return households.assign(pv=households.pv.fillna(0.0))


def _buses_by_label(model: Any) -> dict[str, int | None]:
    """Indices go before names in a pandapower network, and names first in a circuit, whose names are often numbers."""
    if isinstance(model, Circuit):
        by_index = [(str(bus.index), bus.index) for bus in model.buses]
        return dict([*by_index, *((plain(bus.name), bus.index) for bus in model.buses)])
    indices = model.bus.index.tolist()
    buses: dict[str, int | None] = {}
    for name, index in zip(map(plain, labels_of(model.bus["name"])), indices, strict=True):
        buses[name] = None if name in buses else index
    labels = labels_of(model.bus.get("original_index", model.bus.index))
    return buses | dict(zip(map(plain, labels), indices, strict=True))


def _bare_network(scenario: ScenarioSettings, timeline: Timeline, notes: list[str]) -> Network:
    name = scenario.grid.network
    path = Path(name)
    if module := networks.module_of(name):
        record("network", source=name, format="shipped")
        network: Network = module.build(module.Options(**scenario.grid.options), timeline)
        return network
    file_format = network_format(path) if path.is_absolute() else None
    taps_move = scenario.grid.regulators == "moving"
    if file_format == "OpenDSS":
        record("network", source=name, format=file_format)
        notes.append(f"{path.name} is a script, which OpenDSS runs; use only files that you trust")
        script = OpenDssScript(path, notes, taps_move)
        placed = place_sites(circuit_elements(script.stated), path.name, scenario, timeline, notes)
        settled_for = script.settled_for if script.has_controls else None
        return Network(
            script.circuit, placed.sites, placed.profiles, None, placed.own_devices, settled_for, script.regulators
        )

    net, kind = _pandapower_network(name, file_format, taps_move, notes)
    record("network", source=name, format=kind)
    source = path.parent.name if file_format == "SimBench CSV" else path.name
    with quiet_pandapower():
        repair(net, source, notes)
        regulators = regulators_of(net, net.pop("tap_controls"), source, notes) if "tap_controls" in net else []
        elements = pandapower_elements(net, source, scenario, timeline, notes)
        placed = place_sites(elements, source, scenario, timeline, notes)
    return Network(net, placed.sites, placed.profiles, own_devices=placed.own_devices, regulators=regulators)


def _pandapower_network(name: str, file_format: str | None, taps_move: bool, notes: list[str]) -> tuple[Any, str]:
    """Every balanced network becomes a pandapower network first. Also gives its format in words."""
    converters = {"CGMES": read_cgmes, "MATPOWER": read_matpower, "SimBench CSV": read_simbench_folder}
    if file_format in converters:
        return converters[file_format](Path(name), notes), file_format
    if file_format:
        return read_pandapower(Path(name), notes, with_controllers=taps_move)
    if is_simbench_code(name):
        return simbench_network(name), "SimBench"
    if (net := built_in_network(name)) is not None:
        return net, "built into pandapower"
    raise unknown_network(name)
