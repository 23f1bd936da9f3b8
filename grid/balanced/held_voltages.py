"""The fast power flow where generators hold their bus's voltage: it seeks the reactive powers that do so."""

import numpy as np
from scipy.sparse.linalg import splu

from grid.arrays import ComplexArray, FloatArray
from grid.balanced.admittance import Admittance
from grid.balanced.fixed_point import NO_DELTAS, FixedPointSolver, iterate

_TOLERANCE_PU = 1e-10
_MAX_ROUNDS = 40
"""Most need fewer than ten."""


class HeldVoltageSolver:
    """Broyden's method on the generators' reactive power, with a solve for constant powers in each round.

    Every solve starts from the grid without houses, so a result does not depend on the solves before it.
    """

    def __init__(self, model: Admittance) -> None:
        self._factors = FixedPointSolver(model.ybus, model.slack, model.idle_voltage).factors
        self._idle_voltage = model.idle_voltage
        self._buses = model.held_buses
        self._target_pu = np.abs(model.idle_voltage[self._buses])
        idle_injection = model.idle_voltage * np.conj(model.ybus @ model.idle_voltage)
        self._idle_reactive_pu = (idle_injection - model.standing_injection).imag[self._buses]
        self._reactive_per_rise = np.linalg.pinv(_rise_per_reactive(model))

    def solve(self, injection: ComplexArray) -> ComplexArray | None:
        """The voltages for per-unit power injections, or None if either iteration does not settle."""
        voltage = self._idle_voltage.copy()
        injection = injection.copy()
        reactive_per_rise = self._reactive_per_rise
        move_pu = self._idle_reactive_pu
        lack_before_pu = None
        for _ in range(_MAX_ROUNDS):
            injection[self._buses] += 1j * move_pu
            if not iterate(voltage, injection, NO_DELTAS, self._factors):
                return None
            lack_pu = self._target_pu - np.abs(voltage[self._buses])
            if np.abs(lack_pu).max() < _TOLERANCE_PU:
                return voltage
            if lack_before_pu is not None:
                rise_pu = lack_before_pu - lack_pu
                if not rise_pu.any():
                    return None
                # The least change to the matrix with which it would have foreseen the last move's effect.
                error_pu = move_pu - reactive_per_rise @ rise_pu
                reactive_per_rise = reactive_per_rise + np.outer(error_pu, rise_pu) / (rise_pu @ rise_pu)
            move_pu = reactive_per_rise @ lack_pu
            lack_before_pu = lack_pu
        return None


def _rise_per_reactive(model: Admittance) -> FloatArray:
    """[held bus, held bus], per unit: how far the first one's voltage rises for reactive power into the second.

    It takes all other currents as fixed, which is near enough for a first guess.
    """
    free = np.setdiff1d(np.arange(len(model.idle_voltage)), model.slack)
    factors = splu(model.ybus[free][:, free].tocsc())
    places = np.searchsorted(free, model.held_buses)
    voltage = model.idle_voltage[model.held_buses]
    rises_pu = []
    for place, own_voltage in zip(places, voltage, strict=True):
        current = np.zeros(len(free), np.complex128)
        current[place] = np.conj(1j / own_voltage)
        change = factors.solve(current)[places]
        rises_pu.append((change * voltage.conj()).real / np.abs(voltage))
    return np.column_stack(rises_pu)
