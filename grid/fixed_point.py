"""The fast power flow: v = v_open + Y⁻¹ conj(s / v), with Y factorised once."""

import numba
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from grid.arrays import ComplexArray, IntArray

TOLERANCE_PU = 1e-11
MAX_ITERATIONS = 200


class FixedPointSolver:
    """Solves for constant-power loads behind fixed source voltages.

    Every solve starts from the open-circuit voltages, so a result does not depend on the solves before it.
    """

    def __init__(self, ybus: sparse.csr_matrix, slack: IntArray, voltage: ComplexArray) -> None:
        """`voltage` is per unit for every bus; only the slack buses' entries count."""
        free = np.setdiff1d(np.arange(ybus.shape[0]), slack)
        factors = splu(ybus[free][:, free].tocsc(), permc_spec="MMD_AT_PLUS_A")
        self._open_voltage = voltage.copy()
        self._open_voltage[free] = factors.solve(-(ybus[free][:, slack] @ voltage[slack]))
        self._bus_of_row = free[np.argsort(factors.perm_r)]
        self._bus_of_column = free[np.argsort(factors.perm_c)]
        self._lower = _entries(sparse.tril(factors.L, -1))
        self._upper = _entries(sparse.triu(factors.U, 1))
        self._inverse_diagonal = 1 / factors.U.diagonal()

    def solve(self, injection: ComplexArray) -> ComplexArray | None:
        """The voltages for per-unit power injections, or None if the iteration does not settle."""
        voltage = self._open_voltage.copy()
        settled = _iterate(
            voltage, injection, self._bus_of_row, self._bus_of_column, self._lower, self._upper, self._inverse_diagonal
        )
        return voltage if settled else None


_Rows = tuple[IntArray, IntArray, ComplexArray]


def _entries(matrix: sparse.spmatrix) -> _Rows:
    rows = sparse.csr_matrix(matrix)
    return rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data.astype(np.complex128)


@numba.njit(cache=True, error_model="numpy")
def _iterate(
    voltage: ComplexArray,
    injection: ComplexArray,
    bus_of_row: IntArray,
    bus_of_column: IntArray,
    lower: _Rows,
    upper: _Rows,
    inverse_diagonal: ComplexArray,
) -> bool:
    open_voltage = voltage.copy()
    size = len(bus_of_row)
    work = np.empty(size, np.complex128)
    lower_starts, lower_columns, lower_values = lower
    upper_starts, upper_columns, upper_values = upper
    for _ in range(MAX_ITERATIONS):
        for row in range(size):
            here = voltage[bus_of_row[row]]
            total = np.conj(injection[bus_of_row[row]]) * here * (1 / (here.real**2 + here.imag**2))
            for entry in range(lower_starts[row], lower_starts[row + 1]):
                total -= lower_values[entry] * work[lower_columns[entry]]
            work[row] = total
        settled = True
        for row in range(size - 1, -1, -1):
            total = work[row]
            for entry in range(upper_starts[row], upper_starts[row + 1]):
                total -= upper_values[entry] * work[upper_columns[entry]]
            work[row] = total * inverse_diagonal[row]
            bus = bus_of_column[row]
            change = open_voltage[bus] + work[row] - voltage[bus]
            voltage[bus] += change
            settled &= change.real**2 + change.imag**2 < TOLERANCE_PU**2
        if settled:
            return True
    return False
