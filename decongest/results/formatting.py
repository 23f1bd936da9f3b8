"""Puts recorded values into words. Their names carry their units, so this serves any mechanism's events."""

import json
import math
import re
from collections.abc import Mapping
from typing import Any

ROUTINE_MESSAGES = frozenset(
    ("DeviceBids", "HouseBids", "Signal", "DeviceSignal", "MeterReadings", "Measurements", "FeederLoads", "Bill")
)
"""Sent whether or not there is a mechanism."""

_UNITS = {
    "_per_kwh": "{money}/kWh",
    "_per_kw": "{money}/kW",
    "_per_kva": "{money}/kVA",
    "_kwh": "kWh",
    "_kw": "kW",
    "_kvar": "kvar",
    "_kva": "kVA",
    "_percent": "%",
    "_pu": "pu",
    "_kh": "K·h",
    "_c": "°C",
    "_k": "K",
    "_s": "s",
    "_hours": "h",
}
_MONEY = ("cost", "amount", "payment", "paid", "revenue", "penalty")
_NUMBERED = ("aggregator", "feeder", "transformer")
_HIGHEST_LEVEL = 20
_LISTED = 6
_NOISE = 1e-7
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x1f\x7f-\x9f]")


def is_known(value: Any) -> bool:
    return value is not None and value == value


def number(value: float) -> str:
    """About three significant digits, and all of the whole part."""
    if not math.isfinite(value):
        return "unknown"
    if value == 0 or abs(value) < 1e-5:
        return f"{value + 0.0:.2g}"
    decimals = max(2 - math.floor(math.log10(abs(value))), 0 if abs(value) >= 1000 else 1)
    return f"{value:,.{decimals}f}".rstrip("0").rstrip(".") if decimals else f"{value:,.0f}"


def money(amount: float, currency: str) -> str:
    return f"{amount:,.2f} {currency}" if abs(amount) >= 0.1 else f"{number(amount)} {currency}"


def label_and_unit(name: str, currency: str) -> tuple[str, str]:
    """("relief", "kW") from `relief_kw`."""
    for suffix, unit in _UNITS.items():
        if name.endswith(suffix):
            return name.removesuffix(suffix).replace("_", " "), unit.format(money=currency)
    return name.replace("_", " "), currency if name.endswith(_MONEY) else ""


def value_text(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return number(value)
    if isinstance(value, Mapping):
        if value.keys() == {"lowest", "highest"}:
            return _range_text(value["lowest"], value["highest"])
        return f"({', '.join(f'{name} {value_text(item)}' for name, item in value.items())})"
    if isinstance(value, list):
        return _list_text(value)
    return "unknown" if value is None else _CONTROL_CHARACTERS.sub(" ", str(value))


def _range_text(lowest: Any, highest: Any) -> str:
    """JSON has null for an end that is infinite."""
    if (lowest is None) != (highest is None):
        return f"up to {value_text(highest)}" if lowest is None else f"from {value_text(lowest)}"
    return " to ".join(dict.fromkeys((value_text(lowest), value_text(highest))))


def _without_noise(value: Any) -> Any:
    """Solvers leave such things as 3e-09 kW."""
    if isinstance(value, Mapping):
        return {name: _without_noise(item) for name, item in value.items()}
    return 0.0 if isinstance(value, float) and abs(value) < _NOISE else value


def _list_text(values: list[Any]) -> str:
    while values and all(isinstance(item, list) for item in values):
        values = [item for inner in values for item in inner]
    if len(values) <= _LISTED:
        return "/".join(map(value_text, values)) or "none"
    numbers = [item for item in values if isinstance(item, int | float)]
    if not numbers:
        return f"{_list_text(values[:_LISTED])} and {len(values) - _LISTED:,} more"
    return f"({len(values):,} values) {value_text({'lowest': min(numbers), 'highest': max(numbers)})}"


def phrase(values: Mapping[str, Any], currency: str) -> str:
    """Such as "relief 62.7 kW, flow import". What has no value is left out."""
    parts = []
    for name, value in values.items():
        label, unit = label_and_unit(name, currency)
        text = value_text(_without_noise(value) if unit else value)
        if text not in ("", "unknown"):
            names_itself = isinstance(value, str) and text.startswith((f"{label}-", f"{label} "))
            parts.append(text if names_itself else f"{label} {text} {unit}".rstrip())
    return ", ".join(parts)


def sentence(event: str, values: Mapping[str, Any], currency: str) -> str:
    event = value_text(event)
    content = phrase(values, currency)
    return f"{event[:1].upper()}{event[1:]}{': ' * bool(content)}{content}."


def details(text: str | None) -> dict[str, Any]:
    """From a column of JSON."""
    try:
        return dict(json.loads(text or "{}"))
    except (ValueError, TypeError):
        return {"unreadable": text}


def message_phrase(values: Mapping[str, Any], sender: str, currency: str) -> str:
    """Messages count agents from 0 and give signals as levels; readers know them by name and from 0 to 1."""
    shown: dict[str, Any] = {}
    for name, value in values.items():
        if name in _NUMBERED and type(value) is int:
            if value >= 0 and f"{name}-{value + 1}" != sender:
                shown[name] = f"{name}-{value + 1}"
        elif name in ("level", "levels"):
            shown[name.replace("level", "signal")] = _as_signal(value)
        elif not (name == "houses" or (name == "day" and type(value) is int)):
            shown[name] = value
    return phrase(shown, currency)


def _as_signal(level: Any) -> Any:
    if isinstance(level, list):
        return [_as_signal(each) for each in level]
    if isinstance(level, Mapping):
        return {name: _as_signal(each) for name, each in level.items()}
    if type(level) is not int:
        return level
    return level / _HIGHEST_LEVEL if level >= 0 else "none"


def message_name(name: str) -> str:
    """Such as "call for offers" from `CallForOffers`."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", value_text(name)).lower()
