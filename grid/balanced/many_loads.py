"""Power flows for all the steps of a plan at once, which is many times quicker than one after another.

On a balanced grid without controls, the steps are solved side by side, to within 1e-7 pu. Any other grid solves them in
turn. Consumption is given by [node, step].
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse.linalg import splu

from grid.arrays import ComplexArray, FloatArray, plain_array, sum_by
from grid.balanced import lanes
from grid.balanced.admittance import Admittance
from grid.balanced.fixed_point import MAX_ITERATIONS, TOLERANCE_PU, Factors
from grid.balanced.grid import BalancedGrid
from grid.balanced.one_load import Wiring
from grid.base import Grid, GridState

Solve = Callable[[FloatArray, FloatArray], GridState]
"""The power flow for kW and kvar by node."""


class WorstSteps(NamedTuple):
    """What the worst step of each period leaves. The first three are [branch row, period]."""

    forward_kw: FloatArray
    """The capacity less the flow."""
    backward_kw: FloatArray
    """The capacity plus the flow."""
    capacity_kw: FloatArray
    min_vm_pu: FloatArray
    """[bus row, period]; NaN at a bus without supply."""
    max_vm_pu: FloatArray
    loss_kw: FloatArray
    """[period]: the mean."""

    @classmethod
    def of_states(cls, periods: Sequence[Sequence[GridState]]) -> Self:
        """From the power flows of each period's steps. Every period has at least one."""
        states = [state for steps in periods for state in steps]
        lengths = np.array([len(steps) for steps in periods])
        starts = np.cumsum(lengths) - lengths

        def by_period(combine: np.ufunc, by_step: FloatArray) -> FloatArray:
            """[row, period] from [step, row]: `reduceat` combines the steps from each start up to the next."""
            return by_step.T if len(states) == len(periods) else np.asarray(combine.reduceat(by_step, starts).T)

        flow_kw = np.array([state.branch_p_kw for state in states])
        capacity_kw = np.array([state.capacity_kw for state in states])
        vm_pu = np.array([state.vm_pu for state in states])
        return cls(
            forward_kw=by_period(np.minimum, capacity_kw - flow_kw),
            backward_kw=by_period(np.minimum, capacity_kw + flow_kw),
            capacity_kw=by_period(np.minimum, capacity_kw),
            min_vm_pu=by_period(np.minimum, vm_pu),
            max_vm_pu=by_period(np.maximum, vm_pu),
            loss_kw=by_period(np.add, np.array([state.loss_kw for state in states])) / lengths,
        )


