"""Least-cost plans for flexible devices: (5.3)–(5.11) and (5.19)–(5.25) of IDE4L deliverable 5.4.

Each device minimises Σ price · p + ½ β p² over its periods, plus its own wear and discomfort. All terms are rates, so
β does not depend on the length of a period, and shadow prices come out per kWh.
"""

from dataclasses import dataclass, replace

import numpy as np

from grid.arrays import FloatArray
from markets.planning import interior_point, sparse_qp
from markets.planning.bills import Bills
from markets.planning.iterates import has_interior
from markets.planning.linear_model import LinearModel
from markets.planning.shared_limits import SharedLimits


@dataclass(frozen=True)
class Plan:
    solved: bool
    power_kw: FloatArray
    """[device, period]"""
    shadow_price_per_kwh: FloatArray
    """[shared limit, period]; zero unless the limit binds."""


def plan_devices(
    devices: LinearModel,
    price_per_kwh: FloatArray,
    price_sensitivity: float,
    limits: SharedLimits | None = None,
    bills: Bills | None = None,
) -> Plan:
    """The price is by [period] or [device, period]. With a sensitivity above zero, the plan is unique.

    It follows that devices which plan alone, with the shadow prices added to theirs, arrive at the same plan.
    """
    price = np.add(price_per_kwh, devices.cost_per_kwh[:, None], out=np.empty(devices.min_kw.shape))
    limits = limits.within_reach_of(devices) if limits else SharedLimits.none(len(devices), devices.periods)
    applies = np.isfinite(limits.max_kw)
    billed = bills.devices.getnnz(axis=0) > 0 if bills else np.zeros(len(devices), bool)
    coupled = billed | limits.weights[applies.any(axis=1)].any(axis=0)
    power_kw = np.zeros(price.shape)
    shadow_price = np.zeros(limits.max_kw.shape)
    settled = np.zeros(len(devices), bool)
    if price_sensitivity:
        # Without a store, each period stands by itself.
        storeless = ~devices.has_store & (devices.filled("discharge_cost_per_kwh") == 0)
        has_no_choice = (devices.min_kw == devices.max_kw).all(axis=1)
        own_kw = np.minimum(np.maximum(-price / price_sensitivity, devices.min_kw), devices.max_kw)
        settled = (storeless | has_no_choice) & ~billed
        if (settled & coupled).any():
            settled &= ~limits.could_move(devices, own_kw)
        # Limits need a device to be solved with, even if none can answer them.
        if not (coupled & ~settled).any():
            settled &= ~coupled
        power_kw[settled] = own_kw[settled]
        limits = replace(limits, max_kw=limits.max_kw - limits.weights @ power_kw)
    alone = ~coupled & ~settled
    coupled &= ~settled
    for rows in (alone, coupled):
        if not rows.any():
            continue
        shared = limits[rows] if rows is coupled else SharedLimits.none(rows.sum(), devices.periods)
        their_bills = bills[rows] if bills and rows is coupled else None
        their_devices = devices if rows.all() else devices[rows]
        answer = _by_quickest_solver(their_devices, price[rows], price_sensitivity, shared, their_bills)
        if answer is None:
            return Plan(False, devices.follow().power_kw, np.zeros(limits.max_kw.shape))
        rows_kw, rows_shadow_price = answer
        power_kw[rows] = rows_kw
        if len(shared.max_kw):
            shadow_price = rows_shadow_price
    return Plan(True, np.clip(power_kw, devices.min_kw, devices.max_kw), shadow_price)


def _by_quickest_solver(
    devices: LinearModel, price: FloatArray, sensitivity: float, limits: SharedLimits, bills: Bills | None
) -> tuple[FloatArray, FloatArray] | None:
    """The structured solver, and PIQP for whatever that leaves unsolved."""
    # Without a penalty, a shadow price has no range to move in.
    suits = sensitivity > 0 and has_interior(devices) and bool((limits.penalty_per_kwh > 0).all())
    if bills:
        meters_are_apart = bills.devices.getnnz(axis=0).max() <= 1 and not np.isfinite(limits.max_kw).any()
        suits = suits and meters_are_apart
    answer = interior_point.solve(devices, price, sensitivity, limits, bills) if suits else None
    if answer is None:
        return sparse_qp.solve(devices, price, sensitivity, limits, bills)
    power_kw, shadow_price = answer
    unsolved = np.isnan(power_kw[:, 0])
    if unsolved.any():
        rest = sparse_qp.solve(devices[unsolved], price[unsolved], sensitivity, limits[unsolved])
        if rest is None:
            return None
        power_kw[unsolved] = rest[0]
    return power_kw, shadow_price
