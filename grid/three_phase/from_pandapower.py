"""Turns a pandapower network into a circuit, with the sequence models that `runpp_3ph` uses."""

import copy
import json
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from grid.arrays import ComplexArray
from grid.balanced.admittance import read_admittance
from grid.balanced.branch_rows import allowed_share, rated_switches
from grid.balanced.grid import REPLACED_ELEMENTS
from grid.balanced.tap_changers import read_tap_changers
from grid.base import GridError
from grid.three_phase.circuit import (
    PHASES,
    Branch,
    Bus,
    Circuit,
    Rating,
    Shunt,
    Source,
    from_sequences,
    line_admittance,
)
from grid.usual_values import ZERO_SEQUENCE_RATIO

_NOT_MODELLED = ("gen", "trafo3w", "impedance", "ward", "xward", "motor", "dcline", "svc", "tcsc", "ssc", "vsc")
_SWITCH_OHM_PER_KV2 = 1e-7
_VOLTAGE_FACTOR = 1.1
"""IEC 60909's c, with which pandapower turns a short-circuit power into an impedance."""


def circuit_from_pandapower(net: pp.pandapowerNet, notes: list[str]) -> Circuit:
    """Zero-sequence data that the network lacks are assumed, with a note."""
    if others := [name for name in _NOT_MODELLED if name in net and net[name].in_service.any()]:
        raise GridError(
            f"three-phase runs cannot model {', '.join(others)}; take them out of service, or set grid.phases = 1"
        )
    assumed: dict[str, int] = defaultdict(int)
    live = net.bus.in_service
    shunts = net.shunt[net.shunt.in_service]
    shunt_s = (shunts.p_mw - 1j * shunts.q_mvar) * shunts.step / shunts.vn_kv.fillna(shunts.bus.map(net.bus.vn_kv)) ** 2
    circuit = Circuit(
        name=str(net.name),
        buses=tuple(Bus(bus.Index, _name(bus), bus.vn_kv, PHASES, *_place(bus)) for bus in net.bus.itertuples()),
        branches=(*_lines(net, assumed), *_transformers(net, assumed), *_couplers(net)),
        sources=tuple(_source(net, row) for row in net.ext_grid.itertuples() if row.in_service and live[row.bus]),
        shunts=tuple(Shunt(bus, PHASES, y * np.eye(3)) for bus, y in zip(shunts.bus.tolist(), shunt_s, strict=True)),
        tap_changers=tuple(changer for changer in read_tap_changers(net).values() if changer),
    )
    notes += [f"{what} ({count} of them)" for what, count in assumed.items()]
    return circuit


def _stated(row: Any, name: str, default: float) -> float:
    value = getattr(row, name, np.nan)
    return default if pd.isna(value) else float(value)


def _name(row: Any) -> str:
    return str(row.Index if pd.isna(row.name) else row.name)


def _place(bus: Any) -> tuple[float | None, float | None]:
    geo = getattr(bus, "geo", None)
    x, y = json.loads(geo)["coordinates"][:2] if isinstance(geo, str) and "Point" in geo else (None, None)
    return x, y


def _source(net: pp.pandapowerNet, row: Any) -> Source:
    """The positive sequence is held at the bus; the other two meet the short-circuit impedance, if one is stated."""
    size_ohm = _VOLTAGE_FACTOR * net.bus.vn_kv[row.bus] ** 2 / _stated(row, "s_sc_max_mva", np.inf)
    r_over_x = _stated(row, "rx_max", 0.1)
    x_ohm = size_ohm / np.hypot(r_over_x, 1)
    zero_ohm = _stated(row, "x0x_max", 1.0) * x_ohm * (_stated(row, "r0x0_max", r_over_x) + 1j)
    voltage_pu = complex(row.vm_pu * np.exp(1j * np.radians(row.va_degree)))
    return Source(row.bus, voltage_pu, from_sequences(zero_ohm, 0.0, x_ohm * (r_over_x + 1j)))


