"""Hands a study's jobs to local workers or to a Dask cluster. Inputs and results travel along, so no disk is shared."""

import logging
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from functools import lru_cache
from pathlib import Path
from typing import Any, Protocol, TypeVar

from agents.errors import InputError
from decongest.studies.pickling import pack
from decongest.studies.workers import WorkerLost, Workers, processor_count
from scenarios.extras import how_to_install
from scenarios.scenario import Scenario

Outcome = dict[str, bytes] | str
"""Files by relative path, or the error that stopped the job."""
Task = Callable[[bytes, Mapping[str, bytes]], dict[str, bytes]]
"""Runs on a worker. It gets the packed scenario, and the content of its input files by path."""
Submit = Callable[..., "Future[Outcome]"]


class Travelling(Protocol):
    @property
    def scenario(self) -> Scenario: ...

    @property
    def inputs(self) -> Mapping[str, str]:
        """By path, the digest of each input file."""

    @property
    def work(self) -> Task: ...


Job = TypeVar("Job", bound=Travelling)

_FILES_KEPT = 32
"""Most jobs share their inputs, but a fleet has a network for every few."""
BAD_INPUT = "InputError: "
"""How the outcome of a job begins if its input was refused."""
_CONNECT_TIMEOUT_S = 15
_QUEUED_PER_THREAD = 2
"""Few runs are handed out at a time, so that results never pile up in memory."""
_LOOK_AGAIN_S = 2
_notices = logging.getLogger("decongest")


def check_workers(workers: int | None, scheduler: str | None) -> None:
    if workers is not None and (workers < 1 or scheduler):
        raise InputError(f"workers = {workers}: it should be at least 1, and a scheduler's workers are its own")


def outcomes_of(scheduler: str | None, workers: int | None, jobs: Sequence[Job]) -> Iterator[tuple[Job, Outcome]]:
    """Each job as it ends. That of a worker that is lost is done again."""
    if jobs:
        yield from _on_cluster(jobs, scheduler) if scheduler else _locally(jobs, workers or processor_count())


def in_this_process(jobs: Sequence[Job]) -> Iterator[tuple[Job, Outcome]]:
    for job in jobs:
        yield job, _attempt(job.work, pack(job.scenario), [(path, Path(path).read_bytes()) for path in job.inputs])


def _locally(jobs: Sequence[Job], count: int) -> Iterator[tuple[Job, Outcome]]:
    """A dying worker takes its whole pool along. The runs under way are then tried again, each on its own."""
    waiting = deque(jobs)
    while waiting:
        interrupted: list[Job] = []
        with Workers(min(count, len(waiting))) as pool:
            for job, future in _hand_out(waiting, pool.submit, lambda: 0 if interrupted else count):  # noqa: B023
                if isinstance(future.exception(), WorkerLost):
                    interrupted.append(job)
                else:
                    yield job, _outcome_of(future)
        for job in interrupted:
            with Workers(1) as pool:
                for _, future in _hand_out(deque([job]), pool.submit, lambda: 1):
                    yield job, _outcome_of(future)


def _on_cluster(jobs: Sequence[Job], scheduler: str) -> Iterator[tuple[Job, Outcome]]:
    """Dask itself repeats the run of a worker that is lost."""
    try:
        import distributed
    except ImportError:
        raise InputError(f"a scheduler needs Dask; {how_to_install('dask')}") from None
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {scheduler}: {error}; check its address") from None

    had_workers = True

    def capacity() -> int:
        """Runs are handed out even to no workers, because some clusters start theirs only when there is work."""
        nonlocal had_workers
        threads: int = sum(client.nthreads().values())
        if had_workers and not threads:
            _notices.warning(
                "the scheduler at %s has no workers, so the study waits; start one with: dask worker %s",
                scheduler,
                scheduler,
            )
        had_workers = threads > 0
        return _QUEUED_PER_THREAD * max(threads, 1)

    with client:
        for job, future in _hand_out(deque(jobs), client.get_executor(pure=False).submit, capacity):
            yield job, _outcome_of(future)


def _hand_out(
    waiting: deque[Job], submit: Submit, capacity: Callable[[], int]
) -> Iterator[tuple[Job, "Future[Outcome]"]]:
    """Keeps up to `capacity` jobs under way, and yields each as it ends. It stops when none is under way."""
    read = lru_cache(_FILES_KEPT)(lambda path: Path(path).read_bytes())
    under_way: dict[Future[Outcome], Job] = {}
    while True:
        # Asked even when no job is left to hand out, so that a cluster that loses its last worker is noticed.
        while len(under_way) < capacity() and waiting:
            job = waiting.popleft()
            inputs = [(path, read(path)) for path in job.inputs]
            under_way[_submitted(submit, job.work, pack(job.scenario), inputs)] = job
        if not under_way:
            return
        finished, _ = wait(under_way, timeout=_LOOK_AGAIN_S, return_when=FIRST_COMPLETED)
        for future in finished:
            yield under_way.pop(future), future


def _submitted(submit: Submit, *arguments: Any) -> "Future[Outcome]":
    """A pool that has just lost a worker refuses new runs, which then count as lost with it."""
    try:
        return submit(_attempt, *arguments)
    except WorkerLost as error:
        refused: Future[Outcome] = Future()
        refused.set_exception(error)
        return refused


def _outcome_of(future: "Future[Outcome]") -> Outcome:
    try:
        return future.result()
    except WorkerLost:
        return "the process that ran it died; if memory ran out, use fewer workers"
    except Exception as error:  # Such as a run that killed three of a cluster's workers in turn.
        return f"{type(error).__name__}: {error}"


def _attempt(work: Task, packed: bytes, inputs: list[tuple[str, bytes]]) -> Outcome:
    try:
        return work(packed, dict(inputs))
    except InputError as error:  # Whatever its subclass.
        return f"{BAD_INPUT}{error}"
    except Exception as error:
        return f"{type(error).__name__}: {error}"
