"""Dispatches soft open points for one step: by the relaxation where that is exact, and always checked in AC."""

from dataclasses import dataclass

import numpy as np

from grid.arrays import ComplexArray, IntArray
from grid.three_phase.grid import ThreePhaseGrid
from grid.three_phase.radial import as_tree
from markets.clearing.sop.converters import Converters
from markets.clearing.sop.relaxation import MARGIN, Relaxation, Relaxed
from markets.limits.security import Reading, Security, effect
from markets.solvers.conic import Affine, Program

EXACT_RATIO = 1e-5
"""The eigenvalue ratio up to which a solution counts as having rank one."""
_CLEARLY_INEXACT_RATIO = 1e-4
_CLEAR_EXCESS = 1.0
_NEAR = 10.0
"""How close to a limit the grid must come for a quick solve to heed it, on the scale of `markets.limits.security`."""
_QUICK_SOLVES = 3
"""How many a step may try, each with more limits, before it solves the relaxation in full."""
_MAX_ROUNDS = 15
_ROWS_A_ROUND = 60
_OTHER_ROWS_WEIGHT = 0.02
_STAY_WEIGHT = 0.01
_SETTLED_KVA = 0.05


@dataclass(frozen=True)
class ConverterDispatch:
    set_points: ComplexArray
    reading: Reading
    """The AC power flow under them."""
    relaxation: str
    """`exact`, `inexact`, `infeasible`, `failed`, or `not radial` where there is none."""
    eigenvalue_ratio: float
    corrected: bool
    """Whether the set-points are those of `relieve`, and not the relaxation's own."""


class Dispatcher:
    """For one grid, on which power is drawn only at the `occupied` nodes."""

    def __init__(self, security: Security, converters: Converters, occupied: IntArray) -> None:
        self.security = security
        self.converters = converters
        assert isinstance(security.grid, ThreePhaseGrid)
        assembly = security.grid.assembly
        tree = as_tree(assembly, np.append(occupied, converters.nodes))
        self.relaxation = tree and Relaxation(tree, assembly.equations, security, converters)

    def dispatch(self, load_kva: ComplexArray) -> ConverterDispatch:
        """The least losses within the limits; failing that, the least excess. The load is by node."""
        security = self.security
        converters = self.converters
        relaxed = self._relax(load_kva)
        set_points = converters.realised(relaxed.set_points)
        status = relaxed.status
        if status == "solved":
            status = "exact" if relaxed.eigenvalue_ratio <= EXACT_RATIO else "inexact"
        start = set_points if status == "exact" else converters.idle
        reading = security.read(load_kva + converters.by_node(set_points))
        corrected = reading.worst > 0
        if corrected:
            set_points, reading = relieve(security, converters, load_kva, start)
        return ConverterDispatch(set_points, reading, status, relaxed.eigenvalue_ratio, corrected)

    def _relax(self, load_kva: ComplexArray) -> Relaxed:
        if not self.relaxation:
            return Relaxed("not radial", self.converters.idle)
        idle = self.security.grid.solve(load_kva.real.copy(), load_kva.imag.copy())
        by_phase_kva = idle.p_kw + 1j * idle.q_kvar
        return self._short_cut(self.relaxation, load_kva, by_phase_kva) or self.relaxation.solve(by_phase_kva)

    def _short_cut(self, relaxation: Relaxation, load_kva: ComplexArray, by_phase_kva: ComplexArray) -> Relaxed | None:
        """What solving the relaxation in full would give, if there is a quicker way to know it."""
        at_rank_one = relaxation.solve_at_rank_one(by_phase_kva)
        return at_rank_one or self._with_near_limits(relaxation, load_kva, by_phase_kva)

    def _with_near_limits(
        self, relaxation: Relaxation, load_kva: ComplexArray, by_phase_kva: ComplexArray
    ) -> Relaxed | None:
        """Solves with only the limits that matter. Most are far off, and slow the solver.

        Leaving limits out can only lower the losses. So an answer that holds them all the same is the best with
        them too, and where there is no answer without them there is none with them.
        """
        security = self.security
        converters = self.converters
        watched = security.read(load_kva).excess > -_NEAR
        for _ in range(_QUICK_SOLVES):
            relaxed = relaxation.solve(by_phase_kva, watched)
            if relaxed.status == "infeasible":
                return relaxed
            if relaxed.status == "failed":
                return None
            reading = security.read(load_kva + converters.by_node(converters.realised(relaxed.set_points)))
            if not relaxed.missed:
                return relaxed if _is_conclusive(relaxed, reading) else None
            watched[list(relaxed.missed)] = True
            watched |= reading.excess > -_NEAR
        return None


