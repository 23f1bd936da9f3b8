"""The devices' dynamics in `interior_point`, compiled. docs/planner.md derives it.

A device's Newton system is a small linear-quadratic control problem, which one sweep back and one forward solve. Each
function works on one block and its cells, whose records `blocks.py` describes.

Vectors and 2 × 2 matrices are written out by entry, so that they stay in registers:

    a00 … a11       A, the decay of the state
    b0, b1          b, the push of a kW in the period
    x0, x1          x, the change in the state
    p00, p01, p11   P, and
    p0, p1          p, in the cost still to come at the end of a period, ½ x·P·x + p·x
    q00 … q1        the same before the period's push, with the best inputs put in
    s00, s01, s11   S, how far the state falls for a unit of cost on it

The *effect* of the two inputs is power + ratio × discharge, and its *worth* is what a kW more of it adds to the cost
still to come.

A period of a backward pass is a function of its own. In a loop that counts down, it gets no vector instructions.
"""

from functools import partial

import numpy as np

from grid.arrays import FloatArray, IntArray, compiled
from markets.planning.blocks import DISCHARGE, LANES, LOWER, POWER, STATE, Record, Records, by_lane

_compiled = partial(compiled, fastmath={"contract", "arcp", "nsz"})
_inlined = partial(compiled, inline="always")

_STATE_FALL = np.dtype(by_lane("x0 x1"))


@_compiled
def factorise(block: Record, cells: Records) -> None:
    """Runs the Riccati recursion on the weights, from the last period to the first.

    Barrier weights span twenty decades, so the usual form, which subtracts from P, would lose every digit. This one
    carries the determinant of P along, and only adds positive semidefinite terms.
    """
    for lane in range(LANES):
        block.p00[lane] = 0.0
        block.p01[lane] = 0.0
        block.p11[lane] = 0.0
        block.determinant[lane] = 0.0
    for period in range(len(cells) - 1, -1, -1):
        _factorise_period(block, cells[period])


@_compiled
def _factorise_period(block: Record, cell: Record) -> None:
    """Carries P to the period before."""
    for lane in range(LANES):
        a00 = block.a00[lane]
        a01 = block.a01[lane]
        a10 = block.a10[lane]
        a11 = block.a11[lane]
        b0 = cell.b0[lane]
        b1 = cell.b1[lane]
        p00 = block.p00[lane] + cell.weight[STATE, lane]
        p01 = block.p01[lane]
        p11 = block.p11[lane]
        determinant = block.determinant[lane] + cell.weight[STATE, lane] * p11
        power_ease = (cell.dual[LOWER, POWER, lane] != 0) / cell.weight[POWER, lane]
        discharge_ease = (cell.dual[LOWER, DISCHARGE, lane] != 0) / cell.weight[DISCHARGE, lane]
        reach = power_ease + discharge_ease * block.ratio[lane] ** 2
        pb0 = p00 * b0 + p01 * b1
        pb1 = p01 * b0 + p11 * b1
        bpb = b0 * pb0 + b1 * pb1
        scale = 1 / (1 + reach * bpb)
        cell.power_ease[lane] = power_ease
        cell.discharge_ease[lane] = discharge_ease
        cell.reach[lane] = reach
        cell.pb0[lane] = pb0
        cell.pb1[lane] = pb1
        cell.bpb[lane] = bpb
        cell.scale[lane] = scale
        # Q = (P + reach × det P × n nᵀ) × scale, where n = (b1, −b0) is the direction that no input can push.
        side_weight = reach * determinant
        q00 = (p00 + side_weight * b1 * b1) * scale
        q01 = (p01 - side_weight * b0 * b1) * scale
        q11 = (p11 + side_weight * b0 * b0) * scale
        # The period before has P = Aᵀ·Q·A.
        block.determinant[lane] = determinant * scale * (a00 * a11 - a01 * a10) ** 2
        block.p00[lane] = a00 * (q00 * a00 + q01 * a10) + a10 * (q01 * a00 + q11 * a10)
        block.p01[lane] = a00 * (q00 * a01 + q01 * a11) + a10 * (q01 * a01 + q11 * a11)
        block.p11[lane] = a01 * (q00 * a01 + q01 * a11) + a11 * (q01 * a01 + q11 * a11)


