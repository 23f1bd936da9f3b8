"""The settings and messages of the flexibility clearing house."""

from typing import Annotated, Literal, TypeVar

import numpy as np
from pydantic import Field

from agents.protocols.caps import Cap
from agents.protocols.settlement import ServiceSettings
from agents.runtime.message import Floats, Ints, Message
from agents.settings import NonNegative, Positive, Share
from grid.arrays import BoolArray, FloatArray

CLEARING_HOUSE = "clearing-house"
ServiceName = Literal["planned", "maximum", "cap", "urgent", "reserve"]
STANDBY_SERVICES: tuple[ServiceName, ...] = ("cap", "urgent", "reserve")
LEFT_TO_STANDBY = "left to standby"
"""The status of a day whose plans keep an overload against which standby services are held."""


class FlechSettings(ServiceSettings):
    services: Annotated[tuple[ServiceName, ...], Field(min_length=1)] = ("planned", "maximum", *STANDBY_SERVICES)
    """What the DSO buys. `planned` and `maximum` change the plans; the others stand by, and are called in real time."""
    operating_limit_percent: Annotated[float, Field(gt=0, le=100)] = 90.0
    """The share of a branch's capacity above which it counts as overloaded."""
    standby_percent: Annotated[float, Field(ge=0, le=100)] = 5.0
    """Each standby service is bought so as to keep this share of a branch's capacity in hand."""
    max_price_per_kwh: Positive = 1.0
    """The most that the DSO pays for relief: what it would cost to reinforce the grid instead."""
    price_floor_per_kwh: Positive = 0.02
    """Aggregators ask at least this."""
    markup: NonNegative = 0.3
    """What aggregators add to their costs, as a share of them."""
    availability_share: Share = 0.1
    """The fee for a kW on standby for an hour, as a share of its price per kWh."""
    cap_share: Share = 0.3
    """The same for `cap`, whose activation is free."""


class Tender(Message):
    """DSO → clearing house: the services wanted, and the limits at risk by [limit, node] and [limit, step]."""

    reliable = True
    day: int
    services: tuple[ServiceName, ...]
    shares: Floats
    room_kw: Floats
    margin_kw: Floats
    caps: dict[int, Cap]
    """By aggregator: its share of the limits."""


class CallForBids(Message):
    """Clearing house → aggregator, with its share of the limits."""

    day: int
    service: Literal["planned", "maximum", "standby"]
    cap: Cap
    at_risk: Floats
    """[limit, step of the day]: 1 where less than the margin is left."""


class ProfileBids(Message):
    """Aggregator → clearing house: plans that it would change to, or a maximum that it would keep."""

    aggregator: int
    price: Floats
    """[bid], for the whole day."""
    energy_kwh: Floats
    change_kw: Floats
    """[bid, limit, step of the day]"""


class ProfileAward(Message):
    """Clearing house → aggregator: the bid that has won."""

    bid: int


StandbyType = TypeVar("StandbyType", bound="StandbyBids")


class StandbyBids(Message):
    """Aggregator → clearing house: power that it would hold ready, by [offer, step of the day]."""

    service: str = ""
    aggregators: Ints
    nodes: Ints
    directions: Ints
    power_kw: Floats
    price_per_kwh: Floats

    def weights(self, shares: FloatArray) -> FloatArray:
        """[limit, offer]: the relief for each kW."""
        return shares[:, self.nodes] * self.directions

    def contract(self, kind: type[StandbyType], service: str, power_kw: FloatArray, rows: BoolArray) -> StandbyType:
        """These offers, at this much power, as a message of another kind."""
        arrays = {name: value[rows] for name, value in self if isinstance(value, np.ndarray)}
        return kind(**{**arrays, "power_kw": power_kw[rows], "service": service})


class StandbyAward(StandbyBids):
    """Clearing house → aggregator: what it is to hold ready for one service."""


class StandbyContracts(StandbyBids):
    """Clearing house → DSO: all that is held ready for one service."""

    reliable = True


class Activation(Message):
    """DSO → aggregator: deliver this much of a standby service in the coming step."""

    priority = 0
    service: str
    shares: Floats
    """[limit, node]"""
    relief_kw: Floats
    power_kw: float
    price_per_kwh: float
