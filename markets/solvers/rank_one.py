"""Finds the optimum of a semidefinite program by Newton's method, where its matrices have rank one, and proves it.

Each matrix is written as x xᴴ. That leaves few unknowns, but a problem that is not convex, so what Newton's method
finds need not be the best. Its multipliers, however, give a cost that no solution of the semidefinite program can
undercut, whatever its rank. An answer is returned only if it holds every constraint and costs no more than that bound.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from grid.arrays import BoolArray, FloatArray, IntArray
from markets.solvers.matrix_tree import ROOT, MatrixTree

_MAX_ROUNDS = 12
"""Most need about four."""
_RESIDUAL = 1e-8
"""How far an answer may break a constraint, and its multipliers one of the dual program."""
_GAP = 1e-9
"""How much more than the bound an answer may cost."""
_COST_SCALE = 100.0
"""Clarabel stops at a gap of 1e-8, which this brings well below `_GAP`."""


class _Step(NamedTuple):
    change: FloatArray
    """[unknown]"""
    multipliers: FloatArray
    """[row of the program]"""
    heeded: BoolArray
    """[row of the program]"""


class RankOneSolver:
    """For a finished program, in which the `equations` fix all other variables once the `controls` are chosen.

    Its `limits` are rows that seldom bind. They are heeded only once a step would break them.
    """

    def __init__(self, tree: MatrixTree, equations: IntArray, controls: IntArray, limits: IntArray) -> None:
        self._tree = tree
        self._program = program = tree.program
        self._equations = equations
        self._unknowns = _Unknowns(tree, controls)
        matrix, self._cost = program.assembled()
        self._matrix = matrix.tocsr()
        self._equation_matrix = self._matrix[equations]
        rows = np.arange(program.row_count)
        self._is_limit = np.isin(rows, limits)
        self._is_of_tree = np.isin(rows, tree.rows)
        self._always_heeded = ~(self._is_limit | self._is_of_tree | np.isin(rows, equations))

    def solve(self, shift: FloatArray) -> FloatArray | None:
        """The optimal values with `shift` added to the rows, or None if none were found or they could not be proved."""
        unknowns = self._unknowns
        point = unknowns.start
        multipliers = np.zeros(len(shift))
        heeded = self._always_heeded
        was_feasible = False
        for _ in range(_MAX_ROUNDS):
            step = self._step(point, multipliers, heeded, shift)
            if step is None:
                return None
            point = point + step.change
            multipliers = step.multipliers
            heeded = step.heeded
            values = unknowns.values(point)
            shortfall = self._program.shortfall(self._matrix @ values + shift)
            is_feasible = shortfall[~self._is_of_tree].max() <= _RESIDUAL
            if is_feasible and self._cost @ values - self._bound(multipliers, shift) <= _GAP:
                return values[:-1]
            if is_feasible and was_feasible:  # It has settled where there is no proof.
                return None
            was_feasible = is_feasible
        return None

    def _bound(self, multipliers: FloatArray, shift: FloatArray) -> float:
        """The least of the Lagrangian, which by weak duality no solution can undercut."""
        net_cost = self._net_cost(multipliers)
        # A variable outside the matrices is free here, so any cost left on it would make the Lagrangian unbounded.
        if not np.abs(net_cost[self._unknowns.plain_columns]).max() <= _RESIDUAL:
            return -np.inf
        return float(self._tree.least(net_cost) + net_cost[-1] - multipliers @ shift)

    def _net_cost(self, multipliers: FloatArray) -> FloatArray:
        """[variable, and the constant]: the weights of the Lagrangian."""
        return np.asarray(self._cost - self._matrix.T @ multipliers)

    def _step(self, point: FloatArray, multipliers: FloatArray, heeded: BoolArray, shift: FloatArray) -> _Step | None:
        """One round of sequential quadratic programming, in which Clarabel chooses only the controls."""
        unknowns = self._unknowns
        fixed = unknowns.dependent_count
        expressions = self._matrix @ unknowns.values(point) + shift
        slopes = unknowns.slopes(point)
        curvature = unknowns.curvature(self._net_cost(multipliers))

        # To first order, the equations hold after a change of `correction + moves @ (the change in the controls)`.
        jacobian = sparse.vstack([unknowns.links, self._equation_matrix @ slopes], format="csr").tocsc()
        mismatch = np.append(unknowns.links @ point, expressions[self._equations])
        try:
            factors = splu(jacobian[:, :fixed])
        except RuntimeError:  # It is singular.
            return None
        correction = np.zeros(len(point))
        correction[:fixed] = factors.solve(-mismatch)
        moves = np.eye(len(point), unknowns.control_count, -fixed)
        moves[:fixed] = factors.solve(-jacobian[:, fixed:-1].toarray())

        quadratic = moves.T @ (curvature @ moves) * _COST_SCALE
        linear = moves.T @ (slopes.T @ self._cost + curvature @ correction) * _COST_SCALE
        per_control = self._matrix @ (slopes @ moves)
        corrected = expressions + self._matrix @ (slopes @ correction)
        while True:
            answer = self._program.restated(quadratic, linear, per_control, corrected, heeded).solve()
            if answer.status != "solved":
                return None
            is_broken = self._program.shortfall(corrected + per_control @ answer.values) > 0
            missed = is_broken & self._is_limit & ~heeded
            if not missed.any():
                break
            heeded = heeded | missed

        change = correction + moves @ answer.values
        multipliers = np.zeros(len(shift))
        multipliers[heeded] = answer.multipliers / _COST_SCALE
        # The equations' multipliers are those at which no dependent unknown has a slope left.
        slope_left = slopes.T @ self._net_cost(multipliers) + curvature @ change
        multipliers[self._equations] = factors.solve(slope_left[:fixed], "T")[unknowns.links.shape[0] :]
        return _Step(change, multipliers, heeded)


class _Unknowns:
    """Gives the program's variables, with a 1 after them, as sums of products of two unknowns.

    A *point* has the real parts of all vectors x, their imaginary parts, the plain variables (those outside the
    matrices) with the controls last, and a 1.
    """

    def __init__(self, tree: MatrixTree, controls: IntArray) -> None:
        blocks = tree.blocks
        starts = np.cumsum([0, *(block.size for block in blocks)])
        entry_count = int(starts[-1])
        variable_count = tree.program.size
        in_matrices = [column for block in blocks for column in block.matrix.columns]
        dependent = np.setdiff1d(np.arange(variable_count), [*in_matrices, *controls])
        self.plain_columns = np.append(dependent, controls)
        self.dependent_count = 2 * entry_count + len(dependent)
        self.control_count = len(controls)
        one = self.dependent_count + self.control_count
        self._shape = (variable_count + 1, one + 1)

        # Each term is a variable, two unknowns and a sign. A plain variable is its own unknown times the 1.
        own = np.arange(2 * entry_count, one + 1)
        terms = [np.broadcast_arrays(np.append(self.plain_columns, variable_count), own, one, 1)]
        for block, start in zip(blocks, starts, strict=False):
            left, right = start + np.indices((block.size, block.size)).reshape(2, -1)
            # Below the diagonal stands Im(a · conj b) = Im a · Re b − Re a · Im b, and elsewhere the real part.
            is_imaginary = left > right
            columns = block.matrix.columns
            terms.append((columns, left + entry_count * is_imaginary, right, np.ones_like(columns)))
            terms.append((columns, left + entry_count * ~is_imaginary, right + entry_count, 1 - 2 * is_imaginary))
        self._variable, self._first, self._second, self._sign = np.hstack(terms)

        self.links = _links(tree, starts, one)
        """[equation, unknown]: gives zeros if every x starts as its parent's demands."""
        self.start = _start(tree, one)

    def values(self, point: FloatArray) -> FloatArray:
        products = self._sign * point[self._first] * point[self._second]
        return np.bincount(self._variable, products).astype(np.float64)

    def slopes(self, point: FloatArray) -> sparse.csr_matrix:
        """[variable, unknown]"""
        weights = np.tile(self._sign, 2) * point[np.append(self._second, self._first)]
        places = (np.tile(self._variable, 2), np.append(self._first, self._second))
        return sparse.csr_matrix((weights, places), self._shape)

    def curvature(self, cost: FloatArray) -> sparse.csr_matrix:
        """[unknown, unknown]: the second derivatives of a cost by variable."""
        weights = np.tile(self._sign * cost[self._variable], 2)
        places = (np.append(self._first, self._second), np.append(self._second, self._first))
        return sparse.csr_matrix((weights, places), (self._shape[1],) * 2)


