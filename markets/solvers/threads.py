"""Solves problems that have nothing to do with each other on several cores."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from grid.arrays import thread_count

Problem = TypeVar("Problem")
Answer = TypeVar("Answer")


def solve_side_by_side(solve: Callable[[Problem], Answer], problems: Sequence[Problem]) -> list[Answer]:
    """The answers in the problems' order. They are the same for any number of threads, as `solve` must change nothing.

    It pays only where `solve` spends milliseconds in compiled code that lets go of Python's lock.
    """
    threads = min(thread_count(), len(problems))
    if threads < 2:
        return [solve(problem) for problem in problems]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(solve, problems))
