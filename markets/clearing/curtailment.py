"""Fair power limits for houses: the highest that end the overloads, and equal behind the same bottleneck."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from grid.arrays import BoolArray, FloatArray, IntArray, compiled, plain_array
from markets.tolerances import NEGLIGIBLE_KW


class Controllable(NamedTuple):
    """[house]. All are positive."""

    load_kw: FloatArray
    comfort_kw: FloatArray
    """The part of the load that comfort needs in this step."""
    generation_kw: FloatArray


class HouseLimits(NamedTuple):
    """[house]; infinite where there is none."""

    load_kw: FloatArray
    generation_kw: FloatArray

    def reduction_kw(self, houses: Controllable) -> FloatArray:
        """[house]: how much less each consumes. Capped generation makes it negative."""
        return np.maximum(houses.load_kw - self.load_kw, 0) - np.maximum(houses.generation_kw - self.generation_kw, 0)


def guaranteed_kw(
    device_count: IntArray, first_kw: FloatArray, further_kw: float, simultaneity: Sequence[float]
) -> FloatArray:
    """[house]: the floor of §14a EnWG, first + (n − 1) × simultaneity × further. The factors are for n = 2, 3, …"""
    further_count = np.maximum(device_count - 1, 0)
    factor = np.take(simultaneity, further_count - 1, mode="clip")
    return first_kw + further_count * factor * further_kw


def set_limits(
    houses: Controllable,
    shares: FloatArray,
    relief_kw: FloatArray,
    floor_kw: FloatArray | float,
    generation_floor_kw: float,
) -> HouseLimits:
    """`shares` is [bottleneck, house]. Load that comfort needs is dimmed only where all other load is not enough."""
    generation_limit_kw = fair_limits(np.maximum(-shares, 0), houses.generation_kw, generation_floor_kw, relief_kw)
    relief_kw = relief_kw + shares @ np.maximum(houses.generation_kw - generation_limit_kw, 0)
    weights = np.maximum(shares, 0)

    # First, the limits on comfort that remain necessary even with all other load switched off.
    spared_kw = np.maximum(houses.comfort_kw, floor_kw)
    needed_kw = np.minimum(houses.load_kw, spared_kw)
    beyond_comfort_kw = weights @ (houses.load_kw - needed_kw)
    forced_kw = fair_limits(weights, needed_kw, floor_kw, relief_kw - beyond_comfort_kw)
    forced_kw = np.where(np.isfinite(forced_kw), np.minimum(forced_kw, spared_kw), np.inf)

    # Then, for the relief that is still missing, limits that leave comfort alone.
    load_kw = np.minimum(houses.load_kw, forced_kw)
    forced_relief_kw = weights @ (houses.load_kw - load_kw)
    gentle_kw = fair_limits(weights, load_kw, spared_kw, relief_kw - forced_relief_kw)
    return HouseLimits(np.minimum(gentle_kw, forced_kw), generation_limit_kw)


def fair_limits(
    weights: FloatArray, power_kw: FloatArray, floor_kw: FloatArray | float, relief_kw: FloatArray
) -> FloatArray:
    """Max-min fair limits by [house], none below its floor. `weights` is [bottleneck, house].

    The bottleneck that needs the lowest common level is served first, and what it takes also relieves the others.
    """
    arrays = (weights, power_kw, np.full(power_kw.shape, floor_kw), relief_kw)
    return np.asarray(_fair_limits(*map(plain_array, arrays)))


@compiled
def _fair_limits(weights: FloatArray, power_kw: FloatArray, floor_kw: FloatArray, relief_kw: FloatArray) -> FloatArray:
    count = len(power_kw)
    limit_kw = np.full(count, np.inf)
    left_kw = relief_kw.copy()
    # As a common limit comes down, a house starts to give at its power and stops at its floor.
    corners_kw = np.concatenate((power_kw, floor_kw))
    highest_first = np.argsort(-corners_kw)
    is_able = power_kw > floor_kw
    while True:
        lowest_kw = np.inf
        tightest = -1
        for row in range(len(weights)):
            if left_kw[row] > NEGLIGIBLE_KW and _has_free_house(weights[row], limit_kw):
                level_kw = _level_kw(weights[row], is_able, corners_kw, highest_first, left_kw[row])
                if level_kw < lowest_kw:
                    lowest_kw = level_kw
                    tightest = row
        if tightest < 0:
            return limit_kw
        for house in range(count):
            if weights[tightest, house] > 0 and np.isinf(limit_kw[house]):
                limit_kw[house] = max(lowest_kw, floor_kw[house])
                is_able[house] = False
                for row in range(len(weights)):
                    left_kw[row] -= weights[row, house] * max(power_kw[house] - limit_kw[house], 0.0)


@compiled
def _has_free_house(weights: FloatArray, limit_kw: FloatArray) -> bool:
    """Whether a house behind this bottleneck has no limit yet."""
    for house in range(len(weights)):  # noqa: SIM110  (Numba cannot compile a generator expression.)
        if weights[house] > 0 and np.isinf(limit_kw[house]):
            return True
    return False


@compiled
def _level_kw(
    weights: FloatArray, is_able: BoolArray, corners_kw: FloatArray, highest_first: IntArray, relief_kw: float
) -> float:
    """The highest common limit that gives this relief, or 0. Between the corners, relief is linear in the limit."""
    count = len(weights)
    given_kw = 0.0
    slope = 0.0
    level_kw = 0.0
    for corner in highest_first:
        house = corner if corner < count else corner - count
        if weights[house] > 0 and is_able[house]:
            more_kw = slope * (level_kw - corners_kw[corner])
            if given_kw + more_kw >= relief_kw:
                return level_kw - (relief_kw - given_kw) / slope
            given_kw += more_kw
            level_kw = corners_kw[corner]
            slope += weights[house] if corner < count else -weights[house]
    return 0.0