@_compiled
def sweep(block: Record, cells: Records) -> None:
    """Fills the changes in the values with the Newton step, for the gradients and the extra prices."""
    for lane in range(LANES):
        block.p0[lane] = 0.0
        block.p1[lane] = 0.0
    for period in range(len(cells) - 1, -1, -1):
        _step_back(block, cells[period])
    for lane in range(LANES):
        block.x0[lane] = 0.0
        block.x1[lane] = 0.0
    for period in range(len(cells)):
        _step_forward(block, cells[period])


@_compiled
def _step_back(block: Record, cell: Record) -> None:
    """Carries p to the period before, and fills the bias."""
    for lane in range(LANES):
        b0 = cell.b0[lane]
        b1 = cell.b1[lane]
        p0 = block.p0[lane] + cell.gradient[STATE, lane]
        p1 = block.p1[lane]
        extra = cell.extra_price[lane]
        # The effect that the inputs would have if it had no worth.
        drive = -(cell.gradient[POWER, lane] + extra) * cell.power_ease[lane]
        drive -= (cell.gradient[DISCHARGE, lane] + extra) * cell.discharge_ease[lane] * block.ratio[lane]
        cross = cell.reach[lane] * (cell.pb1[lane] * p0 - cell.pb0[lane] * p1)
        q0 = (p0 + cell.pb0[lane] * drive + cross * b1) * cell.scale[lane]
        q1 = (p1 + cell.pb1[lane] * drive - cross * b0) * cell.scale[lane]
        cell.bias[lane] = cell.bpb[lane] * drive + b0 * p0 + b1 * p1
        block.p0[lane] = block.a00[lane] * q0 + block.a10[lane] * q1
        block.p1[lane] = block.a01[lane] * q0 + block.a11[lane] * q1


@_inlined
def _step_forward(block: Record, cell: Record) -> None:
    """The state that arrives gives the worth, the worth gives the inputs, and those give the next state."""
    for lane in range(LANES):
        ratio = block.ratio[lane]
        extra = cell.extra_price[lane]
        decayed0 = block.a00[lane] * block.x0[lane] + block.a01[lane] * block.x1[lane]
        decayed1 = block.a10[lane] * block.x0[lane] + block.a11[lane] * block.x1[lane]
        worth = (cell.pb0[lane] * decayed0 + cell.pb1[lane] * decayed1 + cell.bias[lane]) * cell.scale[lane]
        power = -(cell.gradient[POWER, lane] + extra + worth) * cell.power_ease[lane]
        discharge = -(cell.gradient[DISCHARGE, lane] + extra + worth * ratio) * cell.discharge_ease[lane]
        effect = power + discharge * ratio
        x0 = decayed0 + cell.b0[lane] * effect
        block.x0[lane] = x0
        block.x1[lane] = decayed1 + cell.b1[lane] * effect
        cell.change[POWER, lane] = power
        cell.change[DISCHARGE, lane] = discharge
        cell.change[STATE, lane] = x0


@_compiled
def add_price_response(block: Record, cells: Records, priced: IntArray, response: FloatArray) -> None:
    """Adds to [pair, lane] how much a device's power falls in one period for a unit of price in another.

    The periods are those in `priced`, in rising order. The matrix is symmetric, so the pairs are its lower half, row
    by row.
    """
    # [priced period]: how far a unit of its price has lowered the state by the period at hand.
    falls = np.empty(len(priced), _STATE_FALL)
    for lane in range(LANES):
        block.s00[lane] = 0.0
        block.s01[lane] = 0.0
        block.s11[lane] = 0.0
    passed = 0
    for period in range(priced[-1] + 1):
        cell = cells[period]
        is_priced = period == priced[passed]
        first_pair = passed * (passed + 1) // 2
        _answer_own_price(block, cell, falls[passed], response[first_pair + passed], is_priced)
        # Without a store, no price reaches beyond its own period.
        if block.uses[STATE]:
            for earlier in range(passed):
                _answer_earlier_price(block, falls[earlier], response[first_pair + earlier])
        passed += is_priced


