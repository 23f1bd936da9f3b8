"""A mechanism is a plug-in on a fixed timetable."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

from agents.runtime.clock import Conversation
from agents.runtime.registry import Plugin, register
from agents.runtime.timeline import Day, Step

if TYPE_CHECKING:
    from agents.model import Model


class Mechanism(Plugin):
    """Override the phases in which it takes part. A phase may be a conversation, or a plain method.

    Stacked mechanisms run phase by phase, and within a phase in the order in which they are named. None runs during
    the warm-up. Keep state in attributes, never in a phase's locals, so that a run can be saved between days.
    """

    role = "mechanism"
    needs_plans: ClassVar[bool] = False
    """True if aggregators must plan the day ahead."""

    def __init__(self, model: Model, settings: Any) -> None:
        """Declare tables here, and raise `InputError` if the scenario lacks something physical that it needs."""
        self.model = model
        self.settings = settings

    def day_ahead(self, day: Day) -> Conversation | None:
        """At noon on the day before. Aggregators have prices and portfolios, and have not yet planned."""
        return None

    def after_plans(self, day: Day) -> Conversation | None:
        """Straight after aggregators have planned, and before devices get their schedules."""
        return None

    def intraday(self, step: Step) -> Conversation | None:
        """Before devices bid for the coming step."""
        return None

    def real_time(self, step: Step) -> Conversation | None:
        """Up to 15 minutes ahead. Bids are in and aggregators have chosen their signals, but not sent them."""
        return None

    def emergency(self, step: Step) -> Conversation | None:
        """After every mechanism's real-time phase."""
        return None

    def settlement(self, step: Step) -> Conversation | None:
        """After delivery. Aggregators and the DSO have read the meters."""
        return None

    def summary(self) -> Mapping[str, Any]:
        """Figures for `summary.json`, where they stand under `mechanisms` and the mechanism's name."""
        return {}


@register
class NoMechanism(Mechanism):
    """No congestion management: the baseline."""

    name = "none"
