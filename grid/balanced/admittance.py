"""Takes the admittance model out of pandapower, so that both solvers work on the same equations."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandapower as pp
from pandapower.pypower.idx_brch import BR_R, BR_X, F_BUS, T_BUS
from pandapower.pypower.idx_bus import BASE_KV, PD, QD
from pandapower.pypower.idx_gen import GEN_BUS, PG
from scipy import sparse

from grid.arrays import ComplexArray, FloatArray, IntArray, sum_by
from grid.balanced.branch_rows import internal_branches
from grid.base import GridError

_TOLERANCE_PU = 1e-9
_COARSE_TOLERANCE_PU = 1e-4
"""Enough to get the model of a network whose rounding errors are not known yet."""
_ROUNDING = 10 * np.finfo(float).eps
_VOLTAGE_CONTROLLERS = ("svc", "tcsc", "ssc", "vsc")


@dataclass(frozen=True)
class Admittance:
    """pandapower's internal model: it fuses buses across closed switches and drops what has no supply."""

    base_kva: float
    base_kv: FloatArray
    ybus: sparse.csr_matrix
    slack: IntArray
    idle_voltage: ComplexArray
    """The solution with no house connected."""
    standing_injection: ComplexArray
    """Per unit, from the generators, wards and motors that stay in the network."""
    held_buses: IntArray
    """Those whose voltage a generator holds, at its size in `idle_voltage`."""
    needs_runpp: bool
    """Whether the network has elements or options that only `runpp` can model."""
    bus_of_node: IntArray
    """-1 for a node without supply."""
    ends: IntArray
    """[internal branch, 2]"""
    two_port: ComplexArray
    """[internal branch, 4]: y_ff, y_ft, y_tf, y_tt."""
    series_impedance: ComplexArray
    internal_branch: IntArray
    """For each branch row; -1 when out of service. A switch shares the branch of its line or transformer."""
    couplers: IntArray
    """The internal branches that are bus-bus switches."""

    @property
    def tolerance_pu(self) -> float:
        """The power mismatch that `runpp` can reach. A very short line's huge admittance magnifies rounding."""
        return max(_TOLERANCE_PU, float(_ROUNDING * np.abs(self.ybus.data).max()))


def run_pandapower(net: pp.pandapowerNet, tolerance_pu: float) -> bool:
    """Runs `runpp` and says whether it converged."""
    try:
        # With Numba, pandapower compiles for seconds in every process, to save milliseconds on a few calls.
        pp.runpp(net, numba=False, tolerance_mva=tolerance_pu, max_iteration=30)
    except pp.LoadflowNotConverged:
        return False
    return True


def read_admittance(net: pp.pandapowerNet) -> Admittance:
    """Solves `net` as it stands and returns the model that pandapower built for it."""
    if not (net.ext_grid.in_service.any() or (net.gen.in_service & net.gen.slack).any()):
        raise GridError("the network has no supply point; add an ext_grid that is in service")
    try:
        converged = run_pandapower(net, _TOLERANCE_PU) or run_pandapower(net, _COARSE_TOLERANCE_PU)
    except Exception as error:  # pandapower checks little, and fails wherever bad data first hurts.
        raise GridError(f"pandapower cannot solve the network ({error!r}); look for blank or zero parameters") from None
    if not converged:
        raise GridError("the power flow does not converge even with no house connected; check impedances and taps")
    internal = net._ppc["internal"]
    if "Ybus" not in internal or "branch" not in internal:
        raise GridError("no line or transformer is connected to the supply point")
    branches = internal["branch"]
    ends = branches[:, [F_BUS, T_BUS]].real.astype(np.int64)
    rows = np.arange(len(ends))
    two_port = [np.asarray(internal[side][rows, ends[:, end]]).ravel() for side in ("Yf", "Yt") for end in (0, 1)]
    bus_of_node = net._pd2ppc_lookups["bus"][net.bus.index.to_numpy()].astype(np.int64)
    slack = np.array(internal["ref"], np.int64)
    standing = _standing_injection(internal, slack)
    internal_branch, couplers = internal_branches(net, internal["branch_is"])
    return Admittance(
        base_kva=float(internal["baseMVA"]) * 1e3,
        base_kv=internal["bus"][:, BASE_KV].real.copy(),
        ybus=sparse.csr_matrix(internal["Ybus"]),
        slack=slack,
        idle_voltage=np.array(internal["V"], np.complex128),
        standing_injection=standing,
        held_buses=np.array(internal["pv"], np.int64),
        needs_runpp=_needs_runpp(net),
        bus_of_node=np.where((bus_of_node >= 0) & (bus_of_node < len(standing)), bus_of_node, -1),
        ends=ends,
        two_port=np.ascontiguousarray(np.column_stack(two_port), np.complex128),
        series_impedance=branches[:, BR_R].real + 1j * branches[:, BR_X].real,
        internal_branch=internal_branch,
        couplers=couplers,
    )


def _standing_injection(internal: dict[str, Any], slack: IntArray) -> ComplexArray:
    standing = np.array(internal["Sbus"], np.complex128)
    # At a supply point, Sbus also holds the supply of the DC power flow that pandapower starts from.
    generators = np.delete(internal["gen"], internal["ref_gens"], axis=0).real
    generation_mw = sum_by(generators[:, GEN_BUS].astype(np.int64), generators[:, PG], len(standing))
    demand_mva = internal["bus"][:, PD] + 1j * internal["bus"][:, QD]
    standing[slack] = (generation_mw - demand_mva)[slack] / internal["baseMVA"]
    return standing


def _needs_runpp(net: pp.pandapowerNet) -> bool:
    has_controllers = any(name in net and net[name].in_service.any() for name in _VOLTAGE_CONTROLLERS)
    has_generators = net.gen.in_service.any() or net.dcline.in_service.any()
    has_reactive_limits = has_generators and net.user_pf_options.get("enforce_q_lims")
    return bool(has_controllers or has_reactive_limits or (net.gen.in_service & net.gen.slack).any())
