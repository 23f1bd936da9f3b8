"""The iteration of `fixed_point.py` and the results of `flows.py` for many loads side by side, compiled.

Each load has a *lane*, and every loop has the lanes innermost, so that one instruction serves several loads.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from grid.arrays import BoolArray, ComplexArray, FloatArray, IntArray, compiled
from grid.balanced.fixed_point import MAX_ITERATIONS, Factors
from grid.balanced.flows import at_more_loaded_end, inflow_kva
from grid.balanced.one_load import Wiring
from grid.sources import compiled_with_its_folder

LANES = 16
_LAST_CHANGE_PU = 1e-7
"""The length of the vector of all buses' changes at which a load has settled. The error is a small part of that."""


def _by_lane(*names: str) -> np.dtype[np.void]:
    """In a record, the compiler knows that the fields do not overlap."""
    return np.dtype([(name, np.float64, (LANES,)) for name in names])


_COMPLEX = _by_lane("real", "imag")
_BUS = _by_lane("real", "imag", "p_pu", "q_pu", "vm_pu")
"""The voltage, the power injected, and the size of the voltage."""
_PROGRESS = _by_lane("moved", "is_open")
"""The sum of the squared changes in an iteration, and 1 until that is small enough."""
_INFLOW = _by_lane("real", "imag", "vm_pu")
"""The kVA into one end of a branch, and the size of the voltage there."""
_ROW = _by_lane("p_kw", "kva", "loading_percent", "capacity_kw")

_Records = NDArray[np.void]
_inlined = partial(compiled, inline="always")
_fused = partial(compiled, fastmath={"contract"})


class _Batch(NamedTuple):
    """Room for the loads that are solved side by side."""

    buses: _Records
    work: _Records
    progress: _Records
    inflows: _Records
    """[branch, end]"""
    rows: _Records


@compiled_with_its_folder
def solve(
    wiring: Wiring, factors: Factors, p_kw: FloatArray, q_kvar: FloatArray
) -> tuple[BoolArray, ComplexArray, FloatArray, FloatArray]:
    """For consumption by [node, step]. No step's result depends on the others.

    Returns whether each step has settled, the voltages by [bus, step], the results of `branch_results` by
    [4, step, branch row], and each step's losses.
    """
    steps = p_kw.shape[1]
    batch = _new_batch(wiring)
    settled = np.empty(steps, np.bool_)
    voltage = np.empty((len(batch.buses), steps), np.complex128)
    by_branch = np.empty((4, steps, len(batch.rows)))
    loss_kw = np.empty(steps)
    for first in range(0, steps, LANES):
        lanes = _solve_batch(batch, wiring, factors, p_kw, q_kvar, first, settled, loss_kw)
        for index, bus in enumerate(batch.buses):
            for lane in range(lanes):
                voltage[index, first + lane] = _get(bus, lane)
        for index, row in enumerate(batch.rows):
            for lane in range(lanes):
                by_branch[0, first + lane, index] = row.p_kw[lane]
                by_branch[1, first + lane, index] = row.kva[lane]
                by_branch[2, first + lane, index] = row.loading_percent[lane]
                by_branch[3, first + lane, index] = row.capacity_kw[lane]
    return settled, voltage, by_branch, loss_kw


