"""The room that a load leaves under a grid's limits, by the AC power flow.

A *limit* is a branch in one direction, or one end of the voltage band at a bus row. Limits are numbered in that
order: all branches forward, all backward, each bus row's lowest voltage, and each bus row's highest.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import groupby
from typing import Self

import numpy as np

from grid.arrays import BoolArray, FloatArray, IntArray
from grid.balanced.many_loads import WorstSteps, solve_for_worst
from grid.base import Grid, GridState
from markets.tolerances import NEGLIGIBLE_KW, OVERLOAD_TOLERANCE_PERCENT, PLAN_TOLERANCE, VOLTAGE_TOLERANCE_PU

_LIGHT_LOAD = 0.01

Grids = Grid | Sequence[Grid]
"""One grid for the whole horizon, or the one in force in each period."""

Band = tuple[float, float] | None
"""The voltages to keep within, in pu; None leaves voltages free."""


def excess_kw(
    state: GridState, limit_percent: float = 100.0, tolerance_percent: float = OVERLOAD_TOLERANCE_PERCENT
) -> FloatArray:
    """[branch]: the flow beyond this share of its capacity and the tolerance. Where that is not 0, it is overloaded."""
    beyond_kw = np.abs(state.branch_p_kw) - state.capacity_kw * (limit_percent / 100 + tolerance_percent / 100)
    return np.where(beyond_kw > NEGLIGIBLE_KW, beyond_kw, 0.0)


def is_overloaded(state: GridState, limit_percent: float = 100.0) -> bool:
    """Whether any branch is. A power flow that has collapsed counts as overloaded."""
    return not state.converged or bool(excess_kw(state, limit_percent).any())


def is_out_of_band(state: GridState, band_pu: Band) -> bool:
    """Whether any voltage is. `fmin` and `fmax` pass over the buses without supply."""
    if band_pu is None:
        return False
    return bool(np.fmax.reduce(state.vm_pu) > band_pu[1] or np.fmin.reduce(state.vm_pu) < band_pu[0])


@dataclass(frozen=True)
class Room:
    """What is left of each limit, by period. A period has the room and the voltages of its worst step."""

    branch_kw: FloatArray
    """[branch limit, period]: negative for an overload."""
    capacity_kw: FloatArray
    """[branch, period]"""
    min_vm_pu: FloatArray
    """[bus row, period]; NaN at a bus without supply."""
    max_vm_pu: FloatArray
    loss_kw: FloatArray
    """[period]: the mean."""
    band_pu: Band = None

    @classmethod
    def of_states(cls, periods: Sequence[Sequence[GridState]], band_pu: Band = None) -> Self:
        """From the power flows of each period's steps. Every period has at least one."""
        return cls._of_worst(WorstSteps.of_states(periods), band_pu)

    @classmethod
    def of_load(
        cls, grids: Grids, p_kw: FloatArray, q_kvar: FloatArray, period_steps: int = 1, band_pu: Band = None
    ) -> Self:
        """Solves every step of a load by [node, step] in AC."""
        runs = []
        for grid, steps in runs_of_steps(grids, p_kw.shape[1], period_steps):
            run = np.s_[:, steps[0] : steps[-1] + 1]
            runs.append(solve_for_worst(grid, p_kw[run], q_kvar[run], period_steps, partial(solve_or_estimate, grid)))
        worst = runs[0] if len(runs) == 1 else WorstSteps(*map(np.hstack, zip(*runs, strict=True)))
        return cls._of_worst(worst, band_pu)

    @classmethod
    def _of_worst(cls, worst: WorstSteps, band_pu: Band) -> Self:
        branch_kw = np.concatenate([worst.forward_kw, worst.backward_kw])
        return cls(branch_kw, worst.capacity_kw, worst.min_vm_pu, worst.max_vm_pu, worst.loss_kw, band_pu)

    def keeping_free(self, share: float) -> Self:
        """The room that is left if this share of each branch's capacity is to stay unused."""
        kept_kw = share * np.nan_to_num(self.capacity_kw, posinf=0.0)  # A switch has no limit.
        return replace(self, branch_kw=self.branch_kw - np.tile(kept_kw, (2, 1)))

    @cached_property
    def tolerance_kw(self) -> FloatArray:
        """[branch limit, period]"""
        return np.concatenate([PLAN_TOLERANCE * self.capacity_kw] * 2)

    @property
    def overloaded(self) -> IntArray:
        """The branch limits that are exceeded by more than the tolerance in some period."""
        return np.flatnonzero((self.branch_kw < -self.tolerance_kw).any(axis=1))

    @cached_property
    def overload_kw(self) -> FloatArray:
        """[branch, period], in either direction; zero within the tolerance."""
        overload_kw = -np.minimum(*np.split(self.branch_kw, 2))
        return np.where(overload_kw > PLAN_TOLERANCE * self.capacity_kw, overload_kw, 0.0)

    @property
    def first_voltage(self) -> int:
        """The number of the first voltage limit."""
        return len(self.branch_kw)

    @cached_property
    def voltage_pu(self) -> FloatArray:
        """[voltage limit, period]: the distance to the band's end, infinite without supply. No band, no rows."""
        if self.band_pu is None:
            return np.zeros((0, len(self.loss_kw)))
        low_pu, high_pu = self.band_pu
        # `fmin` passes over the NaN of a bus without supply.
        return np.fmin(np.concatenate([self.min_vm_pu - low_pu, high_pu - self.max_vm_pu]), np.inf)

    @cached_property
    def left(self) -> FloatArray:
        """[limit, period]: what a plan may still use, in kW for a branch and in pu for a voltage."""
        return np.concatenate([self.branch_kw, self.voltage_pu - VOLTAGE_TOLERANCE_PU])

    @cached_property
    def tolerance(self) -> FloatArray:
        """[limit, period], in the units of `left`."""
        return np.concatenate([self.tolerance_kw, np.full(self.voltage_pu.shape, VOLTAGE_TOLERANCE_PU)])

    @cached_property
    def broken(self) -> BoolArray:
        """[limit, period]"""
        return self.left < -self.tolerance

    @property
    def severity(self) -> FloatArray:
        """By how many times its tolerance each limit is broken, which makes kW and pu comparable; else 0."""
        return np.divide(-self.left, self.tolerance + 1e-12, out=np.zeros(self.left.shape), where=self.broken)

    def excess_pu(self) -> FloatArray:
        """[period]: how far the worst voltage is outside the band."""
        return (-self.left - self.tolerance)[self.first_voltage :].max(axis=0, initial=0.0)


