"""What each mechanism costs on a balanced grid: congested winter days against `none`, and a whole year.

Times are by the wall clock, since a run uses several cores, so run it on an idle machine. The days leave out start-up:
building the scenario, the warm-up, and the first step, which plans the first day and audits the power flow. Each day
that is timed has its steps, the planning of the next day, and its tables. A year is a whole run, without its report.
"""

import gc
import time
from collections.abc import Iterator
from statistics import mean
from typing import Any

from benchmarks.harness import Figure, cost_of_run, year_settings

_CONGESTED = {
    "dutch-lv with 40 % EVs": ("dutch-lv", {"devices.ev.share": 0.4}),
    # On its own 400 kVA, `suburb` is not congested on those days.
    "suburb on 300 kVA": ("suburb", {"grid.options.transformer_kva": 300}),
}
_NEED_ANOTHER_GRID = ("sop", "reconfiguration")
"""These need converters or ties, and have benchmarks of their own."""
_MOST_TIMES = 3
_CONGESTED_DAYS = 5


class _TimedRun:
    def __init__(self, scenario: str, settings: dict[str, Any], mechanism: str, days: int) -> None:
        """The run has a day more than is timed, so that the last timed day has one to plan."""
        import decongest

        loaded = decongest.load_scenario(scenario, settings, mechanism=mechanism, days=days + 1)
        self.simulation = decongest.Simulation(loaded)
        self.simulation.step()
        self.wall_s: list[float] = []
        """By day."""
        self.processor_s = 0.0

    def time_a_day(self) -> None:
        gc.collect()  # So that no run pays for another's.
        wall_start_s = time.perf_counter()
        processor_start_s = time.process_time()
        for _ in range(24 * self.simulation.model.timeline.steps_per_hour):
            self.simulation.step()
        self.wall_s.append(time.perf_counter() - wall_start_s)
        self.processor_s += time.process_time() - processor_start_s


def measure() -> Iterator[Figure]:
    yield from congested_days()
    yield from years()


def congested_days() -> Iterator[Figure]:
    for label, (scenario, changes) in _CONGESTED.items():
        for name in _mechanisms():
            if name != "none":
                yield _against_none(label, scenario, changes, name)


def _against_none(label: str, scenario: str, changes: dict[str, Any], name: str) -> Figure:
    planned = {**changes, "aggregators.strategy": "plan"}
    settings = changes if name == "uncontrolled" else planned  # `uncontrolled` is for homes without plans.
    _TimedRun(scenario, settings, name, days=1).time_a_day()  # This loads the compiled code, or compiles it.
    none = _TimedRun(scenario, planned, "none", _CONGESTED_DAYS)
    ours = _TimedRun(scenario, settings, name, _CONGESTED_DAYS)
    congested_hours = 0.0
    for _ in range(_CONGESTED_DAYS):  # They take turns, so that both meet the same load on the machine.
        none.time_a_day()
        ours.time_a_day()
        assert none.simulation.summary["congestion_hours"] > congested_hours, f"a day of {label} is not congested"
        congested_hours = none.simulation.summary["congestion_hours"]
    ratio = sum(ours.wall_s) / sum(none.wall_s)
    by_day = [ours_s / none_s for ours_s, none_s in zip(ours.wall_s, none.wall_s, strict=True)]
    basis = (
        f"{mean(ours.wall_s):.2f} against {mean(none.wall_s):.2f} s; single days {min(by_day):.1f} to "
        f"{max(by_day):.1f} times; in processor time, {ours.processor_s / none.processor_s:.1f} times"
    )
    title = f"A winter day of {label} under `{name}`, against `none` with plans"
    return Figure(title, ratio, "× the time", f"at most {_MOST_TIMES}", ratio <= _MOST_TIMES, basis)


def years() -> Iterator[Figure]:
    for name in _mechanisms():
        cost = cost_of_run("suburb", {**year_settings(), "mechanism": name})
        basis = f"{cost.seconds / 60:.1f} min of processor time; {cost.peak_mb:.0f} MB with the report"
        yield Figure(f"A year of suburb under `{name}`", cost.wall_seconds / 60, "min", "none", True, basis)


def _mechanisms() -> list[str]:
    from agents.runtime.registry import registered

    built_in = [name for name, mechanism in registered("mechanism").items() if mechanism.is_built_in()]
    return sorted(name for name in built_in if name not in _NEED_ANOTHER_GRID)
