"""Does pieces of work that have nothing to do with each other on several cores."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import TypeVar

from grid.arrays import thread_count

Piece = TypeVar("Piece")
Answer = TypeVar("Answer")

_THREAD_NAME = "decongest-work"


def map_on_threads(work: Callable[[Piece], Answer], pieces: Sequence[Piece]) -> list[Answer]:
    """The answers, in the order of the pieces. No piece's work may change what another's reads.

    It pays only where the work spends milliseconds in compiled code that lets go of Python's lock. None of the work
    is still running when this returns or raises.
    """
    # A piece that waited for the pool from within it could wait for ever.
    is_nested = threading.current_thread().name.startswith(_THREAD_NAME)
    if is_nested or min(thread_count(), len(pieces)) < 2:
        return [work(piece) for piece in pieces]
    pool = _pool(os.getpid(), thread_count())
    futures = []
    try:
        for piece in pieces:
            futures.append(pool.submit(work, piece))
        wait(futures)
        return [future.result() for future in futures]
    finally:
        wait([future for future in futures if not future.cancel()])


@cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """One for each process, since a forked one has none of its parent's threads."""
    return ThreadPoolExecutor(threads, _THREAD_NAME)
