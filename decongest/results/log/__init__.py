"""Tells what agents were told, what they decided and what happened, from a run's tables."""

import difflib
import re
from collections.abc import Iterable, Iterator, Sequence
from fnmatch import fnmatchcase, translate
from operator import attrgetter

from agents.errors import InputError
from decongest.results.log.entries import Agents, Entry, Teller
from decongest.results.log.happenings import Happenings
from decongest.results.log.steps import StepSentences
from decongest.results.run_folder import RunFolder
from decongest.results.shell import quoted
from decongest.results.tables import Roster, StoredTable

_DERIVED_EVENTS = ("step", "message", "flexibility", "switching", "payment")
_FAULTS = ("solver trouble", "deadline missed", "power flow did not converge")
"""Any run can have these events, and a healthy one has none, so asking for them is no mistake."""


def matching(run: RunFolder, agents: Agents, pattern: str) -> Agents:
    """Those of this name or pattern; there is at least one."""
    if not agents:
        raise InputError(f"{run.folder} has no table of agents: the run stopped before it began")
    matches = re.compile(translate(pattern)).match
    if found := {name: agents[name] for name in filter(matches, agents)}:
        return found
    command = f"decongest log {quoted(run.folder)}"
    raise InputError(f"no agent is called {pattern!r}.{_near(pattern, agents)} `{command}` lists them")


class Log:
    """The log of the agents that match a name or pattern. `events` are names or patterns too; none means all."""

    def __init__(self, run: RunFolder, pattern: str, events: Sequence[str] = ()) -> None:
        self._run = run
        self._events = events
        everyone = Roster(run)
        self.agents = matching(run, everyone, pattern)
        tellers: dict[str | None, Teller] = {"step": StepSentences(run, self.agents, everyone)}
        tellers |= Happenings(run, self.agents).tellers()
        self._check_events([*_DERIVED_EVENTS, *filter(None, tellers)])
        self._tellers = [teller for event, teller in tellers.items() if event is None or self._wanted(event)]

    def entries(self, steps: range) -> Iterator[Entry]:
        """In order of time. Memory holds one day."""
        calendar = self._run.calendar
        for day in calendar.days_in(steps):
            told = [each for teller in self._tellers for each in teller(day) if each.step in steps]
            told.sort(key=attrgetter("step", "order"))
            for each in told:
                if self._wanted(each.event):
                    yield Entry(calendar.time(each.step), each.agent, each.event, each.level, each.text, each.values)

    def _wanted(self, event: str) -> bool:
        return not self._events or any(fnmatchcase(event, pattern) for pattern in self._events)

    def _check_events(self, derived: Iterable[str]) -> None:
        """Refuses a pattern that matches no event and no fault. It reads only as many days as it takes to find one."""
        known = set(derived)
        table = StoredTable(self._run, "events")
        days = iter(table.files)
        for pattern in self._events:
            while not any(fnmatchcase(event, pattern) for event in (*known, *_FAULTS)):
                if (day := next(days, None)) is None:
                    raise InputError(
                        f"this run has no event called {pattern!r}.{_near(pattern, known.union(_FAULTS))} "
                        f"It has: {', '.join(sorted(known))}"
                    )
                known.update(table.read(day, ["event"]).get("event", ()))


def _near(name: str, names: Iterable[str]) -> str:
    """A sentence that suggests similar names, or nothing."""
    wanted = name.lower()
    names = list(names)
    if len(names) > 5000:  # Comparing is slow, so keep those with the same number, or none.
        number = (re.findall(r"\d+", wanted) or ["1"])[0]
        names = list(filter(re.compile(rf"\D*({number})?\D*").fullmatch, names))
    near = difflib.get_close_matches(wanted, names, n=3) or [each for each in names if wanted in each][:3]
    return f" Did you mean {' or '.join(map(repr, near))}?" if near else ""
