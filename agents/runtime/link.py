"""Latency, loss and outages between agents."""

from __future__ import annotations

from collections import Counter
from fnmatch import fnmatchcase
from typing import TYPE_CHECKING

import numpy as np

from agents.errors import InputError
from agents.runtime.agent import Cohort, Party
from agents.runtime.bus import Envelope
from agents.runtime.message import HouseRows
from grid.arrays import BoolArray

if TYPE_CHECKING:
    from agents.model import Model


class Link:
    """Decides which messages arrive, and when. Each row of a cohort's message meets its own fate."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._settings = settings = model.settings.communication
        self.perfect = not (settings.latency_s or settings.loss or settings.outages)
        self.missed: Counter[str] = Counter()
        self._random = model.streams.get("link")
        self._outages = [(model.timeline.steps_in(outage), _Cut(model, outage.agents)) for outage in settings.outages]

    def carry(self, envelopes: list[Envelope], time_left_s: float) -> tuple[list[Envelope], float]:
        """What arrives in time, and how long the round lasts: until the last arrival, or else the deadline."""
        settings, step = self._settings, self._model.current
        deadline_s = max(min(settings.deadline_s, time_left_s), 0.0)
        cuts = [cut for steps, cut in self._outages if step.index in steps]
        arrived, wait_s = [], 0.0
        for envelope in envelopes:
            message = envelope.message
            if message.reliable:
                arrived.append(envelope)
                continue
            rows = len(message.houses) if isinstance(message, HouseRows) else 1
            delay_s = self._random.exponential(settings.latency_s, rows)
            heard = (self._random.random(rows) >= settings.loss) & (delay_s <= deadline_s)
            for cut in cuts:
                heard &= ~cut.blocks(envelope)
            if not heard.all():
                self._report(envelope, int(rows - heard.sum()))
                wait_s = deadline_s
            if heard.any():
                message = message.keep(heard) if isinstance(message, HouseRows) and not heard.all() else message
                arrived.append(envelope._replace(message=message, delay_s=float(delay_s[heard].max())))
                wait_s = max(wait_s, arrived[-1].delay_s)
        return arrived, wait_s

    def _report(self, envelope: Envelope, count: int) -> None:
        kind = type(envelope.message).__name__
        self.missed[kind] += count
        envelope.recipient.log.warning("deadline missed", message=kind, sender=envelope.sender.name, count=count)


class _Cut:
    """The agents of one outage. A house takes its customer and its devices with it."""

    def __init__(self, model: Model, pattern: str) -> None:
        self._names = {agent.name for agent in model.agents if fnmatchcase(agent.name, pattern)}
        if not self._names:
            raise InputError(f"communication.outages: no agent is called {pattern!r}; use a name like aggregator-1")
        self._house_is_cut = np.array([name in self._names for name in model.houses.names])
        self._cut_in = {cohort.name: self._by_house(cohort) for cohort in (model.customers, *model.devices.values())}

    def _by_house(self, cohort: Cohort) -> BoolArray:
        cut = self._house_is_cut.copy()
        cut[cohort.houses] |= [name in self._names for name in cohort.names]
        return cut

    def blocks(self, envelope: Envelope) -> BoolArray:
        return self._silences(envelope.sender, envelope) | self._silences(envelope.recipient, envelope)

    def _silences(self, party: Party, envelope: Envelope) -> BoolArray:
        if not isinstance(party, Cohort):
            return np.array([party.name in self._names])
        if isinstance(envelope.message, HouseRows):
            return self._cut_in.get(party.name, self._house_is_cut)[envelope.message.houses]
        return np.array([self._names.issuperset(party.names)])
