"""The part of `interior_point`'s point that ties devices together: the slacks and duals of shared limits and bills."""

from functools import partial
from typing import NamedTuple, Self

import numpy as np

from grid.arrays import FloatArray, IntArray, compiled, plain_array, sum_by
from markets.planning.bills import Bills
from markets.planning.iterates import START_DUAL, Start
from markets.planning.linear_model import LinearModel
from markets.planning.shared_limits import SharedLimits

_with_sums_in_any_order = partial(compiled, fastmath={"contract", "reassoc"})

_RIDGE = 1e-12
"""This share more on the diagonal keeps limits that repeat each other, such as cables in series, solvable."""

_LIMIT_START_WEIGHT = 30
"""A limit's slacks start so much further inside than a device's, since many devices move them."""

_HEADROOM = 0
_EXCESS = 1
_WIDENING = 2


class SharedRows(NamedTuple):
    """Rows that each ask, in one period, for flow + headroom − excess − widening = a limit.

    The rows come in *sets* that have no device in common: shared limits are one set, and each bill is another. A set
    has one widening, which is kept with its first row. The headroom's dual is the shadow price.
    """

    group: IntArray
    """[device]: those that pay the same shadow prices. Each set has as many groups, which are numbered set by set."""
    periods: IntArray
    """Those that have a row, in rising order. Arrays that pass to and from the devices have only these."""
    first_row: IntArray
    """[set], and then the number of rows."""
    place: IntArray
    """[row]: where its period stands in `periods`."""
    weights: FloatArray
    """[row, group of its set]"""
    max_kw: FloatArray
    slack: FloatArray
    """[3, row]: headroom, excess and widening. One that cannot be bought is 1, and its dual 0."""
    dual: FloatArray
    slack_change: FloatArray
    dual_change: FloatArray
    cholesky: FloatArray
    """[row, row of its set]: the factors of the sets' Schur complements."""

    @classmethod
    def of_limits(cls, limits: SharedLimits, start: Start) -> Self:
        """A row for each finite entry of `max_kw`, in their order."""
        limit, period = np.nonzero(np.isfinite(limits.max_kw))
        first_of_group, group = _equal_columns(limits.weights)
        weights = limits.weights[:, first_of_group][limit]
        rows = (np.zeros(len(limit), np.int64), period, weights, limits.max_kw[limit, period])
        costs = (limits.penalty_per_kwh[limit], np.array([np.inf]))
        return cls._starting(start, _LIMIT_START_WEIGHT * start.product, group, *rows, *costs)

    @classmethod
    def of_bills(cls, bills: Bills, devices: LinearModel, start: Start) -> Self:
        """For devices of which none is behind two bills, and some could leave their room."""
        bill, side, period = bills.within_reach_of(devices)
        billed, set_of_row = np.unique(bill, return_inverse=True)
        # The devices behind no bill that matters are a last group, which has no rows.
        group = np.full(len(devices), len(billed))
        behind = bills.devices[billed].tocoo()
        group[behind.col] = behind.row
        sign = np.where(side == 0, 1.0, -1.0)
        rows = (set_of_row, period, sign[:, None], bills.room_kw[bill, side, period])
        return cls._starting(start, START_DUAL, group, *rows, bills.per_kwh[bill, period], bills.per_kw_period[billed])

    @classmethod
    def _starting(
        cls,
        start: Start,
        product: float,
        group: IntArray,
        set_of_row: IntArray,
        period: IntArray,
        weights: FloatArray,
        max_kw: FloatArray,
        excess_cost: FloatArray,
        widening_cost: FloatArray,
    ) -> Self:
        """`product` is what each slack × dual starts at, but for a headroom that the devices' start leaves."""
        weights = plain_array(weights)
        max_kw = plain_array(max_kw)
        has_row = np.bincount(period) > 0
        place = (np.cumsum(has_row) - 1)[period]
        row_count = np.bincount(set_of_row)
        first_row = np.append(0, np.cumsum(row_count))
        dual = _first_duals(first_row, plain_array(excess_cost), plain_array(widening_cost))
        slack = product / np.where(dual > 0, dual, product)
        group_kw = sum_by(group, start.power_kw, group.max() + 1)
        own_groups = set_of_row[:, None] * weights.shape[1] + np.arange(weights.shape[1])
        flow_kw = (weights * group_kw[own_groups, period[:, None]]).sum(axis=1)
        slack[_HEADROOM] += np.maximum(max_kw - flow_kw, 0)
        changes = (np.zeros(slack.shape), np.zeros(slack.shape))
        cholesky = np.zeros((len(place), row_count.max()))
        return cls(group, np.flatnonzero(has_row), first_row, place, weights, max_kw, slack, dual, *changes, cholesky)

    def shadow_prices(self) -> FloatArray:
        """[row]"""
        return np.asarray(self.dual[_HEADROOM])


