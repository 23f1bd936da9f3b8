"""The customer agents: the parties with a contract and a bill."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from agents.messages import Bill
from agents.runtime.agent import Cohort
from agents.runtime.timeline import Step

if TYPE_CHECKING:
    from agents.model import Model


class Customers(Cohort):
    """Customer n lives in house n."""

    observables = ("paid",)

    def __init__(self, model: Model) -> None:
        count = len(model.world.sites)
        names = [f"customer-{row + 1}" for row in range(count)]
        super().__init__(model, "customer-*", "customer", names, np.arange(count))
        self.paid = np.zeros(count)

    def describe(self, row: int) -> Mapping[str, Any]:
        return self.model.houses.describe(row)

    def pay_bills(self, step: Step) -> None:
        for bill in self.take(Bill):
            self.paid[bill.houses] += bill.amount
            for house, amount in zip(bill.houses.tolist(), bill.amount.tolist(), strict=True):
                self.model.ledger.pay(step, self.names[house], bill.creditor, amount, bill.mechanism)
