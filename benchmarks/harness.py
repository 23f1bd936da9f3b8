"""What the benchmarks share."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple


class Figure(NamedTuple):
    measure: str
    value: float
    unit: str
    """Such as "× faster"."""
    target: str
    met: bool
    basis: str = ""
    """The measurements behind the value."""


def cpu_seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """The least processor time of several calls, which other load on the machine hardly changes."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)
