"""What a scenario file can say. The settings that agents act on are in `agents.settings`."""

from datetime import date
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import AfterValidator, Field

from agents.runtime.registry import look_up
from agents.settings import Band, InFormat1, ModelSettings, NonNegative, Period, Positive, Settings, Share
from grid.base import LimitedElement
from scenarios.input_settings import FilePath, HouseholdSettings, PriceSettings, WeatherSettings
from scenarios.investment_settings import CatalogueSettings, GrowthSettings, InvestmentSettings, StandardSettings

FORMAT_VERSION = 2


def _known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError("must be a time zone name such as Europe/Amsterdam or UTC") from None
    return name


def _divides_an_hour(minutes: int) -> int:
    if minutes < 1 or 60 % minutes:
        raise ValueError("must divide an hour: 1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30 or 60")
    return minutes


class BranchLimit(Settings):
    element: LimitedElement = "line"
    """The kind of branch. A three-winding transformer has a limit for each winding."""
    index: int
    """Its index in the network."""
    value: Positive
    """The limit, at the more loaded end and in both directions. Phases get equal parts of one in kW or kVA."""
    unit: Literal["kW", "kVA", "A"]
    """A transformer's limit in A is its low-voltage current."""


class SoftOpenPointSettings(Settings):
    buses: tuple[int | str, int | str]
    """The two that it joins, by index or name."""
    kva: Positive = 500.0
    """The rating of each converter, on each phase."""
    max_kvar: NonNegative = 300.0
    """The most reactive power that each converter gives or takes, on each phase."""
    loss_coefficient: Annotated[float, Field(ge=0, le=0.2)] = 0.02
    """The share of its apparent power that each converter loses."""


class GridSettings(Settings):
    network: str = "dutch-lv"
    """The name of a shipped or a pandapower network, a SimBench code, or a path.

    The formats are pandapower JSON or Excel, power-grid-model JSON, an OpenDSS master script, a MATPOWER case, CGMES
    files as a folder or a zip, and a folder of SimBench's CSV files.
    """
    options: dict[str, Any] = {}
    """The settings of a shipped network."""
    solver: Literal["fast", "pandapower"] = "fast"
    """`pandapower` solves every step with `runpp`: the same results, much more slowly."""
    limits: tuple[BranchLimit, ...] = ()
    """Limits that replace the ratings of lines and transformers."""
    voltage_band_pu: Band = (0.9, 1.1)
    """Voltages outside it count as violations."""
    regulators: Annotated[Literal["moving", "fixed"], InFormat1("fixed")] = "moving"
    """Whether the tap controllers of a pandapower file, and the regulators of an OpenDSS file, act in the run."""
    phases: Literal[1, 3] = 1
    """3 solves a pandapower network phase by phase. OpenDSS files and the IEEE feeders always are."""
    single_phase_share: Share = 1.0
    """In a three-phase run: the share of the homes without a stated phase that get one. The rest use all three."""
    max_unbalance_percent: Positive = 2.0
    """In a three-phase run: the negative-sequence voltage that `sop` and `dlmp` allow. EN 50160 sets 2 %."""
    soft_open_points: tuple[SoftOpenPointSettings, ...] = ()
    """Back-to-back converters, which `sop` dispatches. They need a three-phase run."""


class AddedSite(Settings):
    bus: int | str
    """The bus's index or name."""
    phase: Literal["a", "b", "c"] | None = None
    """In a three-phase run. Without one, a site that is no home uses all three."""
    aggregator: Annotated[int, Field(ge=1, le=1000)] | str | None = None
    """The number of an aggregator, or a name, which makes a new one. By default, one is drawn by the shares."""
    is_home: bool = False
    """A home has a household's load, and gets devices by share. Any other site has only what is stated here."""
    devices: dict[str, dict[str, float]] = {}
    """Its devices by type, each with its own ratings, such as `{ battery = { capacity_kwh = 200 } }`."""


class LoadEvent(Period):
    kind: Literal["load", "forecast"]
    """`load` happens and no forecast sees it coming; `forecast` is forecast and does not happen."""
    bus: int | str
    """The bus's index or name. Its houses share the power equally."""
    power_kw: float
    """Extra consumption; negative for less."""


class OutageEvent(Period):
    kind: Literal["line-outage"]
    """`line-outage` opens the line, without warning."""
    line: int
    """Its index in the network."""


class ScenarioSettings(ModelSettings):
    format_version: Literal[2] = 2
    """The version of the scenario format. A file that states 1 keeps the defaults of that format."""
    name: str = "scenario"
    """For summaries and folder names. The default is the file's name."""
    description: str = ""
    """One line about the scenario."""
    case: str | None = None
    """Which of the `[cases.NAME]` tables is laid over the other settings."""
    start: Annotated[date, Field(ge=date(1971, 1, 1), le=date(2199, 12, 31))] = date(2023, 1, 16)
    """The run starts at local midnight."""
    days: Annotated[int, Field(ge=1, le=7320)] = 2
    """How many local days are recorded."""
    step_minutes: Annotated[int, AfterValidator(_divides_an_hour)] = 15
    """The length of a step."""
    warm_up_days: Annotated[int, Field(ge=0, le=31)] = 1
    """Unrecorded days before the start, without a mechanism, in which houses and batteries settle."""
    time_zone: Annotated[str, AfterValidator(_known_zone)] = "Europe/Amsterdam"
    """Sets the local day, and the clock that households live by."""
    currency: Annotated[str, Field(pattern="^[A-Z]{3}$")] = "EUR"
    """The three-letter code of the money in prices, settings and results."""
    plugins: tuple[FilePath, ...] = ()
    """Python files with strategies, device types and mechanisms. They are run as code."""
    grid: GridSettings = GridSettings()
    weather: WeatherSettings = WeatherSettings()
    prices: PriceSettings = PriceSettings()
    households: HouseholdSettings = HouseholdSettings()
    sites: tuple[AddedSite, ...] = ()
    """Connections that are added after all others, and change no other home."""
    events: tuple[Annotated[LoadEvent | OutageEvent, Field(discriminator="kind")], ...] = ()
    """Things that happen at a place and time."""
    growth: GrowthSettings = GrowthSettings()
    standard: StandardSettings = StandardSettings()
    catalogue: CatalogueSettings = CatalogueSettings()
    investment: InvestmentSettings = InvestmentSettings()

    @property
    def has_simple_homes(self) -> bool:
        return self.households.model == "simple"

    def device_settings(self, kind: str) -> Any:
        """The settings of a device type, with the defaults that apply to this scenario's homes."""
        from agents.devices.base import Device

        device_type = look_up(Device.plugin_kind, kind)
        return device_type.settings_from(self.devices.get(kind, {}), self.has_simple_homes)
