"""Loads, validates and writes scenarios."""

import os
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar

import tomli_w
from pydantic import PrivateAttr

from agents.errors import InputError
from agents.runtime.registry import declared, suggest
from agents.settings import old_defaults
from scenarios import networks
from scenarios.held import NETWORK, SLOTS
from scenarios.inventory import record
from scenarios.layers import Layer, find_scenario, flatten, holding, layer_of, read_layers, with_case
from scenarios.migrations import from_format_1, plug_ins_by_table
from scenarios.plugins import load_plugins
from scenarios.problems import Problem, dotted, problems_in, refuse
from scenarios.schema import FORMAT_VERSION, ScenarioSettings

Built = TypeVar("Built")
_ABOUT_INPUTS = (
    "start",
    "days",
    "step_minutes",
    "time_zone",
    "currency",
    "grid",
    "weather",
    "prices",
    "households",
    "sites",
    "plugins",
)


@dataclass(frozen=True)
class _Origin:
    """Where a scenario came from. It takes no part in comparing two."""

    layers: Sequence[Layer] = field(default=(), compare=False)
    notes: Sequence[str] = field(default=(), compare=False)


class Scenario(ScenarioSettings):
    """Everything that decides a run. Make one with `load_scenario`."""

    _origin: _Origin = PrivateAttr(_Origin())

    @property
    def notes(self) -> Sequence[str]:
        """What a user should know about how it was loaded."""
        return self._origin.notes

    def with_settings(self, settings: Mapping[str, Any] | None = None, /, **top_level: Any) -> "Scenario":
        """A copy with settings replaced, by dotted key or by keyword."""
        return _resolve([*self._layers(), layer_of({**(settings or {}), **top_level}, held_files(self))])

    def for_mechanisms(self, stacks: Sequence[str]) -> "Scenario":
        """With aggregators that plan, if one of these mechanisms needs that and the scenario's do not."""
        mechanisms = declared("mechanism")
        names = [name.strip() for stack in stacks for name in stack.split("+")]
        needing = [name for name in names if name in mechanisms and mechanisms[name].needs_plans]
        if not needing or declared("aggregator strategy")[self.aggregators.strategy].plans:
            return self
        note = f"{needing[0]} needs aggregators that plan, so they use `plan` instead of `{self.aggregators.strategy}`"
        return _resolve([*self._layers(), replace(layer_of({"aggregators.strategy": "plan"}), note=note)])

    def _layers(self) -> Sequence[Layer]:
        return self._origin.layers or [Layer(self.name, self.model_dump(exclude_none=True))]

    def to_toml(self) -> str:
        """Every setting, defaults included, so that the text gives the same run wherever its files are found."""
        values = self.model_dump(exclude_none=True, exclude={"case"})
        in_use = {
            "mechanisms": self.mechanism_names,
            "strategies": [self.aggregators.strategy, *(entry.strategy for entry in self.assign)],
        }
        for table, choices in plug_ins_by_table().items():
            given = {name: {} for name in in_use.get(table, ())} | values[table]
            settings = {
                name: self.device_settings(name) if table == "devices" else choices[name].Settings(**own)
                for name, own in given.items()
            }
            filled = {name: own.model_dump(exclude_none=True) for name, own in settings.items()}
            values[table] = {name: own for name, own in filled.items() if own}
        if options := networks.options_of(self.grid.network):
            values["grid"]["options"] = options(**self.grid.options).model_dump(exclude_none=True)
        return tomli_w.dumps({"format_version": self.format_version, "name": self.name, **values})


def load_scenario(source: str | Path, settings: Mapping[str, Any] | None = None, /, **top_level: Any) -> Scenario:
    """Loads a shipped scenario by name, or a TOML file. `settings` replace its own, by dotted key or by keyword.

    `grid.network` also takes a pandapower net. `prices.series`, `weather.series` and `households.load.series` take a
    pandas Series or DataFrame in place of a file. The scenario keeps a copy of each, and a run folder stores it.

    Raises `InputError` with every problem found.
    """
    layers = [holding(layer, {}) for layer in read_layers(find_scenario(source, Path.cwd()))]
    return _resolve([*layers, layer_of({**(settings or {}), **top_level})])


def held_files(scenario: Scenario) -> dict[str, bytes]:
    """The inputs that were given as objects, by their path within a run folder."""
    values = scenario.model_dump(include={slot.tables[0] for slot in SLOTS})
    in_use = [slot.table_in(values)[slot.setting] for slot in SLOTS]
    return {name: content for each in scenario._origin.layers for name, content in each.held.items() if name in in_use}


