"""The devices' part of the point that `interior_point` moves: how it gets into the lanes of blocks, and out again."""

from functools import partial
from typing import NamedTuple, Self

import numpy as np

from grid.arrays import BoolArray, FloatArray, IntArray, compiled, plain_array
from markets.planning.blocks import DISCHARGE, LANES, LOWER, NOBODY, POWER, STATE, UPPER, Record, Records
from markets.planning.linear_model import LinearModel

START_DUAL = 0.05
_LEAST_START_SLACK = 0.1
_NARROWEST_RANGE = 1e-9
"""A narrower range has no interior to move in, so its bounds are left out. For a power, that fixes it."""


def has_interior(devices: LinearModel) -> bool:
    """The method would ignore a state that is pinned to one value, and hold a power that has no lower bound."""
    is_pinned = devices.max_state - devices.min_state <= _NARROWEST_RANGE
    return not is_pinned.any() and bool(np.isfinite(devices.min_kw).all())


class Start(NamedTuple):
    """The devices as compiled code takes them, on local control's path. That obeys the dynamics, as every step does."""

    decay: FloatArray
    push: FloatArray
    """As `LinearModel.pushes`."""
    ratio: FloatArray
    price: FloatArray
    sensitivity: float
    wear: FloatArray
    comfort_cost: FloatArray
    comfort_state: FloatArray
    power_kw: FloatArray
    """[device, period], net of discharge."""
    min_kw: FloatArray
    max_kw: FloatArray
    state: FloatArray
    """[device, period, 2]"""
    min_state: FloatArray
    max_state: FloatArray
    is_lossy: BoolArray
    uses: BoolArray
    """[value, device]: whether it can matter."""
    product: float
    """What every slack × dual starts at."""

    @classmethod
    def of(cls, devices: LinearModel, price: FloatArray, sensitivity: float) -> Self:
        path = devices.follow()
        min_kw = plain_array(devices.min_kw)
        min_state = plain_array(devices.min_state)
        max_state = plain_array(devices.max_state)
        comfort_cost = plain_array(devices.filled("comfort_cost"))
        # Without a cost of comfort, any finite states will do.
        comfort_state = price if devices.comfort_cost is None else devices.filled("comfort_state")
        is_lossy = devices.is_lossy
        return cls(
            decay=plain_array(devices.decay),
            push=devices.pushes(),
            ratio=plain_array(devices.discharge_ratio),
            price=plain_array(price),
            sensitivity=float(sensitivity),
            wear=plain_array(devices.filled("discharge_cost_per_kwh")),
            comfort_cost=comfort_cost,
            comfort_state=plain_array(comfort_state),
            power_kw=path.power_kw,
            min_kw=min_kw,
            max_kw=plain_array(devices.max_kw),
            state=path.state,
            min_state=min_state,
            max_state=max_state,
            is_lossy=is_lossy,
            uses=_values_in_use(is_lossy, min_kw, min_state, max_state, comfort_cost),
            product=float(max(START_DUAL, np.ptp(price) / 2)),
        )

    def order(self, group: IntArray) -> IntArray:
        """The devices, with those together that leave the same values unused, and among them those of a group."""
        return np.lexsort((group, self.uses[STATE], self.uses[DISCHARGE]))


@compiled
def _values_in_use(
    is_lossy: BoolArray, min_kw: FloatArray, min_state: FloatArray, max_state: FloatArray, comfort_cost: FloatArray
) -> BoolArray:
    uses = np.zeros((3, len(min_kw)), np.bool_)
    for device in range(len(min_kw)):
        uses[POWER, device] = True
        uses[STATE, device] = comfort_cost[device] > 0
        for period in range(min_kw.shape[1]):
            uses[DISCHARGE, device] |= is_lossy[device] and min_kw[device, period] < 0
            uses[STATE, device] |= np.isfinite(min_state[device, period]) or np.isfinite(max_state[device, period])
    return uses


@partial(compiled, inline="always")
def _value_and_bounds(start: Start, which: int, device: int, period: int) -> tuple[float, float, float]:
    """The two inputs are those of `LinearModel.split`."""
    if which == STATE:
        return start.state[device, period, 0], start.min_state[device, period], start.max_state[device, period]
    power_kw = start.power_kw[device, period]
    min_kw = start.min_kw[device, period]
    max_kw = start.max_kw[device, period]
    if not start.is_lossy[device]:
        return (power_kw, min_kw, max_kw) if which == POWER else (0.0, 0.0, 0.0)
    if which == POWER:
        return max(power_kw, 0.0), max(min_kw, 0.0), max(max_kw, 0.0)
    return min(power_kw, 0.0), min(min_kw, 0.0), min(max_kw, 0.0)


