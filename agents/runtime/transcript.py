"""Keeps the messages that a reader will want to see."""

from __future__ import annotations

from fnmatch import fnmatchcase
from typing import TYPE_CHECKING, Any

import numpy as np

from agents.errors import InputError
from agents.runtime.agent import Member, Party
from agents.runtime.bus import Envelope
from agents.runtime.journal import to_json
from agents.runtime.message import HouseRows, Message
from agents.runtime.timeline import Step

if TYPE_CHECKING:
    from agents.model import Model


class Transcript:
    """`messages` has whole messages of the agents in `record.messages`; `traffic` outlines the eventful steps."""

    def __init__(self, model: Model) -> None:
        self._step_s = model.timeline.step_minutes * 60
        heading = {"round": int, "offset_s": float, "sender": str, "recipient": str, "message": str}
        self._whole = model.journal.rows("messages", agent=str, **heading, body=str)
        self._outline = model.journal.rows("traffic", **heading, houses=int, values=str)
        self._watched: dict[Party, dict[str, Member | None]] = {}
        for pattern in model.settings.record.messages:
            agents = [agent for agent in model.agents if fnmatchcase(agent.name, pattern)]
            if not agents:
                raise InputError(f"record.messages: no agent is called {pattern!r}; use a name like house-17/heat-pump")
            for agent in agents:
                party, member = (agent.cohort, agent) if isinstance(agent, Member) else (agent, None)
                self._watched.setdefault(party, {})[agent.name] = member

    def write(self, step: Step, rounds: list[tuple[float, list[Envelope]]], eventful: bool) -> None:
        if not (eventful or self._watched):
            return
        for number, (sent_at_s, envelopes) in enumerate(rounds):
            for sender, recipient, message, delay_s in envelopes:
                heading = {
                    "round": number,
                    "offset_s": sent_at_s + delay_s - step.index * self._step_s,
                    "sender": sender.name,
                    "recipient": recipient.name,
                    "message": type(message).__name__,
                }
                if eventful:
                    houses = len(message.houses) if isinstance(message, HouseRows) else None
                    self._outline.add(step, houses=houses, values=_outline(message), **heading)
                for party in (sender, recipient):
                    for name, member in self._watched.get(party, {}).items():
                        share = member.cohort.share_of(message, member.row) if member else message
                        if share:
                            self._whole.add(step, agent=name, body=to_json(dict(share)), **heading)


def _outline(message: Message) -> str:
    """Its single values, and the range of each array of quantities. Powers by house or node are added up."""
    inside_homes = message.reliable and isinstance(message, HouseRows)
    values: dict[str, Any] = {}
    for name, value in message.__dict__.items():
        if isinstance(value, str | int | float):
            values[name] = value
        elif not isinstance(value, np.ndarray) or not value.size or inside_homes or name.startswith("reactive"):
            continue
        elif name == "power_kw" and value.ndim == 1:
            values["total_kw"] = value.sum()
        elif value.dtype.kind == "f" or name in ("level", "levels"):
            values[name] = {"lowest": np.fmin.reduce(value, None), "highest": np.fmax.reduce(value, None)}
    return to_json(values) if values else "{}"
