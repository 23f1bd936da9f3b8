"""The limits on loading, voltage and unbalance, (7)–(9) of Zhao et al. (2019), as one vector on one scale.

One unit of excess is 1 % of a branch's limit, 0.001 pu of voltage, or 1 % of the limit on unbalance.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from grid.arrays import ComplexArray, FloatArray, IntArray
from grid.base import UNBALANCE, Grid, GridError, GridState
from grid.linearisation import Linearisation

UNIT_PU = 1e-3
KINDS = ("loading", "low voltage", "high voltage", "unbalance")
_BACK_OFF = 0.8
_MAX_BACK_OFFS = 100


@dataclass(frozen=True)
class Security:
    """Its rows are the branch rows, and then the bus rows once for each further kind of limit."""

    grid: Grid
    voltage_band_pu: tuple[float, float]
    max_unbalance_percent: float

    @cached_property
    def _starts(self) -> IntArray:
        branches = len(self.grid.branch_keys["index"])
        buses = len(self.grid.bus_keys["bus"])
        return np.cumsum([0, branches, buses, buses, buses])

    def kind_of(self, rows: IntArray) -> IntArray:
        """Where each row's kind stands in `KINDS`."""
        return np.searchsorted(self._starts, rows, "right") - 1

    def rows(self, kind: str, places: IntArray) -> IntArray:
        """The limits of one kind at these branch rows or bus rows."""
        return np.asarray(self._starts[KINDS.index(kind)] + places)

    def name(self, row: int) -> str:
        kind = int(self.kind_of(np.array(row)))
        place = row - self._starts[kind]
        if KINDS[kind] == "loading":
            return f"loading at {self.grid.branch_name(place)}"
        bus = " ".join(f"{name} {column[place]}" for name, column in self.grid.bus_keys.items())
        return f"{KINDS[kind]} at {bus}"

    def excess(self, state: GridState) -> FloatArray:
        """[row]: positive beyond a limit, and minus infinity where there is nothing to measure."""
        low_pu, high_pu = self.voltage_band_pu
        unbalance = state.bus_extras.get(UNBALANCE, state.vm_pu * np.nan) / self.max_unbalance_percent
        too_low = (low_pu - state.vm_pu) / UNIT_PU
        too_high = (state.vm_pu - high_pu) / UNIT_PU
        excess = np.concatenate([state.loading_percent - 100, too_low, too_high, 100 * (unbalance - 1)])
        return np.asarray(np.fmax(excess, -np.inf))  # That turns NaN into minus infinity.

    def read(self, power_kva: ComplexArray) -> "Reading":
        """Solves for this consumption by node, or for the largest share of it that the grid can carry at all."""
        for back_offs in range(_MAX_BACK_OFFS):
            carried_kva = power_kva * _BACK_OFF**back_offs
            state = self.grid.solve(carried_kva.real.copy(), carried_kva.imag.copy())
            if state.converged:
                return Reading(self, power_kva, carried_kva, state, self.excess(state), collapsed=back_offs > 0)
        raise GridError("the power flow does not converge even with next to no load")


@dataclass(frozen=True)
class Reading:
    """The AC power flow at one operating point, against the limits."""

    security: Security
    power_kva: ComplexArray
    carried_kva: ComplexArray
    """Less than `power_kva` if the voltage would collapse. The state and the excess are then for this."""
    state: GridState
    excess: FloatArray
    collapsed: bool

    @cached_property
    def worst(self) -> float:
        return np.inf if self.collapsed else float(self.excess.max())

    @cached_property
    def linearisation(self) -> Linearisation:
        linearisation = self.security.grid.linearise(self.carried_kva.real.copy(), self.carried_kva.imag.copy())
        assert linearisation
        return linearisation

    def tangents(self, rows: IntArray) -> tuple[FloatArray, ComplexArray]:
        """The excess of these rows at `power_kva`, and [row, node] its change for each kW (real) and kvar."""
        security = self.security
        linearisation = self.linearisation
        slopes_of = (
            linearisation.loading_percent,
            lambda buses: linearisation.voltage_pu(buses) / -UNIT_PU,
            lambda buses: linearisation.voltage_pu(buses) / UNIT_PU,
            lambda buses: linearisation.unbalance_percent(buses) * 100 / security.max_unbalance_percent,
        )
        kinds = security.kind_of(rows)
        slopes = np.zeros((len(rows), len(self.power_kva)), np.complex128)
        for kind in np.unique(kinds):
            of_kind = kinds == kind
            slopes[of_kind] = slopes_of[kind](rows[of_kind] - security._starts[kind])
        return self.excess[rows] + effect(slopes, self.power_kva - self.carried_kva), slopes


def effect(slopes: ComplexArray, change_kva: ComplexArray) -> FloatArray:
    """What a change in consumption by node does, by slopes per kW and kvar."""
    return np.asarray((slopes.conj() @ change_kva).real)
