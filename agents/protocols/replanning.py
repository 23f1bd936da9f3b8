"""An aggregator changes a day-ahead plan that already stands, and works out what that costs and promises."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from agents.parties.aggregator import Aggregator
from agents.parties.portfolio import Portfolio
from agents.parties.promises import Promise
from agents.parties.roles import AggregatorRole
from agents.protocols.caps import Cap
from agents.runtime.timeline import Day
from grid.arrays import FloatArray
from grid.threads import map_on_threads
from markets.planning.least_cost import Plan, plan_devices
from markets.planning.replanning import by_period, keeping, plan_cost
from markets.planning.shared_limits import SharedLimits
from markets.tolerances import NEGLIGIBLE_KW


class Replanner(AggregatorRole):
    """For one day. Its baseline is the plan that stood when it was made."""

    def __init__(self, aggregator: Aggregator, day: Day) -> None:
        super().__init__(aggregator)
        self.day = day
        self.portfolio = aggregator.portfolios[day.index]
        self.baseline_kw = self.portfolio.standing_plan_kw
        self._overstated_kw = self.portfolio.overstated_kw
        self._period_steps = self.portfolio.window.period_steps
        self._sensitivity = aggregator.planning.price_sensitivity

    def house_kw(self, plan_kw: FloatArray) -> FloatArray:
        """[its house, step of the day]"""
        return self.portfolio.house_kw(plan_kw)[:, : len(self.day)]

    def load_kw(self, shares: FloatArray, plan_kw: FloatArray) -> FloatArray:
        """[limit, step]: its load on each limit under a plan."""
        demand = self.portfolio.demand
        return shares @ demand.fixed_kw + self.portfolio.by_step(shares[:, demand.nodes] @ plan_kw)

    def baseline_house_kw(self) -> FloatArray:
        """[its house, step of the day], as it has reported the baseline."""
        house_kw = self.house_kw(self.baseline_kw)
        return house_kw if self._overstated_kw is None else house_kw + self._overstated_kw[:, : len(self.day)]

    def baseline_load_kw(self, shares: FloatArray) -> FloatArray:
        """[limit, step]: likewise, its load on each limit."""
        load_kw = self.load_kw(shares, self.baseline_kw)
        if self._overstated_kw is None:
            return load_kw
        return load_kw + shares[:, self.aggregator.contracts.node] @ self._overstated_kw

    def adopt(self, plan_kw: FloatArray) -> None:
        """Makes it the plan that stands. What it had overstated is part of the change, and is reported no more."""
        self.portfolio.plan_kw = plan_kw
        self.portfolio.overstated_kw = None

    def extra_cost(self, plan_kw: FloatArray) -> FloatArray:
        """[flexible device]: what a plan costs more than the baseline, at the prices and tariffs per kWh."""
        period_hours = self._period_steps * self.port.timeline.hours
        return (self._cost_per_hour(plan_kw) - self._baseline_cost_per_hour) * period_hours

    def _cost_per_hour(self, plan_kw: FloatArray) -> FloatArray:
        return plan_cost(self.portfolio.demand.model, self.portfolio.device_prices(), self._sensitivity, plan_kw)

    @cached_property
    def _baseline_cost_per_hour(self) -> FloatArray:
        return self._cost_per_hour(self.baseline_kw)

    def uncommitted(self) -> Portfolio:
        """The portfolio, with devices unable to take back what has been promised."""
        portfolio = self.portfolio
        committed = self.aggregator.promises.commitments(range(portfolio.window.first, portfolio.window.stop))
        direction = by_period(committed, self._period_steps)[portfolio.house_rows]
        devices = keeping(portfolio.demand.model, self.baseline_kw, direction)
        return replace(portfolio, demand=replace(portfolio.demand, model=devices))

    def plan_under(self, cap: Cap, penalty_per_kwh: float) -> FloatArray:
        """The least-cost plan when power above the cap costs this much. If none is found, the baseline."""
        return self.plans_under([cap], penalty_per_kwh)[0]

    def plans_under(self, caps: Sequence[Cap], penalty_per_kwh: float) -> list[FloatArray]:
        """The same for each of several caps."""
        portfolio = self.uncommitted()
        demand = portfolio.demand
        if not len(demand.model):
            return [self.baseline_kw] * len(caps)
        price_per_kwh = portfolio.device_prices()

        def plan_for(cap: Cap) -> Plan:
            room_by_step_kw = cap.max_kw - cap.shares @ demand.fixed_kw
            room_kw = room_by_step_kw.reshape(len(cap.shares), -1, self._period_steps).min(axis=2)
            limits = SharedLimits(cap.shares[:, demand.nodes], room_kw, np.full(len(room_kw), penalty_per_kwh))
            return plan_devices(demand.model, price_per_kwh, self._sensitivity, limits, bills=demand.bills)

        plans = map_on_threads(plan_for, caps)
        for plan in plans:
            if not plan.solved:
                self.port.note_solver_trouble("plan under a cap", "no plan found", fallback="the earlier plan")
        return [plan.power_kw if plan.solved else self.baseline_kw for plan in plans]

    def as_planned(self, cap: Cap, plan_kw: FloatArray) -> Cap:
        """The cap, raised wherever a plan finds it too dear or impossible to keep."""
        return cap._replace(max_kw=np.maximum(cap.max_kw, self.load_kw(cap.shares, plan_kw)))

    def direction(self, cap: Cap) -> FloatArray:
        """[its house, step of the day]: the way in which each helps, wherever the baseline breaks the cap."""
        breaks = (self.baseline_load_kw(cap.shares) > cap.max_kw)[:, : len(self.day)]
        return np.sign(cap.shares[:, self.aggregator.contracts.node].T @ breaks)

    def promise(self, item: str, cap: Cap, plan_kw: FloatArray, price_per_kwh: float) -> Promise:
        """The move from the baseline to a plan, in the steps in which the baseline breaks the cap."""
        baseline_kw = self.baseline_house_kw()
        return Promise(item, self.day.first, self.direction(cap), baseline_kw, self.house_kw(plan_kw), price_per_kwh)

    def sale(self, periods: Iterable[int]) -> Promise:
        """The plan's change since the baseline in these periods, for a mechanism that settles by its own rules."""
        baseline_kw = self.house_kw(self.baseline_kw)
        target_kw = self.house_kw(self.portfolio.standing_plan_kw)
        move_kw = baseline_kw - target_kw
        is_sold = np.isin(np.arange(len(self.day)) // self._period_steps, list(periods))
        direction = np.sign(move_kw) * (np.abs(move_kw) > NEGLIGIBLE_KW) * is_sold
        return Promise("", self.day.first, direction, baseline_kw, target_kw, 0.0, pooled=False)
