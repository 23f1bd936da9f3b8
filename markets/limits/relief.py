"""The relief that a grid needs in one step, corrected against the AC power flow."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from grid.arrays import FloatArray, IntArray
from grid.base import Grid
from markets.limits.plan_check import Flows, check_load, signed_shares

NEGLIGIBLE_KW = 1e-3
NEGLIGIBLE_SHARE = 0.05
"""A node that moves a branch's flow by less than this for each kW does not count as behind it."""
_MAX_ROUNDS = 12


class Needs(NamedTuple):
    """Limits, numbered as in `plan_check`, and how much less each must carry."""

    limits: IntArray
    shares: FloatArray
    """[limit, node]: the relief for 1 kW less consumption. Negative where it takes more consumption."""
    relief_kw: FloatArray


class Relief(NamedTuple):
    needs: Needs
    """In the terms of the linear model, so without the losses that relief saves."""
    left_kw: FloatArray
    """[limit]: the overload that remains in AC."""
    converged: bool


def derated(flows: Flows, percent: float) -> Flows:
    """The same flows, against limits at this percentage of each branch's capacity in kW."""
    kept_kw = np.nan_to_num(flows.capacity_kw, posinf=0.0) * (1 - percent / 100)
    return flows._replace(
        forward_room_kw=flows.forward_room_kw - kept_kw, backward_room_kw=flows.backward_room_kw - kept_kw
    )


def zone_shares(grid: Grid, limits: IntArray) -> FloatArray:
    """`signed_shares`, with zero for the nodes that hardly matter."""
    shares = signed_shares(grid, limits)
    return np.where(np.abs(shares) > NEGLIGIBLE_SHARE, shares, 0.0)


def find_relief(
    grid: Grid, p_kw: FloatArray, q_kvar: FloatArray, respond: Callable[[Needs], FloatArray], percent: float = 100.0
) -> Relief:
    """Adjusts the needs until the answer to them just ends every overload in AC, or no longer changes.

    `respond` returns the reduction by [node]. Its last call is with the needs that are returned.
    """
    needs = Needs(np.zeros(0, np.int64), np.zeros((0, len(p_kw))), np.zeros(0))
    reduction_kw = np.zeros(len(p_kw))
    for rounds in range(_MAX_ROUNDS + 1):
        flows = derated(check_load(grid, (p_kw - reduction_kw)[:, None], q_kvar[:, None]), percent)
        excess_kw, tolerance_kw = -flows.room_kw[:, 0], flows.tolerance_kw[:, 0]
        limits = np.union1d(needs.limits, flows.broken)
        known = len(limits) == len(needs.limits)
        shares = needs.shares if known else zone_shares(grid, limits)
        relief_kw = shares @ reduction_kw + excess_kw[limits]
        converged = known and bool((np.abs(relief_kw - needs.relief_kw) <= tolerance_kw[limits]).all())
        if converged or rounds == _MAX_ROUNDS:
            break
        needs = Needs(limits, shares, relief_kw)
        reduction_kw = respond(needs)
    return Relief(needs, np.where(excess_kw > tolerance_kw, excess_kw, 0.0)[needs.limits], converged)
