"""Re-profiling products: the offers that devices allow, and the cheapest set of them, (38)–(46) of Shen et al. (2019).

An offer is a change to a whole day's plan: relief in one period, and the rebound that it brings in others.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from grid.arrays import BoolArray, FloatArray, IntArray, sum_by
from markets.planning.least_cost import plan_devices
from markets.planning.linear_model import STATE_TOLERANCE, LinearModel
from markets.solvers import milp
from markets.solvers.menu import Menus, select_within_gap
from markets.tolerances import NEGLIGIBLE_KW, NEGLIGIBLE_SHARE

_SHORTFALL_WEIGHT = 100.0
"""When offers fall short, a missing kW costs this many times the dearest kW on offer."""


class Wanted(NamedTuple):
    """What a call for offers asks of each node or device."""

    period: int
    direction: FloatArray
    """1 for less consumption or more generation, -1 for the opposite, and 0 for nothing."""
    rise: FloatArray
    """[node or device, period]: how many kW more it may draw for each kW that it could give; may be infinite."""
    fall: FloatArray


@dataclass(frozen=True)
class OfferSteps:
    """Stepwise offers, several for each node. A larger step includes the smaller ones, so at most one is bought."""

    nodes: IntArray
    change_kw: FloatArray
    """[offer, period]: in consumption."""
    cost_per_kwh: FloatArray
    """What the change costs the devices' owners, for each kWh of relief."""
    parts: sparse.csr_matrix
    """[offer, device]: the share of each device's change that the offer uses."""
    device_change_kw: FloatArray

    def parts_of(self, offer: int) -> tuple[IntArray, FloatArray]:
        """The devices that make up an offer, and the share of each one's change."""
        entries = slice(*self.parts.indptr[offer : offer + 2])
        return self.parts.indices[entries], self.parts.data[entries]


class Purchase(NamedTuple):
    chosen: IntArray
    enough: bool
    status: milp.Status


def what_is_wanted(shares: FloatArray, room_kw: FloatArray, period: int) -> Wanted:
    """From limits' shares by [limit, node] and room by [limit, period].

    The room in each other period is shared out as if exactly the relief needed were bought.
    """
    needed_kw = np.maximum(-room_kw[:, period], 0.0)
    pull = needed_kw @ shares / needed_kw.max()
    helps = np.abs(shares[needed_kw > 0]).max(axis=0) > NEGLIGIBLE_SHARE
    # The relief that may rebound on a limit is that of the neediest limit with which it has a node in common.
    is_needy = needed_kw > 0
    overlaps = np.abs(shares) @ np.abs(shares[is_needy]).T > 0
    rebound_kw = (overlaps * needed_kw[is_needy]).max(axis=1, initial=NEGLIGIBLE_KW)
    allowed = np.maximum(room_kw, 0.0) / rebound_kw[:, None]
    rise = _least_by_node(shares > NEGLIGIBLE_SHARE, allowed)
    fall = _least_by_node(shares < -NEGLIGIBLE_SHARE, allowed)
    return Wanted(period, np.where(helps, np.sign(pull), 0.0), rise, fall)


def _least_by_node(applies: BoolArray, by_limit: FloatArray) -> FloatArray:
    """[node, period]: the least over the limits that apply to each, by [limit, node]; infinite if none does."""
    least = np.full((applies.shape[1], by_limit.shape[1]), np.inf)
    nodes, limits = np.nonzero(applies.T)
    if len(nodes):
        limited, starts = np.unique(nodes, return_index=True)
        least[limited] = np.minimum.reduceat(by_limit[limits], starts)
    return least


def most_relief_kw(
    devices: LinearModel,
    price_per_kwh: FloatArray,
    price_sensitivity: float,
    plan_kw: FloatArray,
    wanted: Wanted,
    reward_per_kwh: float,
) -> FloatArray | None:
    """[device, period]: how each device would change its plan for a reward, within comfort and `wanted`."""
    period = wanted.period
    could_give_kw = np.where(
        wanted.direction > 0, (plan_kw - devices.min_kw)[:, period], (devices.max_kw - plan_kw)[:, period]
    )
    could_give_kw = np.maximum(could_give_kw, 1e-9)[:, None]
    rise_kw = wanted.rise * could_give_kw
    fall_kw = wanted.fall * could_give_kw
    # In the period itself, a device may move as far as it likes, but only the way that is wanted.
    rise_kw[:, period] = np.where(wanted.direction < 0, np.inf, 0.0)
    fall_kw[:, period] = np.where(wanted.direction > 0, np.inf, 0.0)
    as_planned = replace(devices, min_kw=plan_kw, max_kw=plan_kw).follow(plan_kw).state[..., 0]
    bounded = replace(
        devices,
        min_kw=np.maximum(devices.min_kw, plan_kw - fall_kw),
        max_kw=np.minimum(devices.max_kw, plan_kw + rise_kw),
        min_state=np.minimum(devices.min_state, as_planned - STATE_TOLERANCE),
        max_state=np.maximum(devices.max_state, as_planned + STATE_TOLERANCE),
    )
    reward = np.zeros(plan_kw.shape)
    reward[:, period] = wanted.direction * reward_per_kwh
    plan = plan_devices(bounded, price_per_kwh + reward, price_sensitivity)
    return plan.power_kw - plan_kw if plan.solved else None


