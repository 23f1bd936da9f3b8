"""An aggregator's next few hours: what its devices can do now, beside what it planned and bought a day ahead."""

from dataclasses import replace
from typing import Any

import numpy as np

from agents.mechanisms.shadow_price.terms import CapacityStatement, ShadowPrices, TradeOpens
from agents.parties.aggregator import Aggregator
from agents.parties.messages import DeviceModels
from agents.parties.portfolio import Portfolio
from agents.parties.roles import AggregatorRole
from agents.protocols.capacity_rounds import CapacityBidder, CapacityNeed, TentativePrice
from agents.runtime.timeline import Window
from grid.arrays import FloatArray, IntArray, sum_by
from markets.clearing.shadow_price import rebalance


class CapacityTrader(CapacityBidder):
    """Revises its plan at each price of capacity, and sends its devices the last revision."""

    def __init__(self, aggregator: Aggregator, stiffness: float) -> None:
        super().__init__(aggregator)
        self._stiffness = stiffness
        self._window: Window | None = None
        self._revision: Revision | None = None

    def ask_devices(self) -> None:
        """Devices fill their stores by the end of a window, which a few hours should not demand: so one period more."""
        (opening,) = self.port.take(TradeOpens)
        self._window = opening.window
        self.aggregator.ask_for_models(replace(opening.window, periods=opening.window.periods + 1))

    def take_stock(self) -> None:
        assert self._window is not None
        self._revision = Revision(self.aggregator, self._window, self._stiffness)

    def need_at(self, price: TentativePrice) -> CapacityNeed:
        revision = self._revision
        assert revision is not None
        power_kw, reactive_kvar = revision.portfolio.demand.node_power(revision.plan(price.tariff_per_kwh))
        index = self.aggregator.index
        return CapacityNeed(
            aggregator=index, power_kw=power_kw, reactive_kvar=reactive_kvar, booked_kw=revision.booked_kw
        )

    def reschedule(self) -> None:
        """If the final prices are lost, the plan for the last ones heard stands."""
        revision = self._revision
        assert revision is not None
        for prices in self.port.take(ShadowPrices):
            revision.plan(prices.tariff_per_kwh)
        if revision.portfolio.plan_kw is not None:
            self.aggregator.send_schedules(revision.portfolio)
        self._revision = None

    def read_statement(self) -> None:
        for statement in self.port.take(CapacityStatement):
            self.port.log.info("capacity settled", owed=statement.owed)


class Revision(AggregatorRole):
    """One trade's portfolio, from the device models in the mailbox. A silent device is taken to keep to its plan."""

    def __init__(self, aggregator: Aggregator, window: Window, stiffness: float) -> None:
        super().__init__(aggregator)
        contracts = aggregator.contracts
        messages = [_without_spare_period(message, window) for message in self.port.take(DeviceModels)]
        self.portfolio = Portfolio.gather(messages, window, np.zeros(window.periods), contracts)
        self._stiffness = stiffness
        self._price_per_kwh = np.zeros(0)
        self._planned_kw = self.portfolio.demand.model.follow().power_kw
        """[flexible device, period]: the day-ahead plans."""

        # By [house, step], as planned a day ahead: all its power, the fixed part, and that of devices now silent.
        shape = self.portfolio.house_fixed_kw.shape
        booked_kw = np.zeros(shape)
        fixed_kw = np.zeros(shape)
        silent_kw = np.zeros(shape)
        for earlier in aggregator.portfolios.values():
            first = max(window.first, earlier.window.first)
            stop = min(window.stop, earlier.window.stop)
            if earlier.plan_kw is None or first >= stop:
                continue
            here = slice(first - window.first, stop - window.first)
            there = slice(first - earlier.window.first, stop - earlier.window.first)
            plan_kw = earlier.plan_kw[:, np.arange(there.start, there.stop) // earlier.window.period_steps]
            rows, earlier_rows = _same_devices(self.portfolio, earlier)
            periods = slice(window.period_of(first), window.period_of(stop))
            self._planned_kw[rows, periods] = plan_kw[earlier_rows, :: window.period_steps]
            fixed_kw[:, here] = earlier.house_fixed_kw[:, there]
            booked_kw[:, here] = fixed_kw[:, here] + sum_by(earlier.house_rows, plan_kw, len(contracts.houses))
            plan_kw[earlier_rows] = 0.0
            silent_kw[:, here] = sum_by(earlier.house_rows, plan_kw, len(contracts.houses))

        # Where a house's report is incomplete, the day-ahead forecast of its fixed power stands.
        installed = contracts.times_named(contracts.houses_with.values())
        is_incomplete = contracts.times_named(message.houses for message in messages) < installed
        missing_kw = silent_kw + (fixed_kw - self.portfolio.house_fixed_kw) * is_incomplete[:, None]
        demand = self.portfolio.demand
        self.portfolio.demand = replace(demand, fixed_kw=demand.fixed_kw + contracts.by_node(missing_kw))
        self.booked_kw = contracts.by_node(booked_kw)
        """[node, step]"""
        bought_for_devices_kw = (self.booked_kw - self.portfolio.demand.fixed_kw).sum(axis=0)
        self._bought_kw = bought_for_devices_kw.reshape(window.periods, -1).mean(axis=1)

    def plan(self, price_per_kwh: FloatArray) -> FloatArray:
        """Revises `portfolio.plan_kw` for a shadow price by [node, period]."""
        portfolio = self.portfolio
        if portfolio.plan_kw is not None and np.array_equal(price_per_kwh, self._price_per_kwh):
            return portfolio.plan_kw
        devices = portfolio.demand.model
        prices = price_per_kwh[portfolio.demand.nodes]
        premium = self.aggregator.imbalance_premium_per_kwh
        plan = rebalance(devices, self._planned_kw, self._bought_kw, prices, premium, self._stiffness)
        if not plan.solved:
            self.port.note_solver_trouble("revision", "no plan found", fallback="the day-ahead plan")
        portfolio.plan_kw = plan.power_kw if plan.solved else devices.follow(self._planned_kw).power_kw
        self._price_per_kwh = price_per_kwh
        return portfolio.plan_kw


def _without_spare_period(message: DeviceModels, window: Window) -> DeviceModels:
    update: dict[str, Any] = {"fixed_kw": message.fixed_kw[:, : window.stop - window.first]}
    if message.model is not None:
        update["model"] = message.model.until(window.periods)
    return message.model_copy(update=update)


def _same_devices(one: Portfolio, other: Portfolio) -> tuple[IntArray, IntArray]:
    """The rows, in each, of the devices that are in both."""
    if np.array_equal(one.houses, other.houses) and np.array_equal(one.kinds, other.kinds):
        return np.arange(len(one.houses)), np.arange(len(one.houses))
    kinds = np.union1d(one.kinds, other.kinds)
    # A house has at most one device of a type, so the two together make a number that names the device.
    keys = [each.houses * len(kinds) + np.searchsorted(kinds, each.kinds) for each in (one, other)]
    _, rows, other_rows = np.intersect1d(keys[0], keys[1], assume_unique=True, return_indices=True)
    return rows, other_rows
