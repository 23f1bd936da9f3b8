"""Distribution locational marginal prices: the linear model (67)–(84) of Zhao et al. (2019), corrected against AC.

The DSO plans the devices that answer tariffs, together with its converters, within tangents of the grid's limits.
The prices are that problem's duals. It is strictly convex, so devices that plan alone under them reach the same plan.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from grid.arrays import ComplexArray, FloatArray, IntArray, sum_by
from grid.balanced.many_loads import marginal_losses, solve_each
from grid.base import Grid
from markets.clearing.sop.converters import Converters
from markets.clearing.sop.dispatch import relieve
from markets.limits.cuts import Cuts
from markets.limits.room import runs_of_steps
from markets.limits.security import Reading, Security
from markets.planning.bills import Bills
from markets.planning.demand import Demand
from markets.planning.least_cost import plan_devices
from markets.planning.linear_model import LinearModel
from markets.planning.shared_limits import SharedLimits

PARTS = ("congestion", "voltage", "unbalance", "loss")
_PART_OF_KIND = np.array([0, 1, 1, 2])
"""For each of `markets.limits.security.KINDS`, where it stands in `PARTS`."""
_COLLAPSE_EXCESS = 100.0
"""Added to every limit's excess in a step whose load the grid cannot carry at all."""
TOLERANCE = 0.2
"""How far the AC power flow may be from the linear model in the end, on the scale of `markets.limits.security`."""
_NEW_CUTS = 8
"""The most for branches, and again for buses, for each period in each round."""
_BUSES_TRIED = 100
_IDLE_ROUNDS_KEPT = 3
_NO_PRICE = 1e-7
_CONVERTER_COST_PER_KWH = 0.004
"""At full power, rising from nothing: about what their losses cost. It makes their part of the plan unique."""


@dataclass(frozen=True)
class Pricing:
    """What the DSO knows a day ahead."""

    securities: Sequence[Security]
    """[period], for the grid as it will be switched."""
    converters: Converters
    demand: Demand
    energy_per_kwh: FloatArray
    """[period]"""
    device_price_per_kwh: FloatArray
    """[device, period]: that, and the tariffs published earlier."""
    price_sensitivity: float
    max_price_per_kwh: float
    margin: float
    """How far inside the limits to plan, on the scale of `markets.limits.security`."""
    max_rounds: int


@dataclass(frozen=True)
class LocationalPrices:
    outcome: str
    """`not needed`, `converged`, `round limit`, or `no solution` if the optimisation failed."""
    parts_per_kwh: FloatArray
    """[part, node, period], in the order of `PARTS`. With the price of energy they add up to the DLMP, (79)."""
    plan_kw: FloatArray
    """[device, period]: what the DSO expects aggregators to plan."""
    worst_excess: FloatArray
    """[step], in AC, under that plan and the converters' best."""
    worst_row: IntArray
    rounds: int


def set_prices(pricing: Pricing, always: bool = False) -> LocationalPrices:
    """No prices, unless `always` or the converters alone cannot hold the limits: step 3 of section II-A."""
    search = _Search(pricing)
    if not search.solved:
        return search.result("no solution")
    if not always and search.converters_suffice():
        return search.result("not needed")
    search.improve_cuts()
    # The reference operating point, at which marginal losses are taken, is the first plan that heeds the limits.
    if len(search.cuts) and search.replan():
        search.improve_cuts()
    search.price_losses()
    while search.replan():
        if not search.improve_cuts():
            return search.result("converged")
        if search.rounds >= pricing.max_rounds:
            return search.result("round limit")
    return search.result("no solution")


class _Flows(NamedTuple):
    """A plan in AC, by step."""

    load_kva: ComplexArray
    set_points: ComplexArray
    readings: list[Reading]
    relieved: dict[int, Reading]
    """With the converters doing all they can, for the steps in which that has been worked out."""


