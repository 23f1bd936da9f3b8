"""The DSO's problem of IDE4L deliverable 5.4, (5.19)–(5.25), with its limits corrected against the AC power flow."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from grid.arrays import FloatArray, IntArray
from grid.base import Grid
from markets.demand import Demand
from markets.planning import plan_devices
from markets.shared_limits import SharedLimits

_TOLERANCE = 0.002
"""How far from a limit, as a share of it, the AC flow may end: well inside the 0.5 % that counts as congestion."""


class Flows(NamedTuple):
    """The AC power flow of a plan, [branch, period]: the room left in the period's worst step, in each direction."""

    forward_room_kw: FloatArray
    backward_room_kw: FloatArray
    capacity_kw: FloatArray


@dataclass(frozen=True)
class TariffResult:
    solved: bool
    """False if the optimisation failed, in which case the tariffs are those of the last round that did not."""
    tariff_per_kwh: FloatArray
    """[node, period]"""
    plan_kw: FloatArray
    """[device, period]: what the DSO expects aggregators to plan."""
    overload_kw: FloatArray
    """[branch, period]: what is left under that plan, in AC."""
    rounds: int
    """How often the constrained problem was solved; 0 on a day without congestion."""


def check_plan(grid: Grid, demand: Demand, plan_kw: FloatArray) -> Flows:
    """Solves every step of a plan in AC. A step that does not converge is judged by its lossless flows."""
    p_kw, q_kvar = (np.ascontiguousarray(power.T) for power in demand.node_power(plan_kw))
    flow_kw, capacity_kw = [], []
    for step in range(len(p_kw)):
        if not (step and np.array_equal(p_kw[step], p_kw[step - 1]) and np.array_equal(q_kvar[step], q_kvar[step - 1])):
            state, scale = grid.solve(p_kw[step], q_kvar[step]), 1.0
            if not state.converged:
                scale = 100.0
                state = grid.solve(p_kw[step] / scale, q_kvar[step] / scale)
        flow_kw.append(state.branch_p_kw * scale)
        capacity_kw.append(state.capacity_kw)
    shape = (demand.model.periods, demand.period_steps, -1)
    flow, capacity = np.reshape(flow_kw, shape), np.reshape(capacity_kw, shape)
    return Flows(
        (capacity - flow).min(axis=1).T,
        (capacity + flow).min(axis=1).T,
        capacity.min(axis=1).T,
    )


def set_tariffs(
    grid: Grid,
    demand: Demand,
    price_per_kwh: FloatArray,
    price_sensitivity: float,
    max_tariff_per_kwh: float,
    max_rounds: int = 12,
) -> TariffResult:
    """Tariffs under which devices that plan alone keep every branch within its limit, as far as they can.

    The price is by [device, period]. Limits enter the problem once the AC power flow shows them broken, and each is
    shifted by the losses seen there, until the plan holds in AC.
    """
    plan = plan_devices(demand.model, price_per_kwh, price_sensitivity)
    plan_kw, solved = plan.power_kw, plan.solved
    tariff_per_kwh = np.zeros((len(demand.fixed_kw), demand.model.periods))
    answers = demand.answers_tariffs
    watched = np.zeros(0, np.int64)
    expected_room_kw = shadow_price = np.zeros((0, demand.model.periods))
    for rounds in range(max_rounds + 1):
        flows = check_plan(grid, demand, plan_kw)
        room_kw = np.concatenate([flows.forward_room_kw, flows.backward_room_kw])
        tolerance_kw = _TOLERANCE * np.tile(flows.capacity_kw, (2, 1))
        broken = np.setdiff1d(np.flatnonzero((room_kw < -tolerance_kw).any(axis=1)), watched)
        matters = (shadow_price > 0) | (room_kw[watched] < -tolerance_kw[watched])
        mistaken = matters & (np.abs(room_kw[watched] - expected_room_kw) > tolerance_kw[watched])
        if not (solved and answers.any() and (len(broken) or mistaken.any())) or rounds == max_rounds:
            break
        watched = np.union1d(watched, broken)
        shares = _signed_shares(grid, watched)
        weights = shares[:, demand.nodes[answers]]
        max_kw = weights @ plan_kw[answers] + room_kw[watched]
        limits = SharedLimits(weights, max_kw, np.full(len(watched), max_tariff_per_kwh))
        plan = plan_devices(demand.model[answers], price_per_kwh[answers], price_sensitivity, limits)
        if solved := plan.solved:
            plan_kw = plan_kw.copy()
            plan_kw[answers], shadow_price = plan.power_kw, plan.shadow_price_per_kwh
            expected_room_kw = max_kw - weights @ plan.power_kw
            tariff_per_kwh = shares.T @ shadow_price
        else:
            expected_room_kw = shadow_price = room_kw[watched]
    overload_kw = np.maximum(-np.minimum(flows.forward_room_kw, flows.backward_room_kw), 0.0)
    return TariffResult(
        solved, tariff_per_kwh, plan_kw, overload_kw * (overload_kw > _TOLERANCE * flows.capacity_kw), rounds
    )


def _signed_shares(grid: Grid, limits: IntArray) -> FloatArray:
    """[limit, node]. Limits are numbered by branch, first all forward and then all backward."""
    backward, branches = np.divmod(limits, len(grid.branch_keys["index"]))
    return grid.sensitivity.flow_shares(branches) * np.where(backward, -1.0, 1.0)[:, None]
