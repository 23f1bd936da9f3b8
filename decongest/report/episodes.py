"""Congestion events, and the messages and decisions of chosen steps."""

import heapq
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from decongest.report.page import Block, Paragraph, Widget
from decongest.report.results import Results
from decongest.results.formatting import (
    ROUTINE_MESSAGES,
    details,
    message_name,
    message_phrase,
    number,
    phrase,
    value_text,
)
from decongest.results.tables import StoredTable
from markets.tolerances import CONGESTED_PERCENT
from scenarios.inventory import counted

SHOWN = 40
_STEPS_PER_DECISION = 4
_DECISIONS_SHOWN = 24
_HOURS_A_DECISION_REACHES = 36
_ROWS_AT_EACH_END = 40
_LINES_PER_ROW = 5
_LANES = {
    "exchange": "exchange",
    "grid": "sensors",
    "feeder": "feeders",
    "dso": "DSO",
    "transformer": "transformers",
    "lfsa": "LFSA",
    "aggregator": "aggregators",
    "customer": "customers",
    "house": "houses",
    "device": "devices",
}


class Episode(NamedTuple):
    """Steps in a row in which a branch was congested, the power flow failed, or relief was asked for."""

    steps: range
    worst: int
    """The step with the highest loading, or where nothing was congested the one that asked most."""
    is_congested: bool
    severity_kwh: float


def find_episodes(results: Results) -> list[Episode]:
    """Those that did congest come first, and among equals the more severe."""
    loading_percent = np.nan_to_num(results.steps["peak_loading_percent"], nan=np.inf)  # A collapse is the worst.
    asked_kw = results.flexibility_kw("asked_kw")
    congested = loading_percent > CONGESTED_PERCENT
    # With False at both ends, the changes come in pairs: an episode's first step, and the one after its last.
    edges = np.flatnonzero(np.diff(congested | (asked_kw > 0), prepend=False, append=False))
    episodes = []
    for first, stop in edges.reshape(-1, 2).tolist():
        is_congested = bool(congested[first:stop].any())
        worst = first + int(np.argmax((loading_percent if is_congested else asked_kw)[first:stop]))
        severity_kw = np.nansum((results.steps["overload_kw"] if is_congested else asked_kw)[first:stop])
        if np.isinf(loading_percent[worst]):
            severity_kw = np.inf
        episodes.append(Episode(range(first, stop), worst, is_congested, severity_kw * results.calendar.step_hours))
    return sorted(episodes, key=lambda episode: (episode.is_congested, episode.severity_kwh), reverse=True)


