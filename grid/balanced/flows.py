"""Branch flows and loadings from solved voltages."""

from functools import partial

import numpy as np

from grid.arrays import ComplexArray, FloatArray, IntArray, compiled
from grid.balanced.branch_rows import AMPERE, KW

_inlined = partial(compiled, inline="always")

BranchEnd = tuple[complex, float, float]
"""The kVA flowing in, the voltage in pu, and the limit at nominal voltage."""


@compiled
def end_powers(voltage: ComplexArray, ends: IntArray, two_port: ComplexArray, base_kva: float) -> ComplexArray:
    """[branch, 2]: the kVA flowing into each branch at its two ends."""
    power = np.empty((len(ends), 2), np.complex128)
    for branch in range(len(ends)):
        near = voltage[ends[branch, 0]]
        far = voltage[ends[branch, 1]]
        power[branch, 0] = inflow_kva(near, two_port[branch, 0] * near + two_port[branch, 1] * far, base_kva)
        power[branch, 1] = inflow_kva(far, two_port[branch, 2] * near + two_port[branch, 3] * far, base_kva)
    return power


@_inlined
def inflow_kva(voltage: complex, current: complex, base_kva: float) -> complex:
    power = voltage * current.conjugate()
    return complex(power.real * base_kva, power.imag * base_kva)


@compiled
def branch_results(
    power: ComplexArray, vm_pu: FloatArray, ends: IntArray, internal: IntArray, unit: IntArray, limit: FloatArray
) -> FloatArray:
    """[4, branch row]: what `at_more_loaded_end` gives, and zeros for a branch without supply."""
    results = np.zeros((4, len(internal)))
    for row, branch in enumerate(internal):
        if branch >= 0:
            near = (power[branch, 0], vm_pu[ends[branch, 0]], limit[row, 0])
            far = (power[branch, 1], vm_pu[ends[branch, 1]], limit[row, 1])
            for which, result in enumerate(at_more_loaded_end(near, far, unit[row])):
                results[which, row] = result
    return results


@_inlined
def at_more_loaded_end(near: BranchEnd, far: BranchEnd, unit: int) -> tuple[float, float, float, float]:
    """kW from the near end to the far one, kVA at nominal voltage, loading in percent, and capacity in kW."""
    near_kva, near_allowed, near_percent = _loading(near, unit)
    far_kva, far_allowed, far_percent = _loading(far, unit)
    # Both ends of a short cable carry the same current: rounding must not choose between them.
    is_far = far_percent > near_percent * (1 + 1e-7)
    p_kw = -far[0].real if is_far else near[0].real
    q_kvar = far[0].imag if is_far else near[0].imag
    nominal_kva = (far_kva if is_far else near_kva) / (far[1] if is_far else near[1])
    allowed = far_allowed if is_far else near_allowed
    capacity_kw = allowed if unit == KW else np.sqrt(max(allowed * allowed - q_kvar * q_kvar, 0.0))
    return p_kw, nominal_kva, far_percent if is_far else near_percent, capacity_kw


@_inlined
def _loading(end: BranchEnd, unit: int) -> tuple[float, float, float]:
    """Its kVA, the kVA or kW that its limit allows at this voltage, and the loading in percent."""
    power, vm_pu, limit = end
    kva = np.sqrt(power.real * power.real + power.imag * power.imag)
    allowed = limit * vm_pu if unit == AMPERE else limit
    return kva, allowed, 100 * (abs(power.real) if unit == KW else kva) / allowed