def solve_for_worst(
    grid: Grid, p_kw: FloatArray, q_kvar: FloatArray, period_steps: int, solve_one: Solve
) -> WorstSteps:
    """`solve_one` stands in where the steps cannot be solved side by side, or one of them does not settle."""
    # A step that repeats the one before it in its period needs no power flow of its own.
    steps = np.arange(p_kw.shape[1])
    is_new = steps % period_steps == 0
    is_new[1:] |= ((p_kw[:, 1:] != p_kw[:, :-1]) | (q_kvar[:, 1:] != q_kvar[:, :-1])).any(axis=0)
    solved_for_step = (np.cumsum(is_new) - 1).reshape(-1, period_steps)
    if not is_new.all():
        p_kw = p_kw[:, is_new]
        q_kvar = q_kvar[:, is_new]
    if problem := _side_by_side(grid, p_kw, q_kvar):
        settled, by_branch, by_bus, loss_kw = lanes.solve_for_worst(*problem[1:], steps[is_new] // period_steps)
        if settled.all():
            min_vm_pu, max_vm_pu = (_by_node(problem.model, vm_pu, np.nan) for vm_pu in by_bus)
            forward_kw, backward_kw, capacity_kw = by_branch
            mean_loss_kw = loss_kw[solved_for_step].mean(axis=1)
            return WorstSteps(forward_kw, backward_kw, capacity_kw, min_vm_pu, max_vm_pu, mean_loss_kw)
    states = [solve_one(*load) for load in zip(plain_array(p_kw.T), plain_array(q_kvar.T), strict=True)]
    return WorstSteps.of_states([[states[solved] for solved in period] for period in solved_for_step])


def solve_each(grid: Grid, p_kw: FloatArray, q_kvar: FloatArray) -> list[GridState]:
    """What `grid.solve` gives for each step."""
    step_kw = plain_array(p_kw.T)
    step_kvar = plain_array(q_kvar.T)
    loads = list(zip(step_kw, step_kvar, strict=True))
    problem = _side_by_side(grid, p_kw, q_kvar)
    if problem is None:
        return [grid.solve(*load) for load in loads]
    model = problem.model
    settled, voltage, by_branch, loss_kw = lanes.solve(*problem[1:])
    outflow = voltage[model.slack] * np.conj(model.ybus[model.slack] @ voltage)
    drawn_there_kw = p_kw[np.isin(model.bus_of_node, model.slack)].sum(axis=0)
    supply_kw = (outflow - model.standing_injection[model.slack, None]).real.sum(
        axis=0
    ) * model.base_kva + drawn_there_kw
    vm_pu = _by_node(model, np.sqrt(voltage.real**2 + voltage.imag**2), np.nan)
    by_node = (step_kw * grid.supplied, step_kvar * grid.supplied, np.ascontiguousarray(vm_pu.T))
    fields = zip(*by_node, *by_branch, supply_kw.tolist(), loss_kw.tolist(), strict=True)
    return [
        GridState(True, *values) if settled[step] else grid.solve(*loads[step]) for step, values in enumerate(fields)
    ]


def marginal_losses(grid: Grid, p_kw: FloatArray, q_kvar: FloatArray) -> FloatArray | None:
    """[node, step]: the real part of `Linearisation.loss_kw` in each step.

    None where this method does not apply or does not settle. The Jacobians differ from the admittance matrix only by
    the loads, so one factorisation serves all steps, and an iteration like the power flow's adds the loads.
    """
    problem = _side_by_side(grid, p_kw, q_kvar)
    if problem is None:
        return None
    model = problem.model
    settled, voltage, _, _ = lanes.solve(*problem[1:])
    if not settled.all():
        return None
    # From here on, arrays are [bus, step]. The losses change by Re(gradient · dv).
    free = np.setdiff1d(np.arange(len(voltage)), model.slack)
    gradient = (np.conj(model.ybus @ voltage) + model.ybus.T @ voltage.conj())[free]
    from_loads = (_injection(model, p_kw, q_kvar) / voltage**2)[free]
    factors = splu(model.ybus[free][:, free].T.tocsc())
    # The losses for a unit more current into each bus.
    per_current = np.zeros(gradient.shape, np.complex128)
    for _ in range(MAX_ITERATIONS):
        before = per_current
        per_current = factors.solve(gradient - from_loads * before.conj())
        if np.abs(per_current - before).max(initial=0) < TOLERANCE_PU:
            by_bus = np.zeros(voltage.shape)
            by_bus[free] = -(per_current / voltage[free].conj()).real
            return _by_node(model, by_bus, 0.0)
    return None


class _Problem(NamedTuple):
    """The model, and then the first arguments of the solvers in `lanes`."""

    model: Admittance
    wiring: Wiring
    factors: Factors
    p_kw: FloatArray
    q_kvar: FloatArray


def _side_by_side(grid: Grid, p_kw: FloatArray, q_kvar: FloatArray) -> _Problem | None:
    """None for a grid that has to solve the steps in turn."""
    workings = grid.workings if isinstance(grid, BalancedGrid) else None
    if workings is None:
        return None
    if p_kw.shape != q_kvar.shape or len(p_kw) != grid.node_count:
        raise ValueError(f"the grid has {grid.node_count} nodes, and the powers have shapes {p_kw.shape, q_kvar.shape}")
    return _Problem(*workings, plain_array(p_kw), plain_array(q_kvar))


def _by_node(model: Admittance, by_bus: FloatArray, without_supply: float) -> FloatArray:
    by_node = by_bus[model.bus_of_node]
    by_node[model.bus_of_node < 0] = without_supply
    return by_node


def _injection(model: Admittance, p_kw: FloatArray, q_kvar: FloatArray) -> ComplexArray:
    """[bus, step], per unit."""
    supplied = model.bus_of_node >= 0
    buses = model.bus_of_node[supplied]
    bus_kw, bus_kvar = (sum_by(buses, by_node[supplied], len(model.base_kv)) for by_node in (p_kw, q_kvar))
    return np.asarray(model.standing_injection[:, None] - (bus_kw + 1j * bus_kvar) / model.base_kva)