class Conversations:
    def __init__(self, results: Results, most_loaded: Callable[[int], str] | None) -> None:
        """`most_loaded` names the branch with the highest loading in a step."""
        self._results = results
        self._most_loaded = most_loaded
        self._events = StoredTable(results.run, "events")
        self._traffic = StoredTable(results.run, "traffic")
        self._asked_kw = results.flexibility_kw("asked_kw")
        self._bought_kw = results.flexibility_kw("bought_kw")

    def blocks(self, episodes: Sequence[Episode]) -> list[Block]:
        shown = [self._of_episode(episode) for episode in episodes[:SHOWN]]
        told = {row["label"] for each in shown for row in each["rows"] if "to" not in row}
        shown += [self._of_decision(step) for step in self._other_decisions(told)]
        if not shown:
            return [Paragraph("No branch was congested, and nothing had to be negotiated.")]
        blocks: list[Block] = [Widget("sequence", {"conversations": shown, "lanes": list(_LANES.values())})]
        if len(episodes) > SHOWN:
            note = f"The {SHOWN} most severe of {len(episodes):,} events are listed; `decongest log` tells them all."
            blocks.append(Paragraph(note, "quiet"))
        return blocks

    def _of_episode(self, episode: Episode) -> dict[str, Any]:
        calendar = self._results.calendar
        step = episode.worst
        loading_percent = self._results.steps["peak_loading_percent"][step]
        loaded = f"{loading_percent:.1f} %" + (f" on {self._most_loaded(step)}" if self._most_loaded else "")
        if np.isnan(loading_percent):
            loaded = "the power flow failed"
        minutes = len(episode.steps) * calendar.step_s // 60
        lasted = f"{minutes} min" if minutes < 60 else f"{number(minutes / 60)} h"
        asked = f"{number(self._asked_kw[step])} kW of relief"
        outcome = "The power flow failed." if np.isnan(loading_percent) else f"The highest loading was {loaded}."
        if self._asked_kw[step]:
            outcome = f"The grid needed {asked}, and {number(self._bought_kw[step])} kW was obtained. {outcome}"
        return {
            "group": "Congested" if episode.is_congested else "Congestion averted",
            "title": f"{calendar.label(episode.steps.start)} for {lasted}: {loaded if episode.is_congested else asked}",
            "about": f"Its worst step starts at {calendar.label(step)}. {outcome}",
            **self._conversation(step),
        }

    def _of_decision(self, step: int) -> dict[str, Any]:
        conversation = self._conversation(step)
        time = self._results.calendar.label(step)
        decisions = list(dict.fromkeys(row["label"] for row in conversation["rows"] if "to" not in row))
        title = f"{time}: {', '.join([each for each in decisions if each != 'prices published'][:3])}"
        return {"group": "Other decisions", "title": title, "about": f"The step starts at {time}.", **conversation}

    def _other_decisions(self, told: set[str]) -> list[int]:
        """For each event that no episode shows, the few steps after which the grid was most loaded."""
        loading_percent = np.nan_to_num(self._results.steps["peak_loading_percent"])
        reach = round(_HOURS_A_DECISION_REACHES / self._results.calendar.step_hours)
        steps_of: dict[str, set[int]] = defaultdict(set)
        for day in self._events.files:
            read = self._events.read(day, ["time", "agent", "event"])
            if not read:
                continue
            own = read["agent"] != "exchange"
            for event, step in zip(read["event"][own].tolist(), read["step"][own].tolist(), strict=True):
                steps_of[value_text(event)].add(step)

        def peak_after(step: int) -> float:
            return loading_percent[step : step + reach].max()

        chosen = []
        for event, steps in steps_of.items():
            if event not in told:
                chosen += heapq.nlargest(_STEPS_PER_DECISION, sorted(steps), key=peak_after)
        distinct = list(dict.fromkeys(chosen))
        return sorted(distinct[:_DECISIONS_SHOWN])

    def _conversation(self, step: int) -> dict[str, Any]:
        """Rows of the diagram. What several agents of a kind send or decide at once is one row."""
        day = self._results.calendar.label(step)[:10]
        messages = sorted(self._traffic.rows(day, step=[step]), key=_arrow)
        # Each key starts with the round. The half puts a round's messages after its decisions.
        rows = [(key[0] + 0.5, self._arrow_row(list(group))) for key, group in groupby(messages, _arrow)]
        notes: dict[tuple[int, str, str], list[dict[str, Any]]] = defaultdict(list)
        for event in self._events.rows(day, step=[step]):
            notes[event.get("round") or 0, _lane(event["agent"]), event["event"]].append(event)
        rows += [(key[0], self._note_row(events)) for key, events in notes.items()]
        ordered = [row for _, row in sorted(rows, key=lambda pair: pair[0])]
        if (skipped := len(ordered) - 2 * _ROWS_AT_EACH_END) > 1:
            ordered[_ROWS_AT_EACH_END:-_ROWS_AT_EACH_END] = [{"label": f"{skipped:,} more rows", "lines": []}]
        return {"step": step, "time": self._results.calendar.label(step), "rows": ordered}

    def _arrow_row(self, messages: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
        first = messages[0]
        # A line names only the ends in which these messages differ.
        varying = [end for end in ("sender", "recipient") if any(each[end] != first[end] for each in messages)]
        lines = []
        for message in messages:
            content = message_phrase(details(message["values"]), message["sender"], self._results.currency)
            houses = counted(message["houses"], "house") if message["houses"] else ""
            said = ", ".join(part for part in (houses, content) if part)
            if said:
                ends = " → ".join(message[end] for end in varying)
                lines.append(f"{ends}: {said}" if varying else said)
        label = message_name(first["message"])
        if len(messages) > 1:
            label += f" ×{len(messages)}"
        return {
            "from": _lane(first["sender"]),
            "to": _lane(first["recipient"]),
            "label": label,
            "lines": _first(lines),
            "offset_s": round(max(message["offset_s"] for message in messages), 1),
            "routine": first["message"] in ROUTINE_MESSAGES,
        }

    def _note_row(self, events: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
        lines = [f"{each['agent']}: {phrase(details(each['details']), self._results.currency)}" for each in events]
        return {
            "from": _lane(events[0]["agent"]),
            "label": value_text(events[0]["event"]),
            "lines": _first([line.removesuffix(": ") for line in lines]),
            "warning": any(event["level"] not in ("info", "debug") for event in events),
        }


def _lane(agent: str) -> str:
    kind = "device" if "/" in agent else agent.rstrip("*0123456789").removesuffix("-")
    return _LANES.get(kind, kind)


def _arrow(message: Mapping[str, Any]) -> tuple[int, str, str, str]:
    return message["round"], message["message"], _lane(message["sender"]), _lane(message["recipient"])


def _first(lines: list[str]) -> list[str]:
    """The first few and a count of the rest, unless that count would stand for a single line."""
    if len(lines) <= _LINES_PER_ROW + 1:
        return lines
    return [*lines[:_LINES_PER_ROW], f"and {len(lines) - _LINES_PER_ROW:,} more"]