@compiled_with_its_folder
def solve_for_worst(
    wiring: Wiring, factors: Factors, p_kw: FloatArray, q_kvar: FloatArray, period_of_step: IntArray
) -> tuple[BoolArray, FloatArray, FloatArray, FloatArray]:
    """As `solve`, but keeps only the worst of each period's steps, which takes far less memory and time.

    Returns whether each step has settled; the least room forward, the least room backward and the least capacity by
    [3, branch row, period]; the lowest and the highest voltage by [2, bus, period]; and each step's losses.
    """
    steps = p_kw.shape[1]
    batch = _new_batch(wiring)
    settled = np.empty(steps, np.bool_)
    by_branch = np.empty((3, len(batch.rows), period_of_step[-1] + 1))
    vm_pu = np.empty((2, len(batch.buses), period_of_step[-1] + 1))
    loss_kw = np.empty(steps)
    by_branch[:] = np.inf
    vm_pu[0] = np.inf
    vm_pu[1] = 0.0
    for first in range(0, steps, LANES):
        lanes = _solve_batch(batch, wiring, factors, p_kw, q_kvar, first, settled, loss_kw)
        periods = period_of_step[first : first + lanes].astype(np.uint64)
        for index, bus in enumerate(batch.buses):
            for lane, period in enumerate(periods):
                vm_pu[0, index, period] = min(vm_pu[0, index, period], bus.vm_pu[lane])
                vm_pu[1, index, period] = max(vm_pu[1, index, period], bus.vm_pu[lane])
        for index, row in enumerate(batch.rows):
            for lane, period in enumerate(periods):
                capacity_kw = row.capacity_kw[lane]
                by_branch[0, index, period] = min(by_branch[0, index, period], capacity_kw - row.p_kw[lane])
                by_branch[1, index, period] = min(by_branch[1, index, period], capacity_kw + row.p_kw[lane])
                by_branch[2, index, period] = min(by_branch[2, index, period], capacity_kw)
    return settled, by_branch, vm_pu, loss_kw


@compiled
def _new_batch(wiring: Wiring) -> _Batch:
    bus_count = len(wiring.standing_injection)
    return _Batch(
        np.zeros(bus_count, _BUS),
        np.zeros(bus_count, _COMPLEX),
        np.zeros(1, _PROGRESS),
        np.zeros(wiring.ends.shape, _INFLOW),
        np.zeros(len(wiring.internal_branch), _ROW),
    )


@compiled
def _solve_batch(
    batch: _Batch,
    wiring: Wiring,
    factors: Factors,
    p_kw: FloatArray,
    q_kvar: FloatArray,
    first: int,
    settled: BoolArray,
    loss_kw: FloatArray,
) -> int:
    """Solves the steps from `first` on, fills their part of `settled` and `loss_kw`, and returns how many they are."""
    lanes = min(LANES, len(settled) - first)
    progress = batch.progress[0]
    _start(batch.buses, wiring, factors.open_voltage, p_kw, q_kvar, first, lanes)
    _iterate(batch.buses, batch.work, progress, factors, lanes)
    lane_loss_kw = _find_flows(batch.rows, batch.inflows, batch.buses, wiring)
    for lane in range(lanes):
        settled[first + lane] = not progress.is_open[lane]
        loss_kw[first + lane] = lane_loss_kw[lane]
    return lanes


@_inlined
def _get(number: Any, lane: int) -> complex:
    return complex(number.real[lane], number.imag[lane])


@_inlined
def _put(number: Any, lane: int, value: complex) -> None:
    number.real[lane] = value.real
    number.imag[lane] = value.imag


@compiled
def _start(
    buses: _Records,
    wiring: Wiring,
    open_voltage: ComplexArray,
    p_kw: FloatArray,
    q_kvar: FloatArray,
    first: int,
    lanes: int,
) -> None:
    """Gives so many lanes the steps from `first` on. The other lanes get no load."""
    for bus in range(len(buses)):
        here = buses[bus]
        standing = wiring.standing_injection[bus]
        without_load = open_voltage[bus]
        for lane in range(LANES):
            _put(here, lane, without_load)
            here.p_pu[lane] = standing.real
            here.q_pu[lane] = standing.imag
    pu_per_kva = 1 / wiring.base_kva
    for node, bus in enumerate(wiring.bus_of_node):
        if bus >= 0:
            for lane in range(lanes):
                buses[bus].p_pu[lane] -= p_kw[node, first + lane] * pu_per_kva
                buses[bus].q_pu[lane] -= q_kvar[node, first + lane] * pu_per_kva


