"""What the benchmarks share."""

import json
import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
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


def year_settings() -> dict[str, Any]:
    """The real 2023 if WEATHER and PRICES name a KNMI and a SMARD file; otherwise the reference year."""
    period = {"start": "2023-01-01", "days": 365}
    if "WEATHER" not in os.environ:
        return period
    return {**period, "weather.file": os.environ["WEATHER"], "prices.file": os.environ["PRICES"], "prices.area": "NL"}


class Cost(NamedTuple):
    seconds: float
    """Processor time, from loading the scenario to the last table."""
    wall_seconds: float
    """The same stretch by the wall clock."""
    steps: int
    peak_mb: float
    folder_mb: float


def cost_of_run(scenario: str, settings: dict[str, Any]) -> Cost:
    """In a fresh process, so that its memory is its own. Imports and compilation are not counted."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_cost_of_run, scenario, settings).result()


def _cost_of_run(scenario: str, settings: dict[str, Any]) -> Cost:
    import decongest

    with tempfile.TemporaryDirectory() as scratch:
        decongest.run(decongest.load_scenario("dutch-lv", days=1), Path(scratch, "first"), report=False)
        wall_start = time.perf_counter()
        start = time.process_time()
        run = decongest.run(decongest.load_scenario(scenario, settings), Path(scratch, "run"), report=False)
        seconds = time.process_time() - start
        wall_seconds = time.perf_counter() - wall_start
        decongest.write_report(run)
        size = sum(path.stat().st_size for path in run.folder.rglob("*"))
    return Cost(seconds, wall_seconds, run.summary["steps"], _peak_mb(), size / 1e6)


def _peak_mb() -> float:
    """From Linux's own count, because `getrusage` inherits the parent's peak."""
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def in_own_environment(package: str, script: str, given: dict[str, Any]) -> Any:
    """Runs a script of `rivals/` with a package installed apart from ours. JSON goes in, and JSON comes out."""
    command = ["uv", "run", "--quiet", "--no-project", "--isolated", "--with", package, "python"]
    path = Path(__file__).parent / "rivals" / script
    done = subprocess.run([*command, path], input=json.dumps(given), stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])
