"""A pandapower network, solved as a balanced three-phase system."""

import copy
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Self, cast

import numpy as np
import pandapower as pp

from grid.arrays import ComplexArray, FloatArray, IntArray
from grid.balanced import one_load
from grid.balanced.admittance import Admittance, read_admittance, run_pandapower
from grid.balanced.branch_rows import branch_keys, read_ratings
from grid.balanced.equations import balanced_equations
from grid.balanced.fixed_point import Factors, FixedPointSolver
from grid.balanced.held_voltages import HeldVoltageSolver
from grid.balanced.one_load import Wiring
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
        self._fast = _fast_solver(model)
        self._wiring = Wiring.of(model, self._ratings)
        self.node_count = len(net.bus)
        self.bus_keys = {"bus": net.bus.index.to_numpy(np.int64)}
        self.branch_keys = branch_keys(net)
        self.supplied = model.bus_of_node >= 0
        # Nodes without supply share a spare bus after the last, which has no voltage and is left out of the solve.
        self._bus_or_spare = np.where(self.supplied, model.bus_of_node, len(model.base_kv))

    def _power_flow(self, p_kw: FloatArray, q_kvar: FloatArray) -> GridState:
        wiring = self._wiring
        demand = self._demand(p_kw, q_kvar)
        if isinstance(self._fast, FixedPointSolver):
            settled, supply_kw, results = one_load.solve(wiring, self._fast.factors, demand)
            if settled:
                return _state(results, supply_kw)
        elif self._fast:
            injection = one_load.injections(wiring, demand)
            if (voltage := self._fast.solve(injection)) is not None:
                return _state(one_load.results(wiring, demand, voltage), one_load.supply_kw(wiring, voltage, injection))
        return self.solve_by_reference(p_kw, q_kvar)

    @property
    def workings(self) -> tuple[Admittance, Wiring, Factors] | None:
        """What `many_loads` needs. None if controls act in the grid, or it has more than constant powers."""
        if not isinstance(self._fast, FixedPointSolver) or self._controls is not None:
            return None
        return self._model, self._wiring, self._fast.factors

    def solve_by_reference(self, p_kw: FloatArray, q_kvar: FloatArray) -> GridState:
        voltage = self._reference_voltages(p_kw, q_kvar)
        if voltage is None:
            return self._failed_state(p_kw, q_kvar)
        results = one_load.results(self._wiring, self._demand(p_kw, q_kvar), voltage)
        return _state(results, float(self._working_net.res_ext_grid.p_mw.sum() * 1e3))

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
        self._fast = _fast_solver(self._model)
        self._wiring = Wiring.of(self._model, self._ratings)
        self.__dict__.pop("_equations", None)

    def _internal_voltages(self, p_kw: FloatArray, q_kvar: FloatArray) -> ComplexArray | None:
        injection = one_load.injections(self._wiring, self._demand(p_kw, q_kvar))
        voltage = self._fast.solve(injection) if self._fast else None
        return self._reference_voltages(p_kw, q_kvar) if voltage is None else voltage

    def _linearisation(self, p_kw: FloatArray, q_kvar: FloatArray) -> Linearisation | None:
        voltage = self._internal_voltages(p_kw, q_kvar)
        if voltage is None:
            return None
        return Linearisation(self._equations, voltage, -voltage * np.conj(self._model.ybus @ voltage))

    @cached_property
    def _equations(self) -> Equations:
        return balanced_equations(self._model, self._ratings)

    def _demand(self, p_kw: FloatArray, q_kvar: FloatArray) -> FloatArray:
        """[2, node]"""
        demand = np.array([p_kw, q_kvar], np.float64)
        if demand.shape != (2, self.node_count):
            raise ValueError(f"the grid has {self.node_count} nodes, and the powers have shape {demand.shape[1:]}")
        return demand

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
        grid = copy.copy(self._as_saved or self)  # Only the ratings differ, so pandapower need not solve it again.
        Grid.__init__(grid)
        grid._limit_share = share
        grid._ratings = read_ratings(self.net, self.limits).scaled(share)
        grid._wiring = Wiring.of(grid._model, grid._ratings)
        grid.__dict__.pop("_equations", None)
        return self._like_this(grid)

    def save(self, folder: Path, fitted: Collection[TapChanger] = ()) -> None:
        net = copy.deepcopy(self.net)
        own = self.tap_changers
        write_tap_changers(net, ((changer, changer.saved) for changer in fitted if changer.key not in own))
        if self._model.tolerance_pu > _RUNPP_TOLERANCE_PU:  # So that a plain `runpp` solves the saved network too.
            net.user_pf_options["tolerance_mva"] = self._model.tolerance_pu
        pp.to_json(net, str(folder / "network.json"))


def _fast_solver(model: Admittance) -> FixedPointSolver | HeldVoltageSolver | None:
    """None where neither can model the network."""
    if model.needs_runpp:
        return None
    if len(model.held_buses):
        return HeldVoltageSolver(model)
    return FixedPointSolver(model.ybus, model.slack, model.idle_voltage)


def _state(results: one_load.Results, supply_kw: float) -> GridState:
    by_node, by_branch, loss_kw = results
    return GridState(
        converged=True,
        p_kw=by_node[0],
        q_kvar=by_node[1],
        vm_pu=by_node[2],
        branch_p_kw=by_branch[0],
        branch_kva=by_branch[1],
        loading_percent=by_branch[2],
        capacity_kw=by_branch[3],
        supply_kw=supply_kw,
        loss_kw=loss_kw,
    )


def _with_one_load_per_bus(net: pp.pandapowerNet) -> pp.pandapowerNet:
    working = copy.deepcopy(net)
    for element in REPLACED_ELEMENTS:
        working[element] = working[element].iloc[:0]
    pp.create_loads(working, working.bus.index, p_mw=0.0)
    return working


def _drop_workings(net: pp.pandapowerNet) -> None:
    """pandapower keeps the matrices of its last solve, which are larger than the network and serve no later one."""
    net._ppc = None
