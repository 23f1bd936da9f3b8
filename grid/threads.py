"""Does pieces of work that have nothing to do with each other on several cores."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from grid.arrays import thread_count

Piece = TypeVar("Piece")
Answer = TypeVar("Answer")


def map_on_threads(work: Callable[[Piece], Answer], pieces: Sequence[Piece]) -> list[Answer]:
    """The answers, in the order of the pieces. No piece's work may change what another's reads.

    It pays only where the work spends milliseconds in compiled code that lets go of Python's lock.
    """
    threads = min(thread_count(), len(pieces))
    if threads < 2:
        return [work(piece) for piece in pieces]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, pieces))
