"""A pandapower network, solved as a balanced three-phase system."""

import copy
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Self, cast

import numpy as np
import pandapower as pp

from grid.arrays import ComplexArray, FloatArray, IntArray, compiled
from grid.balanced.admittance import Admittance, read_admittance, run_pandapower
from grid.balanced.branch_rows import Ratings, branch_keys, read_ratings
from grid.balanced.equations import balanced_equations
from grid.balanced.fixed_point import Factors, FixedPointSolver
from grid.balanced.flows import branch_results, end_powers
from grid.balanced.sensitivity import SeriesSensitivity
from grid.balanced.tap_changers import at_positions, read_tap_changers, write_tap_changers
from grid.balanced.topology import find_topology
from grid.base import Grid, GridError, GridState, Limit, Topology
from grid.linearisation import Equations, Linearisation
from grid.taps import Regulator, TapChanger

_RUNPP_TOLERANCE_PU = 1e-8
REPLACED_ELEMENTS = ("load", "sgen", "storage", "asymmetric_load", "asymmetric_sgen")
"""The simulation sets the power at every bus, so these elements of a network take no part in its power flow."""


class BalancedGrid(Grid):
    """Solves by fixed-point iteration, and by `runpp` where that cannot model the network or does not settle."""

    def __init__(self, net: pp.pandapowerNet, limits: Sequence[Limit] = (), limit_share: float = 1.0) -> None:
        super().__init__()
        self.net = net
        self.limits = tuple(limits)
        self._limit_share = limit_share
        self._working_net = _with_one_load_per_bus(net)
        self._model = model = read_admittance(self._working_net)
        _drop_workings(self._working_net)
        self._ratings = read_ratings(net, limits).scaled(limit_share)
        self._fast, self._slack_rows = _factorised(model)
        self.node_count = len(net.bus)
        self.bus_keys = {"bus": net.bus.index.to_numpy(np.int64)}
        self.branch_keys = branch_keys(net)
        self.supplied = model.bus_of_node >= 0
        # Nodes without supply share a spare bus after the last, which has no voltage and is left out of the solve.
        self._bus_or_spare = np.where(self.supplied, model.bus_of_node, len(model.base_kv))

    def _power_flow(self, p_kw: FloatArray, q_kvar: FloatArray) -> GridState:
        model = self._model
        injection = self._injection(p_kw, q_kvar)
        voltage = self._fast.solve(injection) if self._fast else None
        if voltage is None:
            return self.solve_by_reference(p_kw, q_kvar)
        supply_kw = _supply(voltage, injection, model.slack, *self._slack_rows) * model.base_kva
        return self._state(p_kw, q_kvar, voltage, supply_kw)

    @property
    def workings(self) -> tuple[Admittance, Ratings, Factors] | None:
        """What `many_loads` needs. None if controls act in the grid, or only `runpp` can model it."""
        if self._fast is None or self._controls is not None:
            return None
        return self._model, self._ratings, self._fast.factors

    def solve_by_reference(self, p_kw: FloatArray, q_kvar: FloatArray) -> GridState:
        voltage = self._reference_voltages(p_kw, q_kvar)
        if voltage is None:
            return self._failed_state(p_kw, q_kvar)
        return self._state(p_kw, q_kvar, voltage, self._working_net.res_ext_grid.p_mw.sum() * 1e3)

    def _reference_voltages(self, p_kw: FloatArray, q_kvar: FloatArray) -> ComplexArray | None:
        net = self._working_net
        net.load["p_mw"] = p_kw / 1e3
        net.load["q_mvar"] = q_kvar / 1e3
        # Grids that differ only in their taps share the working network, so each leaves it as saved.
        write_tap_changers(net, self.positions.items())
        try:
            converged = run_pandapower(net, self._model.tolerance_pu)
        finally:
            write_tap_changers(net, ((changer, changer.saved) for changer in self.positions))
        voltage = np.array(net._ppc["internal"]["V"], np.complex128) if converged else None
        _drop_workings(net)
        return voltage

    def voltages(self, p_kw: FloatArray, q_kvar: FloatArray) -> ComplexArray | None:
        voltage = self._internal_voltages(p_kw, q_kvar)
        return None if voltage is None else np.append(voltage, 0.0)[self._bus_or_spare]

    def node_vm_pu(self, voltage: ComplexArray) -> FloatArray:
        return np.abs(voltage)

    def measured_pu(self, regulator: Regulator, voltage: ComplexArray) -> float:
        return float(abs(voltage[self.net.bus.index.get_loc(regulator.bus)]))

    @property
    def tap_changers(self) -> Mapping[tuple[str, int], TapChanger | None]:
        return read_tap_changers(self.net)

    def transformer_sides(self) -> Mapping[int, tuple[int, float]]:
        trafos = self.net.trafo[self.net.trafo.in_service]
        return {each.Index: (int(each.lv_bus), float(self.net.bus.vn_kv[each.hv_bus])) for each in trafos.itertuples()}

    def bus_index(self, name_or_index: int | str) -> int:
        buses = self.net.bus
        named = buses.index[buses["name"] == name_or_index] if isinstance(name_or_index, str) else []
        found = [*named, *buses.index[buses.index.astype(str) == str(name_or_index)]]
        if not found:
            raise GridError(f"the network has no bus {name_or_index}")
        return int(found[0])

    def _move_taps(self) -> None:
        trafo_branches = self._model.internal_branch[len(self.net.line) :]
        by_branch = {
            int(trafo_branches[self.net.trafo.index.get_loc(changer.index)]): (changer, position)
            for changer, position in self.positions.items()
        }
        by_branch.pop(-1, None)  # Those without supply.
        self._model = at_positions(self._model, by_branch)
        self._fast, self._slack_rows = _factorised(self._model)
        self.__dict__.pop("_equations", None)

    def _internal_voltages(self, p_kw: FloatArray, q_kvar: FloatArray) -> ComplexArray | None:
        voltage = self._fast.solve(self._injection(p_kw, q_kvar)) if self._fast else None
        return self._reference_voltages(p_kw, q_kvar) if voltage is None else voltage

    def _linearisation(self, p_kw: FloatArray, q_kvar: FloatArray) -> Linearisation | None:
        voltage = self._internal_voltages(p_kw, q_kvar)
        if voltage is None:
            return None
        return Linearisation(self._equations, voltage, -voltage * np.conj(self._model.ybus @ voltage))

    @cached_property
    def _equations(self) -> Equations:
        return balanced_equations(self._model, self._ratings)

    def _injection(self, p_kw: FloatArray, q_kvar: FloatArray) -> ComplexArray:
        model = self._model
        demand = np.array([p_kw, q_kvar], np.float64)
        if demand.shape != (2, self.node_count):
            raise ValueError(f"the grid has {self.node_count} nodes, and the powers have shape {demand.shape[1:]}")
        return _injection(model.standing_injection, model.bus_of_node, demand, model.base_kva)

    def _state(self, p_kw: FloatArray, q_kvar: FloatArray, voltage: ComplexArray, supply_kw: float) -> GridState:
        model = self._model
        ratings = self._ratings
        vm_pu = _magnitudes(voltage)
        power = end_powers(voltage, model.ends, model.two_port, model.base_kva)
        branch_p_kw, branch_kva, loading_percent, capacity_kw = branch_results(
            power, vm_pu, model.ends, model.internal_branch, ratings.unit, ratings.at_ends
        )
        return GridState(
            converged=True,
            p_kw=p_kw * self.supplied,
            q_kvar=q_kvar * self.supplied,
            vm_pu=vm_pu[self._bus_or_spare],
            branch_p_kw=branch_p_kw,
            branch_kva=branch_kva,
            loading_percent=loading_percent,
            capacity_kw=capacity_kw,
            supply_kw=float(supply_kw),
            loss_kw=float(power.sum().real),
        )

    def _failed_state(self, p_kw: FloatArray, q_kvar: FloatArray) -> GridState:
        buses = np.full(self.node_count, np.nan)
        branches = np.full(len(self._ratings.unit), np.nan)
        return GridState(False, p_kw, q_kvar, buses, branches, branches, branches, branches, np.nan, np.nan)

    def _new_sensitivity(self) -> SeriesSensitivity:
        return SeriesSensitivity(self._model)

    def nodes_served(self, branch: int) -> tuple[IntArray, FloatArray]:
        return cast(SeriesSensitivity, self.sensitivity).radial_shares(branch) or super().nodes_served(branch)

    def nodes_at(self, buses: Sequence[Any], phases: Sequence[str]) -> IntArray:
        nodes = self.net.bus.index.get_indexer(buses).astype(np.int64)
        if (nodes < 0).any():
            raise GridError(f"the network has no bus {buses[int(np.argmin(nodes))]}")
        return nodes

    def topology(self, occupied: IntArray) -> Topology:
        return find_topology(self.net, self._model, occupied)

    def is_closed(self, line: int) -> bool:
        if line not in self.net.line.index:
            raise GridError(f"the network has no line {line}")
        switch = self.net.switch
        return bool(
            self.net.line.in_service[line] and switch.closed[(switch.et == "l") & (switch.element == line)].all()
        )

    def with_lines(self, closed: Mapping[int, bool]) -> Self:
        net = copy.deepcopy(self.net)
        for line, is_closed in closed.items():
            if self.is_closed(line) == is_closed:
                continue
            net.line.loc[line, "in_service"] = is_closed
            net.switch.loc[(net.switch.et == "l") & (net.switch.element == line), "closed"] = is_closed
        return self._like_this(type(self)(net, self.limits, self._limit_share))

    def derated(self, share: float) -> Self:
        return self._like_this(type(self)(self.net, self.limits, share))

    def save(self, folder: Path, fitted: Collection[TapChanger] = ()) -> None:
        net = copy.deepcopy(self.net)
        own = self.tap_changers
        write_tap_changers(net, ((changer, changer.saved) for changer in fitted if changer.key not in own))
        if self._model.tolerance_pu > _RUNPP_TOLERANCE_PU:  # So that a plain `runpp` solves the saved network too.
            net.user_pf_options["tolerance_mva"] = self._model.tolerance_pu
        pp.to_json(net, str(folder / "network.json"))