def stack_steps(
    nodes: IntArray,
    change_kw: FloatArray,
    marginal_per_kwh: FloatArray,
    price_sensitivity: float,
    period: int,
    count: int,
    own_cost: tuple[FloatArray | float, FloatArray | float] = (0.0, 0.0),
) -> OfferSteps:
    """Puts each node's devices in merit order, and cuts their relief into `count` equal steps.

    `marginal_per_kwh` is by [device, period]: what a kW more costs each device at its present plan. `own_cost` is
    what `cost_of_change` gives for the same change.
    """
    relief_kw = np.abs(change_kw[:, period])
    # The share u of a device's change costs linear × u + quadratic × u².
    linear = (marginal_per_kwh * change_kw).sum(axis=1) + own_cost[0]
    quadratic = price_sensitivity * (change_kw**2).sum(axis=1) / 2 + own_cost[1]
    able = np.flatnonzero(relief_kw > NEGLIGIBLE_KW)
    cost_per_kw = (linear + quadratic)[able] / relief_kw[able]
    queue = able[np.lexsort((cost_per_kw, nodes[able]))]  # By node, and within a node by cost.
    queue_kw = relief_kw[queue]
    offer_nodes, first_of_node, node_place = np.unique(nodes[queue], return_index=True, return_inverse=True)

    # One running sum serves all nodes, once each has what came before its first device taken off.
    before_kw = np.cumsum(queue_kw) - queue_kw
    before_kw -= before_kw[first_of_node][node_place]
    node_total_kw = np.bincount(node_place, queue_kw)[node_place]
    step_kw = np.outer(np.arange(1, count + 1) / count, node_total_kw)
    used = np.clip((step_kw - before_kw) / queue_kw, 0.0, 1.0)  # [step, place in the queue]

    step, place = np.nonzero(used > 1e-9)
    offer = node_place[place] * count + step
    parts = sparse.csr_matrix((used[step, place], (offer, queue[place])), (count * len(offer_nodes), len(nodes)))
    cost = np.maximum(parts @ linear + parts.power(2) @ quadratic, 0.0)
    return OfferSteps(np.repeat(offer_nodes, count), parts @ change_kw, cost / (parts @ relief_kw), parts, change_kw)


def limit_rows(
    shares: FloatArray, room_kw: FloatArray, period: int, nodes: IntArray, change_kw: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Relief by [row, offer] and the relief needed, (39)–(44), for the limits and periods that offers could break.

    A limit that is broken in another period is for another purchase to mend, and only may not get worse.
    """
    room_kw = np.where(np.arange(room_kw.shape[1]) == period, room_kw, np.maximum(room_kw, NEGLIGIBLE_KW))
    rise_kw = sum_by(nodes, np.maximum(change_kw, 0), shares.shape[1])
    fall_kw = sum_by(nodes, np.maximum(-change_kw, 0), shares.shape[1])
    worst_case_kw = np.maximum(shares, 0) @ rise_kw + np.maximum(-shares, 0) @ fall_kw
    limits, periods = np.nonzero(worst_case_kw > room_kw)
    relief_kw = -shares[limits][:, nodes] * change_kw[:, periods].T
    return relief_kw, -room_kw[limits, periods]


def cheapest_set(
    sellers: IntArray, cost: FloatArray, relief_kw: FloatArray, needed_kw: FloatArray, relative_gap: float = 1e-6
) -> Purchase:
    """At most one offer of each seller. If no set gives what is needed, the one that comes nearest."""
    relief_kw = np.where(np.abs(relief_kw) > 1e-6, relief_kw, 0.0)
    best_kw = np.zeros((sellers.max(initial=0) + 1, len(needed_kw)))
    np.maximum.at(best_kw, sellers, relief_kw.T)
    if not relief_kw[needed_kw > 0].any():
        return Purchase(np.zeros(0, np.int64), not (needed_kw > 0).any(), "optimal")
    # Unless each seller's best offer for each row would be enough, there is no need to try for an exact cover.
    if (best_kw.sum(axis=0) >= needed_kw).all():
        purchase = _select(sellers, cost, relief_kw, needed_kw, np.zeros(len(needed_kw), bool), relative_gap)
        if purchase.enough:
            return purchase
    return _select(sellers, cost, relief_kw, needed_kw, needed_kw > 0, relative_gap)._replace(enough=False)


def _select(
    sellers: IntArray, cost: FloatArray, relief_kw: FloatArray, needed_kw: FloatArray, soft: BoolArray, gap: float
) -> Purchase:
    """Solves the selection. The rows that are `soft` may fall short, at a price far above that of any offer."""
    most_kw = relief_kw.max(axis=0)
    cost_per_kw = cost / np.maximum(most_kw, NEGLIGIBLE_KW)
    dearest = cost_per_kw[most_kw > 0].max(initial=1e-6)
    penalty_per_kw = np.where(soft, _SHORTFALL_WEIGHT * dearest, np.inf)
    chosen, status = select_within_gap(Menus(sellers, cost, -relief_kw), -needed_kw, penalty_per_kw, gap)
    return Purchase(chosen, status in ("optimal", "node limit"), status)
