"""Writes settings.md from the declarations in the code: python docs/make_settings.py"""

import json
import typing
from collections.abc import Iterator
from pathlib import Path

from pydantic import BaseModel

from agents.runtime.registry import plugin_kinds, registered
from agents.settings import old_defaults
from scenarios import networks
from scenarios.problems import models_in
from scenarios.schema import ScenarioSettings

PAGE = Path(__file__).with_name("settings.md")
INTRODUCTION = """# Settings

Every setting of a scenario, with its default. Give one in a TOML file, with `--set KEY=VALUE`, or in Python as
`load_scenario(name, {"KEY": value})`. [Scenarios](scenarios.md) describes the file. Units are in the names, and money
is in the scenario's currency. Where a default is `[lowest, highest]` for a device, each device draws its own value, and
a single number gives all the same.

Three short forms recur: distribution system operator (DSO), electric vehicle (EV) and coefficient of performance (COP).

`python docs/make_settings.py` writes this page from the code.
"""


def is_a_table(value) -> bool:
    return isinstance(value, tuple) and bool(value) and isinstance(value[0], BaseModel)


def table_of(entries: tuple[BaseModel, ...]) -> str:
    names = list(type(entries[0]).model_fields)
    cells = [[f"{value:,.10g}" if isinstance(value, float) else value for _, value in entry] for entry in entries]
    rows = [[f"`{name}`" for name in names], ["---"] * len(names), *cells]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def default_of(field) -> str:
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    if is_a_table(value):
        return "listed below"
    return "none" if value is None else f"`{json.dumps(value, default=str, ensure_ascii=False)}`"


def alternatives_in(annotation) -> Iterator:
    """The types that a field, or an entry of its list, can have. Each is a `Literal` or has no parts."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is typing.Literal or not arguments:
        yield annotation
        return
    for argument in arguments[:1] if origin is typing.Annotated else arguments:
        if argument not in (..., type(None)):
            yield from alternatives_in(argument)


def choices_of(field) -> list[str]:
    return [f"`{choice}`" for each in alternatives_in(field.annotation) for choice in typing.get_args(each)]


def meaning_of(field) -> str:
    """Its docstring, and its choices unless that names them all."""
    meaning = " ".join((field.description or "").split())
    choices = choices_of(field)
    if all(choice in meaning for choice in choices):
        return meaning
    if not all(map(typing.get_args, alternatives_in(field.annotation))):
        opening = "By name, one of"
    elif typing.get_origin(field.annotation) is tuple:
        opening = "Any of"
    else:
        opening = "One of"
    return f"{meaning} {opening} {', '.join(choices)}."


def title_of(heading: str, group: type[BaseModel], has_siblings: bool) -> str:
    """Groups that share a key are told apart by their `kind`."""
    return f"{heading} of kind {' or '.join(choices_of(group.model_fields['kind']))}" if has_siblings else heading


def section(title: str, settings: type[BaseModel], prefix: str, same_as: dict[str, str]) -> Iterator[str]:
    """`same_as` remembers where each setting was listed, so that inherited ones are listed once."""
    rows, nested, repeated = [], [], {}
    for name, field in settings.model_fields.items():
        groups, is_list = list(models_in(field.annotation)), typing.get_origin(field.annotation) is tuple
        key = f"{prefix}{name}"
        heading = f"`[[{key}]]`" if is_list else f"`[{key}]`"
        nested += [(title_of(heading, group, len(groups) > 1), group, f"{key}.") for group in groups]
        if groups and not is_list:
            continue
        meaning = field.description if name == "format_version" else meaning_of(field)
        if name in old_defaults(settings):
            meaning += f" In format 1 the default is `{json.dumps(old_defaults(settings)[name])}`."
        row = f"| `{name}` | {default_of(field)} | {meaning} |"
        if row in same_as and name not in settings.__annotations__:
            repeated.setdefault(same_as[row], []).append(f"`{name}`")
        else:
            same_as.setdefault(row, title)
            rows.append(row)
    if rows or repeated:
        yield f"### {title}\n"
        yield from (f"As in {where}: {', '.join(names)}.\n" for where, names in repeated.items())
    if rows:
        yield "\n".join(["| Setting | Default | Meaning |", "|---|---|---|", *rows, ""])
    for name, field in settings.model_fields.items():
        if is_a_table(field.default):
            yield f"The default `{name}`:\n\n{table_of(field.default)}"
    for inner in nested:
        yield from section(*inner, same_as)


def page() -> str:
    parts, same_as = [INTRODUCTION, "## The scenario\n"], {}
    parts += section("Top level", ScenarioSettings, "", same_as)
    parts.append("## Shipped networks\n")
    for name in networks.shipped_networks():
        parts += section(f"`[grid.options]` of `{name}`", networks.options_of(name), "grid.options.", same_as)
    tables = {"devices": ["device type"], "mechanisms": ["mechanism"]}
    tables["strategies"] = [
        plugin_kind for plugin_kind in plugin_kinds() if plugin_kind not in ("device type", "mechanism")
    ]
    for table, kinds in tables.items():
        parts.append(f"## {table.capitalize()}\n")
        for name, plugin in (each for plugin_kind in kinds for each in registered(plugin_kind).items()):
            if plugin.is_built_in():
                parts += section(f"`[{table}.{name}]`", plugin.Settings, f"{table}.{name}.", same_as)
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
