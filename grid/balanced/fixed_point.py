"""The fast power flow: v = v_open + Y⁻¹ conj(s / v), with Y factorised once."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from grid.arrays import ComplexArray, IntArray, compiled

TOLERANCE_PU = 1e-11
ROUNDING_PU = 1e-7
"""Behind a delta winding, rounding can stop the steps from shrinking. Below this size, that counts as settled."""
MAX_ITERATIONS = 200

Deltas = tuple[IntArray, ComplexArray]
"""Pairs of buses, [pair, 2], and the per-unit power injected between each pair."""
NO_DELTAS = (np.zeros((0, 2), np.int64), np.zeros(0, np.complex128))

_Positions = NDArray[np.uint32]
"""Without a sign, so that compiled code need not ask at each use whether one counts from the end."""
_Rows = tuple[_Positions, _Positions, ComplexArray]


class Factors(NamedTuple):
    """The voltages without load, and the triangular factors of the admittance matrix of the free buses."""

    open_voltage: ComplexArray
    bus_of_row: _Positions
    bus_of_column: _Positions
    lower: _Rows
    upper: _Rows
    inverse_diagonal: ComplexArray


class FixedPointSolver:
    """Solves for constant-power loads behind fixed source voltages.

    Every solve starts from the open-circuit voltages, so a result does not depend on the solves before it.
    """

    def __init__(
        self, ybus: sparse.csr_matrix, slack: IntArray, voltage: ComplexArray, pivot_share: float = 1.0
    ) -> None:
        """`voltage` is per unit for every bus; only the slack buses' entries count.

        A diagonal entry is the pivot if it is at least `pivot_share` of the largest in its column.
        """
        free = np.setdiff1d(np.arange(ybus.shape[0]), slack)
        factors = splu(ybus[free][:, free].tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=pivot_share)
        open_voltage = voltage.copy()
        open_voltage[free] = factors.solve(-(ybus[free][:, slack] @ voltage[slack]))
        self.factors = Factors(
            open_voltage,
            bus_of_row=free[np.argsort(factors.perm_r)].astype(np.uint32),
            bus_of_column=free[np.argsort(factors.perm_c)].astype(np.uint32),
            lower=_entries(sparse.tril(factors.L, -1)),
            upper=_entries(sparse.triu(factors.U, 1)),
            inverse_diagonal=1 / factors.U.diagonal(),
        )

    def solve(self, injection: ComplexArray, deltas: Deltas = NO_DELTAS) -> ComplexArray | None:
        """The voltages for per-unit power injections, or None if the iteration does not settle."""
        voltage = self.factors.open_voltage.copy()
        settled = iterate(voltage, injection, deltas, self.factors)
        return voltage if settled else None


def _entries(matrix: sparse.spmatrix) -> _Rows:
    rows = sparse.csr_matrix(matrix)
    return rows.indptr.astype(np.uint32), rows.indices.astype(np.uint32), rows.data.astype(np.complex128)


@compiled
def iterate(voltage: ComplexArray, to_neutral: ComplexArray, deltas: Deltas, factors: Factors) -> bool:
    """Moves the voltages from where they are, and returns whether they have settled."""
    open_voltage, bus_of_row, bus_of_column, lower, upper, inverse_diagonal = factors
    size = len(bus_of_row)
    work = np.empty(size, np.complex128)
    lower_starts, lower_columns, lower_values = lower
    upper_starts, upper_columns, upper_values = upper
    pairs, between = deltas
    injection = to_neutral.copy()
    change_before = np.inf
    for _ in range(MAX_ITERATIONS):
        for bus in pairs.ravel():
            injection[bus] = to_neutral[bus]
        for pair in range(len(pairs)):
            if between[pair] != 0:
                first = pairs[pair, 0]
                second = pairs[pair, 1]
                per_volt = between[pair] / (voltage[first] - voltage[second])
                injection[first] += per_volt * voltage[first]
                injection[second] -= per_volt * voltage[second]
        for row in range(size):
            here = voltage[bus_of_row[row]]
            total = np.conj(injection[bus_of_row[row]]) * here * (1 / (here.real**2 + here.imag**2))
            for entry in range(lower_starts[row], lower_starts[row + 1]):
                total -= lower_values[entry] * work[lower_columns[entry]]
            work[row] = total
        largest_change = 0.0
        for row in range(size - 1, -1, -1):
            total = work[row]
            for entry in range(upper_starts[row], upper_starts[row + 1]):
                total -= upper_values[entry] * work[upper_columns[entry]]
            work[row] = total * inverse_diagonal[row]
            bus = bus_of_column[row]
            change = open_voltage[bus] + work[row] - voltage[bus]
            voltage[bus] += change
            squared = change.real**2 + change.imag**2
            largest_change = max(largest_change, squared) if squared < np.inf else np.inf
        if largest_change < TOLERANCE_PU**2 or change_before <= largest_change < ROUNDING_PU**2:
            return True
        change_before = largest_change
    return False