@_inlined
def _answer_own_price(block: Record, cell: Record, fall: Record, response: FloatArray, counts: bool) -> None:
    """The fall in the state for a unit of price in this period, and if that `counts`, the fall in power.

    It also carries S through the period, and leaves in the block what `_answer_earlier_price` needs.
    """
    for lane in range(LANES):
        b0 = cell.b0[lane]
        b1 = cell.b1[lane]
        scale = cell.scale[lane]
        reach = cell.reach[lane]
        ratio = block.ratio[lane]
        power_ease = cell.power_ease[lane]
        discharge_ease = cell.discharge_ease[lane]
        pull = power_ease + discharge_ease * ratio
        # k is the worth for a unit of the last period's state, and F = A − reach × b kᵀ is what becomes of that state.
        k0 = (cell.pb0[lane] * block.a00[lane] + cell.pb1[lane] * block.a10[lane]) * scale
        k1 = (cell.pb0[lane] * block.a01[lane] + cell.pb1[lane] * block.a11[lane]) * scale
        f00 = block.a00[lane] - reach * b0 * k0
        f01 = block.a01[lane] - reach * b0 * k1
        f10 = block.a10[lane] - reach * b1 * k0
        f11 = block.a11[lane] - reach * b1 * k1
        s00 = block.s00[lane]
        s01 = block.s01[lane]
        s11 = block.s11[lane]
        sk0 = s00 * k0 + s01 * k1
        sk1 = s01 * k0 + s11 * k1
        # The answer from an unchanged state, as a sum of positive terms, and that of the periods before.
        through_losses = cell.bpb[lane] * power_ease * discharge_ease * (ratio - 1) ** 2
        at_once = (power_ease + discharge_ease + through_losses) * scale
        response[lane] += (at_once + pull * pull * (k0 * sk0 + k1 * sk1)) * counts
        block.f00[lane] = f00
        block.f01[lane] = f01
        block.f10[lane] = f10
        block.f11[lane] = f11
        block.rise0[lane] = pull * k0 * counts
        block.rise1[lane] = pull * k1 * counts
        fall.x0[lane] = pull * (b0 * scale - f00 * sk0 - f01 * sk1)
        fall.x1[lane] = pull * (b1 * scale - f10 * sk0 - f11 * sk1)
        # S becomes F·S·Fᵀ + reach × scale × b bᵀ.
        block.s00[lane] = f00 * (s00 * f00 + s01 * f01) + f01 * (s01 * f00 + s11 * f01) + reach * scale * b0 * b0
        block.s01[lane] = f00 * (s00 * f10 + s01 * f11) + f01 * (s01 * f10 + s11 * f11) + reach * scale * b0 * b1
        block.s11[lane] = f10 * (s00 * f10 + s01 * f11) + f11 * (s01 * f10 + s11 * f11) + reach * scale * b1 * b1


@_inlined
def _answer_earlier_price(block: Record, fall: Record, response: FloatArray) -> None:
    """Carries a fall in the state through the period, in which the device makes up for a part of it."""
    for lane in range(LANES):
        x0 = fall.x0[lane]
        x1 = fall.x1[lane]
        fall.x0[lane] = block.f00[lane] * x0 + block.f01[lane] * x1
        fall.x1[lane] = block.f10[lane] * x0 + block.f11[lane] * x1
        response[lane] -= block.rise0[lane] * x0 + block.rise1[lane] * x1
