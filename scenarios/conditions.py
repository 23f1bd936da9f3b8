"""A run's weather and prices, from the scenario's files or from the reference data."""

from pathlib import Path

import numpy as np

from agents.errors import InputError
from agents.runtime.timeline import Timeline
from grid.arrays import FloatArray
from scenarios import reference_data
from scenarios.readers.prices import read_prices
from scenarios.readers.weather import read_weather
from scenarios.schema import ScenarioSettings


def weather_of(scenario: ScenarioSettings, timeline: Timeline, notes: list[str]) -> tuple[FloatArray, FloatArray]:
    """Temperature and irradiance for each step."""
    if scenario.weather.file:
        temperature, irradiance = read_weather(Path(scenario.weather.file))
    else:
        temperature, irradiance = reference_data.reference_weather(timeline)
        notes.append(f"the weather is {reference_data.REFERENCE_WEATHER}")
    return temperature.on(timeline, notes), irradiance.on(timeline, notes)


def prices_of(
    scenario: ScenarioSettings, timeline: Timeline, weather: tuple[FloatArray, FloatArray], notes: list[str]
) -> FloatArray:
    settings = scenario.prices
    if settings.file:
        if scenario.currency != "EUR":
            raise InputError(f"{settings.file} is in EUR, and the scenario in {scenario.currency}")
        return read_prices(Path(settings.file), settings.area).on(timeline, notes)
    if settings.daily_per_kwh:
        notes.append("prices are modelled: the scenario's one day, repeated")
        return np.take(settings.daily_per_kwh, timeline.local_hour.astype(np.int64))
    notes.append("prices are modelled, not market data; give --prices for real ones")
    return reference_data.modelled_prices(settings.modelled_level_per_kwh, timeline, *weather)
