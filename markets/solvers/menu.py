"""Selects at most one profile from each party's menu, at least cost under shared limits."""

from typing import Any, NamedTuple

import numpy as np
import pulp
from scipy import optimize, sparse

from grid.arrays import BoolArray, FloatArray, IntArray
from markets.solvers import milp
from markets.tolerances import NEGLIGIBLE_KW

EXACT_OPTIONS = 40
"""Up to this many options go to the integer solver whole."""
_WHOLE = 1 - 1e-6
_ROUNDING_KW = 1e-6
_CORE_SIZES = (8, 32)
"""So many parties are left to the integer solver, in turn, before it gets them all."""
_PARTIES_PER_CORE_PLACE = 4
"""A core that has a larger share of the parties saves no time."""
_SEARCH: dict[str, Any] = {"mip_heuristic_run_feasibility_jump": False, "mip_allow_restart": False, "node_limit": 2000}
"""On problems this small, those two cost more than the search itself."""


class Menus(NamedTuple):
    """All parties' options side by side. A row is a limit at one time."""

    party: IntArray
    """[option]"""
    cost: FloatArray
    load_kw: FloatArray
    """[row, option]: what each adds to the row's load."""

    def keep(self, options: BoolArray) -> "Menus":
        return Menus(self.party[options], self.cost[options], self.load_kw[:, options])


class Choice(NamedTuple):
    chosen: IntArray
    status: milp.Status


class _Relaxation(NamedTuple):
    """The answer if options could be split."""

    shares: FloatArray
    """[option]"""
    cost: float
    """No selection costs less."""
    price_per_kw: FloatArray
    """[row]: what a kW more room would save."""


def select(menus: Menus, room_kw: FloatArray, penalty_per_kw: FloatArray) -> Choice:
    """Minimises the cost plus a penalty on each row's load beyond its room: (2.15) and (2.16) of IDE4L D5.4.

    A large problem is relaxed first. At most one party for each binding row then has no whole option, and only those
    parties are left to the integer solver. If that finds nothing, they get no option.
    """
    chosen = np.zeros(len(menus.cost), bool)
    undecided = np.ones(len(menus.cost), bool)
    if len(menus.cost) > EXACT_OPTIONS:
        relaxation = _relaxed(menus, room_kw, penalty_per_kw)
        if relaxation is None:
            return Choice(np.flatnonzero(chosen), "failed")
        shares = relaxation.shares
        chosen = shares > _WHOLE
        undecided = np.isin(menus.party, menus.party[~chosen & (shares > 1 - _WHOLE)])
    status: milp.Status = "optimal"
    if undecided.any():
        left_kw = room_kw - menus.load_kw[:, chosen].sum(axis=1)
        chosen[undecided], status = _whole(menus.keep(undecided), left_kw, penalty_per_kw, relative_gap=1e-3)
    return Choice(np.flatnonzero(chosen), status)


def select_within_gap(menus: Menus, room_kw: FloatArray, penalty_per_kw: FloatArray, relative_gap: float) -> Choice:
    """As `select`, but proven to cost at most this share more than the best. An infinite penalty forbids an overload.

    Most parties' best option is plain from the relaxation. So the integer solver first gets only a *core* of those for
    whom it is closest, and its answer stands if that comes within the gap of the relaxation's cost.
    """
    party = np.unique(menus.party, return_inverse=True)[1]
    sizes = [size for size in _CORE_SIZES if size * _PARTIES_PER_CORE_PLACE <= party.max() + 1]
    if sizes and (relaxation := _relaxed(menus, room_kw, penalty_per_kw)):
        closest_first = np.argsort(_regrets(menus, party, relaxation), kind="stable")
        allowed_cost = relaxation.cost + relative_gap * abs(relaxation.cost)
        for size in sizes:
            in_core = np.isin(party, closest_first[:size])
            chosen = ~in_core & (relaxation.shares > _WHOLE)
            left_kw = room_kw - menus.load_kw[:, chosen].sum(axis=1)
            slack = {"absolute_gap": (allowed_cost - relaxation.cost) / 2, "presolve": "off"}
            chosen[in_core], _ = _whole(menus.keep(in_core), left_kw, penalty_per_kw, **slack)
            if _cost_of(menus.keep(chosen), room_kw, penalty_per_kw) <= allowed_cost:
                return Choice(np.flatnonzero(chosen), "optimal")
    chosen, status = _whole(menus, room_kw, penalty_per_kw, relative_gap=relative_gap)
    return Choice(np.flatnonzero(chosen), status)