def _closed(net: pp.pandapowerNet, element: str, *sides: str) -> pd.Series:
    table = net[element]
    switch = net.switch
    closed = table.in_service & ~table.index.isin(switch.element[(switch.et == element[0]) & ~switch.closed])
    return closed & np.all([net.bus.in_service[table[side]] for side in sides], axis=0)


def _switch_ratings_a(net: pp.pandapowerNet, kind: str) -> dict[int, float]:
    """By line ("l") or transformer ("t"): the current that its weakest switch allows, on the low-voltage side."""
    switches = rated_switches(net)
    switches = switches[switches.et == kind]
    rated_a = switches.in_ka * 1e3
    if kind == "t":
        trafos = net.trafo.loc[switches.element].set_axis(switches.index)
        rated_a *= (trafos.vn_hv_kv / trafos.vn_lv_kv).where(trafos.hv_bus == switches.bus, 1.0)
    return dict(rated_a.groupby(switches.element).min())


def _lines(net: pp.pandapowerNet, assumed: dict[str, int]) -> Iterator[Branch]:
    per_nf = 2e-9j * np.pi * net.f_hz
    switch_a = _switch_ratings_a(net, "l")
    rows = zip(net.line.itertuples(), _closed(net, "line", "from_bus", "to_bus"), allowed_share(net.line), strict=True)
    for line, closed, share in rows:
        positive = complex(line.r_ohm_per_km, line.x_ohm_per_km)
        zero = complex(_stated(line, "r0_ohm_per_km", np.nan), _stated(line, "x0_ohm_per_km", np.nan))
        if not abs(zero) > 0:
            zero = ZERO_SEQUENCE_RATIO * positive
            assumed["lines without r0 and x0 get four times r and x, as with a neutral as thick as a phase"] += 1
        if not abs(positive * line.length_km) > 0:
            raise GridError(f"line {line.Index} has no impedance; give it one, or replace it by a switch")
        charging = per_nf * line.c_nf_per_km + 1e-6 * _stated(line, "g_us_per_km", 0.0)
        zero_charging = per_nf * _stated(line, "c0_nf_per_km", line.c_nf_per_km)
        admittance_s = line_admittance(
            from_sequences(zero, positive, positive) * line.length_km / line.parallel,
            from_sequences(zero_charging, charging, charging) * line.length_km * line.parallel,
        )
        rated_a = line.max_i_ka * line.df * line.parallel * 1e3 * share
        rating = Rating(min(rated_a if rated_a > 0 else np.inf, switch_a.get(line.Index, np.inf)))
        ends = (line.from_bus, line.to_bus, PHASES, PHASES)
        yield Branch("line", line.Index, _name(line), *ends, admittance_s, rating, closed)


def _couplers(net: pp.pandapowerNet) -> Iterator[Branch]:
    r_over_x = net.user_pf_options.get("switch_rx_ratio", 2.0)  # pandapower's default.
    direction = (r_over_x + 1j) / np.hypot(r_over_x, 1)
    for switch in net.switch[(net.switch.et == "b") & net.switch.closed].itertuples():
        if net.bus.in_service[[switch.bus, switch.element]].all():
            size_ohm = max(_stated(switch, "z_ohm", 0.0), _SWITCH_OHM_PER_KV2 * net.bus.vn_kv[switch.bus] ** 2)
            admittance_s = line_admittance(size_ohm * direction * np.eye(3))
            ends = (switch.bus, switch.element, PHASES, PHASES)
            rating = Rating(_stated(switch, "in_ka", 0.0) * 1e3 or np.inf)
            yield Branch("switch", switch.Index, _name(switch), *ends, admittance_s, rating)