@compiled
def empty(block: Record, cells: Records) -> None:
    """Readies a new block, whose numbers are all zero. Nothing moves in a lane without bounds, and all stays finite."""
    for lane in range(LANES):
        block.device[lane] = NOBODY
        for which in (POWER, DISCHARGE):
            block.curvature[which, lane] = 1.0
    for period in range(len(cells)):
        cell = cells[period]
        for which in range(3):
            for lane in range(LANES):
                cell.weight[which, lane] = block.curvature[which, lane]
                cell.slack[LOWER, which, lane] = 1.0
                cell.slack[UPPER, which, lane] = 1.0


@compiled
def load(block: Record, cells: Records, lane: int, start: Start, device: int) -> int:
    """Puts a device into a lane, and returns how many bounds it has."""
    block.device[lane] = device
    block.a00[lane] = start.decay[device, 0, 0]
    block.a01[lane] = start.decay[device, 0, 1]
    block.a10[lane] = start.decay[device, 1, 0]
    block.a11[lane] = start.decay[device, 1, 1]
    block.ratio[lane] = start.ratio[device]
    block.curvature[POWER, lane] = start.sensitivity
    block.curvature[DISCHARGE, lane] = start.sensitivity
    block.curvature[STATE, lane] = 2 * start.comfort_cost[device]
    for which in range(3):
        block.uses[which] |= start.uses[which, device]
    bound_count = 0
    for period in range(len(cells)):
        cell = cells[period]
        pushed = min(period, start.push.shape[1] - 1)
        cell.b0[lane] = start.push[device, pushed, 0]
        cell.b1[lane] = start.push[device, pushed, 1]
        cell.cost[POWER, lane] = start.price[device, period]
        # Discharge is negative, so its wear lowers the price that it earns.
        cell.cost[DISCHARGE, lane] = start.price[device, period] - start.wear[device]
        cell.cost[STATE, lane] = -block.curvature[STATE, lane] * start.comfort_state[device, period]
        for which in range(3):
            if not block.uses[which]:
                continue
            value, lowest, highest = _value_and_bounds(start, which, device, period)
            # A slack starts well inside, even where the path lies on the bound.
            least_slack = max((highest - lowest) / 2, _LEAST_START_SLACK) if np.isfinite(highest - lowest) else 1.0
            cell.value[which, lane] = value
            for side in range(2):
                bound = lowest if side == LOWER else highest
                exists = highest - lowest > _NARROWEST_RANGE and np.isfinite(bound)
                slack = max(value - bound if side == LOWER else bound - value, least_slack) if exists else 1.0
                cell.bound[side, which, lane] = bound if exists else 0.0
                cell.slack[side, which, lane] = slack
                cell.dual[side, which, lane] = exists * start.product / slack
                cell.slack_change[side, which, lane] = 0.0
                cell.dual_change[side, which, lane] = 0.0
                bound_count += exists
    return bound_count


@compiled
def unload(block: Record, cells: Records, lane: int, power_kw: FloatArray) -> None:
    """Writes the lane's net power to its device's row of [device, period]."""
    for period in range(len(cells)):
        cell = cells[period]
        power_kw[block.device[lane], period] = cell.value[POWER, lane] + cell.value[DISCHARGE, lane]


@compiled
def charge(block: Record, cells: Records, periods: IntArray, group_price: FloatArray) -> None:
    """Sets what the shadow prices add in these periods, from prices by [one of those periods, group]."""
    for place in range(len(periods)):
        cell = cells[periods[place]]
        for lane in range(LANES):
            cell.extra_price[lane] = group_price[place, block.group[lane]]


@compiled
def add_power_after_step(cells: Records, periods: IntArray, power_kw: FloatArray) -> None:
    """Adds the net power after a full step to [one of these periods, lane]."""
    for place in range(len(periods)):
        cell = cells[periods[place]]
        for lane in range(LANES):
            change_kw = cell.change[POWER, lane] + cell.change[DISCHARGE, lane]
            power_kw[place, lane] += cell.value[POWER, lane] + cell.value[DISCHARGE, lane] + change_kw


@compiled
def hand_to_groups(blocks: Records, index: int, by_lane: FloatArray, by_group: FloatArray) -> None:
    """Moves a block's sums from [row, lane] to [row, group], unless the next block has the same groups.

    Until then they add up lane by lane, which is far quicker.
    """
    block = blocks[index]
    is_last_alike = index + 1 == len(blocks)
    for lane in range(LANES):
        is_last_alike = is_last_alike or block.group[lane] != blocks[index + 1].group[lane]
    if is_last_alike:
        for row in range(len(by_lane)):
            for lane in range(LANES):
                by_group[row, block.group[lane]] += by_lane[row, lane]
                by_lane[row, lane] = 0.0
