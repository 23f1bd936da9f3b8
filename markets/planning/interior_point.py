"""Mehrotra's interior-point method, using the structure of the planning problem. docs/planner.md derives it.

Devices are independent but for a few shared limits. Each Newton step is therefore a Riccati sweep for each device and
one small dense system for the limits, which is an order of magnitude quicker than a general sparse factorisation.

The method drives the *complementarity*, the mean of slack × dual over all bounds, to zero.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from grid.arrays import FloatArray, IntArray, compiled
from grid.sources import compiled_with_its_folder
from grid.threads import map_on_threads
from markets.planning import barrier, couplings, iterates, riccati
from markets.planning.bills import Bills
from markets.planning.blocks import BLOCK, LANES, NOBODY, Record, Records, new_cells
from markets.planning.couplings import SharedRows
from markets.planning.iterates import Start
from markets.planning.linear_model import LinearModel
from markets.planning.shared_limits import SharedLimits

_MAX_ITERATIONS = 120
_COMPLEMENTARITY = 1e-12
_ROUNDING_FLOOR = 1e-9
"""Below this, rounding can halt progress, and the plan is right to a watt."""
_FLOOR_PRICE_PER_KWH = 20
"""Above this, the floor grows as the largest shadow price squared."""
_RESIDUAL_SHARE = 1e-10
"""Of the start's infeasibility. Every constraint is linear, so a step of length α removes the share α of it."""
_BOLD_ITERATIONS_ALONE = 18
_BOLD_ITERATIONS_TOGETHER = 50
"""Mehrotra's correction can cycle, so later iterations take plain centring steps."""
_CAUTIOUS_CENTRING = 0.15
_TO_BOUNDARY = 0.995
_NO_PRICE = 1e-9
"""A dual never reaches zero, so a smaller one counts as that."""
_LEAST_CELLS_IN_A_QUEUE = 3000
"""Devices times periods. Less work does not repay the start of a thread."""
_MOST_QUEUES = 16

_inlined = partial(compiled, inline="always")
_outermost = partial(compiled_with_its_folder, nogil=True)