def grid_by_period(grids: Grids, periods: int) -> Sequence[Grid]:
    return [grids] * periods if isinstance(grids, Grid) else grids


def runs_of_steps(grids: Grids, steps: int, period_steps: int) -> Iterator[tuple[Grid, IntArray]]:
    """Each grid with the steps for which it stays in force, in the order of time."""
    first = 0
    for grid, periods in groupby(grid_by_period(grids, steps // period_steps)):
        stop = first + len(list(periods)) * period_steps
        yield grid, np.arange(first, stop)
        first = stop


def solve_or_estimate(grid: Grid, p_kw: FloatArray, q_kvar: FloatArray) -> GridState:
    """The AC power flow, or where that collapses a linear estimate, scaled up from a light load.

    An estimate is not `converged`. It leaves out the extra current at a sagging voltage, so it errs on the low side.
    """
    state = grid.solve(p_kw, q_kvar)
    if state.converged:
        return state
    idle = grid.solve(p_kw * 0.0, q_kvar * 0.0)
    light = grid.solve(p_kw * _LIGHT_LOAD, q_kvar * _LIGHT_LOAD)
    branch_p_kw = idle.branch_p_kw + (light.branch_p_kw - idle.branch_p_kw) / _LIGHT_LOAD
    return replace(
        state,
        branch_p_kw=branch_p_kw,
        branch_kva=np.abs(branch_p_kw),
        loading_percent=100 * np.abs(branch_p_kw) / np.maximum(light.capacity_kw, NEGLIGIBLE_KW),
        capacity_kw=light.capacity_kw,
        vm_pu=idle.vm_pu + (light.vm_pu - idle.vm_pu) / _LIGHT_LOAD,
        loss_kw=idle.loss_kw + (light.loss_kw - idle.loss_kw) / _LIGHT_LOAD**2,  # Losses grow with the square.
    )
