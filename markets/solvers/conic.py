"""Writes conic programmes straight into Clarabel's form, which is many times quicker than a modelling layer."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import compress
from typing import Any, NamedTuple, Self

import clarabel
import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from grid.arrays import BoolArray, ComplexArray, FloatArray, IntArray

_ONE = np.array([-1])
"""The column of constants."""
_QUICK_TOLERANCE = 1e-7
_QUICK_MAX_ITERATIONS = 40
"""Most need about ten. One that needs many more has stalled."""


@dataclass(frozen=True)
class Affine:
    """An array of real or complex expressions. The last axis of `weights` runs over the variables in `columns`."""

    columns: IntArray
    weights: NDArray[Any]

    @classmethod
    def constant(cls, value: ArrayLike) -> Self:
        return cls(_ONE, np.asarray(value)[..., None])

    @classmethod
    def stack(cls, parts: Sequence[Self]) -> Self:
        """Along a new last axis."""
        # Each part keeps its own columns, with zero weights in the other parts' places. A column may thus repeat.
        units = np.eye(len(parts))
        weights = [part.weights[..., None, :] * unit[:, None] for part, unit in zip(parts, units, strict=True)]
        shape = np.broadcast_shapes(*(each.shape[:-1] for each in weights))
        weights = [np.broadcast_to(each, (*shape, each.shape[-1])) for each in weights]
        return cls(np.concatenate([part.columns for part in parts]), np.concatenate(weights, axis=-1))

    def __add__(self, other: "Affine | ArrayLike") -> "Affine":
        both = Affine.stack([self, other if isinstance(other, Affine) else Affine.constant(other)])
        return Affine(both.columns, both.weights.sum(axis=-2))

    def __sub__(self, other: "Affine | ArrayLike") -> "Affine":
        return self + (other * -1 if isinstance(other, Affine) else np.negative(other))

    def __mul__(self, factor: ArrayLike) -> "Affine":
        return Affine(self.columns, self.weights * np.asarray(factor)[..., None])

    def __getitem__(self, index: Any) -> "Affine":
        return Affine(self.columns, self.weights[index])

    @property
    def real(self) -> "Affine":
        return Affine(self.columns, self.weights.real)

    @property
    def imag(self) -> "Affine":
        return Affine(self.columns, self.weights.imag)

    def sum(self) -> "Affine":
        return Affine(self.columns, self.weights.reshape(-1, len(self.columns)).sum(axis=0))

    def between(self, left: NDArray[Any], right: NDArray[Any]) -> "Affine":
        """left · self · rightᴴ, of a matrix."""
        return Affine(self.columns, np.moveaxis(left @ np.moveaxis(self.weights, -1, 0) @ right.conj().T, 0, -1))

    def diagonal(self) -> "Affine":
        return Affine(self.columns, self.weights.diagonal().T)

    def value(self, solution: FloatArray) -> NDArray[Any]:
        # The column of constants is -1, and so picks the 1 that is appended.
        return np.asarray(self.weights @ np.append(solution, 1.0)[self.columns])


class ConicSolution(NamedTuple):
    status: str
    """`solved`, `infeasible` or `failed`."""
    values: FloatArray
    multipliers: FloatArray = np.zeros(0)
    """[row that the solver was given]"""


class _Entries(NamedTuple):
    rows: IntArray
    columns: IntArray
    weights: FloatArray


class _Cone(NamedTuple):
    kind: str
    """The name of Clarabel's class."""
    size: int
    first_row: int


class _Assembled(NamedTuple):
    matrix: sparse.csc_matrix
    """[row, variable], with the constants as a last column."""
    cost: FloatArray
    first_rows: IntArray
    """[cone]"""
    is_equation: BoolArray
    """[cone]"""