def _factorised(model: Admittance) -> tuple[FixedPointSolver | None, tuple[IntArray, IntArray, ComplexArray]]:
    """The fast solver, where it can model the network, and the entries of the matrix in the supply points' rows."""
    fast = FixedPointSolver(model.ybus, model.slack, model.idle_voltage) if model.only_constant_power else None
    rows = model.ybus[model.slack].tocoo()
    return fast, (model.slack[rows.row], rows.col.astype(np.int64), rows.data)


def _with_one_load_per_bus(net: pp.pandapowerNet) -> pp.pandapowerNet:
    working = copy.deepcopy(net)
    for element in REPLACED_ELEMENTS:
        working[element] = working[element].iloc[:0]
    pp.create_loads(working, working.bus.index, p_mw=0.0)
    return working


def _drop_workings(net: pp.pandapowerNet) -> None:
    """pandapower keeps the matrices of its last solve, which are larger than the network and serve no later one."""
    net._ppc = None


@compiled
def _injection(standing: ComplexArray, bus_of_node: IntArray, demand: FloatArray, base_kva: float) -> ComplexArray:
    injection = standing.copy()
    for node, bus in enumerate(bus_of_node):
        if bus >= 0:
            injection[bus] -= complex(demand[0, node] / base_kva, demand[1, node] / base_kva)
    return injection


@compiled
def _supply(
    voltage: ComplexArray, injection: ComplexArray, slack: IntArray, rows: IntArray, columns: IntArray, y: ComplexArray
) -> float:
    """Per unit: what flows out of the slack buses, and what is drawn at them."""
    total = 0.0
    for entry in range(len(y)):
        total += (voltage[rows[entry]] * np.conj(y[entry] * voltage[columns[entry]])).real
    for bus in slack:
        total -= injection[bus].real
    return total


@compiled
def _magnitudes(voltage: ComplexArray) -> FloatArray:
    """With NaN after the last, for the spare bus."""
    vm_pu = np.full(len(voltage) + 1, np.nan)
    for bus in range(len(voltage)):
        vm_pu[bus] = np.sqrt(voltage[bus].real ** 2 + voltage[bus].imag ** 2)
    return vm_pu
