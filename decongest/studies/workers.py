"""The pool of local processes on which comparisons and sweeps run.

Its workers are fresh interpreters that never import the parent's `__main__`, so scripts need no guard and notebooks
work. loky provides them.
"""

import os
import signal
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any, Self, TypeVar

import loky
from loky.backend import get_context

from decongest.loading import collector_paused, defer_seldom_used

Result = TypeVar("Result")
WorkerLost = loky.BrokenProcessPool
"""Raised for every unfinished task of a pool in which a process has died."""

_IDLE_S = 120
"""A worker without work ends after this long, which also ends those whose parent was killed."""
_to_parent: Any = None


def processor_count() -> int:
    """Of those that this process may use."""
    return int(loky.cpu_count())


class Workers:
    """Use it in a `with` block. Leaving that stops whatever is still running."""

    def __init__(self, count: int) -> None:
        self._reports = get_context().SimpleQueue()
        # The matrices here are small, and BLAS threads only get in each other's way.
        environment = {"OPENBLAS_NUM_THREADS": os.environ.get("OPENBLAS_NUM_THREADS", "1")}
        environment["NUMBA_NUM_THREADS"] = os.environ.get("NUMBA_NUM_THREADS", str(max(processor_count() // count, 1)))
        self._pool = loky.ProcessPoolExecutor(
            count, initializer=_start_worker, initargs=(self._reports,), env=environment, timeout=_IDLE_S
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(kill_workers=True)
        self._reports.close()

    def start_early(self) -> None:
        """Has the workers import what they need while the parent does something else."""
        self._pool.submit(int)

    def submit(self, task: Callable[..., Result], *arguments: Any) -> "Future[Result]":
        future: Future[Result] = self._pool.submit(task, *arguments)
        return future

    def reports(self) -> Iterator[Any]:
        """What tasks have passed to `report` since the last call."""
        while not self._reports.empty():
            yield self._reports.get()


def report(value: Any) -> None:
    """From a task on a worker, to its parent."""
    _to_parent.put(value)


def _start_worker(reports: Any) -> None:
    global _to_parent
    _to_parent = reports
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent answers Ctrl-C, and stops its workers.
    os.dup2(2, 1)  # What a plug-in prints must not get into the parent's results.
    defer_seldom_used()
    with collector_paused():
        import decongest.engine.running  # noqa: F401