def solve(
    devices: LinearModel, price: FloatArray, sensitivity: float, limits: SharedLimits, bills: Bills | None = None
) -> tuple[FloatArray, FloatArray] | None:
    """Power by [device, period] and shadow prices by [limit, period]; None if it does not converge.

    It takes limits or bills, but not both, and no device behind two bills. With neither, a device that does not
    converge has NaN, and the others keep their plans.
    """
    start = Start.of(devices, price, sensitivity)
    shadow_price = np.zeros(limits.max_kw.shape)
    applies = np.isfinite(limits.max_kw)
    if applies.any():
        rows = SharedRows.of_limits(limits, start)
    elif bills and len(bills.within_reach_of(devices)[0]):
        rows = SharedRows.of_bills(bills, devices, start)
    else:
        return _each_alone(start), shadow_price
    power_kw = np.empty(price.shape)
    cells = new_cells(-(-len(devices) // LANES), devices.periods)
    if not _plan_together(start, start.order(rows.group), cells, rows, rows.group.max() + 1, _MAX_ITERATIONS, power_kw):
        return None
    if applies.any():
        by_row = rows.shadow_prices()
        shadow_price[applies] = np.where(by_row > _NO_PRICE, by_row, 0.0)
    return power_kw, shadow_price


def _each_alone(start: Start) -> FloatArray:
    """Power by [device, period]. The queues depend on the problem alone, so the number of threads changes no plan."""
    device_count, periods = start.price.shape
    power_kw = np.full(start.price.shape, np.nan)
    order = start.order(np.zeros(device_count, np.int64))
    queue_count = min(max(start.price.size // _LEAST_CELLS_IN_A_QUEUE, 1), _MOST_QUEUES)

    def plan_queue(number: int) -> None:
        queue = order[number::queue_count].copy()
        _plan_alone(start, queue, new_cells(1, periods)[0], _MAX_ITERATIONS, power_kw)

    map_on_threads(plan_queue, range(queue_count))
    return power_kw


class _Direction(NamedTuple):
    """What a move along a Newton direction would do: the measures of `barrier.measure_step`, over so many bounds."""

    steepest: float
    constant: float
    linear: float
    square: float
    bound_count: int


@_inlined
def _complementarity(direction: _Direction, length: float) -> float:
    """After a step of this length."""
    return ((direction.square * length + direction.linear) * length + direction.constant) / direction.bound_count


@compiled
def _centre(predictor: _Direction, is_bold: bool) -> float:
    """What the corrector aims at. The further the predictor gets, the less it needs to keep away from the bounds."""
    before = _complementarity(predictor, 0.0)
    predicted = _complementarity(predictor, 1 / max(predictor.steepest, 1.0))
    centring = (predicted / before) ** 3 if is_bold else _CAUTIOUS_CENTRING
    return max(before * centring, _COMPLEMENTARITY / 4)


@_inlined
def _length(corrector: _Direction) -> float:
    return _TO_BOUNDARY / max(corrector.steepest, _TO_BOUNDARY)


@compiled
def _converged(corrector: _Direction, residual_share: float, highest_price: float) -> bool:
    """After the step along this direction."""
    after = _complementarity(corrector, _length(corrector))
    floor = _ROUNDING_FLOOR * max(highest_price / _FLOOR_PRICE_PER_KWH, 1.0) ** 2
    stalled = _complementarity(corrector, 0.0) / 4 < after < floor
    return (after < _COMPLEMENTARITY or stalled) and residual_share < _RESIDUAL_SHARE


@_inlined
def _direction_of(block: Record, lane: int, bound_count: int) -> _Direction:
    return _Direction(block.steepest[lane], block.constant[lane], block.linear[lane], block.square[lane], bound_count)


@_inlined
def _aim(block: Record, centre: float, correction: float) -> None:
    for lane in range(LANES):
        block.centre[lane] = centre
        block.correction[lane] = correction


@_outermost
def _plan_alone(start: Start, queue: IntArray, cells: Records, max_iterations: int, power_kw: FloatArray) -> None:
    """Fills the rows of `power_kw` of the devices that converge.

    Each device takes its own steps, and then leaves its lane to the next. One block serves all, and stays in the cache.
    """
    blocks = np.zeros(1, BLOCK)
    # By lane.
    bound_count = np.zeros(LANES, np.int64)
    iteration = np.zeros(LANES, np.int64)
    residual_share = np.ones(LANES)
    iterates.empty(blocks[0], cells)
    called = 0
    finished = 0
    while finished < len(queue):
        block = blocks[0]
        for lane in range(LANES):
            if block.device[lane] == NOBODY and called < len(queue):
                bound_count[lane] = iterates.load(block, cells, lane, start, queue[called])
                iteration[lane] = 0
                residual_share[lane] = 1.0
                called += 1

        _aim(block, 0.0, 0.0)
        barrier.linearise(block, cells)
        riccati.factorise(block, cells)
        riccati.sweep(block, cells)
        barrier.measure_step(block, cells)
        for lane in range(LANES):
            if bound_count[lane]:
                is_bold = iteration[lane] < _BOLD_ITERATIONS_ALONE
                block.centre[lane] = _centre(_direction_of(block, lane, bound_count[lane]), is_bold)
                block.correction[lane] = is_bold
        barrier.linearise(block, cells)
        riccati.sweep(block, cells)
        barrier.measure_step(block, cells)
        for lane in range(LANES):
            # A lane that nobody has taken over stands still.
            block.length[lane] = _length(_direction_of(block, lane, bound_count[lane])) if bound_count[lane] else 0.0
        barrier.advance(block, cells)

        for lane in range(LANES):
            if block.device[lane] == NOBODY:
                continue
            iteration[lane] += 1
            residual_share[lane] *= 1 - block.length[lane]
            corrector = _direction_of(block, lane, bound_count[lane])
            # A device without bounds has no choice to make.
            is_done = not bound_count[lane] or _converged(corrector, residual_share[lane], 0.0)
            if is_done:
                iterates.unload(block, cells, lane, power_kw)
            if is_done or iteration[lane] == max_iterations:
                block.device[lane] = NOBODY
                bound_count[lane] = 0
                finished += 1


@_outermost
def _plan_together(
    start: Start,
    order: IntArray,
    cells: Records,
    rows: SharedRows,
    group_count: int,
    max_iterations: int,
    power_kw: FloatArray,
) -> bool:
    """Fills `power_kw`, or returns False. All devices step as one, and with the rows that couple them."""
    blocks = np.zeros(len(cells), BLOCK)
    bound_count = int(np.count_nonzero(rows.dual))
    for index in range(len(blocks)):
        iterates.empty(blocks[index], cells[index])
        for lane, device in enumerate(order[index * LANES : (index + 1) * LANES]):
            bound_count += iterates.load(blocks[index], cells[index], lane, start, device)
            blocks[index].group[lane] = rows.group[device]

    residual_share = 1.0
    direction = _Direction(0.0, 0.0, 0.0, 0.0, bound_count)
    for iteration in range(max_iterations):
        is_bold = iteration < _BOLD_ITERATIONS_TOGETHER
        for is_predictor in (True, False):
            centre = 0.0 if is_predictor else _centre(direction, is_bold)
            correction = 1.0 if is_bold and not is_predictor else 0.0
            if not _find_price_change(blocks, cells, rows, group_count, centre, correction, is_predictor):
                return False
            direction = _follow_price_change(blocks, cells, rows, group_count, bound_count)
        length = _length(direction)
        for index in range(len(blocks)):
            for lane in range(LANES):
                blocks[index].length[lane] = length
        highest_price = couplings.advance(rows, length)
        residual_share *= 1 - length
        if _converged(direction, residual_share, highest_price):
            for index in range(len(blocks)):
                barrier.advance(blocks[index], cells[index])
                for lane in range(min(LANES, len(order) - index * LANES)):
                    iterates.unload(blocks[index], cells[index], lane, power_kw)
            return True
    return False


@_inlined
def _find_price_change(
    blocks: Records,
    cells: Records,
    rows: SharedRows,
    group_count: int,
    centre: float,
    correction: float,
    is_predictor: bool,
) -> bool:
    """What devices would do at the present shadow prices tells how those must change. False if that is singular.

    All that a block can do before the rows answer, it does at once, while it is in the cache. For the predictor,
    that starts with the last iteration's move, and includes the factorisation.
    """
    count = len(rows.periods)
    group_price = couplings.group_prices(rows, group_count, 0.0)
    lane_kw = np.zeros((count, LANES))
    group_kw = np.zeros((count, group_count))
    pairs = count * (count + 1) // 2 if is_predictor else 0
    lane_response = np.zeros((pairs, LANES))
    group_response = np.zeros((pairs, group_count))
    for index in range(len(blocks)):
        block = blocks[index]
        own_cells = cells[index]
        if is_predictor:
            barrier.advance(block, own_cells)
        _aim(block, centre, correction)
        barrier.linearise(block, own_cells)
        if is_predictor:
            riccati.factorise(block, own_cells)
            riccati.add_price_response(block, own_cells, rows.periods, lane_response)
            iterates.hand_to_groups(blocks, index, lane_response, group_response)
        iterates.charge(block, own_cells, rows.periods, group_price)
        riccati.sweep(block, own_cells)
        iterates.add_power_after_step(own_cells, rows.periods, lane_kw)
        iterates.hand_to_groups(blocks, index, lane_kw, group_kw)
    is_solvable = not is_predictor or couplings.factorise(rows, group_response)
    if is_solvable:
        couplings.find_step(rows, group_kw, centre, correction)
    return is_solvable


@_inlined
def _follow_price_change(
    blocks: Records, cells: Records, rows: SharedRows, group_count: int, bound_count: int
) -> _Direction:
    """Finds the devices' changes at the shadow prices after the step."""
    group_price = couplings.group_prices(rows, group_count, 1.0)
    steepest, constant, linear, square = couplings.measure_step(rows)
    # The last blocks are still in the cache, so they go first.
    for index in range(len(blocks) - 1, -1, -1):
        block = blocks[index]
        iterates.charge(block, cells[index], rows.periods, group_price)
        riccati.sweep(block, cells[index])
        barrier.measure_step(block, cells[index])
        for lane in range(LANES):
            steepest = max(steepest, block.steepest[lane])
            constant += block.constant[lane]
            linear += block.linear[lane]
            square += block.square[lane]
    return _Direction(steepest, constant, linear, square, bound_count)
