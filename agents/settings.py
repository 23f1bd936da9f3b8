"""The settings that agents act on. Each is declared once; the reference in the docs is generated from here."""

import ast
import inspect
import linecache
import traceback
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from itertools import pairwise
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    GetJsonSchemaHandler,
    PlainSerializer,
    ValidatorFunctionWrapHandler,
    model_validator,
)


class Settings(BaseModel):
    """A validated, frozen group of settings. The docstring under a field is its description."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)

    @classmethod
    def __pydantic_init_subclass__(cls, **keywords: Any) -> None:
        """In place of pydantic's `use_attribute_docstrings`, which searches every loaded module for each class."""
        super().__pydantic_init_subclass__(**keywords)
        for name, docstring in _docstrings_in(cls).items():
            if name in cls.model_fields and cls.model_fields[name].description is None:
                cls.model_fields[name].description = docstring

    @classmethod
    def __get_pydantic_json_schema__(cls, core_schema: Any, handler: GetJsonSchemaHandler) -> dict[str, Any]:
        """Pydantic has made its core schema before the fields got their descriptions."""
        schema = handler(core_schema)
        properties = handler.resolve_ref_schema(schema).get("properties", {})
        for name, field in cls.model_fields.items():
            if field.description and name in properties:
                properties[name]["description"] = field.description
        return schema

    @model_validator(mode="wrap")
    @classmethod
    def _no_flag_for_a_number(cls, values: Any, validate: ValidatorFunctionWrapHandler) -> Any:
        settings = validate(values)
        for name, value in values.items() if isinstance(values, dict) else ():
            if isinstance(value, bool) and not isinstance(getattr(settings, name), bool):
                raise ValueError(f"{name} = {str(value).lower()}: it should be a number")
        return settings


def _docstrings_in(new_class: type) -> dict[str, str]:
    """By name, the docstring under each field of a class that is being defined. Without source code, there are none."""
    docstrings = {}
    for statement, following in pairwise(_body_of(new_class)):
        match statement, following:
            case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(value=ast.Constant(value=str(docstring))):
                docstrings[name] = inspect.cleandoc(docstring)
    return docstrings


def _body_of(new_class: type) -> list[ast.stmt]:
    for frame, line in traceback.walk_stack(inspect.currentframe()):
        if frame.f_globals.get("__name__") == new_class.__module__:
            linecache.checkcache(frame.f_code.co_filename)  # A plug-in may have been edited, and loaded again.
            source = "".join(linecache.getlines(frame.f_code.co_filename, frame.f_globals))
            if body := _class_bodies(source).get((new_class.__name__, line)):
                return body
    return []


@lru_cache(maxsize=4)
def _class_bodies(source: str) -> dict[tuple[str, int], list[ast.stmt]]:
    """By the class's name and first line."""
    try:
        waiting: list[ast.AST] = [ast.parse(source)]
    except SyntaxError:
        return {}
    bodies = {}
    while waiting:
        node = waiting.pop()
        if isinstance(node, ast.ClassDef):
            bodies[node.name, node.lineno] = node.body
        # Expressions are most of a file, and hold no classes.
        waiting += [child for child in ast.iter_child_nodes(node) if not isinstance(child, ast.expr)]
    return bodies


@dataclass(frozen=True)
class InFormat1:
    """In a setting's annotation: the default that it keeps in a scenario file that states format 1."""

    default: Any


def old_defaults(settings: type[BaseModel]) -> dict[str, Any]:
    """By name: the default that format 1 had, for this group's settings that have another now."""
    marks = ((name, mark) for name, field in settings.model_fields.items() for mark in field.metadata)
    return {name: mark.default for name, mark in marks if isinstance(mark, InFormat1)}


