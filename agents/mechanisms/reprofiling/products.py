"""An aggregator's re-profiling products for one day: what it offers, and what it has sold."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agents.mechanisms.reprofiling.terms import CallForProducts, ProductAwards, ProductOffers, ReprofilingSettings
from agents.parties.aggregator import Aggregator
from agents.protocols.plans import PlannedLoad, PlanReporter, PlanRequest
from agents.protocols.replanning import Replanner
from agents.runtime.addresses import LFSA
from agents.runtime.timeline import Day
from grid.arrays import BoolArray, FloatArray, IntArray, sum_by
from markets.clearing.reprofiling import OfferSteps, Wanted, most_relief_kw, stack_steps
from markets.planning.own_costs import cost_of_change
from markets.tolerances import NEGLIGIBLE_KW


@dataclass
class Product:
    node: int
    price_per_kwh: float
    markup_per_kwh: float
    """What the aggregator's strategy has added to the price. It keeps that."""
    devices: IntArray
    """Rows of the portfolio."""
    change_kw: FloatArray
    """[device, period]"""
    houses: IntArray
    """Rows among the aggregator's houses."""
    house_change_kw: FloatArray
    """[house], in the period sold."""
    baseline_kw: FloatArray | None = None
    """[house, step of the window]: what they would have drawn. None until it is to be delivered."""


class _Offered(NamedTuple):
    period: int
    devices: IntArray
    steps: OfferSteps
    price_per_kwh: FloatArray
    markup_per_kwh: FloatArray


