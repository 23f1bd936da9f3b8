"""Turns a network's household table into sites, and shares them out."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from agents.errors import InputError
from agents.runtime.streams import Streams
from agents.world.inputs import Sites
from grid.arrays import BoolArray, FloatArray, IntArray, sum_by
from grid.base import Grid
from scenarios.build.added_sites import first_added
from scenarios.build.network import Network
from scenarios.input_settings import HouseholdSettings
from scenarios.inventory import counted, record, some_of
from scenarios.networks import shipped_networks
from scenarios.schema import ScenarioSettings

_LIGHT_LOAD_KW = 1.0


def make_sites(scenario: ScenarioSettings, network: Network, grid: Grid) -> Sites:
    households = network.households

    def column(name: str, default: Any, kind: type) -> Any:
        if name not in households:
            return np.full(len(households), default).astype(kind)
        return np.where(households[name].isna(), default, households[name].to_numpy(object)).astype(kind)

    if not len(households):
        raise _no_households(scenario.grid.network)
    nodes = grid.nodes_at(households.bus.tolist(), column("phase", "", str).tolist())
    is_home = column("is_home", True, bool)
    _check_connections(scenario, network, grid, nodes, is_home)
    streams = Streams(scenario.seed)
    is_added = np.arange(len(nodes)) >= first_added(households)
    aggregator = column("aggregator", -1, int)
    names = column("aggregator_name", "", str)
    undecided = (aggregator < 0) & (names == "")
    shuffle = streams.get("aggregators").random(len(nodes))
    dealt = undecided & ~is_added
    aggregator[dealt] = _share_out(scenario.aggregators.shares, nodes[dealt], is_home[dealt], shuffle[dealt])
    _number_the_named(aggregator, names, is_added)
    # An added site gets the aggregator of another site drawn at random, which keeps to the shares.
    others = aggregator[~is_added] if (~is_added).any() else np.zeros(1, np.int64)
    aggregator[undecided & is_added] = others[(shuffle[undecided & is_added] * len(others)).astype(np.int64)]
    is_stated = scenario.households.file or scenario.sites
    if is_stated and len(idle := np.setdiff1d(np.arange(aggregator.max()), aggregator)):
        raise InputError(f"aggregator-{idle[0] + 1} has no household; number the aggregators from 1, without gaps")
    _record(is_home, aggregator)
    tariff_share = scenario.households.tariff_share
    shuffle = streams.get("tariff payers").random(len(nodes))
    pays_tariffs = is_added & (shuffle < tariff_share)
    for each in np.unique(aggregator):
        own = (aggregator == each) & ~is_added
        pays_tariffs[own] = _share_out((tariff_share, 1 - tariff_share), nodes[own], is_home[own], shuffle[own]) == 0
    strength, lag_minutes = _responses(scenario.households, is_home, is_added, streams)
    device_types = {*scenario.devices, *network.own_devices}
    settings = [name.partition(".") for name in households.columns]
    return Sites(
        node=nodes,
        aggregator=aggregator,
        is_home=is_home,
        answers_tariffs=column("answers_tariffs", pays_tariffs, bool),
        profile=tuple(column("profile", "", str).tolist()),
        profile_kw=column("profile_kw", 1.0, float),
        owns={"base-load": np.ones(len(nodes))}
        | {name: column(name, np.nan, float) for name in households if name in device_types},
        parameters={(kind, name): column(f"{kind}.{name}", np.nan, float) for kind, _, name in settings if name},
        trips=network.trips,
        feed_in_profile=tuple(column("feed_in_profile", "", str).tolist()),
        response_strength=strength,
        response_minutes=lag_minutes,
        added=int(is_added.sum()),
    )


def _no_households(network: str) -> InputError:
    problem = f"the network {network} has no place for a household"
    remedy = "add loads to it, or place homes with households.file or [[sites]]"
    path = Path(network)
    scenario_file = path.with_name("scenario.toml")
    if path.name == "network.json" and scenario_file.is_file():
        return InputError(
            f"{problem}, because a run saves its network without the homes that its scenario placed; "
            f"for the same grid and homes, use {scenario_file} as the scenario, without --grid; or {remedy}"
        )
    return InputError(f"{problem}, because it has no loads that become homes; {remedy}")


def _number_the_named(aggregator: IntArray, names: Any, is_added: BoolArray) -> None:
    """Each name gets the next free number, in order of appearance. Added sites' names come after all others."""
    numbers: dict[str, int] = {}
    for rows in (~is_added, is_added):
        for name in filter(None, dict.fromkeys(names[rows].tolist())):
            number = numbers.setdefault(name, int(aggregator[~is_added | rows].max(initial=-1)) + 1)
            aggregator[rows & (names == name)] = number
    if numbers:
        record("households", names=some_of(f"{name} is aggregator-{number + 1}" for name, number in numbers.items()))


