"""Settlement: aggregators claim what the meters show that they have earned, and the DSO pays."""

from collections import defaultdict
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from agents.parties.aggregator import Aggregator
from agents.parties.cast import Parties
from agents.parties.dso import Dso
from agents.parties.messages import Claim
from agents.parties.promises import Promise
from agents.parties.roles import AggregatorRole, DsoRole
from agents.runtime.addresses import DSO
from agents.runtime.clock import Conversation
from agents.runtime.timeline import Step
from agents.settings import Settings, Share

ClaimType = TypeVar("ClaimType", bound=Claim)


class ServiceSettings(Settings):
    customer_share: Share = 0.8
    """The part of its earnings for delivered energy that an aggregator passes on to the customers who delivered."""


class Claimant(AggregatorRole):
    """An aggregator's side of one mechanism's settlement."""

    def __init__(self, aggregator: Aggregator, mechanism: str, customer_share: float, buyer: str = DSO) -> None:
        """`buyer` is the party to which claims go."""
        super().__init__(aggregator)
        self.mechanism = mechanism
        self._customer_share = customer_share
        self._buyer = buyer

    def promise(self, promise: Promise) -> None:
        """Enters it in the aggregator's book, where other mechanisms see it too."""
        self.aggregator.promises.add(self.mechanism, promise, self.port.step.index)

    def claim(self, amount: float, item: str = "", delivered_kw: float = 0.0, due_kw: float = 0.0) -> None:
        index = self.aggregator.index
        claim = Claim(aggregator=index, item=item, due_kw=due_kw, delivered_kw=delivered_kw, amount=amount)
        self.port.send(self._buyer, claim)

    def claim_earnings(self, step: Step) -> None:
        """Claims for this mechanism's promises as far as they were kept, and credits the customers who delivered."""
        aggregator = self.aggregator
        book = aggregator.promises
        if not book.binds(self.mechanism, step.index):
            return
        for kept in book.deliveries(step.index, aggregator.metered_kw, aggregator.moved_in_real_time_kw()):
            if kept.mechanism == self.mechanism and kept.delivered_kw.any():
                delivered_kw = np.abs(kept.delivered_kw)
                earned = delivered_kw * kept.promise.price_per_kwh * step.hours
                self.port.charge(aggregator.houses, -self._customer_share * earned, self.mechanism)
                self.claim(earned.sum(), kept.promise.item, delivered_kw.sum())


class Paymaster(DsoRole):
    """The DSO's side of one mechanism's settlement."""

    def __init__(self, dso: Dso, mechanism: str) -> None:
        super().__init__(dso)
        self.mechanism = mechanism
        self.delivered_kwh: dict[str, float] = defaultdict(float)
        """By item, since the start."""
        self.paid: dict[str, float] = defaultdict(float)
        self._needs: dict[int, tuple[float, str]] = {}

    def note_need(self, step: int, element: str, relief_kw: float) -> None:
        """The largest need in a step goes into the `flexibility` table, beside what was delivered for it."""
        self._needs[step] = max(self._needs.get(step, (0.0, "")), (relief_kw, element))

    def pay_claims(self, step: Step, kind: type[ClaimType]) -> list[ClaimType]:
        """Pays the claims of this kind that have arrived, and returns them."""
        claims = self.port.take(kind)
        for claim in claims:
            self.port.pay(self.dso.register.aggregator_names[claim.aggregator], claim.amount, self.mechanism)
            self.delivered_kwh[claim.item] += claim.delivered_kw * step.hours
            self.paid[claim.item] += claim.amount
        if need := self._needs.pop(step.index, None):
            needed_kw, element = need
            delivered_kw = sum(claim.delivered_kw for claim in claims)
            cost = sum(claim.amount for claim in claims)
            self.dso.note_flexibility(step, self.mechanism, element, needed_kw, delivered_kw, cost)
        return claims

    def settle(self, step: Step) -> None:
        self.pay_claims(step, Claim)


def settle_claims(parties: Parties, claimants: Sequence[Claimant], paymaster: Paymaster, step: Step) -> Conversation:
    """Aggregators → DSO. Claims for what the flexibility service bought go through it, for approval."""
    for claimant in claimants:
        claimant.claim_earnings(step)
    yield
    parties.lfsa.approve_claims()
    yield
    paymaster.settle(step)


def pay_orders(parties: Parties) -> Conversation:
    """Ends a round in which aggregators were sent a `PaymentOrder`."""
    yield
    for aggregator in parties.aggregators:
        aggregator.pay_orders()
