"""The names that users' programs can rely on. For a new release: python -m tests.released.interface > interface.txt"""

import inspect
from collections.abc import Iterator

import typer

import decongest
from agents.runtime.registry import plugin_kinds, registered
from decongest.cli import app
from scenarios.problems import models_in
from scenarios.schema import ScenarioSettings

_OPEN_CLASSES = ("Comparison", "Investment", "Run", "Scenario", "Simulation", "Sweep")
"""All their own public members are offered. Of other classes, only what the manual names is."""


def public_names() -> set[str]:
    return {*_exports(), *_commands(), *_settings(ScenarioSettings, "setting "), *_built_ins()}


def _exports() -> Iterator[str]:
    for name in decongest.__all__:
        exported = getattr(decongest, name)
        yield f"export {name}"
        if inspect.isfunction(exported):
            yield from _parameters(name, exported)
        for member, value in vars(exported).items() if name in _OPEN_CLASSES else ():
            if not member.startswith(("_", "model_")):
                yield f"export {name}.{member}"
                yield from _parameters(f"{name}.{member}", value) if inspect.isfunction(value) else ()


def _parameters(name: str, function) -> Iterator[str]:
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        yield f"parameter {name}({parameter.name})"
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            yield f"parameter {name}({parameter.name}) in place {place}"


def _commands() -> Iterator[str]:
    for name, command in typer.main.get_command(app).commands.items():
        yield f"command {name}"
        yield from (f"command {name} {flag}" for each in command.params for flag in each.opts if flag.startswith("-"))


def _settings(settings, prefix: str) -> Iterator[str]:
    for name, field in settings.model_fields.items():
        yield prefix + name
        for group in models_in(field.annotation):
            yield from _settings(group, f"{prefix}{name}.")


def _built_ins() -> Iterator[str]:
    for kind in plugin_kinds():
        for name, plugin in registered(kind).items():
            if plugin.is_built_in():
                yield f"{kind} {name}"
                yield from _settings(plugin.Settings, f"{kind} {name}: ")


if __name__ == "__main__":
    print(*sorted(public_names()), sep="\n")
