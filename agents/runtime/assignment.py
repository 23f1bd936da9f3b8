"""Gives each agent its strategy."""

from __future__ import annotations

from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import ValidationError

from agents.errors import InputError
from agents.runtime.registry import look_up, registered
from grid.arrays import IntArray

if TYPE_CHECKING:
    from agents.model import Model


class Assigner:
    """Applies the scenario's `assign` entries to the agents of each role."""

    def __init__(self, model: Model) -> None:
        self._settings = model.settings
        self._streams = model.streams
        self._unmatched = set(range(len(model.settings.assign)))
        self.strategy_of: dict[str, Any] = {}

    def groups(self, role: str, names: Sequence[str], default: str) -> list[tuple[Any, IntArray]]:
        """Each strategy in use among these agents, with the rows that have it."""
        choices: list[tuple[str, dict[str, Any]]] = [(default, {})]
        choice = np.zeros(len(names), np.int64)
        for number, entry in enumerate(self._settings.assign):
            rows = [row for row, name in enumerate(names) if fnmatchcase(name, entry.agents)]
            if rows and entry.strategy in registered(role):
                self._unmatched.discard(number)
                drawn = self._streams.get(f"assign/{names[rows[0]]}", number).permutation(rows)
                choice[drawn[: round(entry.share * len(rows))]] = len(choices)
                choices.append((entry.strategy, entry.settings))
        strategies = {number: self.create(role, *choices[number]) for number in np.unique(choice).tolist()}
        self.strategy_of.update((name, strategies[number]) for name, number in zip(names, choice.tolist(), strict=True))
        return [(strategy, np.flatnonzero(choice == number)) for number, strategy in strategies.items()]

    def create(self, role: str, name: str, settings: dict[str, Any] | None = None) -> Any:
        strategy = look_up(role, name)
        try:
            validated = strategy.Settings(**{**self._settings.strategies.get(name, {}), **(settings or {})})
        except ValidationError as error:
            first = error.errors()[0]
            raise InputError(f"strategies.{name}.{'.'.join(map(str, first['loc']))}: {first['msg']}") from None
        return strategy.create(validated)

    def check_all_matched(self) -> None:
        for number in sorted(self._unmatched):
            entry = self._settings.assign[number]
            raise InputError(
                f"assign.{number}.agents = {entry.agents!r} matches no agent that can use the strategy "
                f"{entry.strategy!r}; use a name or pattern like house-17/heat-pump, house-*/ev or aggregator-1"
            )