def _is_conclusive(relaxed: Relaxed, reading: Reading) -> bool:
    """Whether a quick solve is exact and holds in AC, or misses both by more than its inaccuracy can explain."""
    if relaxed.eigenvalue_ratio <= EXACT_RATIO:
        return reading.worst <= 0
    return relaxed.eigenvalue_ratio > _CLEARLY_INEXACT_RATIO and reading.worst > _CLEAR_EXCESS


def relieve(
    security: Security, converters: Converters, load_kva: ComplexArray, start: ComplexArray
) -> tuple[ComplexArray, Reading]:
    """The set-points nearest to `start` that hold the limits in AC, or else those with the smallest worst excess.

    Each round adds the tangents of the limits that the power flow shows broken, and solves a small cone programme.
    It returns the best round, so the result is never worse than the start.
    """
    set_points = start
    best = None
    rows = np.zeros(0, np.int64)
    at_start = np.zeros(0)
    slopes = np.zeros((0, len(load_kva)), np.complex128)
    for _ in range(_MAX_ROUNDS):
        reading = security.read(load_kva + converters.by_node(set_points))
        if best is None or _badness(reading) < _badness(best[1]):
            best = (set_points, reading)
        if reading.worst <= 0:
            break
        broken = np.argsort(-reading.excess, kind="stable")[:_ROWS_A_ROUND]
        # After a collapse the reading is for a smaller load, so limits that seem to hold count too.
        least_excess = -np.inf if reading.collapsed else -MARGIN
        broken = broken[reading.excess[broken] > least_excess]
        excess, new_slopes = reading.tangents(broken)
        # Tangents of all rounds are kept as their excess at one point, the start.
        at_start = np.append(at_start, excess + effect(new_slopes, converters.by_node(start - set_points)))
        rows = np.append(rows, broken)
        slopes = np.vstack([slopes, new_slopes])
        before = set_points
        set_points = _least_excess(converters, start, set_points, rows, at_start, slopes)
        if np.abs(set_points - before).max() < _SETTLED_KVA:
            break
    assert best
    return best


def _badness(reading: Reading) -> float:
    return max(reading.worst, 0.0) + _OTHER_ROWS_WEIGHT * float(np.maximum(reading.excess, 0).sum())


def _least_excess(
    converters: Converters,
    start: ComplexArray,
    latest: ComplexArray,
    rows: IntArray,
    at_start: np.ndarray,
    slopes: ComplexArray,
) -> ComplexArray:
    """The set-points with the least excess by the tangents so far, and of those the nearest to `start`.

    The converters' losses are held at those of the `latest` set-points, which also stand if the solver fails.
    """
    program = Program()
    scale_kva = max(float(converters.kva.max()), 1.0)
    moves = program.variables(9 * len(converters)) * scale_kva
    directions = np.stack([converters.from_controls(unit) for unit in np.eye(9 * len(converters))], axis=-1)
    origin = start.copy()
    origin[:, 1] += (latest - start).real.sum(axis=1)  # The kW of the two ends add up to the losses.
    power = Affine(moves.columns, directions * scale_kva) + origin
    program.within(power * (1 / scale_kva), Affine.constant(converters.kva / scale_kva))
    for sign in (1, -1):
        program.non_negative((power.imag * sign + converters.max_kvar) * (1 / scale_kva))

    # A limit has one excess, which is at least what each of its tangents foresees.
    distinct, limit_of_row = np.unique(rows, return_inverse=True)
    excess = program.variables(len(distinct))
    worst = program.variables()
    foreseen = Affine(moves.columns, converters.per_control(slopes) * scale_kva)
    foreseen += at_start + effect(slopes, converters.by_node(origin - start)) + MARGIN
    for expression in (excess, worst - excess, excess[limit_of_row] - foreseen):
        program.non_negative(expression)
    program.add_cost(worst + excess.sum() * _OTHER_ROWS_WEIGHT)
    is_move = np.isin(np.arange(program.size), moves.columns)
    status, values, _ = program.solver(curvature=np.where(is_move, _STAY_WEIGHT, 0.0)).solve()
    return converters.realised(power.value(values)) if status == "solved" else latest
