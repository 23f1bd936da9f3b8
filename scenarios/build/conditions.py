"""A run's weather and prices, from the scenario's files or from the reference data."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from agents.errors import InputError
from agents.runtime.timeline import Timeline
from grid.arrays import FloatArray
from scenarios.build import reference_data
from scenarios.build.solar import pv_yield
from scenarios.input_settings import WeatherSettings
from scenarios.inventory import record
from scenarios.schema import ScenarioSettings
from scenarios.series import Series

if TYPE_CHECKING:  # Readers compile many patterns, so each loads when it has a file.
    from scenarios.readers.weather import Place

_DE_BILT = (52.1, 5.18)
_MOST_HOURS_OFF_NOON = 0.4
"""Morning fog or afternoon clouds explain less than this, and a mean read as an instant is off by more."""


class RunWeather(tuple[FloatArray, FloatArray]):
    """Temperature and irradiance for each step."""

    def __init__(self, values: Iterable[FloatArray]) -> None:
        self.place: Place = _DE_BILT
        """Where the solar panels stand."""


def weather_of(scenario: ScenarioSettings, timeline: Timeline, notes: list[str]) -> RunWeather:
    settings = scenario.weather
    place = None
    if settings.irradiance_file and not settings.file:
        raise InputError("weather.irradiance_file gives only the sun; set weather.file to a file with the temperature")
    if not settings.file:
        notes.append(f"the weather is {reference_data.REFERENCE_WEATHER}")
        values = [series.on(timeline, notes) for series in _reference_weather(settings, timeline)]
        means = f"{values[0].mean():.3g} °C, {values[1].mean():.3g} W/m²"
        record("weather", source=reference_data.REFERENCE_WEATHER, resolution="60 min", mean=means)
    else:
        from scenarios.readers.weather import read_weather

        temperature, irradiance, place = read_weather(settings, timeline, notes)
        assert temperature is not None
        if irradiance is None:
            sun = _sun_for_lack_of_any(scenario, timeline, notes)
            place = None  # The reference year's sun would not fit a place far away.
        else:
            _note_a_sun_out_of_time(irradiance, place, settings, notes)
            sun = irradiance.for_run(timeline, settings, notes).on(timeline, notes)
        values = [temperature.for_run(timeline, settings, notes).on(timeline, notes), sun]
    weather = RunWeather(values)
    latitude, longitude = place or _DE_BILT
    weather.place = (
        latitude if settings.latitude is None else settings.latitude,
        longitude if settings.longitude is None else settings.longitude,
    )
    record("weather", place="{:.2f}° N, {:.2f}° E".format(*weather.place))
    return weather


def solar_of(scenario: ScenarioSettings, timeline: Timeline, weather: tuple[FloatArray, FloatArray]) -> FloatArray:
    """[roof, step] in kW for each kWp."""
    if "pv" not in scenario.devices:
        return np.zeros((1, len(timeline)))
    return pv_yield(timeline, *weather, *(weather.place if isinstance(weather, RunWeather) else _DE_BILT))


def _reference_weather(settings: WeatherSettings, timeline: Timeline) -> tuple[Series, Series]:
    longitude = _DE_BILT[1] if settings.longitude is None else settings.longitude
    return reference_data.reference_weather(timeline, longitude)


def _note_a_sun_out_of_time(sun: Series, place: Place | None, settings: WeatherSettings, notes: list[str]) -> None:
    """A wrong clock or place moves solar power to other hours, and nothing else would show it."""
    from scenarios.readers.weather.solar_noon import hours_after_solar_noon

    longitude = (place or _DE_BILT)[1] if settings.longitude is None else settings.longitude
    late_hours = hours_after_solar_noon(sun, longitude)
    if late_hours is not None and abs(late_hours) > _MOST_HOURS_OFF_NOON:
        notes.append(
            f"{sun.source}: its sunshine is centred {abs(late_hours) * 60:.0f} min "
            f"{'after' if late_hours > 0 else 'before'} solar noon at {longitude:.2f}° E; "
            "check weather.time_zone, weather.stamps and weather.longitude"
        )


def _sun_for_lack_of_any(scenario: ScenarioSettings, timeline: Timeline, notes: list[str]) -> FloatArray:
    name = Path(str(scenario.weather.file)).name
    choice = scenario.weather.missing_irradiance
    if choice == "refuse":
        raise InputError(
            f"{name} has no global irradiance, which solar panels and houses need; download it with radiation, "
            "name its column in weather.irradiance_column or a second file in weather.irradiance_file, "
            'or set weather.missing_irradiance to "reference" or "zero"'
        )
    if choice == "zero":
        notes.append(f"{name} has no irradiance, so the sun never shines")
        return np.zeros(len(timeline))
    notes.append(f"{name} has no irradiance, so the sun is that of {reference_data.REFERENCE_WEATHER}")
    return _reference_weather(scenario.weather, timeline)[1].on(timeline, notes)


def prices_of(
    scenario: ScenarioSettings, timeline: Timeline, weather: tuple[FloatArray, FloatArray], notes: list[str]
) -> FloatArray:
    settings = scenario.prices
    if settings.file:
        from scenarios.readers.prices import read_prices

        series = read_prices(settings, scenario.currency, scenario.time_zone, notes)
        return series.for_run(timeline, settings, notes).on(timeline, notes)
    if settings.daily_per_kwh:
        notes.append("prices are modelled: the scenario's one day, repeated")
        prices = np.take(settings.daily_per_kwh, timeline.local_hour.astype(np.int64))
    else:
        notes.append("prices are modelled, not market data; give --prices for real ones")
        prices = reference_data.modelled_prices(settings.modelled_level_per_kwh, timeline, *weather)
    mean = f"{prices[timeline.first : timeline.stop].mean():.4g}"
    record("prices", source="modelled", resolution="60 min", unit=f"{scenario.currency}/kWh", mean=mean)
    return prices
