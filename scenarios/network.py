"""A network with the households on it, before it becomes a grid and sites."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from agents.errors import InputError
from agents.runtime.registry import suggest
from agents.runtime.timeline import Timeline
from grid.arrays import FloatArray
from scenarios import networks
from scenarios.schema import ScenarioSettings


@dataclass(frozen=True)
class Network:
    model: Any
    """A pandapower network."""
    households: pd.DataFrame
    """A row for each site, with `bus`. Other columns are optional, and NaN leaves a value to the scenario.

    `phase`: a, b or c. `aggregator`: numbered from 0. `is_home`. `profile` and `profile_kw`: its own base load.
    A device type, such as `ev`: 1 or 0. A device's setting, such as `ev.charger_kw`.
    """
    profiles: Mapping[str, FloatArray] = field(default_factory=dict)
    """By name: a value for each step."""


def load_network(scenario: ScenarioSettings, timeline: Timeline, notes: list[str]) -> Network:
    name = scenario.grid.network
    if module := networks.module_of(name):
        network: Network = module.build(module.Options(**scenario.grid.options), timeline)
        return network
    raise InputError(f"grid.network = {name!r} is not a network. {suggest(name, networks.shipped_networks())}")
