"""The DSO's problem of IDE4L deliverable 5.4, (5.19)–(5.25), with its limits corrected against the AC power flow."""

from dataclasses import dataclass

import numpy as np

from grid.arrays import FloatArray
from grid.base import Grid
from markets.demand import Demand
from markets.plan_check import check_plan, signed_shares
from markets.planning import plan_devices
from markets.shared_limits import SharedLimits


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
        room_kw, tolerance_kw = flows.room_kw, flows.tolerance_kw
        broken = np.setdiff1d(flows.broken, watched)
        matters = (shadow_price > 0) | (room_kw[watched] < -tolerance_kw[watched])
        mistaken = matters & (np.abs(room_kw[watched] - expected_room_kw) > tolerance_kw[watched])
        if not (solved and answers.any() and (len(broken) or mistaken.any())) or rounds == max_rounds:
            break
        watched = np.union1d(watched, broken)
        shares = signed_shares(grid, watched)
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
    return TariffResult(solved, tariff_per_kwh, plan_kw, flows.overload_kw, rounds)
