"""The exact derivatives of the AC power flow at one operating point, for balanced and three-phase grids alike.

With u = legs · v, the equations are Y v + legsᵀ conj(s / u) = 0 at every free voltage. A result that changes by
Re(g · dv) is traced back to the powers by one solve with the transposed Jacobian, however many nodes there are.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from grid.arrays import ComplexArray, IntArray
from grid.balanced.branch_rows import AMPERE, KW, Ratings

_TINY = 1e-12


@dataclass(frozen=True)
class Equations:
    """A grid in per unit. Columns are its voltages."""

    base_kva: float
    ybus: sparse.csr_matrix
    network_ybus: sparse.csr_matrix
    """Without the sources' own impedances."""
    fixed: IntArray
    """The voltages that are given."""
    legs: sparse.csr_matrix
    """[leg, voltage]: the voltage across each place where power is drawn."""
    leg_shares: sparse.csr_matrix
    """[leg, node]: where each node draws its power."""
    bus_of_row: IntArray
    """The voltage of each bus row; -1 without supply."""
    end_bus: IntArray
    """[branch row, 2]: the voltage at each end."""
    end_current: sparse.csr_matrix
    """Row 2 × branch row + end: the current into the branch there."""
    ratings: Ratings
    sequences: tuple[sparse.csr_matrix, sparse.csr_matrix] | None = None
    """[bus row, voltage] for the positive and the negative sequence."""

    @cached_property
    def at_free_voltages(self) -> "_FreePart":
        free = np.setdiff1d(np.arange(self.ybus.shape[0]), self.fixed)
        y = self.ybus[free][:, free]
        legs = self.legs[:, free]
        without_loads = sparse.bmat([[y.real, -y.imag], [y.imag, y.real]])
        return _FreePart(free, legs, sparse.block_diag([legs, legs], "csr"), without_loads.tocsr())


class _FreePart(NamedTuple):
    """What all operating points share. The last two have the real parts first, and then the imaginary ones."""

    voltages: IntArray
    legs: sparse.csr_matrix
    legs_by_part: sparse.csr_matrix
    jacobian_without_loads: sparse.csr_matrix


class Linearisation:
    """Each method gives [row, node]. The real part is the change for 1 kW more, the imaginary part for 1 kvar.

    Inside, the g of the results are dense arrays by [row, voltage], as few rows are asked for at a time.
    """

    def __init__(self, equations: Equations, voltage: ComplexArray, leg_power: ComplexArray) -> None:
        self._equations = equations
        self._voltage = voltage
        self._free = free = equations.at_free_voltages
        across = equations.legs @ voltage
        self._per_volt = np.divide(1, across, out=np.zeros_like(across), where=across != 0)
        # A leg's current changes by k · conj(du).
        k = -np.conj(leg_power * self._per_volt**2)
        by_part = sparse.diags([np.append(k.real, -k.real), k.imag, k.imag], [0, len(k), -len(k)], format="csr")
        jacobian = free.jacobian_without_loads + free.legs_by_part.T @ by_part @ free.legs_by_part
        self._factors = splu(jacobian.T.tocsc())

    def voltage_pu(self, rows: IntArray) -> ComplexArray:
        return self._per_node(self._of_magnitude(self._picking(self._equations.bus_of_row[rows])))

    def unbalance_percent(self, rows: IntArray) -> ComplexArray:
        assert self._equations.sequences
        positive, negative = (matrix[rows].toarray() for matrix in self._equations.sequences)
        size = np.maximum(np.abs(positive @ self._voltage), _TINY)[:, None]
        ratio = np.abs(negative @ self._voltage)[:, None] / size
        change = self._of_magnitude(negative) - ratio * self._of_magnitude(positive)
        return self._per_node(100 / size * change)

    def loading_percent(self, branches: IntArray) -> ComplexArray:
        """At the end that is the more loaded here."""
        equations = self._equations
        voltage = self._voltage
        unit = equations.ratings.unit[branches, None]
        limit = equations.ratings.at_ends[branches] / equations.base_kva
        current = (equations.end_current @ voltage).reshape(-1, 2)[branches]
        power = voltage[equations.end_bus[branches]] * current.conj()
        size = np.abs(np.where(unit == AMPERE, current, np.where(unit == KW, power.real, power)))
        at = (np.arange(len(branches)), np.argmax(size / limit, axis=1))
        by_current = equations.end_current[2 * branches + at[1]].toarray()
        # dS = dv · conj(i) + v · conj(di), of which only the part along `direction` counts.
        direction = np.where(unit == KW, np.sign(power.real), power / np.maximum(np.abs(power), _TINY))[at]
        buses = equations.end_bus[branches][at]
        of_power = np.conj(direction * current[at])[:, None] * self._picking(buses)
        of_power += (direction * voltage[buses].conj())[:, None] * by_current
        change = np.where(unit == AMPERE, self._of_magnitude(by_current), of_power)
        return self._per_node(100 / limit[at][:, None] * change)

    def branch_p_kw(self, branches: IntArray) -> ComplexArray:
        """The part that the change in current makes, at the from-end."""
        equations = self._equations
        voltage = self._voltage[equations.end_bus[branches, :1]]
        return self._per_node(equations.base_kva * voltage.conj() * equations.end_current[2 * branches].toarray())

    def loss_kw(self) -> ComplexArray:
        """[node]: the marginal losses."""
        y = self._equations.network_ybus
        voltage = self._voltage
        change = (np.conj(y @ voltage) + y.T @ voltage.conj()) * self._equations.base_kva
        return np.asarray(self._per_node(change[None])[0])

    def _picking(self, buses: IntArray) -> ComplexArray:
        """The g of these voltages themselves; zero for the -1 of a bus without supply."""
        return np.asarray(buses[:, None] == np.arange(len(self._voltage)), np.complex128)

    def _of_magnitude(self, rows: ComplexArray) -> ComplexArray:
        """The g of |rows · v|."""
        value = (rows @ self._voltage)[:, None]
        return np.asarray(value.conj() / np.maximum(np.abs(value), _TINY) * rows)

    def _per_node(self, change: ComplexArray) -> ComplexArray:
        equations = self._equations
        if not len(change):
            return np.zeros((0, equations.leg_shares.shape[1]), np.complex128)
        g = change[:, self._free.voltages].T
        real, imaginary = np.split(self._factors.solve(np.vstack([g.real, -g.imag])), 2)
        per_leg = -(self._free.legs @ (real + 1j * imaginary)) * self._per_volt[:, None]
        return np.asarray((equations.leg_shares.T @ per_leg.conj()).T / equations.base_kva)
