"""Chooses the limits that an optimisation must watch, and writes them as linear rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from grid.arrays import BoolArray, FloatArray, IntArray
from grid.base import Grid, GridState
from markets.limits.room import Grids, Room, grid_by_period
from markets.limits.shares import limit_shares
from markets.tolerances import VOLTAGE_TOLERANCE_PU

_NEARLY_PARALLEL = 0.95
_REBOUND_REACH = 2.0
_MOST_ROWS = 256
"""Of each kind, the tightest. A row is as long as the grid has nodes, so a large grid cannot have them all."""
_WATCHED_PU = 0.05
_ROOM_AT_A_BROKEN_VOLTAGE_PU = 5e-4
"""Any shift of load moves every voltage a little, so no room at all would forbid everything."""


class LinearLimits(NamedTuple):
    """shares · (more consumption at each node) ≤ room: a `Room` in the terms of the linear model."""

    limits: IntArray
    shares: FloatArray
    """[limit, node]. A voltage's shares are scaled so that the largest is 1, which states its room in kW."""
    room_kw: FloatArray
    """[limit, period]; negative where relief is needed."""

    @property
    def relief_kw(self) -> FloatArray:
        """[limit]: how much less each must carry in the first period; negative where it has room."""
        return -self.room_kw[:, 0]

    def leading(self) -> IntArray:
        """The rows that need the most relief, leaving out any with nodes in common with one that needs more."""
        taken = np.zeros(self.shares.shape[1], bool)
        rows = []
        for row in np.argsort(self.room_kw[:, 0], kind="stable").tolist():
            behind = np.abs(self.shares[row]) > 0.5
            if not (behind & taken).any():
                rows.append(row)
            taken |= behind
        return np.array(rows, np.int64)


def within_reach(
    grid: Grid,
    periods: Sequence[Sequence[GridState]],
    nodes: IntArray,
    span_kw: FloatArray,
    band_pu: tuple[float, float],
    needed_kw: FloatArray,
) -> LinearLimits:
    """The limits that `nodes` could reach by moving `span_kw` each, with a column of shares for each of those nodes.

    Only the relief in `needed_kw`, by branch, is asked for, in the first period. Any other limit that is already
    broken has no room: it may not get worse.
    """
    room = Room.of_states(periods, band_pu)
    branch_count = len(needed_kw)
    bus_count = len(room.min_vm_pu)
    parts = []
    for side, sign in enumerate((1, -1)):  # More consumption meets the forward and low limits, and less the others.
        first = side * branch_count
        room_kw = room.branch_kw[first : first + branch_count]
        room_kw = np.maximum(np.where(np.isnan(room_kw), np.inf, room_kw), 0.0)
        needy = (needed_kw > 0) & (sign * periods[0][0].branch_p_kw > 0)
        room_kw[needy, 0] = -needed_kw[needy]
        rows = _tightest(np.where(needy, room_kw[:, 0], room_kw.min(axis=1)), span_kw.sum())
        parts.append(LinearLimits(first + rows, limit_shares(grid, first + rows)[:, nodes], room_kw[rows]))

        first = side * bus_count
        room_pu = room.voltage_pu[first : first + bus_count]
        room_pu = np.where(room_pu > 0, room_pu, _ROOM_AT_A_BROKEN_VOLTAGE_PU)
        rows = _tightest(room_pu.min(axis=1), _WATCHED_PU)
        limits = room.first_voltage + first + rows
        pu_per_kw = limit_shares(grid, limits)[:, nodes]
        largest_pu_per_kw = np.abs(pu_per_kw).max(axis=1, keepdims=True, initial=1e-12)
        parts.append(LinearLimits(limits, pu_per_kw / largest_pu_per_kw, room_pu[rows] / largest_pu_per_kw))
    limits, shares, room_kw = (np.concatenate(column) for column in zip(*parts, strict=True))
    reachable = np.abs(shares) @ span_kw > room_kw.min(axis=1)
    return LinearLimits(limits[reachable], shares[reachable], room_kw[reachable])