class Program:
    """Minimises a cost over real variables. Add every constraint before asking for the first `solver`."""

    def __init__(self) -> None:
        self.size = 0
        self.row_count = 0
        self._entries: list[_Entries] = []
        self._cones: list[_Cone] = []
        self._costs: list[Affine] = []
        self._assembled: _Assembled | None = None

    def variables(self, *shape: int) -> Affine:
        count = int(np.prod(shape))
        self.size += count
        return Affine(np.arange(self.size - count, self.size), np.eye(count).reshape(*shape, count))

    def semidefinite(self, size: int) -> Affine:
        """A new Hermitian matrix, kept positive semidefinite through the real matrix [[A, −B], [B, A]]."""
        matrix = Affine(self.variables(size * size).columns, _hermitian_basis(size))
        if size == 2:  # The same condition as a second-order cone, which is less work for the solver.
            first, second = matrix[0, 0].real, matrix[1, 1].real
            corner = matrix[0, 1] * 2
            self._add(Affine.stack([first + second, first - second, corner.real, corner.imag]), "SecondOrderConeT", 4)
            return matrix
        real = matrix.weights.real
        imag = matrix.weights.imag
        doubled = np.vstack([np.hstack([real, -imag]), np.hstack([imag, real])])
        # Clarabel takes one triangle, with the entries off the diagonal times √2.
        rows, columns = np.tril_indices(2 * size)
        triangle = Affine(matrix.columns, doubled[rows, columns]) * np.where(rows == columns, 1, np.sqrt(2))
        self._add(triangle, "PSDTriangleConeT", 2 * size, rows_each=len(rows))
        return matrix

    def zero(self, expression: Affine) -> IntArray:
        """Returns the numbers of the rows, by which a solver can shift them."""
        return self._add(expression, "ZeroConeT", 1)

    def hermitian_zero(self, matrix: Affine) -> None:
        """The lower triangle says nothing new, and would make the solver's equations singular."""
        size = len(matrix.weights)
        self.zero(matrix[np.triu_indices(size)].real)
        self.zero(matrix[np.triu_indices(size, 1)].imag)

    def non_negative(self, expression: Affine) -> IntArray:
        """Returns the numbers of the rows, by which a solver can leave them out."""
        return self._add(expression, "NonnegativeConeT", 1)

    def within(self, value: Affine, radius: Affine) -> IntArray:
        """|value| ≤ radius, for each complex entry. Returns the numbers of the rows, three for each."""
        return self._add(Affine.stack([radius, value.real, value.imag]), "SecondOrderConeT", 3)

    def add_cost(self, expression: Affine) -> None:
        self._costs.append(expression.sum())

    def solver(
        self, curvature: FloatArray | float = 0.0, cost_scale: float = 1.0, without: ArrayLike = (), quick: bool = False
    ) -> "Solver":
        """Adds ½ curvature · x² to the scaled cost, and leaves out the rows in `without`, which must be whole cones.

        A `quick` solver takes about half the time. It is a little less accurate, and more apt to fail.
        """
        matrix, cost = self.assembled()
        kept = ~np.isin(np.arange(self.row_count), without)
        matrix = matrix[kept]
        quadratic = sparse.diags(np.broadcast_to(curvature, self.size), format="csc")
        constants = matrix[:, -1].toarray().ravel()
        problem = (quadratic, cost[:-1] * cost_scale, -matrix[:, :-1].sorted_indices(), constants, self._cones_of(kept))
        return Solver(clarabel.DefaultSolver(*problem, _settings(quick)), constants, kept)

    def restated(
        self, quadratic: FloatArray, linear: FloatArray, weights: FloatArray, constants: FloatArray, kept: BoolArray
    ) -> "Solver":
        """Over other variables u: the least ½ uᵀ quadratic u + linear · u, where the rows are weights u + constants.

        Only the `kept` rows count, which must be whole cones.
        """
        cost = (sparse.csc_matrix(np.triu(quadratic)), linear)
        constraints = (sparse.csc_matrix(-weights[kept]), constants[kept], self._cones_of(kept))
        return Solver(clarabel.DefaultSolver(*cost, *constraints, _settings(quick=False)), constants[kept], kept)

    def assembled(self) -> tuple[sparse.csc_matrix, FloatArray]:
        """The rows as [row, variable], and the cost. Both have the constants as a last column."""
        finished = self._finished()
        return finished.matrix, finished.cost

    def broken(self, values: FloatArray) -> BoolArray:
        """[row]: whether a solution breaks its constraint. That is meant for rows of `non_negative` and `within`."""
        return self.shortfall(self._finished().matrix @ np.append(values, 1.0)) > 0

    def shortfall(self, expressions: FloatArray) -> FloatArray:
        """[row]: by how much these values of the rows break their constraint, unless that is a semidefinite one."""
        _, _, first_rows, is_equation = self._finished()
        # In an inequality, the first row must be at least the length of the others, of which there may be none.
        firsts = expressions[first_rows]
        squares = expressions**2
        squares[first_rows] = 0.0
        lengths = np.sqrt(np.add.reduceat(squares, first_rows))
        by_cone = np.where(is_equation, np.abs(firsts), lengths - firsts)
        return np.repeat(by_cone, np.diff(first_rows, append=self.row_count))

    def _cones_of(self, kept: BoolArray) -> list[Any]:
        cones = compress(self._cones, kept[self._finished().first_rows].tolist())
        return [getattr(clarabel, cone.kind)(cone.size) for cone in cones]

    def _finished(self) -> _Assembled:
        if self._assembled is None:
            self._assembled = self._assemble()
            self._entries = []
            self._costs = []
        return self._assembled

    def _assemble(self) -> _Assembled:
        """Weights in a column that repeats add up."""
        rows = np.concatenate([entry.rows for entry in self._entries])
        columns = np.concatenate([entry.columns for entry in self._entries])
        weights = np.concatenate([entry.weights for entry in self._entries])
        width = self.size + 1
        # The remainder turns the constants' column, -1, into the last.
        matrix = sparse.csc_matrix((weights, (rows, columns % width)), (self.row_count, width))
        cost = np.zeros(width)
        for term in self._costs:
            np.add.at(cost, term.columns, term.weights)
        first_rows = np.array([cone.first_row for cone in self._cones])
        is_equation = np.array([cone.kind == "ZeroConeT" for cone in self._cones])
        return _Assembled(matrix, cost, first_rows, is_equation)

    def _add(self, expression: Affine, kind: str, size: int, rows_each: int | None = None) -> IntArray:
        """Adds a row for each entry of `expression`, to lie in cones of this kind, and returns the rows' numbers."""
        weights = expression.weights.reshape(-1, len(expression.columns))
        added = self.row_count + np.arange(len(weights))
        rows, places = np.nonzero(np.abs(weights) > 1e-12)
        self._entries.append(_Entries(added[rows], expression.columns[places], weights[rows, places]))
        self._cones += [_Cone(kind, size, first_row) for first_row in added[:: rows_each or size].tolist()]
        self.row_count += len(weights)
        return added