@compiled
def _first_duals(first_row: IntArray, excess_cost: FloatArray, widening_cost: FloatArray) -> FloatArray:
    """They start as every step keeps them: what the prices leave of an excess's or a widening's cost."""
    dual = np.zeros((3, len(excess_cost)))
    for each_set, set_cost in enumerate(widening_cost):
        first = first_row[each_set]
        stop = first_row[each_set + 1]
        for row in range(first, stop):
            dual[_HEADROOM, row] = min(START_DUAL, excess_cost[row] / 2, set_cost / (stop - first) / 2)
            if np.isfinite(excess_cost[row]):
                dual[_EXCESS, row] = excess_cost[row] - dual[_HEADROOM, row]
        if np.isfinite(set_cost):
            dual[_WIDENING, first] = set_cost - dual[_HEADROOM, first:stop].sum()
    return dual


def _equal_columns(matrix: FloatArray) -> tuple[IntArray, IntArray]:
    """The first of each set of equal columns, and the set of each column."""
    # As one string of bytes each, columns sort many times quicker than `unique` sorts them along an axis.
    columns = np.ascontiguousarray(matrix.T + 0.0)  # Adding zero turns −0 into 0.
    as_bytes = columns.view(f"V{columns.itemsize * len(matrix)}").ravel()
    _, first, inverse = np.unique(as_bytes, return_index=True, return_inverse=True)
    return first, inverse.astype(np.int64)


@compiled
def group_prices(rows: SharedRows, group_count: int, length: float) -> FloatArray:
    """[period, group]: what the shadow prices add to the price of a group's devices, after a step of this length."""
    prices = np.zeros((len(rows.periods), group_count))
    width = rows.weights.shape[1]
    for each_set in range(len(rows.first_row) - 1):
        for row in range(rows.first_row[each_set], rows.first_row[each_set + 1]):
            price = rows.dual[_HEADROOM, row] + length * rows.dual_change[_HEADROOM, row]
            for group in range(width):
                prices[rows.place[row], each_set * width + group] += price * rows.weights[row, group]
    return prices


@_with_sums_in_any_order
def factorise(rows: SharedRows, response: FloatArray) -> bool:
    """Factorises the Schur complements: how far each row is relieved by a unit of shadow price on each other row.

    `response` is by [pair of periods, group]; see `riccati.add_price_response`. Returns False if a complement is not
    positive definite. Cholesky's method takes each entry as it is formed, since a call of LAPACK for each bill would
    cost more than the work.
    """
    factor = rows.cholesky
    weights = rows.weights
    width = weights.shape[1]
    for each_set in range(len(rows.first_row) - 1):
        first = rows.first_row[each_set]
        # Without a sign, an index cannot count from the end, which lets the compiler use vector instructions.
        first_group = np.uint64(each_set * width)
        for row in range(first, rows.first_row[each_set + 1]):
            for other in range(first, row + 1):
                later = max(rows.place[row], rows.place[other])
                pair = later * (later + 1) // 2 + min(rows.place[row], rows.place[other])
                entry = 0.0
                for group in range(width):
                    fall_kw = response[pair, first_group + np.uint64(group)]
                    entry += weights[row, group] * fall_kw * weights[other, group]
                if other == row:
                    entry = entry * (1 + _RIDGE) + _give(rows, _HEADROOM, row) + _give(rows, _EXCESS, row)
                for column in range(other - first):
                    entry -= factor[row, column] * factor[other, column]
                if other < row:
                    factor[row, other - first] = entry / factor[other, other - first]
                elif 0 < entry < np.inf:
                    factor[row, row - first] = np.sqrt(entry)
                else:
                    return False
    return True


@partial(compiled, inline="always")
def _give(rows: SharedRows, which: int, row: int) -> float:
    """How far a slack falls for a unit more of its dual."""
    return float(rows.slack[which, row] / rows.dual[which, row]) if rows.dual[which, row] else 0.0


