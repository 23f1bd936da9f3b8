"""What is said before a run's figures, in the terminal and in reports."""

from collections.abc import Iterator, Mapping
from typing import Any

from decongest.results.comparable import mismatches, same_length
from decongest.results.figures import FIGURES
from decongest.results.run import Run
from scenarios.inventory import counted

_HARMS = (
    *("peak_loading_percent", "congestion_hours", "overload_kwh", "voltage_violation_hours"),
    *("unsupplied_kwh", "failed_power_flows"),
)
_HARMS_IF_CONGESTED = ("peak_loading_percent", "overload_kwh")
"""Using more of the grid's room is no harm, and nor is the little by which plans may pass a limit."""
_BASELINES = ("none", "uncontrolled")


def warnings_of(run: Run) -> list[str]:
    summary = run.summary
    return [
        *_incompleteness(run),
        *summary.get("warnings", _failures_left_out(summary)),
        *(f"Solver trouble, {counted(count, 'time')}: {what}." for what, count in summary["solver_trouble"].items()),
    ]


def warnings_of_comparison(runs: Mapping[str, Run]) -> list[str]:
    """Each run's own, and what a mechanism made worse than in the first run."""
    (first, baseline), *others = runs.items()
    found = [f"{name}: {warning}" for name, run in runs.items() for warning in warnings_of(run)]
    found += mismatches(runs)
    for name, run in others:
        is_judged = run.summary["mechanism"] not in _BASELINES and same_length(run.summary, baseline.summary)
        if is_judged and (harms := list(_harms(run.summary, baseline.summary))):
            found.append(f"{name} is worse than {first} in {'; '.join(harms)}.")
    return found


def _incompleteness(run: Run) -> Iterator[str]:
    if not run.summary["complete"]:
        yield f"This run is incomplete: it has {len(run.calendar.days)} of {counted(run.summary['days'], 'day')}."


def _failures_left_out(summary: Mapping[str, Any]) -> Iterator[str]:
    """A stored summary without `warnings` was added up without its failed steps."""
    if failed := summary["failed_power_flows"]:
        yield (
            f"The power flow failed in {failed:,} of {counted(summary['steps'], 'step')}, most likely because the grid "
            "could not carry the load. This run's figures leave those steps out, and so are lower bounds."
        )


def _harms(summary: Mapping[str, Any], baseline: Mapping[str, Any]) -> Iterator[str]:
    for figure in FIGURES:
        value = summary.get(figure.key)
        before = baseline.get(figure.key)
        if figure.key not in _HARMS or value is None or before is None:
            continue
        if figure.key in _HARMS_IF_CONGESTED and not summary["congestion_hours"]:
            continue
        if round(value, figure.decimals) > round(before, figure.decimals) and not figure.is_bound_in(baseline):
            after = f"{figure.text_in(summary)} {figure.unit}".strip()
            yield f"{figure.label.lower()}, {after} against {figure.text(before)}"
