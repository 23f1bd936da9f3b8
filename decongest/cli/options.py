"""The options that every command with a scenario shares."""

from __future__ import annotations

import functools
import inspect
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from agents.errors import InputError
from decongest.loading import collector_paused
from scenarios.nesting import parse_toml

if TYPE_CHECKING:
    from scenarios.scenario import Scenario

Out = Annotated[Path | None, Option(metavar="DIR", help="Where the results go. Default: a new folder under runs/.")]
Force = Annotated[bool, Option("--force", help="Replace results that are already there.")]
Mechanism = Annotated[
    str | None, Option("--mechanism", "-m", metavar="NAME[+NAME]", help="Replaces the scenario's own mechanism.")
]
RunArgument = Annotated[Path, Argument(metavar="RUN", help="A run folder.")]
From = Annotated[str | None, Option("--from", metavar="TIME", help="A local date or time, such as 2023-01-16T17:00.")]
To = Annotated[str | None, Option("--to", metavar="TIME", help="The last date or time, which is included.")]


def _settings_from(
    scenario: Annotated[str, Argument(metavar="SCENARIO", help="A shipped scenario's name, or a TOML file.")],
    start: Annotated[str | None, Option(metavar="YYYY-MM-DD", help="The first day, from local midnight.")] = None,
    days: Annotated[int | None, Option(metavar="N", help="How many days to run.")] = None,
    seed: Annotated[int | None, Option(metavar="N", help="Fixes households, trips and forecast errors.")] = None,
    prices: Annotated[str | None, Option(metavar="FILE", help="Day-ahead prices.")] = None,
    price_area: Annotated[str | None, Option(metavar="AREA", help="The area, if the price file has several.")] = None,
    weather: Annotated[str | None, Option(metavar="FILE", help="Temperature and irradiance.")] = None,
    grid: Annotated[str | None, Option(metavar="FILE_OR_NAME", help="Replaces the network.")] = None,
    plugin: Annotated[list[str] | None, Option(metavar="FILE.py", help="Loads strategies and mechanisms.")] = None,
    set_: Annotated[list[str] | None, Option("--set", metavar="KEY=VALUE", help="Any setting, by dotted key.")] = None,
) -> tuple[str, dict[str, Any]]:
    named = {
        "start": start,
        "days": days,
        "seed": seed,
        "prices.file": prices,
        "prices.area": price_area,
        "weather.file": weather,
        "grid.network": grid,
        "plugins": plugin or None,
    }
    settings = {key: parse_value(text) for key, text in (split_setting("--set", each) for each in set_ or ())}
    return scenario, settings | {key: value for key, value in named.items() if value is not None}


def split_setting(option: str, text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not (equals and key.strip()):
        raise InputError(f"{option} {text}: write it as KEY=VALUE, such as devices.ev.share=0.5")
    return key.strip(), value.strip()


def parse_value(text: str) -> Any:
    """A TOML value, or else the text itself."""
    try:
        return parse_toml(f"value = {text}", f"the value {text:.40}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def refuse_unknown_network(scenario: Scenario) -> None:
    """Building the network would say the same, but only after the slow imports."""
    from scenarios.network_names import check_network_name

    check_network_name(scenario.grid.network)


def takes_scenario(command: Callable[..., None]) -> Callable[..., None]:
    """Gives a command the shared options. Its first parameter gets a function that loads the scenario."""
    shared = list(inspect.signature(_settings_from, eval_str=True).parameters.values())
    own = list(inspect.signature(command, eval_str=True).parameters.values())[1:]
    parameters = [each.replace(kind=each.KEYWORD_ONLY) for each in (shared[0], *own, *shared[1:])]

    @functools.wraps(command)
    def with_options(**options: Any) -> None:
        source, settings = _settings_from(**{each.name: options.pop(each.name) for each in shared})

        @collector_paused()
        def load(**more: Any) -> Scenario:
            from scenarios.scenario import load_scenario

            return load_scenario(source, settings | {key: value for key, value in more.items() if value is not None})

        command(load, **options)

    with_options.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_options.__annotations__ = {each.name: each.annotation for each in parameters}
    del with_options.__wrapped__
    return with_options


Load = Callable[..., Any]
"""Loads the command's scenario; keywords are further settings, and None leaves one as it is."""