def reading_held_files(build: Callable[[Scenario], Built]) -> Callable[[Scenario], Built]:
    """For a function that reads a scenario's files: while it runs, what the scenario holds is in files too."""

    @wraps(build)
    def with_files(scenario: Scenario) -> Built:
        held = held_files(scenario)
        if not held:
            return build(scenario)
        values = scenario.model_dump()
        slots = [slot for slot in SLOTS if slot.table_in(values)[slot.setting] in held]
        with tempfile.TemporaryDirectory(prefix="decongest-") as folder:
            for slot in slots:
                # Readers name a file in their notes and errors, so it is called what the user called it.
                path = Path(folder, slot.key)
                path.write_bytes(held[slot.table_in(values)[slot.setting]])
                slot.table_in(values)[slot.setting] = str(path)
            on_disk = Scenario(**values)
            on_disk._origin = scenario._origin
            try:
                return build(on_disk)
            except InputError as error:
                raise type(error)(str(error).replace(folder + os.sep, "")) from None
            finally:
                for slot in slots:
                    record(slot.role, **{"source" if slot is NETWORK else "file": slot.key})

    return with_files


def _resolve(layers: Sequence[Layer]) -> Scenario:
    expanded = with_case(layers)
    values, notes = flatten(expanded)
    # Any file of format 1 counts, because one that extends it builds on its values.
    if values.get("format_version") in (1, FORMAT_VERSION) and any(_states_format_1(layer) for layer in layers):
        values = from_format_1(values)
    notes += [layer.note for layer in layers if layer.note]
    problems = problems_in(Scenario, values)
    if not any(problem.key[:1] == ("plugins",) for problem in problems):
        load_plugins(values.get("plugins", ()))
    sound = {name: value for name, value in values.items() if all(each.key[:1] != (name,) for each in problems)}
    if all(problem.key for problem in problems):
        problems += _problems_with_names(Scenario(**sound))
    # Input files can still be checked if no problem touches how they are read.
    readable = problems and all(problem.key and problem.key[0] not in _ABOUT_INPUTS for problem in problems)
    usable = Scenario(**sound) if readable else None
    if usable:
        usable._origin = _Origin(layers)
    refuse([_with_source(problem, expanded) for problem in problems], usable)
    scenario = Scenario(**values)
    scenario._origin = _Origin(layers, notes)
    return scenario


def _states_format_1(layer: Layer) -> bool:
    return layer.values.get("format_version") == 1


def _with_source(problem: Problem, layers: Sequence[Layer]) -> str:
    setters = [layer for layer in layers if layer.sets(problem.key)] or [layer for layer in layers if layer.source]
    return f"{setters[-1].source}: {problem.text}" if setters and setters[-1].source else problem.text


def _problems_with_names(scenario: Scenario) -> Iterator[Problem]:
    """Checks what depends on the registry: the names chosen, and their own settings."""

    def unknown(
        key: tuple[str | int, ...], name: Any, plugin_kind: str, choices: Mapping[str, Any]
    ) -> Iterator[Problem]:
        if not (isinstance(name, str) and name in choices):
            yield Problem(
                key, f"{dotted(key)}: there is no {plugin_kind} called {name!r}. {suggest(str(name), choices)}"
            )

    choices = plug_ins_by_table()
    for table, plugin_kind in (("devices", "device type"), ("mechanisms", "mechanism"), ("strategies", "strategy")):
        for name, values in getattr(scenario, table).items():
            yield from unknown((table, name), name, plugin_kind, choices[table])
            if name in choices[table]:
                settings = choices[table][name].Settings
                defaults = old_defaults(settings) if table == "devices" and scenario.has_simple_homes else {}
                yield from problems_in(settings, {**defaults, **values}, table, name)
    for path, by_kind in scenario.growth.followed.items():
        for kind in by_kind:
            yield from unknown(("growth", path, kind), kind, "device type", choices["devices"])
    for name in scenario.investment.scheme_cost_per_year:
        yield from unknown(("investment", "scheme_cost_per_year", name), name, "mechanism", choices["mechanisms"])
    for name in scenario.mechanism_names:
        yield from unknown(("mechanism",), name, "mechanism", choices["mechanisms"])
        if name in choices["mechanisms"] and name not in scenario.mechanisms:
            yield from problems_in(choices["mechanisms"][name].Settings, {}, "mechanisms", name)
    plugin_kind = "aggregator strategy"
    name = scenario.aggregators.strategy
    yield from unknown(("aggregators", "strategy"), name, plugin_kind, declared(plugin_kind))
    for kind, values in scenario.devices.items():
        if "strategy" in values:
            plugin_kind = "device strategy"
            yield from unknown(("devices", kind, "strategy"), values["strategy"], plugin_kind, declared(plugin_kind))
    for number, entry in enumerate(scenario.assign):
        yield from unknown(("assign", number, "strategy"), entry.strategy, "strategy", choices["strategies"])
        if entry.strategy in choices["strategies"]:
            values = {**scenario.strategies.get(entry.strategy, {}), **entry.settings}
            yield from problems_in(choices["strategies"][entry.strategy].Settings, values, "assign", number, "settings")
    if options := networks.options_of(scenario.grid.network):
        yield from problems_in(options, scenario.grid.options, "grid", "options")
    elif scenario.grid.options:
        yield Problem(("grid", "options"), "grid.options applies to shipped networks only; remove it")