def _as_pair(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else (value, value)


def _in_order(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] > pair[1]:
        raise ValueError("give the lower value first")
    return pair


Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Share = Annotated[float, Field(ge=0, le=1)]
Fraction = Annotated[float, Field(gt=0, le=1)]
Hour = Annotated[float, Field(ge=0, le=24)]
Band = Annotated[tuple[float, float], AfterValidator(_in_order)]
Spread = Annotated[tuple[Positive, Positive], BeforeValidator(_as_pair), AfterValidator(_in_order)]
"""One value for all, or [lowest, highest] to draw from uniformly."""
SpreadFromZero = Annotated[tuple[NonNegative, NonNegative], BeforeValidator(_as_pair), AfterValidator(_in_order)]
ONE_NUMBER_IF_EQUAL = PlainSerializer(lambda pair: pair[0] if pair[0] == pair[1] else pair)
"""In the annotation of a spread that was a single number in format 1, so that it is still written as one."""
FractionSpread = Annotated[tuple[Fraction, Fraction], BeforeValidator(_as_pair), AfterValidator(_in_order)]


class Period(Settings):
    start: datetime
    """When it begins. Without an offset, this is local time."""
    hours: Positive
    """How long it lasts."""


class AggregatorSettings(Settings):
    shares: Annotated[tuple[Positive, ...], Field(min_length=1, max_length=1000)] = (1.0, 1.0, 1.0)
    """One entry for each aggregator: its relative share of the homes."""
    strategy: str = "follow-price"
    """The strategy of every aggregator that `assign` does not name."""
    imbalance_premium_per_kwh: NonNegative = 0.02
    """What an aggregator with a day-ahead plan pays, beyond the price, for each kWh off that plan."""


class DsoSettings(Settings):
    safety_margin_percent: Annotated[float, Field(ge=0, le=50)] = 0.0
    """The part of every line's and transformer's limit that the DSO keeps free for errors, in all mechanisms."""
    voltage_margin_pu: Annotated[float, Field(ge=0, le=0.04)] = 0.0
    """Likewise, how far inside the voltage band it aims to stay."""


class CostSettings(Settings):
    discomfort_per_k2_h: NonNegative = 0.02
    """For each hour in which a heated home is off its setpoint, times the square of the distance in kelvins."""
    outside_band_per_kh: NonNegative = 0.5
    """On top of that, for each kelvin-hour that a home, a tank or a freezer is outside its owner's band."""
    missed_charge_per_kwh: NonNegative = 0.6
    """For energy that a car lacks on leaving: about the price at a public fast charger."""
    unsupplied_per_kwh: NonNegative = 10.0
    """For demand that an outage leaves unserved."""
    lost_generation_per_kwh: NonNegative = 0.01
    """What curtailed solar or wind energy is worth beyond the day-ahead price, which the cost of energy counts."""
    gas_per_kwh: NonNegative = 0.04
    """For a kWh of heat from a gas burner, before taxes."""


class TransformerSettings(Settings):
    model: Literal["steady", "iec"] = "steady"
    """`steady` follows the load at once (Haque et al. 2017); `iec` is the dynamic model of IEC 60076-7."""
    owning_cost_per_kva: Positive = 36.0
    """Purchase price and capitalised losses, for each kVA of rating."""
    top_oil_rise_k: Positive = 55.0
    """Over ambient, at rated load."""
    hot_spot_rise_k: Positive = 25.0
    """Over top oil, at rated load."""
    loss_ratio: Positive = 7.4
    """Load loss over no-load loss, for transformers whose losses the network does not state."""
    oil_exponent: Positive = 0.8
    """`iec` only: the top oil's rise grows with the losses to this power."""
    winding_exponent: Positive = 1.6
    """`iec` only: the hot spot's rise over the oil grows with the current to this power."""
    oil_time_constant_min: Positive = 180.0
    """`iec` only: how slowly the oil follows the load."""
    winding_time_constant_min: Positive = 4.0
    """`iec` only: how slowly the winding does."""
    k11: Positive = 1.0
    """`iec` only: scales the oil time constant."""
    k21: Annotated[float, Field(ge=1)] = 1.0
    """`iec` only: the hot spot's overshoot after a step in load."""
    k22: Positive = 2.0
    """`iec` only: scales the winding time constant."""


class PlanningSettings(Settings):
    resolution: Literal["hour", "step"] = "hour"
    """The length of a period in day-ahead plans."""
    look_ahead_hours: Annotated[int, Field(ge=0, le=23)] = 12
    """How far plans look past the end of their day, so that midnight does not distort them."""
    price_sensitivity: NonNegative = 0.001
    """How much a device's own power raises the price it plans with, per kWh for each kW. 0 drops the term."""
    weighs_discomfort: Annotated[bool, InFormat1(False)] = True
    """Whether plans pay `costs.discomfort_per_k2_h`. Without it, they keep homes at the cold end of their band."""
    caps_generation: Annotated[bool, InFormat1(True)] = False
    """Whether solar panels with a plan spill what the sun gives beyond the forecast, even if the plan curtails none."""


class ForecastSettings(Settings):
    errors: bool = True
    """False makes every forecast perfect."""
    real_time_errors: Annotated[bool, InFormat1(False)] = True
    """Whether bids and forecasts rest only on what a house can know. With false, devices draw exactly what they bid."""
    load_error: Annotated[float, Field(ge=0, le=1)] = 0.08
    """Relative standard deviation of base load, 24 hours ahead."""
    temperature_error_k: NonNegative = 1.2
    """Standard deviation, 24 hours ahead."""
    irradiance_error: Annotated[float, Field(ge=0, le=1)] = 0.2
    """Relative standard deviation, 24 hours ahead."""
    trip_time_error_hours: NonNegative = 0.75
    """Standard deviation of an EV's departure and arrival, 24 hours ahead."""
    trip_energy_error: Annotated[float, Field(ge=0, le=1)] = 0.25
    """Relative standard deviation of a trip's energy, 24 hours ahead."""


class Outage(Period):
    agents: str
    """A name or pattern, such as `aggregator-2` or `house-1?`. These agents neither send nor receive."""


class CommunicationSettings(Settings):
    latency_s: NonNegative = 0.0
    """The mean of the exponentially distributed delay of a message."""
    loss: Share = 0.0
    """The share of messages that never arrive."""
    deadline_s: Positive = 30.0
    """How long an agent waits for a message before it uses its fallback."""
    outages: tuple[Outage, ...] = ()
    """Times at which agents are cut off."""


class RecordSettings(Settings):
    detail: Literal["full", "basic", "summary"] = "full"
    """`basic` leaves out what devices were told and offered; `summary` leaves out devices, buses and branches."""
    messages: tuple[str, ...] = ()
    """Names or patterns of the agents whose messages are kept whole."""


class Assignment(Settings):
    agents: str
    """A name or pattern, such as `house-17/heat-pump` or `house-*/ev`."""
    strategy: str
    """The strategy they get. Later entries win."""
    share: Share = 1.0
    """The share of the matching agents that get it, drawn with the scenario's seed."""
    settings: dict[str, Any] = {}
    """Replaces, for these agents, values under `strategies.NAME`."""


class ModelSettings(Settings):
    """The part of a scenario that agents read."""

    mechanism: str = "none"
    """A mechanism, or several joined by `+`."""
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 1
    """Fixes households, trips, forecast errors and message loss."""
    aggregators: AggregatorSettings = AggregatorSettings()
    dso: DsoSettings = DsoSettings()
    transformers: TransformerSettings = TransformerSettings()
    costs: CostSettings = CostSettings()
    planning: PlanningSettings = PlanningSettings()
    forecasts: ForecastSettings = ForecastSettings()
    communication: CommunicationSettings = CommunicationSettings()
    record: RecordSettings = RecordSettings()
    devices: dict[str, dict[str, Any]] = {}
    """Settings by device type. Every site has `base-load`; other types are installed only if listed."""
    mechanisms: dict[str, dict[str, Any]] = {}
    """Settings by mechanism."""
    strategies: dict[str, dict[str, Any]] = {}
    """Settings by strategy."""
    assign: tuple[Assignment, ...] = ()
    """Gives a strategy to chosen agents."""

    @property
    def mechanism_names(self) -> list[str]:
        return [name.strip() for name in self.mechanism.split("+")]

    @model_validator(mode="after")
    def _no_mechanism_twice(self) -> "ModelSettings":
        if len(set(self.mechanism_names)) < len(self.mechanism_names):
            raise ValueError(f"mechanism = {self.mechanism!r} names a mechanism twice; name each once")
        return self