@compiled
def find_step(rows: SharedRows, group_kw: FloatArray, centre: float, correction: float) -> None:
    """Finds the changes in duals and slacks, given the power by [period, group] after a step at the present prices.

    `centre` and `correction` are as for a block.
    """
    # What each slack would become if its dual stayed.
    aimed = np.zeros(rows.slack.shape)
    for which in range(3):
        for row in range(len(rows.place)):
            if rows.dual[which, row]:
                left_out = rows.slack_change[which, row] * rows.dual_change[which, row]
                aimed[which, row] = (centre - correction * left_out) / rows.dual[which, row]
    width = rows.weights.shape[1]
    price_change = rows.dual_change[_HEADROOM]
    for each_set in range(len(rows.first_row) - 1):
        first = rows.first_row[each_set]
        stop = rows.first_row[each_set + 1]
        for row in range(first, stop):
            to_relieve_kw = aimed[_HEADROOM, row] - aimed[_EXCESS, row] - rows.max_kw[row]
            for group in range(width):
                to_relieve_kw += rows.weights[row, group] * group_kw[rows.place[row], each_set * width + group]
            price_change[row] = to_relieve_kw
        _solve(rows.cholesky[first:stop], price_change[first:stop])
        if rows.dual[_WIDENING, first]:
            _widen(rows, first, stop, aimed[_WIDENING, first])
    for row in range(len(rows.place)):
        for which, change in ((_HEADROOM, price_change[row]), (_EXCESS, -price_change[row])):
            if rows.dual[which, row]:
                rows.dual_change[which, row] = change
                rows.slack_change[which, row] = (
                    aimed[which, row] - rows.slack[which, row] - _give(rows, which, row) * change
                )


@partial(compiled, inline="always")
def _widen(rows: SharedRows, first: int, stop: int, aimed_kw: float) -> None:
    """Finds a set's widening after the step, and takes what that relieves out of the changes in its prices."""
    price_per_kw = np.ones(stop - first)
    _solve(rows.cholesky[first:stop], price_per_kw)
    price_change = rows.dual_change[_HEADROOM, first:stop]
    give = _give(rows, _WIDENING, first)
    widening_kw = (aimed_kw + give * price_change.sum()) / (1 + give * price_per_kw.sum())
    for row in range(stop - first):
        price_change[row] -= widening_kw * price_per_kw[row]
    rows.slack_change[_WIDENING, first] = widening_kw - rows.slack[_WIDENING, first]
    rows.dual_change[_WIDENING, first] = (aimed_kw - widening_kw) / give


@_with_sums_in_any_order
def _solve(factor: FloatArray, vector: FloatArray) -> None:
    """Replaces the vector by x, where factor · factorᵀ · x is the vector."""
    for row in range(len(vector)):
        rest = vector[row]
        for column in range(row):
            rest -= factor[row, column] * vector[column]
        vector[row] = rest / factor[row, row]
    for row in range(len(vector) - 1, -1, -1):
        found = vector[row] / factor[row, row]
        vector[row] = found
        for column in range(row):
            vector[column] -= factor[row, column] * found


@compiled
def measure_step(rows: SharedRows) -> tuple[float, float, float, float]:
    """The four measures of `barrier.measure_step`, for all rows together."""
    steepest = 0.0
    constant = 0.0
    linear = 0.0
    square = 0.0
    for which in range(3):
        for row in range(len(rows.place)):
            slack = rows.slack[which, row]
            dual = rows.dual[which, row]
            slack_change = rows.slack_change[which, row]
            dual_change = rows.dual_change[which, row]
            if dual:
                steepest = max(steepest, -slack_change / slack, -dual_change / dual)
                constant += slack * dual
                linear += slack * dual_change + dual * slack_change
                square += slack_change * dual_change
    return steepest, constant, linear, square


@compiled
def advance(rows: SharedRows, length: float) -> float:
    """Moves the slacks and duals, and returns the highest shadow price."""
    highest_price = 0.0
    for row in range(len(rows.place)):
        for which in range(3):
            rows.slack[which, row] += length * rows.slack_change[which, row]
            rows.dual[which, row] += length * rows.dual_change[which, row]
        highest_price = max(highest_price, rows.dual[_HEADROOM, row])
    return highest_price