def _links(tree: MatrixTree, starts: IntArray, one: int) -> sparse.csr_matrix:
    entry_count = int(starts[-1])
    links = sparse.lil_matrix((sum(len(block.link) for block in tree.blocks), entry_count + 1), dtype=complex)
    row = 0
    for block, start in zip(tree.blocks, starts, strict=False):
        shared, parent_size = block.link.shape
        parent_start = starts[block.parent]  # For `ROOT` that is the last column, which stands for the 1.
        links[row : row + shared, start : start + shared] = -np.eye(shared)
        links[row : row + shared, parent_start : parent_start + parent_size] = block.link
        row += shared
    on_vectors = links.tocsr()[:, :-1]
    on_one = links.tocsr()[:, -1]
    on_plain = sparse.csr_matrix((row, one - 2 * entry_count))
    real_parts = [on_vectors.real, -on_vectors.imag, on_plain, on_one.real]
    imaginary_parts = [on_vectors.imag, on_vectors.real, on_plain, on_one.imag]
    return sparse.bmat([real_parts, imaginary_parts], format="csr")


def _start(tree: MatrixTree, one: int) -> FloatArray:
    """The point at which the links hold, and all else is zero."""
    vectors = {ROOT: np.ones(1, complex)}
    for place, block in enumerate(tree.blocks):
        shared = block.link @ vectors[block.parent]
        vectors[place] = np.pad(shared, (0, block.size - len(shared)))
    entries = np.concatenate(list(vectors.values()))[1:]
    return np.concatenate([entries.real, entries.imag, np.zeros(one - 2 * len(entries)), [1.0]])