@compiled
def _iterate(buses: _Records, work: _Records, progress: Any, factors: Factors, lanes: int) -> None:
    """Leaves the voltages in `buses`. A lane that has settled stands still while the others go on."""
    lower_starts, lower_columns, lower_values = factors.lower
    upper_starts, upper_columns, upper_values = factors.upper
    progress.is_open[:lanes] = 1.0
    progress.is_open[lanes:] = 0.0
    for _ in range(MAX_ITERATIONS):
        for row, bus in enumerate(factors.bus_of_row):
            _find_current(work[row], buses[bus])
            for entry in range(lower_starts[row], lower_starts[row + 1]):
                _take_off(work[row], lower_values[entry], work[lower_columns[entry]], lanes)
        progress.moved[:] = 0.0
        for row in range(len(factors.bus_of_row) - 1, -1, -1):
            for entry in range(upper_starts[row], upper_starts[row + 1]):
                _take_off(work[row], upper_values[entry], work[upper_columns[entry]], lanes)
            bus = factors.bus_of_column[row]
            _move(buses[bus], work[row], progress, factors.inverse_diagonal[row], factors.open_voltage[bus])
        for lane in range(LANES):
            if progress.moved[lane] < _LAST_CHANGE_PU**2:
                progress.is_open[lane] = 0.0
        if not progress.is_open.any():
            return


@_fused
def _find_current(current: Any, bus: Any) -> None:
    for lane in range(LANES):
        voltage = _get(bus, lane)
        per_square = 1 / (voltage.real * voltage.real + voltage.imag * voltage.imag)
        _put(current, lane, complex(bus.p_pu[lane] * per_square, -bus.q_pu[lane] * per_square) * voltage)


@_fused
def _take_off(number: Any, factor: complex, other: Any, lanes: int) -> None:
    """With a fixed number of lanes, the compiler would unroll a loop this short and use no vector instructions."""
    for lane in range(lanes):
        _put(number, lane, _get(number, lane) - factor * _get(other, lane))


@_fused
def _move(bus: Any, work: Any, progress: Any, inverse_diagonal: complex, without_load: complex) -> None:
    """Ends a row of the backward substitution, which gives the rise above the voltage without load."""
    for lane in range(LANES):
        rise = _get(work, lane) * inverse_diagonal
        change = without_load + rise - _get(bus, lane)
        _put(work, lane, rise)
        bus.real[lane] += change.real * progress.is_open[lane]
        bus.imag[lane] += change.imag * progress.is_open[lane]
        progress.moved[lane] += change.real * change.real + change.imag * change.imag


@compiled
def _find_flows(rows: _Records, inflows: _Records, buses: _Records, wiring: Wiring) -> FloatArray:
    """Fills the sizes of the voltages, the inflows by [branch, end] and the rows. Returns the losses by lane."""
    for bus in buses:
        for lane in range(LANES):
            bus.vm_pu[lane] = np.sqrt(bus.real[lane] * bus.real[lane] + bus.imag[lane] * bus.imag[lane])
    loss_kw = np.zeros(LANES)
    for branch in range(len(wiring.ends)):
        for end in range(2):
            inflow = inflows[branch, end]
            own = wiring.two_port[branch, 3 * end]
            mutual = wiring.two_port[branch, 1 + end]
            here = buses[wiring.ends[branch, end]]
            there = buses[wiring.ends[branch, 1 - end]]
            _find_inflow(inflow, here, there, own, mutual, wiring.base_kva)
            for lane in range(LANES):
                loss_kw[lane] += inflow.real[lane]
    for row, branch in enumerate(wiring.internal_branch):
        if branch >= 0:
            limits = (wiring.at_ends[row, 0], wiring.at_ends[row, 1])
            _find_loading(rows[row], inflows[branch, 0], inflows[branch, 1], limits, wiring.unit[row])
    return loss_kw


@_fused
def _find_inflow(inflow: Any, here: Any, there: Any, own: complex, mutual: complex, base_kva: float) -> None:
    for lane in range(LANES):
        voltage = _get(here, lane)
        _put(inflow, lane, inflow_kva(voltage, own * voltage + mutual * _get(there, lane), base_kva))
        inflow.vm_pu[lane] = here.vm_pu[lane]


@compiled
def _find_loading(row: Any, near: Any, far: Any, limits: tuple[float, float], unit: int) -> None:
    for lane in range(LANES):
        near_end = (_get(near, lane), near.vm_pu[lane], limits[0])
        far_end = (_get(far, lane), far.vm_pu[lane], limits[1])
        p_kw, kva, loading_percent, capacity_kw = at_more_loaded_end(near_end, far_end, unit)
        row.p_kw[lane] = p_kw
        row.kva[lane] = kva
        row.loading_percent[lane] = loading_percent
        row.capacity_kw[lane] = capacity_kw
