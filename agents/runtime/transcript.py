"""Keeps the messages that a reader will want to see."""

from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from agents.errors import InputError
from agents.runtime.addresses import HOUSES
from agents.runtime.agent import Agent, Member
from agents.runtime.bus import MessageBus, Round
from agents.runtime.journal import Journal, to_json
from agents.runtime.message import HouseRows, Message
from agents.runtime.timeline import Step

_Heading = tuple[int, float, str, str, str]
"""The columns that both tables have: round, offset, sender, recipient and type of message."""
_SINGLE_VALUES = (str, int, float)


class Transcript:
    """`messages` has whole messages of the agents in `record.messages`; `traffic` outlines the eventful steps."""

    def __init__(
        self, journal: Journal, bus: MessageBus, step_s: int, agents: Iterable[Agent | Member], watched: Sequence[str]
    ) -> None:
        self._journal = journal
        self._bus = bus
        self._keeps_personal_mail = journal.detail != "summary"
        self._step_s = step_s
        heading = {"round": int, "offset_s": float, "sender": str, "recipient": str, "message": str}
        self._whole = journal.rows("messages", agent=str, **heading, body=str)
        self._outline = journal.rows("traffic", **heading, houses=int, values=str)
        self._watched: dict[str, dict[str, Agent | Member]] = {}
        """By address, and then by name."""
        for pattern in watched:
            matching = [agent for agent in agents if fnmatchcase(agent.name, pattern)]
            if not matching:
                raise InputError(f"record.messages: no agent is called {pattern!r}; use a name like house-17/heat-pump")
            for agent in matching:
                address = agent.cohort.name if isinstance(agent, Member) else agent.name
                self._watched.setdefault(address, {})[agent.name] = agent

    def write(self, step: Step, rounds: list[Round], eventful: bool) -> None:
        personal = self._bus.personal
        if not (self._journal.keeps_logs and (eventful or self._watched or personal)):
            return
        houses = self._bus.house_names
        outlined = None
        outline = ""
        for number, (sent_at_s, envelopes) in enumerate(rounds):
            for sender, recipient, message, delay_s in envelopes:
                offset_s = sent_at_s + delay_s - step.index * self._step_s
                heading = (number, offset_s, sender, recipient, type(message).__name__)
                if personal and (sender in personal or recipient in personal):
                    self._write_personal(step, heading, message)
                # Hundreds of single houses would swamp the outline.
                if eventful and sender not in houses and recipient not in houses:
                    count = len(message.houses) if isinstance(message, HouseRows) else None
                    if message is not outlined:  # A broadcast is one message in several envelopes.
                        outline = _outline(message)
                        outlined = message
                    self._outline.rows.append((step.index, *heading, count, outline))
                if self._watched:
                    self._write_watched(step, heading, message)

    def _write_watched(self, step: Step, heading: _Heading, message: Message) -> None:
        _, _, sender, recipient, _ = heading
        for address in (sender, recipient):
            for name, agent in self._watched.get(address, {}).items():
                share = agent.cohort.share_of(message, agent.row) if isinstance(agent, Member) else message
                if share:
                    self._whole.rows.append((step.index, name, *heading, to_json(dict(share))))

    def _write_personal(self, step: Step, heading: _Heading, message: Message) -> None:
        """For each end that is a single house, or a plug-in's agent which `write` does not already watch."""
        watched_houses = self._watched.get(HOUSES, {})
        _, _, sender, recipient, _ = heading
        body = None
        for name in dict.fromkeys((sender, recipient)):
            is_wanted = self._keeps_personal_mail or name in watched_houses
            if is_wanted and name in self._bus.personal and name not in self._watched:
                body = body or to_json(dict(message))
                self._whole.rows.append((step.index, name, *heading, body))


def _outline(message: Message) -> str:
    """Its single values, and the range of each array of quantities. Powers by house or node are added up."""
    inside_homes = message.reliable and isinstance(message, HouseRows)
    values: dict[str, Any] = {}
    for name, value in message.__dict__.items():
        if isinstance(value, _SINGLE_VALUES):
            values[name] = value
        elif not isinstance(value, np.ndarray) or not value.size or inside_homes or name.startswith("reactive"):
            continue
        elif name == "power_kw" and value.ndim == 1:
            values["total_kw"] = value.sum()
        elif value.dtype.kind == "f" or name in ("level", "levels"):
            values[name] = {"lowest": np.fmin.reduce(value, None), "highest": np.fmax.reduce(value, None)}
    return to_json(values) if values else "{}"