def worth_watching(room: Room, grids: Grids) -> IntArray:
    """The broken limits, but of neighbouring voltages only the worst: mending that one mends the others."""
    if not room.broken.any():
        return np.zeros(0, np.int64)
    limits = np.flatnonzero(room.broken.any(axis=1))
    kept = limits[limits < room.first_voltage].tolist()
    voltages = limits[limits >= room.first_voltage]
    if len(voltages):
        for grid, periods in periods_by_grid(grids, room.left.shape[1]).items():
            worst_pu = room.left[voltages][:, periods].min(axis=1)
            worst_first = voltages[np.argsort(worst_pu)[: np.count_nonzero(worst_pu < -VOLTAGE_TOLERANCE_PU)]]
            shares = limit_shares(grid, worst_first)
            while len(worst_first):
                kept.append(worst_first[0])
                is_unlike = ~_runs_with_first(shares)[1:]
                worst_first = worst_first[1:][is_unlike]
                shares = shares[1:][is_unlike]
    return np.unique(np.array(kept, np.int64))


def tight(room: Room, grids: Grids) -> IntArray:
    """The limits worth watching, and those that could break if the largest overload moved to another period."""
    room_kw, room_pu = np.split(room.left, [room.first_voltage])
    largest_overload_kw = -room_kw.min(initial=0.0)
    near = np.flatnonzero(room_kw.min(axis=1) < _REBOUND_REACH * largest_overload_kw)
    nearest_voltages = room.first_voltage + room_pu.argmin(axis=0) if len(room_pu) else near
    return np.unique(np.concatenate([worth_watching(room, grids), near, nearest_voltages]))


@dataclass(frozen=True)
class SwitchedRows:
    """A row for each limit and each way in which the switch states of a horizon make it depend on the nodes."""

    limits: IntArray
    shares: FloatArray
    """[row, node], scaled as in `LinearLimits`."""
    kw_per_unit: FloatArray
    applies: BoolArray
    """[row, period]"""

    @classmethod
    def of(cls, grids: Grids, periods: int, limits: IntArray) -> Self:
        row_of: dict[tuple[int, bytes], int] = {}
        row_limits = []
        row_shares = []
        scales = []
        applies: list[BoolArray] = []
        for grid, in_force in periods_by_grid(grids, periods).items():
            shares = limit_shares(grid, limits)
            largest = np.abs(shares).max(axis=1, initial=0.0)
            is_voltage = limits >= 2 * len(grid.branch_keys["index"])
            scale = 1 / np.where(is_voltage & (largest > 0), largest, 1.0)
            shares *= scale[:, None]
            # Adding 0.0 turns a negative zero into a positive one, so that equal rows have equal bytes.
            rounded = np.round(shares, 7) + 0.0
            is_in_force = np.isin(np.arange(periods), in_force)
            for place in np.flatnonzero(largest).tolist():
                key = (int(limits[place]), rounded[place].tobytes())
                if key not in row_of:
                    row_of[key] = len(row_of)
                    row_limits.append(limits[place])
                    row_shares.append(shares[place])
                    scales.append(scale[place])
                    applies.append(np.zeros(periods, bool))
                applies[row_of[key]] |= is_in_force
        return cls(
            np.array(row_limits, np.int64),
            np.array(row_shares, float).reshape(len(row_of), grid.node_count),
            np.array(scales, float),
            np.array(applies, bool).reshape(len(row_of), periods),
        )

    def in_kw(self, by_limit: FloatArray) -> FloatArray:
        """[row, period] for a `Room`'s array; infinite where the row does not apply."""
        return np.where(self.applies, by_limit[self.limits] * self.kw_per_unit[:, None], np.inf)

    def needed_kw(self, room_kw: FloatArray) -> float:
        """For one period's room by row: the relief that ends every overload, counting limits in series once."""
        relieved = np.zeros(self.shares.shape[1], bool)
        total_kw = 0.0
        for row in np.argsort(room_kw)[: np.count_nonzero(room_kw < 0)]:
            behind = np.abs(self.shares[row]) > 0.5
            if not (behind & relieved).any():
                total_kw -= room_kw[row]
            relieved |= behind
        return float(total_kw)


def periods_by_grid(grids: Grids, periods: int) -> dict[Grid, list[int]]:
    found: dict[Grid, list[int]] = {}
    for period, grid in enumerate(grid_by_period(grids, periods)):
        found.setdefault(grid, []).append(period)
    return found


def _tightest(room: FloatArray, below: float) -> IntArray:
    rows = np.flatnonzero(room < below)
    return np.sort(rows[np.argsort(room[rows], kind="stable")[:_MOST_ROWS]])


def _runs_with_first(shares: FloatArray) -> BoolArray:
    """Which rows point nearly the same way as the first, by the cosine between them."""
    length = np.linalg.norm(shares, axis=1)
    return shares @ shares[0] >= _NEARLY_PARALLEL * length * length[0]
