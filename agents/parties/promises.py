"""An aggregator's book of what it has sold. Stacked mechanisms share it, so that each kWh counts for one only."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from grid.arrays import BoolArray, FloatArray
from markets.clearing.delivery import delivered_by_each_kw, delivered_together
from markets.tolerances import NEGLIGIBLE_KW


@dataclass(frozen=True)
class Promise:
    """An aggregator's word to move its houses from a baseline to a target. Arrays are [its house, step]."""

    item: str
    first: int
    direction: FloatArray
    """1 where less consumption is promised, -1 where more is, and otherwise 0."""
    baseline_kw: FloatArray
    target_kw: FloatArray
    price_per_kwh: FloatArray | float
    """One for all, or by [house]."""
    pooled: bool = True
    """Whether one house can make up for another."""
    from_bids: bool = False
    """True for the coming step alone, with the baseline that the bids showed after all earlier purchases."""

    @property
    def stop(self) -> int:
        return int(self.first + self.direction.shape[1])

    def binds_in(self, step: int) -> bool:
        """Whether any house is to move in this one of its steps."""
        return bool(self._binds[step - self.first])

    @cached_property
    def _binds(self) -> BoolArray:
        return np.asarray(self.direction.any(axis=0))

    def delivered_kw(self, step: int, drawn_kw: FloatArray) -> FloatArray:
        """[house]: the move from the baseline, up to what was promised. Positive for less consumption."""
        column = step - self.first
        direction = self.direction[:, column]
        if not self.binds_in(step):
            return np.zeros(len(direction))
        moved_kw = direction * (self.baseline_kw[:, column] - drawn_kw)
        promised_kw = direction * (self.baseline_kw[:, column] - self.target_kw[:, column])
        if not self.pooled:
            return direction * delivered_by_each_kw(moved_kw, np.maximum(promised_kw, 0))
        delivery = delivered_together(moved_kw, promised_kw.sum())
        if delivery.total_kw <= NEGLIGIBLE_KW:
            return np.zeros(len(direction))
        return direction * delivery.share_out(delivery.total_kw)


class KeptPromise(NamedTuple):
    """What one promise has achieved in a step."""

    mechanism: str
    promise: Promise
    delivered_kw: FloatArray
    """[house]; positive for less consumption."""


class PromiseBook:
    def __init__(self, house_count: int) -> None:
        self._house_count = house_count
        self._entries: list[tuple[str, Promise]] = []
        """Each with its mechanism, in the order in which they were made."""
        self.held_kw: dict[str, FloatArray] = {}
        """By mechanism, [house]: what was moved in the coming step in order to keep a promise made earlier."""

    def add(self, mechanism: str, promise: Promise, now: int) -> None:
        """Also forgets the promises that ran out before step `now`."""
        self._entries = [entry for entry in self._entries if entry[1].stop > now]
        self._entries.append((mechanism, promise))

    def covers(self, mechanism: str, step: int) -> bool:
        return any(name == mechanism for name, _ in self._touching(range(step, step + 1)))

    def binds(self, mechanism: str, step: int) -> bool:
        """Whether one of its promises asks any house to move in the step."""
        promises = self._touching(range(step, step + 1))
        return any(name == mechanism and promise.binds_in(step) for name, promise in promises)

    def commitments(self, steps: range) -> FloatArray:
        """[house, step]: 1 where a new plan may not raise a house's power, and -1 where it may not lower it."""
        direction = np.zeros((self._house_count, len(steps)))
        for _, promise in self._touching(steps):
            first = max(promise.first, steps.start)
            stop = min(promise.stop, steps.stop)
            promised = promise.direction[:, first - promise.first : stop - promise.first]
            np.copyto(direction[:, first - steps.start : stop - steps.start], promised, where=promised != 0)
        return direction

    def deliveries(self, step: int, metered_kw: FloatArray, moved_in_real_time_kw: FloatArray) -> Iterator[KeptPromise]:
        """What each promise for a delivered step has achieved, the latest first.

        A promise made ahead is judged as if no later purchase had been made, since those are paid for separately.
        """
        drawn_kw = metered_kw + moved_in_real_time_kw
        credited: set[str] = set()
        for mechanism, promise in reversed(self._touching(range(step, step + 1))):
            if promise.from_bids:
                yield KeptPromise(mechanism, promise, promise.delivered_kw(step, metered_kw))
                continue
            if mechanism not in credited:  # What it moved in real time for its own promises is its own.
                drawn_kw = drawn_kw - self.held_kw.get(mechanism, 0.0)
                credited.add(mechanism)
            delivered_kw = promise.delivered_kw(step, drawn_kw)
            drawn_kw = drawn_kw + delivered_kw
            yield KeptPromise(mechanism, promise, delivered_kw)

    def sold_kw(self, step: int, metered_kw: FloatArray, moved_in_real_time_kw: FloatArray) -> FloatArray:
        """[house]: all of a delivered step's reduction that was bought or ordered."""
        ahead = [
            kept for kept in self.deliveries(step, metered_kw, moved_in_real_time_kw) if not kept.promise.from_bids
        ]
        mechanisms = dict.fromkeys(kept.mechanism for kept in ahead)
        # What was held back in real time is in both of the other terms.
        held_kw = sum(self.held_kw.get(mechanism, 0.0) for mechanism in mechanisms)
        return moved_in_real_time_kw + sum(kept.delivered_kw for kept in ahead) - held_kw

    def _touching(self, steps: range) -> list[tuple[str, Promise]]:
        return [entry for entry in self._entries if entry[1].first < steps.stop and entry[1].stop > steps.start]
