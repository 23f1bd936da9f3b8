"""What a reader must know before trusting a run's figures, in sentences."""

from collections.abc import Iterator, Mapping
from typing import Any

from agents.mechanisms.base import Script
from agents.model import Model
from scenarios.inventory import counted

_FAILING_HOT_SPOT_C = 180
_FAILURES = {
    "not solved": "found no way to keep the limits",
    "alarm": "could not buy enough to keep the limits",
    "overload left": "found no price that keeps the limits",
    "not converged": "did not settle on a price",
    "data missing": "did not hear from every aggregator",
}
"""By the status that a mechanism counts under `days` or `clearings` in its summary."""
_FAILURES_IF_CONGESTED = {"left to standby": "counted on standby services, and the grid was congested"}
"""These leave an overload to real time on purpose, so only the outcome can tell against them."""
_TROUBLE = {
    "transformers": "A transformer was congested",
    "lines": "A line was congested",
    "voltage": "Voltages were outside their band",
}


def warnings_for(model: Model, figures: Mapping[str, Any], hottest_c: float) -> list[str]:
    """`figures` are the rest of the summary, and `hottest_c` is the highest hot spot of any transformer."""
    return [
        *_collapse(figures),
        *_mechanism_failures(model, figures),
        *_trouble_left_alone(model, figures),
        *_transformer_damage(model, hottest_c),
    ]


def _collapse(figures: Mapping[str, Any]) -> Iterator[str]:
    if failed := figures["failed_power_flows"]:
        yield (
            f"The power flow failed in {failed:,} of {counted(figures['steps'], 'step')}, most likely because the grid "
            "could not carry the load. Those steps count as congested and outside the voltage band. The grid's "
            "other figures leave them out, so peaks, overload, losses and ageing are lower bounds."
        )


def _mechanism_failures(model: Model, figures: Mapping[str, Any]) -> Iterator[str]:
    is_congested = figures["congestion_hours"] > 0
    failures = _FAILURES | _FAILURES_IF_CONGESTED if is_congested else _FAILURES
    # A status judges plans. Another mechanism, a margin or a wrong forecast may have spared the grid.
    is_spared = not (is_congested or figures["voltage_violation_hours"])
    outcome = " Even so, nothing was congested and voltages kept their band." if is_spared else ""
    for mechanism in model.mechanisms:
        if not isinstance(mechanism, Script):  # A plug-in's figures can mean anything.
            continue
        own = figures["mechanisms"].get(mechanism.name, {})
        for key, occasion in (("days", "day"), ("clearings", "clearing")):
            statuses = own.get(key, {})
            for status, failure in failures.items():
                if statuses.get(status):
                    occasions = f"{statuses[status]:,} of {counted(sum(statuses.values()), occasion)}"
                    yield f"{mechanism.name} {failure}: `{status}` for {occasions}.{outcome}"
        if steps := own.get("steps_beyond_limits"):
            yield f"{mechanism.name} could not keep the limits in {counted(steps, 'step')}."


def _trouble_left_alone(model: Model, figures: Mapping[str, Any]) -> Iterator[str]:
    """Nothing is known of what a plug-in acts on, and the baselines claim nothing."""
    scripts = [mechanism for mechanism in model.mechanisms if isinstance(mechanism, Script)]
    if not scripts or not all(mechanism.is_built_in() for mechanism in model.mechanisms):
        return
    collapsed_hours = figures["failed_power_flows"] * model.timeline.hours
    hours = {**model.physical_grid.congested_hours, "voltage": figures["voltage_violation_hours"] - collapsed_hours}
    names = "+".join(script.name for script in scripts)
    for trouble, what_happened in _TROUBLE.items():
        if hours[trouble] > 1e-9 and not any(trouble in script.acts_on for script in scripts):
            yield f"{what_happened} for {hours[trouble]:,.6g} h. As it is set up, {names} does not watch {trouble}."


def _transformer_damage(model: Model, hottest_c: float) -> Iterator[str]:
    if worn_out := model.transformers.worn_out():
        which = worn_out[0] if len(worn_out) == 1 else f"{worn_out[0]} and {len(worn_out) - 1:,} more"
        yield f"Overload used up the whole life of {which}. The overloading cost counts one life, and no more."
    if hottest_c > _FAILING_HOT_SPOT_C:
        yield (
            f"A transformer passed {_FAILING_HOT_SPOT_C} °C, where a real one would trip or fail, "
            "so the overloading cost is no real sum."
        )
