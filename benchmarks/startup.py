"""What a short command costs, against importing the libraries that every run needs. Times are processor time."""

import os
import subprocess
import sys
import tempfile
from statistics import median
from typing import NamedTuple

from benchmarks.harness import Figure

_LIBRARIES = ("-c", "import pandapower, mesa, numba")
_ROUNDS = 5
_MOST_FOR_A_DAY = 1.3
_MOST_FOR_AN_ANSWER = 0.25


class _Case(NamedTuple):
    label: str
    words: tuple[str, ...]
    most: float
    status: int = 0


def _seconds(arguments: tuple[str, ...], status: int) -> float:
    """Of a whole process, its exit included."""
    # The libraries have their bytecode from being installed, and an installed decongest has it too.
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    before = os.times()
    done = subprocess.run([sys.executable, *arguments], env=environment, capture_output=True, text=True)
    after = os.times()
    assert done.returncode == status, done.stderr
    return after.children_user + after.children_system - before.children_user - before.children_system


def measure() -> list[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        one_day = ("--days", "1", "--out", folder, "--force")
        cases = (
            _Case("A one-day run of `dutch-lv`", ("run", "dutch-lv", *one_day), _MOST_FOR_A_DAY),
            _Case("A one-day run of `suburb`", ("run", "suburb", *one_day), _MOST_FOR_A_DAY),
            _Case("`list`", ("list",), _MOST_FOR_AN_ANSWER),
            _Case("A mistyped setting", ("run", "suburb", "--set", "devices.ev.shar=1"), _MOST_FOR_AN_ANSWER, 2),
            _Case("A mistyped network", ("run", "suburb", "--grid", "dutch-vl"), _MOST_FOR_AN_ANSWER, 2),
            _Case("A mistyped `--vary`", ("sweep", "suburb", "--vary", "devices.ev.shar=0,1"), _MOST_FOR_AN_ANSWER, 2),
        )
        commands = [(_LIBRARIES, 0), *((("-m", "decongest", *case.words), case.status) for case in cases)]
        # The commands take turns, so that all meet the same load. The first round fills Python's and Numba's caches.
        _, *rounds = [[_seconds(*command) for command in commands] for _ in range(1 + _ROUNDS)]
    libraries_s, *cases_s = map(median, zip(*rounds, strict=True))
    return [
        Figure(
            f"{case.label}, against importing pandapower, Mesa and Numba",
            seconds / libraries_s,
            "× the time",
            f"at most {case.most}",
            seconds / libraries_s <= case.most,
            f"{seconds:.2f} against {libraries_s:.2f} s",
        )
        for case, seconds in zip(cases, cases_s, strict=True)
    ]
