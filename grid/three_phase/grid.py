"""A circuit, solved phase by phase."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from scipy import sparse

from grid.arrays import ComplexArray, FloatArray, IntArray
from grid.balanced.fixed_point import FixedPointSolver
from grid.balanced.flows import branch_results
from grid.base import UNBALANCE, Grid, GridError, GridState, Limit, Topology
from grid.linearisation import Linearisation
from grid.taps import Regulator, TapChanger
from grid.three_phase.assembly import BASE_KVA, Assembly
from grid.three_phase.circuit import Branch, Circuit
from grid.three_phase.storage import FILE_NAME, write_circuit
from grid.three_phase.topology import find_topology

_SHARE_SNAP = 0.01
_PIVOT_SHARE = 0.01
"""A tap can tip the choice of pivot off the diagonal. Behind a delta winding, rounding then swamps the voltages."""
_PICKS = {"max": max, "min": min}


class ThreePhaseGrid(Grid):
    """A bus row is a bus and a phase, and a branch row a branch and a phase."""

    def __init__(self, circuit: Circuit, limits: Sequence[Limit] = (), limit_share: float = 1.0) -> None:
        super().__init__()
        self.circuit = circuit
        self.limits = tuple(limits)
        self._limit_share = limit_share
        self.assembly = assembly = Assembly(circuit, limits)
        assembly.equations = replace(assembly.equations, ratings=assembly.equations.ratings.scaled(limit_share))
        self._equations = equations = assembly.equations
        self._rows = rows = assembly.row_count
        self.node_count = len(assembly.node_of)
        self.bus_keys = {name: column[:rows] for name, column in assembly.node_keys.items()}
        self.branch_keys = assembly.branch_keys
        self.supplied = np.asarray(equations.leg_shares.sum(axis=0)).ravel() > 0
        delta = equations.legs[rows:].tocoo()
        self._deltas = np.column_stack([delta.col[delta.data > 0], delta.col[delta.data < 0]]).astype(np.int64)
        carries = equations.end_current.getnnz(axis=1)[::2] > 0
        self._in_service = np.where(carries, np.arange(len(carries)), -1)
        self._phases_of = {bus.index: bus.phases for bus in circuit.buses}
        self._transformers: dict[tuple[str, int], Branch] = {
            (each.element, each.index): each for each in circuit.branches if each.element in ("trafo", "regulator")
        }
        try:
            self._solver = FixedPointSolver(equations.ybus, equations.fixed, assembly.idle_voltage)
        except RuntimeError:
            raise GridError("a part of the network has no path to earth; check its transformers' windings") from None

    @property
    def node_keys(self) -> Mapping[str, Any]:
        return self.assembly.node_keys

    def voltages(self, p_kw: FloatArray, q_kvar: FloatArray) -> ComplexArray | None:
        voltage = self._solve(self._leg_power(p_kw, q_kvar))
        return None if voltage is None else voltage[: self._rows]

    def node_vm_pu(self, voltage: ComplexArray) -> FloatArray:
        between_pu = np.abs(voltage[self._deltas[:, 0]] - voltage[self._deltas[:, 1]]) / np.sqrt(3)
        return np.asarray(self._legs_of_nodes @ np.concatenate([np.abs(voltage), between_pu]))

    @cached_property
    def _legs_of_nodes(self) -> sparse.csr_matrix:
        return self._equations.leg_shares.T.tocsr()

    def measured_pu(self, regulator: Regulator, voltage: ComplexArray) -> float:
        assembly = self.assembly
        measured = []
        for connection in regulator.connections or self._phases_of[regulator.bus]:
            row, *against = assembly.rows(regulator.bus, connection.split("-"))
            measured.append((voltage[row] - sum(voltage[other] for other in against), row))
        if regulator.pick == "mean":
            return float(sum(abs(value) for value, _ in measured) / len(measured))
        value, row = _PICKS[regulator.pick](measured, key=lambda each: abs(each[0]))
        if regulator.line_drop_ohm:
            branch = self._transformers[regulator.changer.key]
            terminals = assembly.terminals[branch]
            # This is the current into the winding, so the drop along the line beyond it has the other sign.
            current_pu = assembly.admittance_pu[branch][terminals.tolist().index(row)] @ voltage[terminals]
            value += regulator.line_drop_ohm * current_pu * BASE_KVA / (1e3 * assembly.phase_kv[row] ** 2)
        return float(abs(value))

    @property
    def tap_changers(self) -> Mapping[tuple[str, int], TapChanger | None]:
        return {changer.key: changer for changer in self.circuit.tap_changers}

    def transformer_sides(self) -> Mapping[int, tuple[int, float]]:
        kv = {bus.index: bus.kv for bus in self.circuit.buses}
        trafos = [each for each in self._transformers.values() if each.element == "trafo" and each.closed]
        return {each.index: (each.to_bus, kv[each.from_bus]) for each in trafos}

    def bus_index(self, name_or_index: int | str) -> int:
        return self.circuit.find_bus(name_or_index).index

    def _move_taps(self) -> None:
        """`circuit` stays as saved, and the assembly's own has the taps."""
        replacing = {}
        for changer, position in self.positions.items():
            branch = self._transformers[changer.key]
            replacing[branch] = branch.with_tap(changer, position)
        self._transformers = {key: replacing.get(branch, branch) for key, branch in self._transformers.items()}
        self.assembly = self.assembly.with_branches(replacing)
        self._equations = equations = self.assembly.equations
        self._solver = FixedPointSolver(equations.ybus, equations.fixed, self.assembly.idle_voltage, _PIVOT_SHARE)

    def _power_flow(self, p_kw: FloatArray, q_kvar: FloatArray) -> GridState:
        equations = self._equations
        leg_power = self._leg_power(p_kw, q_kvar)
        voltage = self._solve(leg_power)
        if voltage is None:
            return self._failed_state(leg_power)
        vm_pu = np.where(self.assembly.live, np.abs(voltage[: self._rows]), np.nan)
        power = BASE_KVA * voltage[equations.end_bus] * np.conj(equations.end_current @ voltage).reshape(-1, 2)
        branch_p_kw, branch_kva, loading_percent, capacity_kw = branch_results(
            power, vm_pu, equations.end_bus, self._in_service, equations.ratings.unit, equations.ratings.at_ends
        )
        assert equations.sequences
        positive, negative = (np.abs(matrix @ voltage) for matrix in equations.sequences)
        drawn = self._by_phase(leg_power, voltage)
        into_network_kw = BASE_KVA * (voltage * np.conj(equations.network_ybus @ voltage)).real
        # The voltage across a stiff source is mostly rounding, so the supply is measured on the other side of its bus.
        supply_rows = self.assembly.supply_rows
        supply_kw = into_network_kw[supply_rows].sum() + drawn.real[supply_rows].sum()
        return GridState(
            converged=True,
            p_kw=drawn.real,
            q_kvar=drawn.imag,
            vm_pu=vm_pu,
            branch_p_kw=branch_p_kw,
            branch_kva=branch_kva,
            loading_percent=loading_percent,
            capacity_kw=capacity_kw,
            supply_kw=float(supply_kw),
            loss_kw=float(into_network_kw.sum()),
            bus_extras={UNBALANCE: 100 * negative / np.where(positive > 0, positive, np.nan)},
        )

    def _linearisation(self, p_kw: FloatArray, q_kvar: FloatArray) -> Linearisation | None:
        leg_power = self._leg_power(p_kw, q_kvar)
        voltage = self._solve(leg_power)
        return None if voltage is None else Linearisation(self._equations, voltage, leg_power)

    def _leg_power(self, p_kw: FloatArray, q_kvar: FloatArray) -> ComplexArray:
        shares = self._equations.leg_shares
        return np.asarray((shares @ p_kw + 1j * (shares @ q_kvar)) / BASE_KVA)

    def _solve(self, leg_power: ComplexArray) -> ComplexArray | None:
        injection = np.zeros_like(self.assembly.idle_voltage)
        injection[: self._rows] = -leg_power[: self._rows]
        return self._solver.solve(injection, (self._deltas, -leg_power[self._rows :]))

    def _by_phase(self, leg_power: ComplexArray, voltage: ComplexArray | None) -> ComplexArray:
        """[bus row] in kVA. A delta load counts as the two wye loads that draw the same currents, or else as halves."""
        drawn = leg_power[: self._rows].copy()
        between = leg_power[self._rows :]
        used = between != 0
        if used.any():
            ends = np.array([[1.0, -1.0]]) if voltage is None else voltage[self._deltas[used]]
            shares = ends * [1, -1] / (ends[:, :1] - ends[:, 1:])
            np.add.at(drawn, self._deltas[used], between[used, None] * shares)
        return drawn * BASE_KVA

    def _failed_state(self, leg_power: ComplexArray) -> GridState:
        drawn = self._by_phase(leg_power, None)
        buses = np.full(self._rows, np.nan)
        branches = np.full(len(self._in_service), np.nan)
        results = (buses, branches, branches, branches, branches)
        return GridState(False, drawn.real, drawn.imag, *results, np.nan, np.nan, {UNBALANCE: buses})

    def _new_sensitivity(self) -> "IdleSensitivity":
        return IdleSensitivity(self)

    def nodes_at(self, buses: Sequence[Any], phases: Sequence[str]) -> IntArray:
        """A phase can also be a delta connection that one of the circuit's loads has, such as "a-b"."""
        node_of = self.assembly.node_of
        phases_of = self._phases_of
        nodes = []
        for bus, phase in zip(buses, phases, strict=True):
            if bus not in phases_of:
                raise GridError(f"the network has no bus {bus}")
            if (bus, phase or phases_of[bus]) not in node_of:
                raise GridError(f"bus {bus} has no phase {phase}; give one of {', '.join(phases_of[bus])}")
            nodes.append(node_of[bus, phase or phases_of[bus]])
        return np.array(nodes, np.int64)

    def topology(self, occupied: IntArray) -> Topology:
        return find_topology(self.assembly, self.supplied, occupied)

    def is_closed(self, line: int) -> bool:
        return self.circuit.line(line).closed

    def with_lines(self, closed: Mapping[int, bool]) -> Self:
        return self._like_this(type(self)(self.circuit.with_lines(closed), self.limits, self._limit_share))

    def derated(self, share: float) -> Self:
        return self._like_this(type(self)(self.circuit, self.limits, share))

    def save(self, folder: Path, fitted: Collection[TapChanger] = ()) -> None:
        changers = tuple(dict.fromkeys((*self.circuit.tap_changers, *fitted)))
        write_circuit(replace(self.circuit, tap_changers=changers), folder / FILE_NAME)

    def branch_name(self, branch: int) -> str:
        element, index, phase = (column[branch] for column in self.branch_keys.values())
        return f"{element} {index} phase {phase}"


