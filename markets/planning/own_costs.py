"""What a plan costs a device's owner in wear and discomfort, and how that changes with the plan.

Plans are by [device, period]. Costs are rates: multiply by the hours of a period to get money.
"""

from dataclasses import replace

import numpy as np

from grid.arrays import FloatArray, compiled, plain_array
from markets.planning.linear_model import LinearModel


def wear(devices: LinearModel, plan_kw: FloatArray) -> FloatArray:
    """[device, period]"""
    return devices.filled("discharge_cost_per_kwh")[:, None] * np.maximum(-plan_kw, 0)


def discomfort(devices: LinearModel, plan_kw: FloatArray) -> FloatArray:
    """[device, period]"""
    if devices.comfort_cost is None:
        return np.zeros(plan_kw.shape)
    return devices.comfort_cost[:, None] * _distance(devices, plan_kw) ** 2


def cost_of_change(devices: LinearModel, plan_kw: FloatArray, change_kw: FloatArray) -> tuple[FloatArray, FloatArray]:
    """[device] twice: the share u of a change adds linear × u + quadratic × u² in wear and discomfort.

    Wear is spread evenly over u, which overstates it for a part of a change that turns charging into discharging.
    """
    changed_kw = plan_kw + change_kw
    linear = (wear(devices, changed_kw) - wear(devices, plan_kw)).sum(axis=1)
    if devices.comfort_cost is None:
        return linear, np.zeros(len(devices))
    distance = _distance(devices, plan_kw)
    moved = _distance(devices, changed_kw) - distance
    linear += 2 * devices.comfort_cost * (distance * moved).sum(axis=1)
    return linear, devices.comfort_cost * (moved**2).sum(axis=1)


def discomfort_by_kw(devices: LinearModel, plan_kw: FloatArray) -> tuple[FloatArray, FloatArray]:
    """[device, period] twice: p kW more in one period adds slope × p + bend × p² in discomfort, then and later."""
    if devices.comfort_cost is None:
        return np.zeros(plan_kw.shape), np.zeros(plan_kw.shape)
    push = devices.filled("push_by_period") * np.where(plan_kw < 0, devices.discharge_ratio[:, None], 1.0)[..., None]
    terms = (devices.decay, push, devices.comfort_cost, _distance(devices, plan_kw))
    slope, bend = _discomfort_by_kw(*map(plain_array, terms))
    return slope, bend


@compiled
def _discomfort_by_kw(decay: FloatArray, push: FloatArray, cost: FloatArray, distance: FloatArray) -> FloatArray:
    """[2, device, period]. From the last period back, the discomfort still to come is g · x + x · M · x.

    There, x is a change in the state. The symbols are written out by entry, with a for the decay and b for the push.
    """
    terms = np.zeros((2, *distance.shape))
    for device in range(len(cost)):
        (a00, a01), (a10, a11) = decay[device]
        g0 = g1 = m00 = m01 = m11 = 0.0
        for period in range(distance.shape[1] - 1, -1, -1):
            b0, b1 = push[device, period]
            g0 += 2 * cost[device] * distance[device, period]
            m00 += cost[device]
            terms[0, device, period] = g0 * b0 + g1 * b1
            terms[1, device, period] = m00 * b0 * b0 + 2 * m01 * b0 * b1 + m11 * b1 * b1
            # The period before has g · A and Aᵀ · M · A.
            g0, g1 = g0 * a00 + g1 * a10, g0 * a01 + g1 * a11
            m00, m01, m11 = (
                m00 * a00 * a00 + 2 * m01 * a00 * a10 + m11 * a10 * a10,
                m00 * a00 * a01 + m01 * (a00 * a11 + a10 * a01) + m11 * a10 * a11,
                m00 * a01 * a01 + 2 * m01 * a01 * a11 + m11 * a11 * a11,
            )
    return terms


def _distance(devices: LinearModel, plan_kw: FloatArray) -> FloatArray:
    """[device, period]: how far the first state is above comfort, if the plan is kept whatever the bounds say."""
    held = replace(devices, min_kw=plan_kw, max_kw=plan_kw)
    return held.follow(plan_kw).state[..., 0] - devices.filled("comfort_state")
