"""The settings of the swap mechanisms."""

from typing import Annotated

from pydantic import Field

from agents.settings import InFormat1, NonNegative, Positive, Settings
from markets.tolerances import OVERLOAD_TOLERANCE_PERCENT


class CommonSwapSettings(Settings):
    size_kw: Positive | None = None
    """The relief in one swap; 100 kW in the paper. Without it, a swap is half the largest overload."""
    period_minutes: Annotated[int, Field(ge=1, le=240)] = 60
    """The length of a period, rounded up to whole steps. The congested period ends with the clock's period."""
    rebound_hours: Annotated[float, Field(gt=0, le=12)] = 3.0
    """How long the rebound may take, rounded up to whole periods."""
    devices: Annotated[tuple[str, ...], Field(min_length=1), InFormat1(("heat-pump", "ev", "battery"))] = (
        "heat-pump",
        "hot-water",
        "ev",
        "battery",
    )
    """The device types that take part."""
    profit_coefficients: Annotated[tuple[Annotated[float, Field(ge=1)], ...], Field(min_length=1)] = (1.3, 1.5)
    """A bid's price over its cost. Aggregators take the values in turn."""
    outside_price_per_kwh: NonNegative | None = None
    """With it, a counterparty outside the grid takes the counter-side, at this price, where no customers can."""
    depth: Annotated[float, Field(ge=1)] = 5.0
    """A side takes in customers until they could give this many times the swap. The rest stay free for others."""
    tolerance_percent: Annotated[float, Field(ge=0, le=50)] = OVERLOAD_TOLERANCE_PERCENT
    """The DSO leaves overloads up to this share of a limit alone."""
    most_swaps: Annotated[int, Field(ge=1, le=200)] = 20
    """In one tender."""
    rounds: Annotated[int, Field(ge=1, le=10)] = 3
    """The most tenders in a step, while the AC power flow still shows an overload."""
    restored_within_k: Positive = 0.3
    """A customer's comfort is restored once temperatures are this near to what they would be without swaps."""
    restored_within_kwh: Positive = 0.1
    """The same for EVs, batteries and other stores."""


class SwapSettings(CommonSwapSettings):
    max_price_per_kwh: Positive = 5.0
    """The highest clearing price in a transactive market."""


class FixedSwapSettings(CommonSwapSettings):
    price_per_kwh: Positive = 0.3
    """What customers on both sides are paid for their shift in the congested period."""
