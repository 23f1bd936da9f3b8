"""How the planner keeps devices in memory: side by side in blocks, so that one instruction serves several of them.

A device is a *lane* of its block, and every compiled loop has the lanes innermost. The arrays are fields of records
because the compiler then knows that they do not overlap, without which it would not use vector instructions.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

LANES = 16
NOBODY = -1

POWER = 0
DISCHARGE = 1
STATE = 2
"""The three *values* of a device in a period: its two inputs, and its first state at the end."""

LOWER = 0
UPPER = 1
"""The two *sides* on which a value can have a bound."""

Records = NDArray[np.void]
Record = Any
"""One entry of `Records`. Compiled code reads its fields as attributes."""


def by_lane(names: str, *axes: int) -> list[tuple[str, type, tuple[int, ...]]]:
    """Fields of a record, each with these axes and then one for the lanes."""
    return [(name, np.float64, (*axes, LANES)) for name in names.split()]


BLOCK = np.dtype(
    [
        # The decay of the state, by entry, and the discharge ratio.
        *by_lane("a00 a01 a10 a11 ratio"),
        # [value, lane]: the second derivative of the cost.
        *by_lane("curvature", 3),
        # What a recursion carries from one period to the next. `riccati` names the symbols.
        *by_lane("p00 p01 p11 determinant p0 p1 x0 x1 s00 s01 s11"),
        # In the period at hand: what becomes of a fall in the state, and how far the power rises for it.
        *by_lane("f00 f01 f10 f11 rise0 rise1"),
        # What a step would do; see `barrier.measure_step`.
        *by_lane("steepest constant linear square"),
        # What each slack × dual is aimed at. The correction is 1 to cancel the product of changes that the last
        # direction's linearisation left out, and else 0.
        *by_lane("centre correction"),
        # Of the step to take.
        *by_lane("length"),
        # Which device is in the lane, or `NOBODY`, and the group of those that pay the same shadow prices.
        ("device", np.int64, (LANES,)),
        ("group", np.int64, (LANES,)),
        # [value]: 0 while no device of the block has a bound or a cost on it, which saves the work.
        ("uses", np.int64, (3,)),
    ]
)
"""What the devices of a block have once."""

CELL = np.dtype(
    [
        # The push of a kW, by entry, and what the shadow prices add to the price.
        *by_lane("b0 b1 extra_price"),
        # P·b, b·P·b, 1 / (1 + reach × b·P·b), and how far the effect falls for a unit of worth.
        *by_lane("pb0 pb1 bpb scale reach"),
        # 1 over an input's weight; zero for an input that is fixed.
        *by_lane("power_ease discharge_ease"),
        # The part of the worth that does not depend on the state.
        *by_lane("bias"),
        # [value, lane]. The cost is the linear one; weight and gradient are the terms of the Newton system.
        *by_lane("value change cost weight gradient", 3),
        # [side, value, lane]. Where there is no bound, the slack is 1 and all else is 0.
        *by_lane("bound slack dual slack_change dual_change", 2, 3),
    ]
)
"""What they have in each period."""

_CACHE_LINE_BYTES = 64


def new_cells(block_count: int, periods: int) -> Records:
    """[block, period], all zero. They start on a cache line, so that no vector of lanes straddles two."""
    size = block_count * periods * CELL.itemsize
    memory = np.empty(size + _CACHE_LINE_BYTES, np.uint8)  # NumPy asks for huge pages for this, but not for `zeros`.
    memory[:] = 0
    first = -memory.ctypes.data % _CACHE_LINE_BYTES
    return memory[first : first + size].view(CELL).reshape(block_count, periods)