class IdleSensitivity:
    """The derivatives of the grid with no house or capacitor connected, where there are next to no losses."""

    def __init__(self, grid: ThreePhaseGrid) -> None:
        self._grid = grid

    def __reduce__(self) -> tuple[Any, ...]:
        return IdleSensitivity, (self._grid,)  # SuperLU's factors cannot be pickled.

    @cached_property
    def _idle(self) -> Linearisation:
        circuit = self._grid.circuit
        others = tuple(shunt for shunt in circuit.shunts if shunt.admittance_s.imag.trace() <= 0)
        grid = self._grid if others == circuit.shunts else ThreePhaseGrid(replace(circuit, shunts=others))
        idle = grid.linearise(*np.zeros((2, grid.node_count)))
        assert idle
        return idle

    def flow_shares(self, branches: IntArray) -> FloatArray:
        """Line charging blurs the shares of a radial grid, which are 0, ⅓, ½ or 1; they are made sharp again."""
        shares = self._idle.branch_p_kw(branches).real
        sharp = np.round(shares * 6) / 6
        return np.where(np.abs(shares - sharp) < _SHARE_SNAP, sharp, shares) + 0.0

    def voltage_per_kw(self, buses: IntArray) -> FloatArray:
        return self._idle.voltage_pu(buses).real
