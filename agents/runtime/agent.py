"""Agents that act alone, and cohorts of agents that act in one call."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import mesa
import numpy as np

from agents.runtime.bus import Envelope
from agents.runtime.message import HouseRows, Message, read_only
from grid.arrays import IntArray

if TYPE_CHECKING:
    from agents.model import Model

MessageType = TypeVar("MessageType", bound=Message)
_NO_HOUSES = np.zeros(0, np.int64)


class Party:
    """Something that sends and receives: an agent or a cohort."""

    def __init__(self, model: Model, name: str) -> None:
        self.model = model
        self.name = name
        self.mailbox: list[Message] = []

    @property
    def log(self) -> Any:
        """A structlog logger whose events go to the run's `events` table."""
        return self.model.journal.logger(self.name)

    def send(self, recipient: Party, message: Message) -> None:
        self.model.bus.sent.append(Envelope(self, recipient, message))

    def take(self, kind: type[MessageType]) -> list[MessageType]:
        """Removes the messages of exactly this type from the mailbox, and returns them in order of arrival."""
        taken, left = [], []
        for message in self.mailbox:
            if type(message) is kind:
                taken.append(message)
            else:
                left.append(message)
        self.mailbox = left
        return taken


class Agent(Party, mesa.Agent):
    """A Mesa agent with a stable name, a mailbox and a log."""

    kind: ClassVar[str]

    def __init__(self, model: Model, name: str) -> None:
        mesa.Agent.__init__(self, model)
        Party.__init__(self, model, name)

    def describe(self) -> Mapping[str, Any]:
        """Its row in the `agents` table."""
        return {}


class Cohort(Party):
    """Agents of one kind that keep their state in shared arrays, a row each."""

    observables: ClassVar[tuple[str, ...]] = ()
    """The arrays from which each member reads its own value, as an attribute."""

    def __init__(self, model: Model, name: str, kind: str, names: Sequence[str], houses: IntArray = _NO_HOUSES) -> None:
        """`houses` gives each member's house, where members have one."""
        super().__init__(model, name)
        self.kind = kind
        self.names = list(names)
        self.houses = read_only(houses)
        self.members = [Member(self, row) for row in range(len(names))]

    def __len__(self) -> int:
        return len(self.names)

    def describe(self, row: int) -> Mapping[str, Any]:
        """A member's row in the `agents` table."""
        return {}

    def share_of(self, message: Message, row: int) -> Message | None:
        """The part of a message that concerns one member."""
        if not isinstance(message, HouseRows):
            return message
        own = message.houses == self.houses[row]
        return message.keep(own) if own.any() else None


class Member(mesa.Agent):
    """One agent of a cohort. Its attributes, such as `power_kw`, read its row of the cohort's arrays."""

    def __init__(self, cohort: Cohort, row: int) -> None:
        self.cohort = cohort
        self.row = row
        self.name = cohort.names[row]
        self.kind = cohort.kind
        super().__init__(cohort.model)

    @property
    def mailbox(self) -> list[Message]:
        return [share for message in self.cohort.mailbox if (share := self.cohort.share_of(message, self.row))]

    @property
    def log(self) -> Any:
        return self.cohort.model.journal.logger(self.name)

    def describe(self) -> Mapping[str, Any]:
        return self.cohort.describe(self.row)

    def __getattr__(self, name: str) -> float:
        cohort = self.__dict__.get("cohort")
        if cohort is None or name not in cohort.observables:
            raise AttributeError(name)
        return float(getattr(cohort, name)[self.row])
