"""How willing customers are to leave their targets in a transactive market."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from agents.runtime.checks import AgentFault
from agents.runtime.registry import register
from agents.settings import Positive, Settings
from agents.strategies.base import Strategy
from grid.arrays import FloatArray, IntArray

HIGHEST_RATE = 1e6
_Rate = Annotated[float, Field(ge=0, le=HIGHEST_RATE)]


@dataclass(frozen=True, slots=True)
class OneCustomer:
    """A customer before a period of a swap. Powers are shifts from what its home would draw without the swap."""

    name: str
    time: datetime
    """When the period starts."""
    period: int
    """0 for the congested period; the rest are for the rebound."""
    position: int
    """Its place, from 0, among its aggregator's customers."""
    target_kw: float
    """The shift that would restore its comfort."""
    lowest_kw: float
    highest_kw: float
    strain: float
    """How far swaps have moved its devices. At 1 or less, its comfort counts as restored."""


@dataclass(frozen=True, slots=True)
class CustomerGroup:
    """Several customers: the fields of `OneCustomer`, as arrays."""

    names: Sequence[str]
    time: datetime
    period: int
    position: IntArray
    target_kw: FloatArray
    lowest_kw: FloatArray
    highest_kw: FloatArray
    strain: FloatArray

    def each(self) -> list[OneCustomer]:
        columns = (self.position, self.target_kw, self.lowest_kw, self.highest_kw, self.strain)
        rows = zip(self.names, *(column.tolist() for column in columns), strict=True)
        return [OneCustomer(name, self.time, self.period, *values) for name, *values in rows]


class CustomerStrategy(Strategy):
    """Override `response_rate` to write for one customer, or `response_rates` to write for all at once."""

    plugin_kind = "customer strategy"

    def response_rate(self, customer: OneCustomer) -> float:
        """θ: the kW by which it leaves its target for each unit of price per kWh.

        0 declines a swap in the congested period, and insists on the target in a later one.
        """
        raise NotImplementedError("override response_rate or response_rates")

    def response_rates(self, customers: CustomerGroup) -> ArrayLike:
        """[customer]"""
        rates = []
        for customer in customers.each():
            try:
                rates.append(float(self.response_rate(customer)))
            except Exception as error:
                raise AgentFault(customer.name) from error
        return rates


class WillingSettings(Settings):
    rates: Annotated[tuple[_Rate, ...], Field(min_length=1)] = (3.75, 3.0, 2.25, 1.5)
    """By type of customer: the kW by which it leaves its target at a price of 1 per kWh. The default is for euros."""


@register
class Willing(CustomerStrategy):
    """Has a fixed response rate. An aggregator's customers take the types in turn (Shen et al. 2020)."""

    name = "willing"
    Settings = WillingSettings

    def response_rates(self, customers: CustomerGroup) -> FloatArray:
        rates: FloatArray = np.take(self.settings.rates, customers.position, mode="wrap")
        return rates


class TiringSettings(WillingSettings):
    halved_at_strain: Positive = 2.0
    """The strain at which the response rate is halved. At a strain of 1, comfort just counts as restored."""


@register
class Tiring(Willing):
    """Grows more conservative the further swaps have moved it from its comfort."""

    name = "tiring"
    Settings = TiringSettings

    def response_rates(self, customers: CustomerGroup) -> FloatArray:
        return super().response_rates(customers) / (1 + customers.strain / self.settings.halved_at_strain)


@register
class Declining(CustomerStrategy):
    """Takes part in no swap."""

    name = "declining"

    def response_rates(self, customers: CustomerGroup) -> FloatArray:
        return np.zeros(len(customers.names))