def _regrets(menus: Menus, party: IntArray, relaxation: _Relaxation) -> FloatArray:
    """[party]: what its second-best choice costs more than its best, at the rows' prices. To take nothing is one."""
    net_cost = menus.cost + relaxation.price_per_kw @ menus.load_kw
    choosers = np.append(party, np.arange(party.max() + 1))
    costs = np.append(net_cost, np.zeros(party.max() + 1))
    order = np.lexsort((costs, choosers))
    best = np.searchsorted(choosers[order], np.arange(party.max() + 1))
    return np.asarray(costs[order[best + 1]] - costs[order[best]])


def _cost_of(taken: Menus, room_kw: FloatArray, penalty_per_kw: FloatArray) -> float:
    excess_kw = taken.load_kw.sum(axis=1) - room_kw
    is_overloaded = excess_kw > _ROUNDING_KW
    return float(taken.cost.sum() + excess_kw[is_overloaded] @ penalty_per_kw[is_overloaded])


def _within_reach(menus: Menus, room_kw: FloatArray) -> IntArray:
    """The rows that some selection overloads."""
    order = np.argsort(menus.party, kind="stable")
    starts = np.unique(menus.party[order], return_index=True)[1]
    # Sorted by party, each one's options are one stretch, of which `reduceat` takes the largest.
    most_by_party_kw = np.maximum.reduceat(menus.load_kw[:, order], starts, axis=1)
    most_kw = np.maximum(most_by_party_kw, 0).sum(axis=1)
    return np.flatnonzero(most_kw > room_kw)


def _relaxed(menus: Menus, room_kw: FloatArray, penalty_per_kw: FloatArray) -> _Relaxation | None:
    """None if the solver fails, or there is no answer.

    Rows enter once a solution overloads them, since most of those within reach never bind.
    """
    count = len(menus.cost)
    party = np.unique(menus.party, return_inverse=True)[1]
    one_each = sparse.csr_matrix((np.ones(count), (party, np.arange(count))))
    found = _Relaxation(np.zeros(count), 0.0, np.zeros(len(room_kw)))
    rows = np.zeros(0, np.int64)
    while True:
        overloaded = np.flatnonzero(menus.load_kw @ found.shares > room_kw + NEGLIGIBLE_KW)
        if np.isin(overloaded, rows).all():
            return found
        rows = np.union1d(rows, overloaded)
        may_exceed = np.isfinite(penalty_per_kw[rows])
        excess = sparse.csr_matrix(-np.eye(len(rows))[:, may_exceed])
        matrix = sparse.bmat([[sparse.csr_matrix(menus.load_kw[rows]), excess], [one_each, None]])
        costs = np.append(menus.cost, penalty_per_kw[rows][may_exceed])
        bounds = np.append(room_kw[rows], np.ones(party.max() + 1))
        result = optimize.linprog(costs, matrix, bounds, method="highs-ds", options={"presolve": False})
        if not result.success:
            return None
        price_per_kw = np.zeros(len(room_kw))
        price_per_kw[rows] = -result.ineqlin.marginals[: len(rows)]
        found = _Relaxation(result.x[:count], result.fun, price_per_kw)


def _whole(
    menus: Menus, room_kw: FloatArray, penalty_per_kw: FloatArray, **solver_options: Any
) -> tuple[BoolArray, milp.Status]:
    """[option]: which are taken, by the integer solver."""
    problem = pulp.LpProblem("menus", pulp.LpMinimize)
    take = [problem.add_variable(f"x{option}", cat="Binary") for option in range(len(menus.cost))]
    objective = milp.weighted_sum(take, menus.cost)
    for party in np.unique(menus.party):
        problem += pulp.lpSum(take[option] for option in np.flatnonzero(menus.party == party)) <= 1
    for row in _within_reach(menus, room_kw).tolist():
        load_kw = milp.weighted_sum(take, menus.load_kw[row])
        if np.isfinite(penalty_per_kw[row]):
            excess_kw = problem.add_variable(f"excess{row}", 0)
            load_kw -= excess_kw
            objective += float(penalty_per_kw[row]) * excess_kw
        elif not menus.load_kw[row].any():
            return np.zeros(len(take), bool), "infeasible"
        problem += load_kw <= float(room_kw[row])
    problem += objective
    solution = milp.solve(problem, **_SEARCH, **solver_options)
    return (solution.values(take) > 0.5) & solution.found, solution.status
