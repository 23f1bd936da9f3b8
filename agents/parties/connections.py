"""The facts on record about each connection to the grid. Nothing here says what a house will draw."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from agents.runtime.addresses import aggregator_name, feeder_name, house_name
from agents.runtime.message import HouseRows, read_only
from grid.arrays import BoolArray, FloatArray, IntArray, sum_by
from grid.base import Keys


@dataclass(frozen=True)
class ConnectionRegister:
    """A row for each house. The DSO keeps the register, and each house and customer knows its own row."""

    node: IntArray
    feeder: IntArray
    """-1 for a house on no feeder."""
    aggregator: IntArray
    is_home: BoolArray
    answers_tariffs: BoolArray
    node_keys: Keys
    node_count: int

    def __len__(self) -> int:
        return len(self.node)

    @cached_property
    def houses(self) -> IntArray:
        return read_only(np.arange(len(self)))

    @cached_property
    def houses_by_aggregator(self) -> dict[str, IntArray]:
        """By name, in the order of the aggregators' indices."""
        indices = range(int(self.aggregator.max()) + 1)
        return {aggregator_name(index): read_only(np.flatnonzero(self.aggregator == index)) for index in indices}

    @cached_property
    def aggregator_names(self) -> list[str]:
        return list(self.houses_by_aggregator)

    @cached_property
    def house_counts(self) -> FloatArray:
        """[aggregator, node]: how many houses it has there."""
        counts = np.zeros((len(self.aggregator_names), self.node_count))
        np.add.at(counts, (self.aggregator, self.node), 1)
        return counts

    def split_by_aggregator(self, message: HouseRows, is_included: BoolArray) -> Iterator[tuple[str, HouseRows]]:
        """Of a message with a row for every house: each aggregator's name and its houses' rows, if any are included."""
        for index, aggregator in enumerate(self.aggregator_names):
            own = is_included & (self.aggregator == index)
            if own.any():
                yield aggregator, message.keep(own)

    def by_node(self, by_house: FloatArray) -> FloatArray:
        """Adds up the houses at each node."""
        return sum_by(self.node, by_house, self.node_count)

    def describe(self, house: int) -> Mapping[str, Any]:
        """The columns of the `agents` table that say where a house is."""
        node = self.node[house]
        feeder = int(self.feeder[house])
        return {
            **{name: column[node].item() for name, column in self.node_keys.items()},
            "house": house_name(house),
            "pays_tariffs": bool(self.answers_tariffs[house]),
            "aggregator": aggregator_name(int(self.aggregator[house])),
            "feeder": feeder_name(feeder) if feeder >= 0 else None,
        }


@dataclass(frozen=True)
class Contracts:
    """What an aggregator knows of its own customers, with a row for each in the order of their houses."""

    houses: IntArray
    node: IntArray
    feeder: IntArray
    answers_tariffs: BoolArray
    houses_with: Mapping[str, IntArray]
    """By device type."""
    node_count: int

    @classmethod
    def of(cls, register: ConnectionRegister, index: int, houses_with: Mapping[str, IntArray]) -> "Contracts":
        """One aggregator's part of the register, and of the list of who owns which device."""
        own = register.houses_by_aggregator[aggregator_name(index)]
        return cls(
            houses=own,
            node=register.node[own],
            feeder=register.feeder[own],
            answers_tariffs=register.answers_tariffs[own],
            houses_with={kind: houses[register.aggregator[houses] == index] for kind, houses in houses_with.items()},
            node_count=register.node_count,
        )

    def rows_of(self, houses: IntArray) -> IntArray:
        """Where these houses stand among its own."""
        return np.searchsorted(self.houses, houses)

    def times_named(self, lists_of_houses: Iterable[IntArray]) -> IntArray:
        """[its house]: in how many of these lists it is."""
        named = np.concatenate([self.houses[:0], *lists_of_houses])
        return np.bincount(self.rows_of(named), minlength=len(self.houses))

    def by_node(self, by_house: FloatArray) -> FloatArray:
        """Adds up its houses at each node of the grid."""
        return sum_by(self.node, by_house, self.node_count)
