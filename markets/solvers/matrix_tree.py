"""The semidefinite matrices of a program, where each shares a corner with its parent."""

from typing import NamedTuple

import numpy as np

from grid.arrays import ComplexArray, FloatArray
from markets.solvers.conic import Affine, Program

ROOT = -1
"""The parent of the first matrices. Its vector is a plain 1."""


class Block(NamedTuple):
    """A matrix that stands for x xᴴ. The first entries of x are `link` times the parent's x, and the rest are new."""

    matrix: Affine
    parent: int
    link: ComplexArray

    @property
    def size(self) -> int:
        return len(self.matrix.weights)


class MatrixTree:
    def __init__(self, program: Program) -> None:
        self.program = program
        self.blocks: list[Block] = []
        """Each comes after its parent."""
        self.rows: list[int] = []
        """The program's rows that keep the matrices semidefinite and linked. Each x xᴴ of linked vectors holds them."""

    def add(self, parent: int, link: ComplexArray, new_entries: int) -> int:
        """Adds a matrix to the program, and returns its place in `blocks`."""
        program = self.program
        first_row = program.row_count
        shared = len(link)
        matrix = program.semidefinite(shared + new_entries)
        above = Affine.constant([[1.0]]) if parent == ROOT else self.blocks[parent].matrix
        program.hermitian_zero(matrix[:shared, :shared] - above.between(link, link))
        self.rows += range(first_row, program.row_count)
        self.blocks.append(Block(matrix, parent, link))
        return len(self.blocks) - 1

    def eigenvalue_ratio(self, values: FloatArray) -> float:
        """|λ₂ / λ₁|, the largest over the matrices. It is 0 if all have rank one."""
        eigenvalues = [np.sort(np.abs(np.linalg.eigvalsh(block.matrix.value(values)))) for block in self.blocks]
        return float(max((each[-2] / each[-1] for each in eigenvalues), default=0.0))

    def least(self, cost: FloatArray) -> float:
        """The least that the matrices, of any rank, can cost at these prices by variable; -inf if that is not certain.

        A matrix W costs trace(S W). If the part of S for its new entries is positive definite, the cheapest W for a
        given shared corner costs what the Schur complement of that part says, which the parent then bears.
        """
        forms = [_as_form(block.matrix, cost) for block in self.blocks]
        forms.append(np.zeros((1, 1), complex))  # `ROOT` picks the last.
        for place, block in reversed(list(enumerate(self.blocks))):
            form = forms[place]
            shared = len(block.link)
            try:
                factor = np.linalg.cholesky(form[shared:, shared:])
            except np.linalg.LinAlgError:
                return -np.inf
            coupling = np.linalg.solve(factor, form[shared:, :shared])
            complement = form[:shared, :shared] - coupling.conj().T @ coupling
            forms[block.parent] += block.link.conj().T @ complement @ block.link
        return float(forms[ROOT][0, 0].real)


def _as_form(matrix: Affine, cost: FloatArray) -> ComplexArray:
    """The Hermitian S for which trace(S · matrix) is the cost of the matrix's variables."""
    # A variable off the diagonal stands in the matrix twice, so each place takes half of its cost.
    halves = matrix.weights @ cost[matrix.columns] / 2
    return np.asarray(halves + np.diag(halves.diagonal()))