class _Search:
    """The plan as it stands, its AC power flows, and the cuts found so far."""

    def __init__(self, pricing: Pricing) -> None:
        self._pricing = pricing
        demand = pricing.demand
        converters = pricing.converters
        self._periods = demand.model.periods
        self._nodes = converters.node_count
        plan = plan_devices(demand.model, pricing.device_price_per_kwh, pricing.price_sensitivity, bills=demand.bills)
        self.solved = plan.solved
        self.rounds = 0
        self._plan_kw = plan.power_kw
        self._controls = np.zeros((9 * len(converters), self._periods))
        self.cuts = Cuts.none(self._nodes + len(self._controls))
        self._parts = np.zeros((len(PARTS), self._nodes, self._periods))
        self._loss_per_kwh = np.zeros((self._nodes, self._periods))
        self._flows = self._solve_in_ac()

    def result(self, outcome: str) -> LocationalPrices:
        readings = [self._relieved(step) for step in range(len(self._flows.readings))]
        worst = np.array([reading.worst for reading in readings])
        rows = np.array([reading.excess.argmax() for reading in readings])
        return LocationalPrices(outcome, self._parts, self._plan_kw, worst, rows, self.rounds)

    def converters_suffice(self) -> bool:
        worst_first = np.argsort([-reading.worst for reading in self._flows.readings], kind="stable")
        return all(self._relieved(step).worst <= 0 for step in worst_first)

    def price_losses(self) -> None:
        """Sets the loss part to the price of energy times the marginal losses, averaged over each period: (84)."""
        readings = self._flows.readings
        carried_kva = np.array([reading.carried_kva for reading in readings])
        by_step = np.zeros(carried_kva.shape)
        for grid, steps in self._runs_of_steps():
            at_once = marginal_losses(grid, carried_kva[steps].real.T, carried_kva[steps].imag.T)
            by_step[steps] = (
                [readings[step].linearisation.loss_kw().real for step in steps] if at_once is None else at_once.T
            )
        factors = by_step.reshape(self._periods, -1, self._nodes).mean(axis=1).T
        self._loss_per_kwh = factors * self._pricing.energy_per_kwh

    def replan(self) -> bool:
        """Finds the least-cost plan within the cuts, (78). If that fails, the plan and its prices stay as they were."""
        pricing = self._pricing
        demand = self._pricing.demand
        cuts = self.cuts
        answers = demand.answers_tariffs
        period = cuts.step // demand.period_steps
        answering = demand.fixing(~answers, self._plan_kw)
        idle = np.zeros(self._controls.shape)
        # Converters join as devices without a store, in units that make the planner's β their cost.
        reach = pricing.converters.planning_range
        unit_kw = np.sqrt(pricing.price_sensitivity * np.maximum(reach, 1.0) / _CONVERTER_COST_PER_KWH)
        as_devices = LinearModel.store(idle[:, 0], self._periods, min_kw=-reach / unit_kw, max_kw=reach / unit_kw)
        # Each cut is a shared limit that applies in its own period only.
        max_kw = np.full((len(cuts), self._periods), np.inf)
        max_kw[np.arange(len(cuts)), period] = cuts.bound_kw - pricing.margin / cuts.excess_per_kw
        weights = np.hstack([cuts.weights[:, answering.nodes], cuts.weights[:, self._nodes :] * unit_kw])
        plan = plan_devices(
            LinearModel.join([answering.model, as_devices], self._periods),
            np.vstack([pricing.device_price_per_kwh[answers] + self._loss_per_kwh[answering.nodes], idle]),
            pricing.price_sensitivity,
            SharedLimits(weights, max_kw, np.full(len(cuts), pricing.max_price_per_kwh)),
            answering.bills and Bills.join([answering.bills, Bills.none(len(idle), self._periods)]),
        )
        self.rounds += 1
        if not plan.solved:
            return False
        self._plan_kw = self._plan_kw.copy()
        device_count = answers.sum()
        self._plan_kw[answers] = plan.power_kw[:device_count]
        self._controls = plan.power_kw[device_count:] * unit_kw[:, None]
        price = plan.shadow_price_per_kwh[np.arange(len(cuts)), period]
        price = np.where(price > _NO_PRICE, price, 0.0)
        self.cuts = replace(cuts, price_per_kwh=price, idle_rounds=np.where(price == 0, cuts.idle_rounds + 1, 0))
        self._parts = self._price_parts(period)
        self._flows = self._solve_in_ac()
        return True

    def _price_parts(self, period_of_cut: IntArray) -> FloatArray:
        """[part, node, period]: each cut's price falls on a node by the node's weight in it, (80), (82) and (83)."""
        cuts = self.cuts
        part_of_cut = _PART_OF_KIND[self._pricing.securities[0].kind_of(cuts.row)]
        # One number for each part and period lets a single sum sort the cuts by both.
        cell_of_cut = part_of_cut * self._periods + period_of_cut
        by_cut = cuts.weights[:, : self._nodes] * cuts.price_per_kwh[:, None]
        by_cell = sum_by(cell_of_cut, by_cut, len(PARTS) * self._periods)
        parts = by_cell.reshape(len(PARTS), self._periods, -1).transpose(0, 2, 1)
        parts[PARTS.index("loss")] = self._loss_per_kwh
        return parts

    def improve_cuts(self) -> bool:
        """Makes the cuts agree with the AC power flow of the plan. Returns False if they did already."""
        demand = self._pricing.demand
        answering_kw = demand.flexible_kw(np.where(demand.answers_tariffs[:, None], self._plan_kw, 0.0))
        points = np.vstack([answering_kw, self._controls]).T
        cuts = self.cuts[self.cuts.idle_rounds <= _IDLE_ROUNDS_KEPT]
        period_of_cut = cuts.step // demand.period_steps
        steps_by_period = np.arange(len(self._flows.readings)).reshape(self._periods, -1)
        parts = []
        any_added = False
        for period, steps in enumerate(steps_by_period):
            kept, added = self._improved(cuts[period_of_cut == period], steps, points[period])
            parts += [kept, added]
            any_added |= len(added) > 0
        self.cuts = Cuts.join(parts)
        return any_added

    def _improved(self, cuts: Cuts, steps: IntArray, point: FloatArray) -> tuple[Cuts, Cuts]:
        """Of one period: the cuts that stay, and the new ones. `point` is its plan, as `Cuts` counts it."""
        margin = self._pricing.margin
        kind_of = self._pricing.securities[0].kind_of
        readings = [self._flows.readings[step] for step in steps]
        if not len(cuts) and all(reading.worst + margin <= TOLERANCE for reading in readings):
            return cuts, cuts
        actual = np.array([each.excess + _COLLAPSE_EXCESS if each.collapsed else each.excess for each in readings])
        worst = actual.max(axis=0)
        # A limit counts as broken where the AC power flow finds more excess than any of its cuts foresees.
        foreseen = cuts.excess(point)
        known = np.full(len(worst), -margin)
        np.maximum.at(known, cuts.row, foreseen)
        broken = worst - known > TOLERANCE
        # A cut gives way to a new tangent if it sets a price and sees less room than there is. So does a mistaken
        # one that the plan breaks anyway: if both stayed, their penalties would add up.
        given_up = foreseen > TOLERANCE - margin
        too_tight = (cuts.price_per_kwh > 0) & (foreseen - actual[cuts.step - steps[0], cuts.row] > TOLERANCE)
        stale = too_tight | (given_up & broken[cuts.row])
        renewed = np.unique(cuts.row[stale])
        broken[renewed] = False
        if not (broken.any() or len(renewed)):
            return cuts, cuts[:0]

        ranked = np.flatnonzero(broken)[np.argsort(-worst[broken], kind="stable")]
        branches = ranked[kind_of(ranked) == 0]
        buses = ranked[kind_of(ranked) > 0]
        bus_sample = buses[:: len(buses) // _BUSES_TRIED + 1]
        rows = np.concatenate([renewed, branches[:_NEW_CUTS], bus_sample])
        worst_step = steps[actual[:, rows].argmax(axis=0)]
        tangents = [self._tangents(rows[worst_step == step], step, point) for step in np.unique(worst_step)]
        new = Cuts.join([cuts[:0], *tangents])  # The empty part gives the shape if there are no tangents.
        new = new[np.argsort(-worst[new.row], kind="stable")]
        # Neighbouring buses have nearly the same voltage: the worst stands for them all, also once it is given up.
        certain = np.isin(new.row, renewed) | (kind_of(new.row) == 0)
        others = new[~certain].unlike(cuts[given_up & (kind_of(cuts.row) > 0)], _NEW_CUTS)
        return cuts[~stale], Cuts.join([new[certain], others])

    def _tangents(self, rows: IntArray, step: int, point: FloatArray) -> Cuts:
        excess, slopes = self._flows.readings[step].tangents(rows)
        weights = np.hstack([slopes.real, self._pricing.converters.per_control(slopes)])
        return Cuts.touching(rows, step, excess, weights, point)

    def _solve_in_ac(self) -> _Flows:
        demand = self._pricing.demand
        converters = self._pricing.converters
        p_kw, q_kvar = demand.node_power(self._plan_kw)
        load_kva = (p_kw + 1j * q_kvar).T
        # Periods with the same controls, as all are without converters, have the same set-points.
        distinct = {controls.tobytes(): controls for controls in self._controls.T}
        realised = {key: converters.realised(converters.from_controls(controls)) for key, controls in distinct.items()}
        by_period = [realised[controls.tobytes()] for controls in self._controls.T]
        set_points = np.repeat(by_period, demand.period_steps, axis=0)
        power_kva = load_kva + np.repeat([converters.by_node(each) for each in by_period], demand.period_steps, axis=0)
        readings = []
        for grid, steps in self._runs_of_steps():
            states = solve_each(grid, power_kva[steps].real.T, power_kva[steps].imag.T)
            for step, state in zip(steps, states, strict=True):
                security = self._pricing.securities[step // demand.period_steps]
                if state.converged:
                    excess = security.excess(state)
                    readings.append(Reading(security, power_kva[step], power_kva[step], state, excess, collapsed=False))
                else:
                    readings.append(security.read(power_kva[step]))
        return _Flows(load_kva, set_points, readings, relieved={})

    def _runs_of_steps(self) -> Iterator[tuple[Grid, IntArray]]:
        period_steps = self._pricing.demand.period_steps
        grids = [security.grid for security in self._pricing.securities]
        return runs_of_steps(grids, self._periods * period_steps, period_steps)

    def _relieved(self, step: int) -> Reading:
        """The step with the converters doing all they can."""
        flows = self._flows
        converters = self._pricing.converters
        reading = flows.readings[step]
        if reading.worst <= 0 or not len(converters):
            return reading
        if step not in flows.relieved:
            _, best = relieve(reading.security, converters, flows.load_kva[step], flows.set_points[step])
            flows.relieved[step] = best
        return flows.relieved[step]
