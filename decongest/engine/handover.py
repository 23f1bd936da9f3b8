"""Changes the mechanism of a model that is under way."""

from typing import Any

import mesa
import numpy as np

from agents.errors import InputError
from agents.mechanisms.base import Mechanism
from agents.model import Model
from agents.runtime.ports import Port
from agents.runtime.registry import look_up, registered
from agents.runtime.timeline import DAY_AHEAD_HOUR
from agents.strategies.base import SelectionStrategy
from agents.world.inputs import World
from decongest.engine.releasing import release_controls
from decongest.engine.snapshot import is_same, parts_of, setter_of
from scenarios.scenario import Scenario


def hand_over(model: Model, before: Scenario, after: Scenario) -> list[str]:
    """Returns notes on who acts when. A mechanism that is in both stacks goes on as it was.

    A day that has been planned stays with the day-ahead mechanisms that planned it. All others change at once.
    Those that leave stay in the model, so that the summary keeps what they did.
    """
    timeline = model.timeline
    terms = model._timetable.terms
    known = {mechanism.name: mechanism for mechanism in model.mechanisms}
    leaving = [name for name in before.mechanism_names if name not in after.mechanism_names]
    joining = [name for name in after.mechanism_names if name not in before.mechanism_names]
    for name in joining:
        _check_can_join(model, name, after)
    tap_notes = _undo_set_up(model, before, leaving)
    model.settings = after
    notes = [f"forked from {before.mechanism} to {after.mechanism} at {_time_of(model, model.next_step)}"]
    notes += tap_notes
    for name in leaving:
        stop = _handover_step(model, name)
        terms[name] = range(terms[name].start if name in terms else 0, stop)
        if stop > model.next_step and terms[name]:
            notes.append(f"{name} sees through the days that it had planned, until {_time_of(model, stop)}")
        if stop == model.next_step and any(each.promises.covers(name, stop) for each in model.aggregators):
            notes.append(f"what had been promised under {name} for later steps is no longer enforced or paid")
    for name in joining:
        first = _handover_step(model, name)
        if name in known and _plans_ahead(name):
            raise InputError(f"{name} has left this simulation, and cannot come back; fork from before it left")
        # One that comes back starts afresh, and the figures of its own in the summary are those of its last term.
        known[name] = model._build_mechanism(name)
        terms[name] = range(first, timeline.stop)
        if first > model.next_step:
            notes.append(f"{name} acts from {_time_of(model, first)}, the first day that had not been planned")
    model.fit_controls()
    staying = [known[name] for name in after.mechanism_names]
    model.mechanisms = [*(each for each in model.mechanisms if each not in staying), *staying]
    model._timetable.use([each for each in model.mechanisms if each is known[each.name]])
    return notes


def _check_can_join(model: Model, name: str, scenario: Scenario) -> None:
    if look_up(Mechanism.plugin_kind, name).needs_plans and scenario.for_mechanisms([name]) is not scenario:
        raise InputError(
            f"{name} needs aggregators that plan, and these have followed `{scenario.aggregators.strategy}` so far; "
            f'start the simulation from scenario.for_mechanisms(["{name}"]), so that both branches plan'
        )
    if _handover_step(model, name) >= model.timeline.stop > model.next_step:
        raise InputError(
            f"{name} works a day ahead, and every day left has been planned, so it would never act; "
            f"fork by {DAY_AHEAD_HOUR}:00 on the day before the last, or add days"
        )


def _plans_ahead(name: str) -> bool:
    mechanism = look_up(Mechanism.plugin_kind, name)
    return mechanism.day_ahead is not Mechanism.day_ahead or mechanism.after_plans is not Mechanism.after_plans


def _handover_step(model: Model, name: str) -> int:
    timeline = model.timeline
    now = model.next_step
    if now == timeline.first or now >= timeline.stop or not _plans_ahead(name):
        return now
    today = timeline.step(now).day
    is_tomorrow_planned = timeline.local_hour[now] > DAY_AHEAD_HOUR
    return min(timeline.days[today.index + 1].stop if is_tomorrow_planned else today.stop, timeline.stop)


def _time_of(model: Model, step: int) -> str:
    return f"{model.timeline.step(step).time:%Y-%m-%d %H:%M}"


def _undo_set_up(model: Model, scenario: Scenario, leaving: list[str]) -> list[str]:
    """Takes back what mechanisms did to the parties at start-up, as `uncontrolled` does to devices' strategies.

    That is whatever differs between two new models, one with these mechanisms and one without. Returns notes on
    the taps that this moves.
    """
    if not set(leaving) - {"none"}:
        return []
    rules = registered(SelectionStrategy.plugin_kind)
    # A selection rule that no mechanism uses would be refused.
    scenario = scenario.with_settings(
        assign=[each.model_dump() for each in scenario.assign if each.strategy not in rules]
    )
    staying = "+".join(name for name in scenario.mechanism_names if name not in leaving) or "none"
    with_them = Model(model.world, scenario)
    without = Model(model.world, scenario.with_settings(mechanism=staying))
    control = model.physical_grid.control
    _undo_differences(model, with_them, without)
    # It knows where the taps stand and what has been recorded of them, so it stays even with nothing left to control.
    model.physical_grid.control = control
    return release_controls(model, with_them.dso.network, without.dso.network)


def _undo_differences(*models: Model) -> None:
    """Of the three models, the first gets what the third has wherever the second differs from that."""
    waiting: list[Any] = [[(each.parties, each.physical_grid, each.assigner.strategy_of) for each in models]]
    seen = set()
    while waiting:
        live, with_them, without = waiting.pop()
        if id(live) in seen or isinstance(live, Port | World | mesa.Model | Mechanism):
            continue
        seen.add(id(live))
        live_parts, set_up, plain = (parts_of(each) or {} for each in (live, with_them, without))
        for key in [key for key in plain if key in set_up and key in live_parts]:
            if not _differs(set_up[key], plain[key]):
                if type(live_parts[key]) is type(plain[key]) and parts_of(plain[key]):
                    waiting.append((live_parts[key], set_up[key], plain[key]))
            elif not isinstance(live, tuple):
                setter_of(live)(key, plain[key])


def _differs(set_up: Any, plain: Any) -> bool:
    """Whether it was replaced as a whole. A change further within does not count."""
    if type(set_up) is not type(plain):
        return True
    if isinstance(plain, np.ndarray):
        return not is_same(set_up, plain)
    if isinstance(plain, list) and len(set_up) > len(plain):
        return False  # What was added to a list, such as a book of tariffs, is needed to see its days through.
    if isinstance(plain, list | tuple):
        return len(set_up) != len(plain) or any(map(_differs, set_up, plain))
    return isinstance(plain, str | int | float) and repr(set_up) != repr(plain)