@dataclass(frozen=True)
class Solver:
    """A program that Clarabel has scaled and ordered. No answer depends on an earlier one."""

    prepared: Any
    constants: FloatArray
    kept: BoolArray
    """[row of the program]"""

    def solve(self, shift: FloatArray | None = None) -> ConicSolution:
        """`shift` is added to the expressions in the program's rows."""
        if shift is not None:
            self.prepared.update(b=self.constants + shift[self.kept])
        return run_clarabel(self.prepared)


def run_clarabel(prepared: Any) -> ConicSolution:
    answer = prepared.solve()
    status = str(answer.status).removeprefix("Almost")
    outcome = {"Solved": "solved", "PrimalInfeasible": "infeasible"}.get(status, "failed")
    return ConicSolution(outcome, np.array(answer.x), np.array(answer.z))


def _settings(quick: bool) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.chordal_decomposition_enable = False
    settings.static_regularization_constant = 1e-6  # At the default, the factorisation fails on larger feeders.
    if quick:
        settings.iterative_refinement_enable = False
        settings.max_iter = _QUICK_MAX_ITERATIONS
        settings.tol_gap_abs = _QUICK_TOLERANCE
        settings.tol_gap_rel = _QUICK_TOLERANCE
        settings.tol_feas = _QUICK_TOLERANCE
        # These decide whether a solve that stalls still counts.
        settings.reduced_tol_gap_abs = 10 * _QUICK_TOLERANCE
        settings.reduced_tol_gap_rel = 10 * _QUICK_TOLERANCE
        settings.reduced_tol_feas = 10 * _QUICK_TOLERANCE
    return settings


@cache
def _hermitian_basis(size: int) -> ComplexArray:
    """[size, size, size²]: the upper triangle holds the real parts, and the lower one the imaginary parts."""
    units = np.eye(size * size).reshape(-1, size, size)
    upper = np.triu(units)
    lower = np.tril(units, -1)
    basis = upper + np.triu(units, 1).transpose(0, 2, 1) + 1j * (lower - lower.transpose(0, 2, 1))
    return np.moveaxis(basis, 0, -1)
