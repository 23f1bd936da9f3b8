"""The symmetrical semidefinite model of Zhao et al. (2019), (25)–(45), for one period.

Each section has a matrix that stands for x xᴴ, where x is the voltages above it and the currents it delivers; on
three phases both are in symmetrical components. If every such matrix has rank one, the solution is an AC power flow,
and no dispatch has lower losses.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from grid.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from grid.balanced.branch_rows import AMPERE, KW
from grid.linearisation import Equations
from grid.three_phase.circuit import SEQUENCES
from grid.three_phase.radial import Tree, TreeSection
from markets.clearing.sop.converters import Converters
from markets.limits.security import UNIT_PU, Security
from markets.solvers.conic import Affine, Program, Solver
from markets.solvers.matrix_tree import ROOT, MatrixTree
from markets.solvers.rank_one import RankOneSolver

MARGIN = 0.1
"""How far inside the limits a dispatch aims, on the scale of `markets.limits.security`."""
_JOINT_PU = 1e-4
"""A section with less impedance, such as a switch or a regulator, has no matrix: nothing would hold its rank down."""
_CURRENT_COST_PU = 1e-4
"""A resistance added in the cost alone, for sections that have reactance only."""
_COST_SCALE = 10.0
_QUICK_COST_SCALE = 100.0
"""Neither moves the optimum. With few limits, Clarabel needs the fewest rounds at a larger scale."""


@dataclass(frozen=True)
class Relaxed:
    status: str
    """`solved`, `infeasible` or `failed`."""
    set_points: ComplexArray
    eigenvalue_ratio: float = np.nan
    """|λ₂ / λ₁|, the largest over the sections."""
    missed: tuple[int, ...] = ()
    """The limits that were not watched and that the solution breaks, as rows of `Security`."""


@dataclass(frozen=True)
class _Voltage:
    """v vᴴ at a bus."""

    rows: IntArray
    squared: Affine
    block: int
    """The matrix on whose x the voltage depends; `ROOT` where no decision can change it."""
    per_state: ComplexArray
    """v is this times that x."""


class Relaxation:
    """Built once for a grid, and solved for each period's loads."""

    def __init__(self, tree: Tree, equations: Equations, security: Security, converters: Converters) -> None:
        program = Program()
        self._program = program
        self._equations = equations
        self._converters = converters
        self._security = security
        self._limit_of_row: dict[int, int] = {}
        """For each row of the program that holds a limit: that limit's row in `security`."""
        self._latest: tuple[list[int], Solver] | None = None
        """The rows that the last quick solver left out, and that solver. Most steps watch the same limits."""
        self._matrices = MatrixTree(program)
        self._losses: list[Affine] = []
        self._surplus: dict[int, list[Affine]] = {}
        """By bus row: the powers that arrive there. They add up to its load."""
        inner = _Voltage(tree.inner_rows, _outer(tree.inner_voltage), ROOT, tree.inner_voltage[:, None])
        voltage_at = dict.fromkeys(tree.inner_rows.tolist(), inner)
        for section in tree.sections:
            below = self._add_section(section, voltage_at[section.above[0]], is_source=section is tree.sections[0])
            voltage_at |= dict.fromkeys(section.below.tolist(), below)
            if below.block != ROOT:
                self._limit_voltage(below)
        for rows, admittance in tree.shunts:
            drawn = voltage_at[rows[0]].squared.between(np.eye(len(rows)), admittance).diagonal()
            self._arrives(rows, drawn * -1)
            self._losses.append(drawn.real.sum())
        first_control = program.size
        self._set_points = self._add_converters()
        self._controls = np.arange(first_control, program.size)
        for loss in self._losses:
            program.add_cost(loss)
        self._rows = np.array([row for row in self._surplus if row not in tree.inner_rows])
        balances = [sum(self._surplus[row][1:], self._surplus[row][0]) for row in self._rows]
        self._balance_rows = np.array([program.zero(Affine.stack([each.real, each.imag])) for each in balances])

    def solve(self, load_kva: ComplexArray, watched: BoolArray | None = None) -> Relaxed:
        """The dispatch with the least losses, for the load in each bus row.

        With `watched`, by row of `Security`, it is a quick solve that heeds only those limits.
        """
        if watched is None:
            without = []
            solver = self._program.solver(cost_scale=_COST_SCALE)
        else:
            without = [row for row, limit in self._limit_of_row.items() if not watched[limit]]
            solver = self._quick_solver(without)
        status, values, _ = solver.solve(self._shift(load_kva))
        if status != "solved":
            return Relaxed(status, self._converters.idle)
        broken = self._program.broken(values)
        missed = tuple(self._limit_of_row[row] for row in without if broken[row])
        return Relaxed(status, self._set_points_kva(values), self._matrices.eigenvalue_ratio(values), missed)

    def solve_at_rank_one(self, load_kva: ComplexArray) -> Relaxed | None:
        """The same optimum under all limits, many times sooner. None unless it is proved to have rank one."""
        values = self._rank_one_solver.solve(self._shift(load_kva))
        return None if values is None else Relaxed("solved", self._set_points_kva(values), eigenvalue_ratio=0.0)

    @cached_property
    def _rank_one_solver(self) -> RankOneSolver:
        limits = np.array(list(self._limit_of_row), np.int64)
        return RankOneSolver(self._matrices, self._balance_rows.ravel(), self._controls, limits)

    def _shift(self, load_kva: ComplexArray) -> FloatArray:
        """[row of the program]: what the load takes from each balance."""
        load = load_kva[self._rows]
        shift = np.zeros(self._program.row_count)
        shift[self._balance_rows] = np.column_stack([load.real, load.imag]) / -self._equations.base_kva
        return shift

    def _set_points_kva(self, values: FloatArray) -> ComplexArray:
        return self._set_points.value(values) * self._equations.base_kva

    def _quick_solver(self, without: list[int]) -> Solver:
        if self._latest is None or self._latest[0] != without:
            self._latest = (without, self._program.solver(cost_scale=_QUICK_COST_SCALE, without=without, quick=True))
        return self._latest[1]

    def _add_section(self, section: TreeSection, top: _Voltage, is_source: bool) -> _Voltage:
        """Adds a section's matrix and the powers at its ends, and returns the voltage below it.

        This is (25)–(30), (32) and (33), written for any two-port, so that it holds for transformers and charging too.
        """
        program = self._program
        size = len(section.above)
        count = len(section.below)
        picks = (section.above[:, None] == top.rows).astype(float)  # Takes this section's phases from the bus above.
        ratio, impedance = np.hsplit(section.voltage_below, [size])
        if size == count and _is_joint(ratio, impedance):
            power = program.variables(count) + program.variables(count) * 1j
            self._arrives(section.above, power * -1)
            self._arrives(section.below, power)
            scaling = ratio @ picks
            return _Voltage(section.below, top.squared.between(scaling, scaling), top.block, scaling @ top.per_state)

        if top.block == ROOT:  # A given v vᴴ has rank one, and would leave the cone no interior; so x starts with a 1.
            basis = picks @ top.per_state
            link = np.ones((1, 1), complex)
        else:
            basis = _basis(size)
            link = basis.conj().T @ picks @ top.per_state
        block = self._matrices.add(top.block, link, count)
        to_phases = block_diag(basis, _basis(count))
        state = self._matrices.blocks[block].matrix.between(to_phases, to_phases)
        # For rows L and R that give a voltage and a current from x, the diagonal of L · x xᴴ · Rᴴ is their power.
        voltage_above, current_below = np.vsplit(np.eye(size + count), [size])
        taken = state.between(voltage_above, section.current_above).diagonal()
        delivered = state.between(section.voltage_below, current_below).diagonal()
        self._arrives(section.above, taken * -1)
        self._arrives(section.below, delivered)
        if not is_source:
            self._losses.append((taken.sum() - delivered.sum()).real)
        program.add_cost(state[size:, size:].diagonal().real * _CURRENT_COST_PU)
        self._limit_flows(section, state, np.vstack([voltage_above, section.voltage_below]))
        squared = state.between(section.voltage_below, section.voltage_below)
        return _Voltage(section.below, squared, block, section.voltage_below @ to_phases)

    def _limit_flows(self, section: TreeSection, state: Affine, voltages: ComplexArray) -> None:
        """Keeps the current or power at both ends of each branch within its rating: (38)–(41)."""
        equations = self._equations
        rows = np.append(section.above, section.below)
        for branch in section.branch_rows:
            limit = equations.ratings.at_ends[branch] / equations.base_kva * (1 - MARGIN / 100)
            if not np.isfinite(limit).all():
                continue
            current = equations.end_current[2 * branch : 2 * branch + 2].toarray()[:, rows] @ voltages
            voltage = (equations.end_bus[branch, :, None] == rows) @ voltages
            power = state.between(voltage, current).diagonal()
            if equations.ratings.unit[branch] == AMPERE:
                current_squared = state.between(current, current).diagonal().real
                added = self._program.non_negative(current_squared * (-1 / limit**2) + 1.0)
            else:
                is_kw = equations.ratings.unit[branch] == KW
                added = self._program.within((power.real if is_kw else power) * (1 / limit), Affine.constant(1.0))
            self._note_limits("loading", branch, added)

    def _limit_voltage(self, voltage: _Voltage) -> None:
        """Keeps each phase within the band, and the negative sequence within its share of the positive: (36), (37)."""
        program = self._program
        low_pu, high_pu = self._security.voltage_band_pu
        squared = voltage.squared.diagonal().real
        above_low = squared - (low_pu + MARGIN * UNIT_PU) ** 2
        below_high = squared * -1 + (high_pu - MARGIN * UNIT_PU) ** 2
        self._note_limits("low voltage", voltage.rows, program.non_negative(above_low))
        self._note_limits("high voltage", voltage.rows, program.non_negative(below_high))
        if len(voltage.rows) == 3:
            share = self._security.max_unbalance_percent / 100 * (1 - MARGIN / 100)
            sequences = voltage.squared.between(SEQUENCES.conj().T, SEQUENCES.conj().T).diagonal().real
            # |v₂|² ≤ share² × |v₁|², divided by the share so that neither term is tiny.
            balanced = sequences[1] * share - sequences[2] * (1 / share)
            self._note_limits("unbalance", voltage.rows[:1], program.non_negative(balanced))

    def _note_limits(self, kind: str, places: IntArray, program_rows: IntArray) -> None:
        """The rows hold the limit at one place, or one each."""
        limits = np.broadcast_to(self._security.rows(kind, places), program_rows.shape)
        self._limit_of_row.update(zip(program_rows.tolist(), limits.tolist(), strict=True))

    def _add_converters(self) -> Affine:
        """Adds the converters' ratings, losses and balance, (10), (13) and (42)–(44), and returns their set-points.

        The paper's 2 × 2 semidefinite constraint is the second-order cone used here.
        """
        program = self._program
        converters = self._converters
        base_kva = self._equations.base_kva
        active = program.variables(*converters.nodes.shape)
        reactive = program.variables(*converters.nodes.shape)
        apparent = program.variables(*converters.nodes.shape)
        power = active + reactive * 1j
        loss = apparent * converters.loss_coefficient
        program.within(power, apparent)
        program.non_negative(apparent * -1 + converters.kva / base_kva)
        for sign in (1, -1):
            program.non_negative(reactive * sign + converters.max_kvar / base_kva)
        into_link = active - loss
        program.zero(into_link[:, 0] + into_link[:, 1])
        self._losses.append(loss.sum())
        for place, row in np.ndenumerate(converters.nodes):
            if row in self._surplus:
                self._surplus[int(row)].append(power[place] * -1)
        return power

    def _arrives(self, rows: IntArray, power: Affine) -> None:
        for place, row in enumerate(rows.tolist()):
            self._surplus.setdefault(row, []).append(power[place])


def _is_joint(ratio: ComplexArray, impedance: ComplexArray) -> bool:
    """Whether a section only scales each phase's voltage, without a drop and without mixing phases."""
    between_phases = ratio - np.diag(ratio.diagonal())
    return bool(np.abs(np.hstack([impedance, between_phases])).max() < _JOINT_PU)


def _basis(phases: int) -> ComplexArray:
    return SEQUENCES if phases == 3 else np.eye(phases, dtype=complex)


def _outer(voltage: ComplexArray) -> Affine:
    return Affine.constant(np.outer(voltage, voltage.conj()))
