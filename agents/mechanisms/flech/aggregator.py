"""An aggregator's part at the clearing house: it bids, keeps what it has sold, and claims for it."""

from dataclasses import dataclass, field

import numpy as np

from agents.mechanisms.flech.bids import TenderBidder
from agents.mechanisms.flech.terms import Activation, CallForBids, FlechSettings, ProfileAward, StandbyAward
from agents.parties.aggregator import Aggregator
from agents.parties.promises import Promise
from agents.protocols.caps import Cap, CapHolder
from agents.protocols.settlement import Claimant
from agents.runtime.timeline import Day, Step
from grid.arrays import FloatArray
from markets.tolerances import NEGLIGIBLE_KW, PLAN_TOLERANCE


@dataclass
class _Sales:
    """One day's, apart from the changed plans, which stand in the book of promises."""

    maximum: Cap | None = None
    maximum_fee: FloatArray = field(default_factory=lambda: np.zeros(0))
    """[step of the day]: earned if the meters show the maximum kept."""
    standby: list[StandbyAward] = field(default_factory=list)


class ServiceProvider(Claimant):
    def __init__(self, aggregator: Aggregator, mechanism: str, settings: FlechSettings) -> None:
        super().__init__(aggregator, mechanism, settings.customer_share)
        self._settings = settings
        self.holder = CapHolder(aggregator, mechanism)
        self._bidder: TenderBidder | None = None
        self._sales: dict[int, _Sales] = {}
        """By day."""
        self._available: dict[int, float] = {}
        """By direction: the share of its standby that its houses' bids show in the coming step."""
        self._answered: list[tuple[Activation, FloatArray]] = []
        """Activations for which it has steered, each with what its houses had bid before."""

    def bid(self) -> None:
        self._bidder = None
        for call in self.port.take(CallForBids):
            self._bidder = TenderBidder(self.aggregator, call, self.mechanism, self._settings)
            self._bidder.bid()

    def read_awards(self, day: Day) -> None:
        self._sales = {index: sales for index, sales in self._sales.items() if index >= day.index - 1}
        sales = self._sales.setdefault(day.index, _Sales())
        sales.standby += self.port.take(StandbyAward)
        for award in self.port.take(ProfileAward):
            assert self._bidder is not None
            self._adopt(self._bidder, award, sales)
        self._bidder = None

    def note_availability(self, step: Step) -> None:
        """Before any activation: how much of the standby that it has sold its houses could really give."""
        aggregator = self.aggregator
        awards = [award for award in self._sales_on(step).standby if award.power_kw[:, step.in_day].any()]
        self._available = {}
        for direction in (1, -1):
            sold = [(award.nodes, award.power_kw[:, step.in_day] * (award.directions == direction)) for award in awards]
            sold_kw = sum(power_kw.sum() for _, power_kw in sold)
            if sold_kw:
                nodes = np.concatenate([nodes[power_kw > 0] for nodes, power_kw in sold])
                is_there = np.isin(aggregator.contracts.node, nodes)
                moves_kw = direction * (aggregator.expected_house_kw()[:, None] - aggregator.house_bids_kw)
                self._available[direction] = min(moves_kw[is_there].max(axis=1).sum() / sold_kw, 1.0)

    def answer_activation(self, step: Step) -> None:
        """Any of its houses behind the bottleneck may deliver."""
        for activation in self.port.take(Activation):
            if self.holder.steer(step, activation.shares[:, self.aggregator.contracts.node], activation.relief_kw):
                self._answered.append((activation, self.aggregator.reported_house_kw()[:, None]))

    def book_activation(self, step: Step) -> None:
        """After the new bids. It is paid for no more than was called."""
        for activation, baseline_kw in self._answered:
            move_kw = baseline_kw - self.aggregator.expected_house_kw()[:, None]
            moved_kw = np.abs(move_kw).sum()
            target_kw = baseline_kw - move_kw * activation.power_kw / max(moved_kw, activation.power_kw)
            terms = (np.sign(move_kw), baseline_kw, target_kw, activation.price_per_kwh)
            self.promise(Promise(activation.service, step.index, *terms, from_bids=True))
            self.port.log.info("service delivered", service=activation.service, power_kw=moved_kw)
        self._answered = []

    def claim_earnings(self, step: Step) -> None:
        super().claim_earnings(step)
        settings = self._settings
        sales = self._sales_on(step)
        if sales.maximum and sales.maximum_fee[step.in_day]:
            excess_kw = sales.maximum.excess_kw(step, self.aggregator.contracts.node, self.aggregator.metered_kw)
            if (excess_kw <= PLAN_TOLERANCE * np.abs(sales.maximum.max_kw[:, step.in_day]) + NEGLIGIBLE_KW).all():
                self.claim(sales.maximum_fee[step.in_day], "maximum")
        for direction, available in self._available.items():
            for award in sales.standby:
                worth_per_hour = award.power_kw[:, step.in_day] * award.price_per_kwh[:, step.in_day]
                share = settings.cap_share if award.service == "cap" else settings.availability_share
                fee = worth_per_hour[award.directions == direction].sum() * share * available * step.hours
                self.claim(fee, award.service)

    def _sales_on(self, step: Step) -> _Sales:
        return self._sales.get(step.day.index) or _Sales()

    def _adopt(self, bidder: TenderBidder, award: ProfileAward, sales: _Sales) -> None:
        """`planned` is paid by the kWh delivered, and `maximum` for each step in which it is kept."""
        bid = bidder.profiles[award.bid]
        service = bidder.call.service
        price_per_kwh = bid.price / bid.volume_kwh.sum()
        bidder.adopt(bid.plan_kw)
        if service == "maximum":
            sales.maximum = bid.cap
            sales.maximum_fee = price_per_kwh * bid.volume_kwh
            self.holder.hold_to(bidder.day.index, bid.cap)
        self.promise(bidder.promise(service, bid.cap, bid.plan_kw, price_per_kwh if service == "planned" else 0.0))
        self.port.log.info("service sold", service=service, day=bidder.day.date, price=bid.price)
