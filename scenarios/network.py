"""A network with the households on it, before it becomes a grid and sites."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from agents.errors import InputError
from agents.runtime.registry import suggest
from agents.runtime.timeline import Timeline
from agents.world import Trips
from grid.arrays import FloatArray
from scenarios import limits, networks
from scenarios.inventory import record
from scenarios.placement import place_homes
from scenarios.readers.named_networks import BUILT_IN, built_in_network, is_simbench_code, simbench_network
from scenarios.readers.pandapower_file import read_pandapower
from scenarios.readers.pandapower_tables import quiet_pandapower
from scenarios.schema import ScenarioSettings


@dataclass(frozen=True)
class Network:
    model: Any
    """A pandapower network, or a three-phase `Circuit`."""
    households: pd.DataFrame
    """A row for each site, with `bus`. Other columns are optional, and NaN leaves a value to the scenario.

    `phase`: a, b or c. `aggregator`: numbered from 0. `is_home`. `answers_tariffs`.
    `profile` and `profile_kw`: its own base load.
    A device type, such as `ev`: 1 or 0. A device's setting, such as `ev.charger_kw`.
    """
    profiles: Mapping[str, FloatArray] = field(default_factory=dict)
    """By name: a value for each step."""
    trips: Trips | None = None
    """Measured EV trips; `house` is a row of `households`."""


def load_network(scenario: ScenarioSettings, timeline: Timeline, notes: list[str]) -> Network:
    """The scenario's network, with its households and what was measured of them."""
    limits.check_steps(scenario.days, scenario.step_minutes)
    return _bare_network(scenario, timeline, notes)


def _bare_network(scenario: ScenarioSettings, timeline: Timeline, notes: list[str]) -> Network:
    name = scenario.grid.network
    path = Path(name)
    if module := networks.module_of(name):
        record("network", source=name, format="shipped")
        network: Network = module.build(module.Options(**scenario.grid.options), timeline)
        return network
    profiles: Mapping[str, FloatArray] = {}
    if path.is_absolute():
        net, kind = read_pandapower(path, notes)
    elif is_simbench_code(name):
        (net, profiles), kind = simbench_network(name, timeline), "SimBench"
    elif (net := built_in_network(name)) is not None:
        kind = "built into pandapower"
    else:
        choices = suggest(name, [*networks.shipped_networks(), *BUILT_IN])
        raise InputError(f"grid.network = {name!r} is not a file, a SimBench code or a network's name. {choices}")
    record("network", source=name, format=kind)
    with quiet_pandapower():
        return Network(net, *place_homes(net, path.name, profiles, scenario, timeline, notes))