def _transformers(net: pp.pandapowerNet, assumed: dict[str, int]) -> Iterator[Branch]:
    """The positive sequence, with taps and phase shift, is pandapower's own."""
    if not len(net.trafo):
        return
    idle = copy.deepcopy(net)
    for element in REPLACED_ELEMENTS:
        idle[element] = idle[element].iloc[:0]
    model = read_admittance(idle)
    switch_a = _switch_ratings_a(net, "t")
    internals = model.internal_branch[len(net.line) :][: len(net.trafo)]
    is_closed = _closed(net, "trafo", "hv_bus", "lv_bus")
    rows = zip(net.trafo.itertuples(), internals, is_closed, allowed_share(net.trafo), strict=True)
    for trafo, internal, closed, share in rows:
        admittance_s = np.zeros((6, 6), np.complex128)
        if internal >= 0:
            kv = model.base_kv[model.ends[internal]]
            positive = model.two_port[internal].reshape(2, 2) * model.base_kva / 1e3 / np.outer(kv, kv)
            zero = _zero_sequence(trafo, positive, assumed)
            admittance_s = np.block(
                [[from_sequences(zero[i, j], positive[i, j], positive[j, i]) for j in (0, 1)] for i in (0, 1)]
            )
        elif closed:
            assumed["transformers without supply at the start stay off for the whole run"] += 1
        rated_kva = trafo.sn_mva * trafo.parallel * 1e3
        rated_a = rated_kva * trafo.df * share / (np.sqrt(3) * trafo.vn_lv_kv)
        load_loss_kw = trafo.vkr_percent * trafo.sn_mva * 10
        yield Branch(
            *("trafo", trafo.Index, _name(trafo), trafo.hv_bus, trafo.lv_bus, PHASES, PHASES, admittance_s),
            rating=Rating(min(rated_a, switch_a.get(trafo.Index, np.inf))),
            closed=bool(closed and internal >= 0),
            rated_kva=rated_kva,
            loss_ratio=load_loss_kw / trafo.pfe_kw if trafo.pfe_kw * load_loss_kw > 0 else np.nan,
        )


def _zero_sequence(trafo: Any, positive: ComplexArray, assumed: dict[str, int]) -> ComplexArray:
    """[2, 2] in siemens, from a T of the two leakages and the magnetising impedance."""
    group = getattr(trafo, "vector_group", None)
    if not (isinstance(group, str) and group):
        group = "Dyn"
        assumed["transformers without a vector_group are taken to be Dyn"] += 1
    group = group.lower().rstrip("0123456789")
    if not group.endswith("n"):
        group = "dyn"
        assumed["transformers without a neutral on the low-voltage side are earthed there, as a Dyn is"] += 1
    ratio = np.sqrt(abs(positive[1, 1] / positive[0, 0]))
    base_ohm = trafo.vn_lv_kv**2 / (trafo.sn_mva * trafo.parallel) / 100
    size_ohm = (_stated(trafo, "vk0_percent", 0.0) or trafo.vk_percent) * base_ohm
    r_ohm = min((_stated(trafo, "vkr0_percent", 0.0) or trafo.vkr_percent) * base_ohm, size_ohm)
    leakage = complex(r_ohm, np.sqrt(size_ohm**2 - r_ohm**2))
    high = _stated(trafo, "si0_hv_partial", 0.9) * leakage
    r_over_x = _stated(trafo, "mag0_rx", 0.0)
    core = size_ohm * _stated(trafo, "mag0_percent", 1e6) / 100 * (r_over_x + 1j) / np.hypot(r_over_x, 1)
    impedance = np.array([[high + core, core], [core, leakage - high + core]])
    if group == "ynyn":
        return np.asarray(np.linalg.inv(impedance) / np.outer([ratio, 1], [ratio, 1]), np.complex128)
    if group.endswith("zn"):
        to_earth = 1 / leakage
    else:  # A delta lets the zero sequence circulate; an unearthed wye leaves it only the core.
        to_earth = np.linalg.inv(impedance)[1, 1] if group.startswith("d") else 1 / impedance[1, 1]
    return np.array([[0, 0], [0, to_earth]], complex)