class ProductBook(PlanReporter):
    def __init__(self, aggregator: Aggregator, day: Day, mechanism: str, settings: ReprofilingSettings) -> None:
        super().__init__(aggregator)
        self.day = day
        self._mechanism = mechanism
        self._settings = settings
        self.replanner = Replanner(aggregator, day)
        self.portfolio = self.replanner.portfolio
        self._plan_kw = self.portfolio.standing_plan_kw
        """As it would be if every product sold were delivered."""
        window = self.portfolio.window
        earlier = aggregator.promises.commitments(range(window.first, window.stop))[self.portfolio.house_rows]
        self._is_promised: BoolArray = (earlier != 0).reshape(-1, window.periods, window.period_steps).max(axis=2)
        """[device, period]: where its house has sold something, in this market or another."""
        self._offered: _Offered | None = None
        self.products: dict[int, list[Product]] = {}
        """By period, for each period that it has heard a call for."""

    def report(self, request: PlanRequest) -> PlannedLoad:
        power_kw, reactive_kvar = self.aggregator.reported_plan(self.portfolio, self._plan_kw)
        return PlannedLoad(aggregator=self.aggregator.index, power_kw=power_kw, reactive_kvar=reactive_kvar)

    def offer(self) -> None:
        """Works out what its devices could do, and sends the steps that this makes at each node."""
        settings = self._settings
        demand = self.portfolio.demand
        sensitivity = self.aggregator.planning.price_sensitivity
        for call in self.port.take(CallForProducts):
            self.products.setdefault(call.period, [])
            rows, wanted = self._providers(call)
            devices = demand.model[rows]
            plan_kw = self._plan_kw[rows]
            price_per_kwh = self.portfolio.device_prices()[rows]
            change_kw = most_relief_kw(devices, price_per_kwh, sensitivity, plan_kw, wanted, settings.max_cost_per_kwh)
            if change_kw is None:
                self.port.note_solver_trouble("product offers", "no plan found", fallback="nothing is offered")
                change_kw = np.zeros(plan_kw.shape)
            marginal_per_kwh = price_per_kwh + devices.cost_per_kwh[:, None] + sensitivity * plan_kw
            own_cost = cost_of_change(devices, plan_kw, change_kw)
            steps = stack_steps(
                demand.nodes[rows], change_kw, marginal_per_kwh, sensitivity, call.period, settings.steps, own_cost
            )
            by_rule = steps.cost_per_kwh + settings.premium_per_kwh
            period_hours = self.portfolio.window.period_steps * self.port.timeline.hours
            energy_kwh = np.abs(steps.change_kw[:, call.period]) * period_hours
            asked_per_kwh = self.aggregator.asking_price(self._mechanism, by_rule, energy_kwh)
            self._offered = _Offered(call.period, rows, steps, asked_per_kwh, asked_per_kwh - by_rule)
            offers = ProductOffers(
                aggregator=self.aggregator.index,
                nodes=steps.nodes,
                change_kw=steps.change_kw,
                price_per_kwh=asked_per_kwh,
            )
            # Each node's steps stand together, and its last one is its largest.
            most_kw = np.abs(steps.change_kw[settings.steps - 1 :: settings.steps, call.period]).sum()
            self.port.log.info("products offered", period=call.period, offers=len(steps.nodes), most_kw=most_kw)
            self.port.send(LFSA, offers)

    def read_awards(self) -> None:
        """A scheduled product changes the plan at once, and a conditional one only when it is called."""
        offered = self._offered
        self._offered = None
        is_scheduled = self._settings.product == "scheduled"
        for awards in self.port.take(ProductAwards):
            assert offered is not None
            sold = [self._product(offered, offer) for offer in awards.offers.tolist()]
            self._plan_kw = self._plan_kw.copy()
            for product in sold:
                self._plan_kw[product.devices] += product.change_kw
                self._is_promised[self._devices_of(product.houses), offered.period] = True
                if is_scheduled:
                    product.baseline_kw = self.planned_house_kw(product.houses)
            self.products[offered.period] += sold
            if is_scheduled:
                self.portfolio.plan_kw = self._plan_kw
            volume_kw = np.abs(offered.steps.change_kw[awards.offers, offered.period]).sum()
            self.port.log.info("products sold", period=offered.period, products=len(sold), volume_kw=volume_kw)

    def planned_house_kw(self, houses: IntArray) -> FloatArray:
        """[house, step] under the standing plan as it is reported, for a few of its houses in rising order."""
        portfolio = self.portfolio
        is_theirs = self._devices_of(houses)
        place = np.searchsorted(houses, portfolio.house_rows[is_theirs])
        flexible_kw = sum_by(place, portfolio.standing_plan_kw[is_theirs], len(houses))
        planned_kw = portfolio.house_fixed_kw[houses] + portfolio.by_step(flexible_kw)
        return planned_kw if portfolio.overstated_kw is None else planned_kw + portfolio.overstated_kw[houses]

    def _devices_of(self, houses: IntArray) -> BoolArray:
        """[flexible device]: whether it is in one of these few houses."""
        return np.asarray((self.portfolio.house_rows == houses[:, None]).any(axis=0))

    def _providers(self, call: CallForProducts) -> tuple[IntArray, Wanted]:
        """The devices that may offer. They keep to what their houses have promised in other periods."""
        demand = self.portfolio.demand
        period = call.period
        direction = call.direction[demand.nodes]
        furthest_kw = np.where(direction > 0, demand.model.min_kw[:, period], demand.model.max_kw[:, period])
        is_able = direction * (self._plan_kw[:, period] - furthest_kw) > NEGLIGIBLE_KW
        is_able &= ~np.isin(demand.nodes, [product.node for product in self.products[period]])
        if self._settings.providers == "without-tariffs":
            is_able &= ~demand.answers_tariffs
        rows = np.flatnonzero(is_able)
        is_fixed = self._is_promised[rows]
        if self._settings.product == "conditional":
            # Nothing can be done before a call, and tomorrow is planned without knowing of it.
            is_fixed[:, :period] = True
            is_fixed[:, self.portfolio.window.period_of(self.day.stop) :] = True
        rise = np.where(is_fixed, 0.0, call.rise[demand.nodes[rows]])
        fall = np.where(is_fixed, 0.0, call.fall[demand.nodes[rows]])
        return rows, Wanted(period, direction[rows], rise, fall)

    def _product(self, offered: _Offered, offer: int) -> Product:
        steps = offered.steps
        rows, shares = steps.parts_of(offer)
        devices = offered.devices[rows]
        change_kw = shares[:, None] * steps.device_change_kw[rows]
        houses, house_of_device = np.unique(self.portfolio.house_rows[devices], return_inverse=True)
        return Product(
            node=int(steps.nodes[offer]),
            price_per_kwh=offered.price_per_kwh[offer],
            markup_per_kwh=offered.markup_per_kwh[offer],
            devices=devices,
            change_kw=change_kw,
            houses=houses,
            house_change_kw=sum_by(house_of_device, change_kw[:, offered.period], len(houses)),
        )
