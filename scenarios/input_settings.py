"""The settings that say where a scenario's data comes from."""

from typing import Annotated

from pydantic import Field

from agents.settings import Positive, Settings, Share

IS_FILE = "file"
FilePath = Annotated[str, IS_FILE]
"""In a scenario file it is relative to that file; once loaded it is absolute."""


class WeatherSettings(Settings):
    file: FilePath | None = None
    """Temperature and irradiance. Without it, the DWD test reference year for Essen is used."""
    latitude: Annotated[float, Field(ge=-90, le=90)] = 52.1
    """Of the solar panels, in degrees north."""
    longitude: Annotated[float, Field(ge=-180, le=180)] = 5.18
    """Of the solar panels, in degrees east."""


class PriceSettings(Settings):
    file: FilePath | None = None
    """Day-ahead prices."""
    area: str | None = None
    """The bidding zone, such as NL or DK1, when the file has several."""
    daily_per_kwh: Annotated[tuple[float, ...], Field(min_length=24, max_length=24)] | None = None
    """Without a file: a price for each local hour, the same every day."""
    modelled_level_per_kwh: Positive = 0.10
    """Without either, prices are modelled around this level."""


class HouseholdSettings(Settings):
    tariff_share: Share = 1.0
    """The share of households that pay, and answer, a mechanism's tariff."""
