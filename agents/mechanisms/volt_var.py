"""Inverters give or take reactive power by a curve, as grid codes ask: Q(U), or cos φ(P)."""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated, Any, Literal

from pydantic import Field, Tag, model_validator

from agents.mechanisms.base import ModelView, Script
from agents.protocols.inverter_curves import (
    AUSTRALIAN_VOLTS,
    NAME_OR_POINTS,
    CurvePoints,
    check_points,
    curve_roles,
    curve_summary,
    send_curves,
)
from agents.runtime.clock import Conversation
from agents.runtime.registry import register
from agents.runtime.timeline import Step
from agents.settings import Settings, Share
from grid.inverters import Points, VarCurve

_GERMAN_SMALL_KVA = 4.6
_GERMAN_POWER_FACTORS = (0.90, 0.95)
"""At full reactive power, for a large inverter and for a small one."""
_BY_VOLTAGE: dict[str, Points] = {
    "ieee-1547": ((0.92, 0.44), (0.98, 0.0), (1.02, 0.0), (1.08, -0.44)),
    "as-4777": tuple(
        (volts / AUSTRALIAN_VOLTS, share) for volts, share in ((207, 0.44), (220, 0), (240, 0), (258, -0.6))
    ),
}

_GridCode = Annotated[Literal["vde-4105", "ieee-1547", "as-4777"], Tag("name")]


class VoltVarSettings(Settings):
    curve: Annotated[_GridCode | CurvePoints, NAME_OR_POINTS] = "vde-4105"
    """A grid code, or points [voltage in pu, share of the rating injected]. A negative share is absorbed."""
    follows: Literal["voltage", "power"] = "voltage"
    """What reactive power follows: the `voltage`, or the `power` fed in.

    With `power`, `curve` is `vde-4105`, or points [share of the rating fed in, power factor].
    """
    priority: Literal["reactive", "active"] = "reactive"
    """Which power keeps its value when both would exceed the rating. A car always gets the charge that it needs."""
    full_from_share: Share = 0.2
    """Below this share of its rating in active power, an inverter follows the voltage's curve only in proportion."""
    devices: Annotated[tuple[str, ...], Field(min_length=1)] | None = None
    """The types of device that follow the curve. By default, all that have an inverter."""

    @model_validator(mode="after")
    def _curve_suits(self) -> "VoltVarSettings":
        if isinstance(self.curve, str):
            if self.follows == "power" and self.curve != "vde-4105":
                raise ValueError(f"{self.curve} has no curve of cos φ(P); give vde-4105 or points")
        elif self.follows == "power":
            check_points("curve", self.curve, "a share of the rating and a power factor", (0, 1), (0.5, 1))
        else:
            check_points("curve", self.curve, "a voltage in pu and a share of the rating", (0.5, 1.5), (-1, 1))
            if any(right[1] > left[1] for left, right in pairwise(self.curve)):
                raise ValueError("curve rises, and would drive the voltage away; make the share fall with the voltage")
        return self


@register
class VoltVar(Script):
    """Inverters absorb reactive power when the voltage is high and inject it when it is low, by a grid code's curve."""

    name = "volt-var"
    gives_way = True
    acts_on = ("voltage",)
    Settings = VoltVarSettings

    def __init__(self, model: ModelView, settings: VoltVarSettings) -> None:
        super().__init__(model, settings)
        self._roles = curve_roles(self.parties, self.name, var_curve(settings), settings.devices)

    def intraday(self, step: Step) -> Conversation:
        yield from send_curves(self._roles)

    def settlement(self, step: Step) -> Conversation:
        for followers in self._roles.followers:
            followers.report_power()
        yield
        self._roles.setter.read_stores()
        self._roles.setter.watch()

    def summary(self) -> Mapping[str, Any]:
        return curve_summary(self._roles, "reactive_kvarh", "feed_in_held_back_kwh", "charging_held_back_kwh")


def var_curve(settings: VoltVarSettings) -> VarCurve:
    follows_power = settings.follows == "power"
    small_points: Points = ()
    if settings.curve == "vde-4105":
        points, small_points = (_german_points(factor, follows_power) for factor in _GERMAN_POWER_FACTORS)
    else:
        points = _BY_VOLTAGE[settings.curve] if isinstance(settings.curve, str) else settings.curve
    return VarCurve(
        points,
        follows_power,
        small_points,
        _GERMAN_SMALL_KVA if small_points else 0.0,
        settings.full_from_share,
        reactive_first=settings.priority == "reactive",
    )


def _german_points(power_factor: float, follows_power: bool) -> Points:
    if follows_power:
        return (0.5, 1.0), (1.0, power_factor)
    share = math.sqrt(1 - power_factor**2)
    return (0.93, share), (0.97, 0.0), (1.03, 0.0), (1.07, -share)
