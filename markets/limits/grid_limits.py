"""Branch and voltage limits as linear rows, on a grid whose topology may differ by period.

Limits are numbered as in `plan_check`, and then go on with each bus row's lowest and each bus row's highest voltage.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from grid.arrays import BoolArray, FloatArray, IntArray
from grid.base import Grid
from markets.limits.plan_check import Flows, Grids, by_period, signed_shares

VOLTAGE_TOLERANCE_PU = 2e-4
"""Plans aim this far inside the band, and may miss their aim by as much."""
_NEARLY_PARALLEL = 0.95
_REBOUND_REACH = 2.0

Band = tuple[float, float] | None
"""The voltages to keep within, in pu; None leaves voltages free."""


@dataclass(frozen=True)
class Room:
    """What a plan leaves of each limit, [limit, period]: in kW for a branch, and in pu for a voltage."""

    left: FloatArray
    tolerance: FloatArray
    first_voltage: int
    """The number of the first voltage limit."""

    @classmethod
    def of(cls, flows: Flows, band_pu: Band) -> Self:
        room_kw = flows.room_kw
        if band_pu is None:
            return cls(room_kw, flows.tolerance_kw, len(room_kw))
        room_pu = np.concatenate([flows.min_vm_pu - band_pu[0], band_pu[1] - flows.max_vm_pu]) - VOLTAGE_TOLERANCE_PU
        return cls(
            np.concatenate([room_kw, np.nan_to_num(room_pu, nan=np.inf)]),
            np.concatenate([flows.tolerance_kw, np.full(room_pu.shape, VOLTAGE_TOLERANCE_PU)]),
            len(room_kw),
        )

    @property
    def broken(self) -> BoolArray:
        return self.left < -self.tolerance

    @property
    def severity(self) -> FloatArray:
        """By how many times its tolerance each limit is broken, which makes kW and pu comparable; else 0."""
        return np.divide(-self.left, self.tolerance + 1e-12, out=np.zeros(self.left.shape), where=self.broken)

    def excess_pu(self) -> FloatArray:
        """[period]: how far the worst voltage is outside the band."""
        return (-self.left - self.tolerance)[self.first_voltage :].max(axis=0, initial=0.0)

    def worth_watching(self, grids: Grids) -> IntArray:
        """The broken limits, but of neighbouring voltages only the worst: mending that one mends the others."""
        limits = np.flatnonzero(self.broken.any(axis=1))
        kept, voltages = limits[limits < self.first_voltage].tolist(), limits[limits >= self.first_voltage]
        if len(voltages):
            for grid, periods in periods_by_grid(grids, self.left.shape[1]).items():
                worst = self.left[voltages][:, periods].min(axis=1)
                left = voltages[np.argsort(worst)[: np.count_nonzero(worst < -VOLTAGE_TOLERANCE_PU)]]
                while len(left):
                    kept.append(left[0])
                    left = left[1:][~_runs_with_first(limit_shares(grid, left))[1:]]
        return np.unique(np.array(kept, np.int64))

    def tight(self, grids: Grids) -> IntArray:
        """The limits worth watching, and those that could break if the largest overload moved to another period."""
        room_kw, room_pu = np.split(self.left, [self.first_voltage])
        near = np.flatnonzero(room_kw.min(axis=1) < -_REBOUND_REACH * room_kw.min(initial=0.0))
        nearest_voltages = self.first_voltage + room_pu.argmin(axis=0) if len(room_pu) else near
        return np.unique(np.concatenate([self.worth_watching(grids), near, nearest_voltages]))


@dataclass(frozen=True)
class LimitRows:
    """A row for each limit and each way in which the topologies of the horizon make it depend on the nodes."""

    limits: IntArray
    shares: FloatArray
    """[row, node]. A voltage's shares are scaled so that the largest is 1, which states its room in kW."""
    kw_per_unit: FloatArray
    applies: BoolArray
    """[row, period]"""

    @classmethod
    def of(cls, grids: Grids, periods: int, limits: IntArray) -> Self:
        rows: dict[tuple[int, bytes], tuple[int, FloatArray, float, BoolArray]] = {}
        for grid, in_force in periods_by_grid(grids, periods).items():
            for limit, shares in zip(limits.tolist(), limit_shares(grid, limits), strict=True):
                if shares.any():
                    scale = 1 / np.abs(shares).max() if limit >= 2 * len(grid.branch_keys["index"]) else 1.0
                    key = (limit, (np.round(shares * scale, 7) + 0.0).tobytes())
                    rows.setdefault(key, (limit, shares * scale, scale, np.zeros(periods, bool)))[3][in_force] = True
        numbers, all_shares, scales, applies = ([row[part] for row in rows.values()] for part in range(4))
        return cls(
            np.array(numbers, np.int64),
            np.array(all_shares, float).reshape(len(rows), grid.node_count),
            np.array(scales, float),
            np.array(applies, bool).reshape(len(rows), periods),
        )

    def in_kw(self, by_limit: FloatArray) -> FloatArray:
        """[row, period] for a `Room`'s array; infinite where the row does not apply."""
        return np.where(self.applies, by_limit[self.limits] * self.kw_per_unit[:, None], np.inf)

    def needed_kw(self, room_kw: FloatArray) -> float:
        """For one period's room by row: the relief that ends every overload, counting limits in series once."""
        relieved, total_kw = np.zeros(self.shares.shape[1], bool), 0.0
        for row in np.argsort(room_kw)[: np.count_nonzero(room_kw < 0)]:
            behind = np.abs(self.shares[row]) > 0.5
            total_kw -= room_kw[row] * (not (behind & relieved).any())
            relieved |= behind
        return float(total_kw)


def periods_by_grid(grids: Grids, periods: int) -> dict[Grid, list[int]]:
    found: dict[Grid, list[int]] = {}
    for period, grid in enumerate(by_period(grids, periods)):
        found.setdefault(grid, []).append(period)
    return found


def limit_shares(grid: Grid, limits: IntArray) -> FloatArray:
    """[limit, node]: the room, in the limit's own unit, that 1 kW more consumption at each node takes."""
    shares = np.empty((len(limits), grid.node_count))
    is_voltage, is_upper, rows = _as_voltages(grid, limits)
    if not is_voltage.all():
        shares[~is_voltage] = signed_shares(grid, limits[~is_voltage])
    if is_voltage.any():
        sign = np.where(is_upper[is_voltage], 1.0, -1.0)
        shares[is_voltage] = grid.sensitivity.voltage_per_kw(rows[is_voltage]) * sign[:, None]
    return shares


def limit_name(grid: Grid, limit: int) -> str:
    """Such as "line 3" or "voltage at bus 7"."""
    (is_voltage,), _, (row,) = _as_voltages(grid, np.array([limit]))
    if is_voltage:
        return "voltage at bus " + " ".join(str(column[row]) for column in grid.bus_keys.values())
    return grid.branch_name(limit % len(grid.branch_keys["index"]))


def _as_voltages(grid: Grid, limits: IntArray) -> tuple[BoolArray, BoolArray, IntArray]:
    side, rows = np.divmod(limits - 2 * len(grid.branch_keys["index"]), len(grid.bus_keys["bus"]))
    return side >= 0, side == 1, rows


def _runs_with_first(shares: FloatArray) -> BoolArray:
    length = np.linalg.norm(shares, axis=1)
    return shares @ shares[0] >= _NEARLY_PARALLEL * length * length[0]
