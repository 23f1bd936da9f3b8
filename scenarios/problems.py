"""Turns validation errors into sentences that name the field, the value and the remedy."""

import re
import typing
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from agents.errors import InputError
from agents.runtime.registry import suggest


class Refusal(InputError):
    usable: Any = None
    """A scenario of the settings that are sound, if its input files can still be checked."""


class ShortInput(Refusal):
    """An input file does not cover the run's period. A list of problems is of this class if any of them is."""


class Problem(NamedTuple):
    key: tuple[str | int, ...]
    text: str


def dotted(key: Sequence[str | int]) -> str:
    return ".".join(map(str, key))


def problems_in(settings: type[BaseModel], values: Mapping[str, Any], *prefix: str | int) -> list[Problem]:
    try:
        settings.model_validate(values)
    except ValidationError as error:
        details = error.errors()
        # A list that is too short because its entries are wrong has only that one problem.
        own = [each for each in details if each["type"] != "too_short" or not _has_inner(each, details)]
        return [_explain(settings, values, each, prefix) for each in own]
    return []


def refuse(problems: Sequence[str | InputError], usable: Any = None) -> None:
    """Raises one error with every problem, if there are any. A problem may itself be such a list."""
    kind = ShortInput if any(isinstance(problem, ShortInput) for problem in problems) else Refusal
    texts = [str(problem) for problem in problems]
    parts = [text.split("\n  ")[1:] if re.match(r"\d+ problems:\n", text) else [text] for text in texts]
    texts = list(dict.fromkeys(text for part in parts for text in part))
    if texts:
        error = kind(texts[0] if len(texts) == 1 else "\n  ".join([f"{len(texts)} problems:", *texts]))
        error.usable = usable
        raise error


def models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    """The groups of settings that a field can hold."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from models_in(argument)


def _has_inner(detail: ErrorDetails, details: list[ErrorDetails]) -> bool:
    return any(other["loc"][: len(detail["loc"])] == detail["loc"] != other["loc"] for other in details)


def _explain(
    settings: type[BaseModel], values: Mapping[str, Any], detail: ErrorDetails, prefix: tuple[str | int, ...]
) -> Problem:
    location = _as_written(detail, values)
    key = (*prefix, *location)
    if detail["type"] == "extra_forbidden":
        choices = _fields_at(settings, location[:-1])
        return Problem(
            key, f"{dotted(key)} = {detail['input']!r:.60} is not a setting. {suggest(str(key[-1]), choices)}"
        )
    if detail["type"] == "missing":
        return Problem(key, f"{dotted(key)} is missing; add it")
    remedy = detail["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    remedy = remedy.replace("a valid tuple", "a list in [brackets]").replace("Tuple should", "the list should")
    if detail["type"] in ("model_type", "dict_type"):
        remedy = "it should be a table of settings"
    if isinstance(detail["input"], Mapping):
        return Problem(key, f"{dotted(key)}: {remedy}" if key else remedy)
    return Problem(key, f"{dotted(key)} = {detail['input']!r:.60}: {remedy}")


def _as_written(detail: ErrorDetails, values: Any) -> list[str | int]:
    """The location without the parts that pydantic adds, such as the members of a union."""
    location = []
    for part in detail["loc"]:
        if part in (range(len(values)) if isinstance(values, list | tuple) else _keys_of(values)):
            values = values[part]
        elif not (detail["type"] == "missing" and part == detail["loc"][-1]):
            continue
        location.append(part)
    return location


def _keys_of(values: Any) -> Sequence[Any]:
    return list(values) if isinstance(values, Mapping) else []


def _fields_at(settings: type[BaseModel], location: Sequence[str | int]) -> list[str]:
    models = [settings]
    for part in location:
        if isinstance(part, str):
            fields = [model.model_fields[part] for model in models if part in model.model_fields]
            models = [inner for field in fields for inner in models_in(field.annotation)]
    return sorted({name for model in models for name in model.model_fields})
