"""The Dutch neighbourhood of Haque et al. (2017), with its Table 1. The paper gives no cables, so those are ours."""

import json
from typing import Annotated

import numpy as np
import pandapower as pp
import pandas as pd
from pydantic import Field

from agents.runtime.timeline import Timeline
from agents.settings import Positive, Settings
from grid.usual_values import ZERO_SEQUENCE_RATIO
from scenarios.build.network import Network

FEEDERS = {"A": (95, 792.0), "B": (42, 658.0), "C": (92, 350.0)}
"""Homes, and length in metres."""
_HOMES_PER_JOINT = 4
_SERVICE_M = 15.0
_TRUNK = {"r_ohm_per_km": 0.125, "x_ohm_per_km": 0.08, "c_nf_per_km": 270.0, "max_i_ka": 0.364}  # 4 × 240 mm² Al
_SERVICE = {"r_ohm_per_km": 1.83, "x_ohm_per_km": 0.09, "c_nf_per_km": 170.0, "max_i_ka": 0.063}  # 4 × 10 mm² Cu
_STREET_SPACING_M = 110.0


class Options(Settings):
    transformer_kva: Positive = 500.0
    """The transformer's rating. Its losses scale with it."""
    trunk_cables: Annotated[int, Field(ge=1, le=8)] = 2
    """How many 240 mm² aluminium cables lie side by side in each street."""
    copies: Annotated[int, Field(ge=1, le=4400)] = 1
    """How many such neighbourhoods hang on the medium-voltage bus."""


def build(options: Options, timeline: Timeline) -> Network:
    """Lines 0, 1 and 2 leave the transformer for feeders A, B and C."""
    buses, lines = _neighbourhood()
    copies = np.arange(options.copies)
    offsets = 1 + copies * len(buses)
    net = pp.create_empty_network("dutch-lv")
    supply = pp.create_bus(net, 10.25, name="MV", geodata=(-60.0, 0.0))
    pp.create_ext_grid(net, supply, vm_pu=1.0, s_sc_max_mva=200.0, rx_max=0.1, x0x_max=1.0, r0x0_max=0.1)

    def names(table: pd.DataFrame) -> list[str]:
        return [f"{name} ({copy + 1})" if copy else name for copy in copies for name in table["name"]]

    pp.create_buses(net, options.copies * len(buses), 0.4, name=names(buses))
    columns = int(np.ceil(np.sqrt(options.copies / 2)))
    net.bus.loc[1:, "geo"] = [
        json.dumps({"coordinates": [x + 900.0 * (copy % columns), y - 400.0 * (copy // columns)], "type": "Point"})
        for copy in copies.tolist()
        for x, y in zip(buses.x, buses.y, strict=True)
    ]
    is_trunk = np.tile(lines.is_trunk, options.copies)
    cable = {name: np.where(is_trunk, _TRUNK[name], _SERVICE[name]) for name in _TRUNK}
    pp.create_lines_from_parameters(
        net,
        np.add.outer(offsets, lines.from_bus.to_numpy()).ravel(),
        np.add.outer(offsets, lines.to_bus.to_numpy()).ravel(),
        length_km=np.tile(lines.length_m, options.copies) / 1e3,
        name=names(lines),
        parallel=np.where(is_trunk, options.trunk_cables, 1),
        r0_ohm_per_km=ZERO_SEQUENCE_RATIO * cable["r_ohm_per_km"],
        x0_ohm_per_km=ZERO_SEQUENCE_RATIO * cable["x_ohm_per_km"],
        c0_nf_per_km=cable["c_nf_per_km"],
        **cable,
    )
    _add_transformers(net, supply, offsets, options.transformer_kva)
    homes = np.add.outer(offsets, np.flatnonzero(buses.is_home)).ravel()
    return Network(net, pd.DataFrame({"bus": homes}))


def _neighbourhood() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Buses and lines, with the busbar as bus 0. Homes stand in fours around evenly spaced joints."""
    buses = [("LV busbar", 0.0, 0.0, False)]
    heads: list[tuple[str, int, int, float, bool]] = []
    lines = heads.copy()
    for street, (feeder, (homes, length_m)) in enumerate(FEEDERS.items()):
        joints = -(-homes // _HOMES_PER_JOINT)
        span_m = length_m / joints
        street_y = (1 - street) * _STREET_SPACING_M
        previous = 0
        for joint in range(joints):
            here = len(buses)
            x = (joint + 1) * span_m
            buses.append((f"{feeder} joint {joint + 1}", x, street_y, False))
            (lines if joint else heads).append((f"{feeder} trunk {joint + 1}", previous, here, span_m, True))
            for home in range(joint * _HOMES_PER_JOINT, min((joint + 1) * _HOMES_PER_JOINT, homes)):
                lines.append((f"{feeder} service {home + 1}", here, len(buses), _SERVICE_M, False))
                place = (x + span_m / 4 * (-1) ** (home // 2), street_y + _SERVICE_M * 1.5 * (-1) ** home)
                buses.append((f"{feeder} home {home + 1}", *place, True))
            previous = here
    return (
        pd.DataFrame(buses, columns=["name", "x", "y", "is_home"]),
        pd.DataFrame([*heads, *lines], columns=["name", "from_bus", "to_bus", "length_m", "is_trunk"]),
    )


def _add_transformers(net: pp.pandapowerNet, supply: int, busbars: np.ndarray, rated_kva: float) -> None:
    load_loss_percent = 100 * 4.6 / 500
    no_load_percent = 100 * 0.62 / 500
    pp.create_transformers_from_parameters(
        net,
        np.full(len(busbars), supply),
        busbars,
        sn_mva=rated_kva / 1e3,
        vn_hv_kv=10.25,
        vn_lv_kv=0.4,
        vk_percent=4.0,
        vkr_percent=load_loss_percent,
        pfe_kw=no_load_percent / 100 * rated_kva,
        i0_percent=no_load_percent,
        shift_degree=150.0,
        vector_group="Dyn",
        vk0_percent=4.0,
        vkr0_percent=load_loss_percent,
        mag0_percent=100.0,
        mag0_rx=0.0,
        si0_hv_partial=0.9,
    )
