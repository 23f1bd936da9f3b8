"""The room left under a grid's limits, as linear constraints around AC power flows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from grid.arrays import BoolArray, FloatArray, IntArray
from grid.base import Grid, GridState

NEGLIGIBLE_SHARE = 0.05
_MOST_ROWS = 256
"""Of each kind, the tightest. A row is as long as the grid has nodes, so a large grid cannot have them all."""
_WATCHED_PU = 0.05
_NEGLIGIBLE_PU = 5e-4
"""The room left under a voltage limit that is already broken. Any swap moves every voltage a little."""


@dataclass(frozen=True)
class Headroom:
    """effect · (more consumption at each node) ≤ room, with a row for each limit that flexibility could reach."""

    effect: FloatArray
    """[row, node]. Voltage rows are scaled to kW at their most sensitive node."""
    room_kw: FloatArray
    """[row, period]. Below zero only in the first period, where it is the relief that a branch needs."""
    branch: IntArray
    """[row]; -1 for a voltage limit."""

    @classmethod
    def of(
        cls,
        grid: Grid,
        periods: Sequence[Sequence[GridState]],
        nodes: IntArray,
        span_kw: FloatArray,
        voltage_band_pu: tuple[float, float],
        needed_kw: FloatArray,
    ) -> Self:
        """From each period's power flows, for `nodes` that can each move by `span_kw`. `needed_kw` is by branch.

        Any other limit that is already broken has no room: it may not get worse. Nor has a period that is unsolved.
        """

        def least(values: Sequence[Sequence[FloatArray]]) -> FloatArray:
            by_period = np.column_stack([np.min(steps, axis=0) for steps in values])
            return np.maximum(np.where(np.isnan(by_period), np.inf, by_period), 0.0)

        parts = []
        for sign, limit_pu in zip((1, -1), voltage_band_pu, strict=True):
            room_kw = least([[each.capacity_kw - sign * each.branch_p_kw for each in states] for states in periods])
            needy = (needed_kw > 0) & (sign * periods[0][0].branch_p_kw > 0)
            room_kw[needy, 0] = -needed_kw[needy]
            rows = _tightest(np.where(needy, room_kw[:, 0], room_kw.min(axis=1)), span_kw.sum())
            parts.append((sign * grid.sensitivity.flow_shares(rows)[:, nodes], room_kw[rows], rows))

            room_pu = least([[sign * (each.vm_pu - limit_pu) for each in states] for states in periods])
            room_pu[room_pu == 0] = _NEGLIGIBLE_PU
            rows = _tightest(room_pu.min(axis=1), _WATCHED_PU)
            pu_per_kw = -sign * grid.sensitivity.voltage_per_kw(rows)[:, nodes]
            scale = np.abs(pu_per_kw).max(axis=1, keepdims=True, initial=1e-12)
            parts.append((pu_per_kw / scale, room_pu[rows] / scale, np.full(len(rows), -1)))
        effect, room_kw, branch = (np.concatenate(columns) for columns in zip(*parts, strict=True))
        within_reach = np.abs(effect) @ span_kw > room_kw.min(axis=1)
        room_kw[:, [not all(each.converged for each in states) for states in periods]] = 0.0
        return cls(effect[within_reach], room_kw[within_reach], branch[within_reach])

    @property
    def overloaded(self) -> BoolArray:
        return self.room_kw[:, 0] < 0


def _tightest(room: FloatArray, below: float) -> IntArray:
    rows = np.flatnonzero(room < below)
    return np.sort(rows[np.argsort(room[rows], kind="stable")[:_MOST_ROWS]])
