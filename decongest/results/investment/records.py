"""What a study of investment stores. Money is in the scenario's currency, and not discounted."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

FORMAT_VERSION = 1
BASELINE = "none"
AT_ONCE = "reinforce at once"
"""The option that builds in the first year what the baseline builds when it fails."""
NOT_A_CHOICE = "uncontrolled"
"""It describes other homes. An operator cannot choose it."""


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class YearCosts(_Record):
    year: int
    is_simulated: bool
    """Or else interpolated."""
    losses: float
    ageing: float
    """Of transformers and switches."""
    scheme: float
    """For running the mechanism."""
    payments: float
    """By the DSO, for flexibility."""
    shifting: float
    """What energy, imbalance, fuel and wear cost the other parties more than without the mechanism."""
    harm: float
    """Likewise discomfort, missed charge, unsupplied demand and lost generation."""
    tariff_revenue: float
    relief_kwh: float
    """How much less the homes draw or feed in than without the mechanism, in the steps that would break a limit."""
    relief_kw: float
    """The most in one of those steps."""


class Work(_Record):
    element: str
    index: int
    action: Literal["add", "replace", "split"]
    is_regulated: bool
    length_km: float
    description: str
    """In words that do not name the place, so that like works can be counted together."""
    cost: float
    buses: tuple[int, int]


class HostingCapacity(_Record):
    shares: dict[str, float]
    """By growing device type: how many there are for each home at the last stage that meets the standard."""
    limit: Literal["found", "none", "all"]
    """`none`: the grid fails even without these devices. `all`: it meets the standard to the end of the path."""


class Option(_Record):
    name: str
    """A mechanism, or `AT_ONCE`."""
    reinforcement_year: int | None
    breaches: list[str]
    """What fails in that year."""
    works: list[Work] | None
    """None if nothing in the catalogue was found to be enough."""
    equipment_cost: float
    """For the regulated transformers that the mechanism needs from the first year."""
    years: list[YearCosts]
    """Without any works that are enough, they end before the grid fails."""
    hosting: HostingCapacity | None = None
    network_file: str = ""

    @property
    def reinforcement_cost(self) -> float:
        return float("nan") if self.works is None else sum((work.cost for work in self.works), 0.0)


class Case(_Record):
    """One grid on one growth path with one seed."""

    grid: str
    path: str
    seed: int
    homes: int
    shares: dict[str, list[float]]
    """By growing device type and year."""
    weeks: list[tuple[str, float]]
    """The first day and the weight of each. Empty for whole years."""
    options: list[Option]
    """The baseline is the first."""
    notes: list[str]

    def option(self, name: str) -> Option:
        return next(option for option in self.options if option.name == name)


class StudyTerms(_Record):
    """The content of `investment.json`."""

    format_version: int = FORMAT_VERSION
    scenario: str
    currency: str
    first_year: int
    years: int
    discount_percent: float
    asset_life_years: float
    mechanisms: list[str]
    grids: list[str]
    is_fleet: bool
    paths: list[str]
    seeds: list[int]
    """The verdict rests on the first path and the first seed."""
    settings: dict[str, Any]
    """The scenario's tables `standard`, `catalogue` and `investment`, and its `voltage_band_pu`."""
    notes: list[str]
    caveats: list[str] = []
    """Sentences that belong with any advice."""
    errors: dict[str, str] = {}
    """By grid: why it has no results."""
    refused: list[str] = []
    """Those of these grids that were bad input, and did not fail while they ran."""

    @property
    def last_year(self) -> int:
        return self.first_year + self.years - 1


def case_file(grid: str, path: str, seed: int) -> str:
    return f"grids/{grid}/{path}-seed-{seed}.json"
