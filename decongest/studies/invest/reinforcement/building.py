"""Builds measures into a pandapower network. It gains no bus, so every home stays at its node."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp

from decongest.studies.invest.reinforcement.measures import Measure, Menu, Works
from decongest.studies.invest.reinforcement.tree import Asset
from grid.arrays import IntArray
from grid.balanced.grid import BalancedGrid
from grid.balanced.tap_changers import write_tap_changers
from grid.taps import Regulator, TapChanger
from grid.usual_values import DEAD_BAND_TAPS, TAP_STEP_PERCENT, TAPS_EACH_WAY, TARGET_PU, ZERO_SEQUENCE_RATIO
from scenarios.investment_settings import CableType, TransformerType

TAP_STEP_PU = TAP_STEP_PERCENT / 100
_DEAD_BAND_PU = DEAD_BAND_TAPS * TAP_STEP_PU
REGULATED_BAND_PU = (TARGET_PU - _DEAD_BAND_PU, TARGET_PU + _DEAD_BAND_PU)
"""A regulated transformer is the one that `tap-changer` has by default."""
_SAVED_HOME_KW = 1.0


class Built(NamedTuple):
    grid: BalancedGrid
    regulators: tuple[Regulator, ...]
    rows: IntArray
    """For each branch row of the old grid, its row in this one. An opened line has that of the new cable."""
    ends: dict[Asset, tuple[int, int]]
    """The buses between which each measure lies."""


def in_order(works: Works) -> list[Measure]:
    return sorted(works, key=lambda measure: (measure.asset[0] != "trafo", measure.asset))


def build(menu: Menu, works: Works, regulators: Sequence[Regulator]) -> Built:
    """`regulators` are those that the grid has already."""
    old = menu.grid
    if not works:
        return Built(old, tuple(regulators), np.arange(len(menu.assets)), {})
    net = copy.deepcopy(old.net)
    limits = {(limit.element, limit.index): limit for limit in old.limits}
    by_asset = {regulator.changer.key: regulator for regulator in regulators}
    successors = {}
    for measure in in_order(works):
        element, index = measure.asset
        # A scenario's limit belongs to the old asset.
        limit = limits.pop(measure.asset, None)  # type: ignore[arg-type]
        if measure.action == "add":
            factor = measure.count / net[element].parallel[index]
            net[element].loc[index, "parallel"] = measure.count
            limits |= {(limit.element, index): replace(limit, value=limit.value * factor)} if limit else {}
        elif isinstance(measure.item, CableType):
            if measure.action == "split":
                index = _split(net, menu, measure)
                successors[measure.asset] = ("line", index)
            _lay(net, index, measure.item, measure.count)
        elif isinstance(measure.item, TransformerType):
            _install(net, index, measure.item, measure.count)
            if measure.is_regulated:
                by_asset[measure.asset] = _regulate(net, index)
        else:
            net.switch.loc[index, "in_ka"] *= measure.count
            limits |= {(limit.element, index): replace(limit, value=limit.value * measure.count)} if limit else {}
    grid = BalancedGrid(net, list(limits.values()))
    keys = zip(grid.branch_keys["element"].tolist(), grid.branch_keys["index"].tolist(), strict=True)
    row_of = {asset: row for row, asset in enumerate(keys)}
    rows = np.array([row_of[successors.get(asset, asset)] for asset in menu.assets])
    ends = {each.asset: _ends(net, successors.get(each.asset, each.asset)) for each in works}
    return Built(grid, tuple(by_asset.values()), rows, ends)


def network_file(built: Built, home_nodes: IntArray) -> str:
    """As pandapower JSON, with a controller for each regulator.

    A shipped network has no loads. It gets one for each home, so that a run on the file has the same homes.
    """
    from pandapower.control import DiscreteTapControl

    net = copy.deepcopy(built.grid.net)
    if net.load.empty and net.asymmetric_load.empty:
        pp.create_loads(net, net.bus.index[home_nodes], p_mw=_SAVED_HOME_KW / 1e3)
    for regulator in built.regulators:
        index = regulator.changer.index
        side = "hv" if net.trafo.hv_bus[index] == regulator.bus else "lv"
        DiscreteTapControl(net, index, *regulator.band_pu, side=side)
    text: str = pp.to_json(net)
    return text


def _state(net: pp.pandapowerNet, element: str, index: int, values: dict[str, Any], if_there: dict[str, Any]) -> None:
    """`if_there` are for columns that only some networks have."""
    table = net[element]
    present = {column: value for column, value in if_there.items() if column in table}
    for column, value in (values | present).items():
        table.loc[index, column] = value


def _lay(net: pp.pandapowerNet, index: int, cable: CableType, count: float) -> None:
    values = cable.model_dump(include={"r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km"})
    values |= {"max_i_ka": cable.rated_a / 1e3, "parallel": count}
    zero_sequence = {
        "r0_ohm_per_km": ZERO_SEQUENCE_RATIO * cable.r_ohm_per_km,
        "x0_ohm_per_km": ZERO_SEQUENCE_RATIO * cable.x_ohm_per_km,
        "c0_nf_per_km": cable.c_nf_per_km,
    }
    _state(net, "line", index, values, {"std_type": None, "type": "cs", **zero_sequence})


def _split(net: pp.pandapowerNet, menu: Menu, measure: Measure) -> int:
    """Opens the line, and returns the index of a new one from the busbar, which still needs its cable."""
    tree = menu.tree
    opened = measure.asset[1]
    node = tree.node_of[measure.asset]
    busbar, far_end = net.bus.index[[tree.parent[tree.head[node]], node]]
    name = f"new feeder to bus {far_end}"
    index = pp.create_line_from_parameters(net, busbar, far_end, measure.length_km, 1.0, 1.0, 0.0, 1.0, name=name)
    inherited = {column: net.line.at[opened, column] for column in ("df", "max_loading_percent") if column in net.line}
    _state(net, "line", index, inherited, {})
    net.line.loc[opened, "in_service"] = False
    return int(index)


def _install(net: pp.pandapowerNet, index: int, kind: TransformerType, count: float) -> None:
    resistive_percent = 100 * kind.load_loss_kw / kind.rated_kva
    values = {
        "sn_mva": kind.rated_kva / 1e3,
        "vk_percent": kind.short_circuit_percent,
        "vkr_percent": resistive_percent,
        "pfe_kw": kind.no_load_loss_kw,
        "i0_percent": 100 * kind.no_load_loss_kw / kind.rated_kva,
        "parallel": count,
    }
    zero_sequence = {"vk0_percent": kind.short_circuit_percent, "vkr0_percent": resistive_percent}
    _state(net, "trafo", index, values, {"std_type": None, **zero_sequence})


def _regulate(net: pp.pandapowerNet, index: int) -> Regulator:
    changer = TapChanger("trafo", index, True, TAP_STEP_PU, -TAPS_EACH_WAY, TAPS_EACH_WAY)
    write_tap_changers(net, [(changer, 0)])
    _state(net, "trafo", index, {}, {"tap_step_degree": 0.0, "tap_dependency_table": False})
    # It is the last before the homes, so it waits for any regulator upstream.
    return Regulator(changer, int(net.trafo.lv_bus[index]), REGULATED_BAND_PU, -TAP_STEP_PU, turn=np.inf)


def _ends(net: pp.pandapowerNet, asset: Asset) -> tuple[int, int]:
    element, index = asset
    columns = {"line": ("from_bus", "to_bus"), "trafo": ("hv_bus", "lv_bus"), "switch": ("bus", "bus")}[element]
    return int(net[element].at[index, columns[0]]), int(net[element].at[index, columns[1]])
