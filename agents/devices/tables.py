"""What devices work out ahead, and keep for a while. A saved run leaves it out, and makes it again."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from agents.runtime.timeline import Day, Step
from grid.arrays import FloatArray

_DEVICE_STEPS_AT_ONCE = 2**17
_FEWEST_STEPS = 8
"""Each piece of a table costs some work for every device, which this many steps repay."""


class StepTable:
    """A table by step, made a piece at a time: a day for a street, and a few steps for a city."""

    def __init__(self, device_count: int) -> None:
        self._device_count = device_count
        self._steps = range(0)
        self._table = np.zeros(0)

    def row(self, step: Step, make: Callable[[Day], FloatArray]) -> FloatArray:
        """`make` is given a day that is cut down to the steps wanted, and returns a row for each."""
        if step.index not in self._steps:
            count = max(_DEVICE_STEPS_AT_ONCE // self._device_count, _FEWEST_STEPS)
            piece = replace(step.day, first=step.index, stop=min(step.index + count, step.day.stop))
            self._table = np.ascontiguousarray(make(piece))
            self._steps = range(piece.first, piece.stop)
        return self._table[step.index - self._steps.start]

    def __reduce__(self) -> tuple[Any, ...]:
        return StepTable, (self._device_count,)
