"""How quickly the command line answers, and what a year's report costs. Times are processor time, start-up included."""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import Figure

_AGENT = "house-17/heat-pump"


def _seconds(*arguments: object, repeats: int = 3) -> float:
    def used() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    times = []
    for _ in range(repeats):
        before = used()
        subprocess.run([sys.executable, "-m", "decongest", *map(str, arguments)], check=True, capture_output=True)
        times.append(used() - before)
    return min(times)


def measure() -> list[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        _seconds("run", "dutch-lv", "--start", "2023-01-01", "--days", 365, "--out", folder, repeats=1)
        return measure_on(Path(folder))


def measure_on(year: Path) -> list[Figure]:
    one_day = ("--from", "2023-11-20", "--to", "2023-11-20")
    timed = (
        ("`--help`", _seconds("--help"), 0.5),
        ("`log` of a device, one day of a year", _seconds("log", year, _AGENT, *one_day), 1),
        ("`log` of a device, all 35,040 steps", _seconds("log", year, _AGENT), 1),
        ("`report` of a year", _seconds("report", year, repeats=1), 6),
    )
    size_mb = (year / "report.html").stat().st_size / 1e6
    return [
        *(Figure(label, seconds, "s", f"under {target}", seconds < target) for label, seconds, target in timed),
        Figure("A year's report", size_mb, "MB", "under 15", size_mb < 15),
    ]