def _responses(
    households: HouseholdSettings, is_home: BoolArray, is_added: BoolArray, streams: Streams
) -> tuple[FloatArray, FloatArray]:
    """Each site's strength and lag. Homes stand in a queue, so a larger share only adds flexible ones.

    A site that is no home, such as a generator, answers in full and at once.
    """
    count = len(is_home)
    strength = streams.get("response/strength").uniform(*households.response_strength, count)
    lag_minutes = streams.get("response/lag").uniform(*households.response_minutes, count)
    random = streams.get("response/flexible")
    queue = random.permutation(np.count_nonzero(~is_added))
    strength[is_added] *= random.random(np.count_nonzero(is_added)) < households.flexible_share
    homes = queue[is_home[queue]]
    strength[homes[round(households.flexible_share * len(homes)) :]] = 0.0
    return np.where(is_home, strength, 1.0), np.where(is_home, lag_minutes, 0.0)


def _check_connections(
    scenario: ScenarioSettings, network: Network, grid: Grid, nodes: IntArray, is_home: BoolArray
) -> None:
    """Refuses a user's placement that would make every step meaningless."""
    if scenario.grid.network in shipped_networks() and not (scenario.households.file or scenario.sites):
        return
    source = Path(scenario.grid.network).name
    if not (supplied := grid.supplied[nodes]).all():
        buses = some_of(network.households.bus[~supplied].unique())
        raise InputError(f"{source}: bus {buses} has households and no supply; close a switch, or move them")
    light_kw = sum_by(nodes, np.where(is_home, _LIGHT_LOAD_KW, 0.0), grid.node_count)
    if not grid.solve(light_kw, np.zeros(grid.node_count)).converged:
        raise InputError(
            f"{source} cannot carry its {counted(is_home.sum(), 'home')}: the power flow has no solution at "
            f"{_LIGHT_LOAD_KW:g} kW each; check p_mw and scaling of its loads, "
            "or set households.homes_per_load or households.kw_per_home"
        )


def _record(is_home: BoolArray, aggregator: IntArray) -> None:
    others = f", {counted((~is_home).sum(), 'other site')}" * (not is_home.all())
    record("households", sites=counted(is_home.sum(), "home") + others)
    record("households", aggregators=some_of(f"{count:,}" for count in np.bincount(aggregator)) + " sites")


def _share_out(shares: Sequence[float], nodes: IntArray, is_home: Any, shuffle: FloatArray) -> IntArray:
    """Deals sites out by Sainte-Laguë's rule, node by node, so that every stretch of the grid has the same mix."""
    with np.errstate(divide="ignore"):
        turns = (np.arange(len(nodes))[:, None] + 0.5) / np.array(shares)
    dealt = np.argsort(turns.ravel(), kind="stable")[: len(nodes)] % len(shares)
    owner = np.empty(len(nodes), np.int64)
    owner[np.lexsort((shuffle, nodes, ~is_home))] = dealt
    return owner
