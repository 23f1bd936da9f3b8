"""How an aggregator works out its bids for one tender of the clearing house."""

from typing import NamedTuple

import numpy as np

from agents.mechanisms.flech.terms import CLEARING_HOUSE, CallForBids, FlechSettings, ProfileBids, StandbyBids
from agents.parties.aggregator import Aggregator
from agents.protocols.caps import Cap
from agents.protocols.replanning import Replanner
from grid.arrays import FloatArray
from markets.clearing.flech import standby
from markets.tolerances import NEGLIGIBLE_KW

_BID_DEPTHS = (0.5, 0.75, 1.0, 1.5)
"""An aggregator bids a profile for each of these multiples of its share of the overload."""


class ProfileBid(NamedTuple):
    plan_kw: FloatArray
    cap: Cap
    price: float
    volume_kwh: FloatArray
    """[step of the day]"""


class TenderBidder(Replanner):
    def __init__(self, aggregator: Aggregator, call: CallForBids, mechanism: str, settings: FlechSettings) -> None:
        super().__init__(aggregator, aggregator.port.timeline.days[call.day])
        self.call = call
        self._mechanism = mechanism
        self._settings = settings
        self.profiles: list[ProfileBid] = []

    def bid(self) -> None:
        if self.call.service == "standby":
            self._bid_standby()
        else:
            self._bid_profiles()

    def _bid_profiles(self) -> None:
        cap = self.call.cap
        load_kw = self.baseline_load_kw(cap.shares)
        if self.call.service == "maximum":
            self.profiles = [self._maximum_bid()]
        else:
            over_kw = np.maximum(load_kw - cap.max_kw, 0)
            caps = [cap._replace(max_kw=cap.max_kw + (1 - depth) * over_kw) for depth in _BID_DEPTHS]
            self.profiles = self._profile_bids(caps)
        if self.aggregator.sets_prices:
            self._ask_strategy()
        change_kw = np.array([self.load_kw(cap.shares, bid.plan_kw) - load_kw for bid in self.profiles])
        bids = ProfileBids(
            aggregator=self.aggregator.index,
            price=np.array([bid.price for bid in self.profiles]),
            energy_kwh=np.array([bid.volume_kwh.sum() for bid in self.profiles]),
            change_kw=change_kw[..., : len(self.day)],
        )
        self.port.log.info("service offered", service=self.call.service, energy_kwh=bids.energy_kwh, price=bids.price)
        self.port.send(CLEARING_HOUSE, bids)

    def _ask_strategy(self) -> None:
        """For the price of each profile that moves anything."""
        rows = [row for row, bid in enumerate(self.profiles) if bid.volume_kwh.any()]
        energy_kwh = np.array([self.profiles[row].volume_kwh.sum() for row in rows])
        by_rule = np.array([self.profiles[row].price for row in rows]) / energy_kwh
        extras = (self.aggregator.asking_price(self._mechanism, by_rule, energy_kwh) - by_rule) * energy_kwh
        for row, extra in zip(rows, extras.tolist(), strict=True):
            self.profiles[row] = self.profiles[row]._replace(price=self.profiles[row].price + extra)

    def _profile_bids(self, caps: list[Cap]) -> list[ProfileBid]:
        """For caps on the same limits. Under a cap that its plan keeps already, it offers that plan."""
        load_kw = self.load_kw(caps[0].shares, self.baseline_kw)
        broken = [row for row, cap in enumerate(caps) if (load_kw > cap.max_kw + NEGLIGIBLE_KW).any()]
        new_plans_kw = self.plans_under([caps[row] for row in broken], self._settings.max_price_per_kwh)
        plan_kw_by_row = dict(zip(broken, new_plans_kw, strict=True))
        return [self._profile_bid(cap, plan_kw_by_row.get(row, self.baseline_kw)) for row, cap in enumerate(caps)]

    def _profile_bid(self, cap: Cap, plan_kw: FloatArray) -> ProfileBid:
        """The price is the extra cost of its best plan under the cap, with the markup."""
        settings = self._settings
        moved_kw = self.direction(cap) * (self.baseline_house_kw() - self.house_kw(plan_kw))
        volume_kwh = np.maximum(moved_kw.sum(axis=0), 0) * self.port.timeline.hours
        price = (1 + settings.markup) * self.extra_cost(plan_kw).sum()
        return ProfileBid(plan_kw, cap, max(price, settings.price_floor_per_kwh * volume_kwh.sum()), volume_kwh)

    def _maximum_bid(self) -> ProfileBid:
        """It guarantees no less than its plan needs, and prices the risk as standby on a share of its maximum."""
        settings = self._settings
        (bid,) = self._profile_bids([self.call.cap])
        cap = self.as_planned(self.call.cap, bid.plan_kw)
        at_risk_kw = (np.abs(cap.max_kw[:, : len(self.day)]) * self.call.at_risk).max(axis=0)
        standby_kwh = at_risk_kw * settings.standby_percent / 100 * self.port.timeline.hours
        fee = standby_kwh.sum() * settings.availability_share * self._asking_price(np.zeros(1))[0]
        return ProfileBid(bid.plan_kw, cap, bid.price + fee, bid.volume_kwh + standby_kwh)

    def _bid_standby(self) -> None:
        """An offer for each node and direction that can help, out of what its plan has not promised."""
        portfolio = self.uncommitted()
        devices = portfolio.demand.model
        own_price_per_kwh = self.aggregator.planning.price_sensitivity * self.baseline_kw
        marginal_per_kwh = portfolio.device_prices() + devices.cost_per_kwh[:, None] + own_price_per_kwh

        def by_node_and_step(by_device_and_period: FloatArray) -> FloatArray:
            return portfolio.by_step(portfolio.demand.flexible_kw(by_device_and_period))[:, : len(self.day)]

        for direction in (1, -1):
            power_kw, cost_per_kwh = standby(devices, self.baseline_kw, marginal_per_kwh, direction)
            node_kw = by_node_and_step(power_kw)
            cost_per_hour = by_node_and_step(power_kw * cost_per_kwh)
            helps = (direction * self.call.cap.shares > 0).any(axis=0)
            nodes = np.flatnonzero(helps & node_kw.any(axis=1))
            if not len(nodes):
                continue
            by_rule = self._asking_price(cost_per_hour[nodes] / np.maximum(node_kw[nodes], NEGLIGIBLE_KW))
            energy_kwh = node_kw[nodes] * self.port.timeline.hours
            bids = StandbyBids(
                aggregators=np.full(len(nodes), self.aggregator.index),
                nodes=nodes,
                directions=np.full(len(nodes), direction),
                power_kw=node_kw[nodes],
                price_per_kwh=self.aggregator.asking_price(self._mechanism, by_rule, energy_kwh),
            )
            self.port.log.info("service offered", service="standby", most_kw=node_kw[nodes].sum(axis=0).max())
            self.port.send(CLEARING_HOUSE, bids)

    def _asking_price(self, cost_per_kwh: FloatArray) -> FloatArray:
        """A kWh moved after the plan is bought is an imbalance twice: when it is missing, and when it is made up."""
        cost_per_kwh = cost_per_kwh + 2 * self.aggregator.imbalance_premium_per_kwh
        return np.maximum((1 + self._settings.markup) * cost_per_kwh, self._settings.price_floor_per_kwh)
