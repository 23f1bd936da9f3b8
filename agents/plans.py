"""The DSO's view of the aggregators' day-ahead plans."""

from __future__ import annotations

from collections.abc import Callable, Generator
from typing import TYPE_CHECKING

import numpy as np

from agents.messages import PlannedLoad
from grid.arrays import FloatArray

if TYPE_CHECKING:
    from agents.aggregator import Aggregator
    from agents.model import Model

_ATTEMPTS = 3


def collect_plans(
    model: Model, report: Callable[[Aggregator], None]
) -> Generator[None, None, tuple[FloatArray, FloatArray] | None]:
    """Aggregators → DSO. Returns all planned kW and kvar by [node, step], or None if a plan stays missing.

    `report` sends one aggregator's `PlannedLoad`. One that is not acknowledged is sent again, twice at most.
    """
    heard: dict[int, PlannedLoad] = {}
    for _ in range(_ATTEMPTS):
        for aggregator in model.aggregators:
            if aggregator.index not in heard:
                report(aggregator)
        yield
        heard |= {plan.aggregator: plan for plan in model.dso.take(PlannedLoad)}
        if len(heard) == len(model.aggregators):
            plans = [heard[index] for index in sorted(heard)]
            return np.sum([each.power_kw for each in plans], 0), np.sum([each.reactive_kvar for each in plans], 0)
    return None
