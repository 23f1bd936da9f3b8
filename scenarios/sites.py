"""Turns a network's household table into sites, and shares them out."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from agents.errors import InputError
from agents.runtime.streams import Streams
from agents.world import Sites
from grid.arrays import FloatArray, IntArray
from grid.base import Grid
from scenarios.network import Network
from scenarios.schema import ScenarioSettings


def make_sites(scenario: ScenarioSettings, network: Network, grid: Grid) -> Sites:
    households = network.households

    def column(name: str, default: Any, kind: type) -> Any:
        if name not in households:
            return np.full(len(households), default).astype(kind)
        return np.where(households[name].isna(), default, households[name].to_numpy(object)).astype(kind)

    if not len(households):
        raise InputError(f"the network {scenario.grid.network} has no place for a household; add loads to it")
    nodes = grid.nodes_at(households.bus.tolist(), column("phase", "", str).tolist())
    is_home = column("is_home", True, bool)
    streams = Streams(scenario.seed)
    aggregator = column("aggregator", -1, int)
    undecided = aggregator < 0
    shuffle = streams.get("aggregators").random(len(nodes))
    aggregator[undecided] = _share_out(
        scenario.aggregators.shares, nodes[undecided], is_home[undecided], shuffle[undecided]
    )
    tariff_share = scenario.households.tariff_share
    shuffle = streams.get("tariff payers").random(len(nodes))
    pays_tariffs = np.zeros(len(nodes), bool)
    for each in np.unique(aggregator):
        own = aggregator == each
        pays_tariffs[own] = _share_out((tariff_share, 1 - tariff_share), nodes[own], is_home[own], shuffle[own]) == 0
    settings = [name.partition(".") for name in households.columns]
    return Sites(
        node=nodes,
        aggregator=aggregator,
        is_home=is_home,
        answers_tariffs=column("answers_tariffs", pays_tariffs, bool),
        profile=tuple(column("profile", "", str).tolist()),
        profile_kw=column("profile_kw", 1.0, float),
        owns={"base-load": np.ones(len(nodes))}
        | {name: column(name, np.nan, float) for name in households if name in scenario.devices},
        parameters={(kind, name): column(f"{kind}.{name}", np.nan, float) for kind, _, name in settings if name},
        trips=network.trips,
    )


def _share_out(shares: Sequence[float], nodes: IntArray, is_home: Any, shuffle: FloatArray) -> IntArray:
    """Deals sites out by Sainte-Laguë's rule, node by node, so that every stretch of the grid has the same mix."""
    with np.errstate(divide="ignore"):
        turns = (np.arange(len(nodes))[:, None] + 0.5) / np.array(shares)
    dealt = np.argsort(turns.ravel(), kind="stable")[: len(nodes)] % len(shares)
    owner = np.empty(len(nodes), np.int64)
    owner[np.lexsort((shuffle, nodes, ~is_home))] = dealt
    return owner
