"""Forecasts: what will happen, plus a seeded error that shrinks as the time comes nearer."""

import numpy as np

from agents.runtime.recent import Recent
from agents.runtime.streams import Streams
from agents.runtime.timeline import Day, Step
from agents.settings import ForecastSettings
from agents.world.filters import persistent_noise
from agents.world.inputs import World
from grid.arrays import FloatArray, IntArray

_PERSISTENCE_HOURS = 6.0
_NOISES_KEPT = 12
"""The four kinds of error, for three days."""


class Outlook:
    """The forecast made at step `now` for the steps from `now` up to `stop`. Every party uses the same provider.

    The error's standard deviation grows with the root of the lead time, from nothing for the step about to start.
    """

    def __init__(
        self,
        world: World,
        settings: ForecastSettings,
        streams: Streams,
        now: int,
        stop: int,
        recent_noise: Recent[FloatArray] | None = None,
    ) -> None:
        self._world = world
        self._streams = streams
        self._recent_noise = recent_noise or Recent(0)
        self.settings = settings
        self.steps = slice(now, stop)
        self.hours = world.timeline.hours
        self.days = world.timeline.days_over(self.steps)
        self.outdoor_c = world.conditions.outdoor_c[self.steps] + settings.temperature_error_k * self._error("air")[0]
        self.sun_factor = np.maximum(1 + settings.irradiance_error * self._error("sun")[0], 0)
        self.irradiance_w_m2 = world.conditions.irradiance_w_m2[self.steps] * self.sun_factor

    def __len__(self) -> int:
        return int(self.steps.stop - self.steps.start)

    def uncertainty(self, steps: IntArray) -> FloatArray:
        """The size of the error at these steps, relative to that 24 hours ahead."""
        lead_hours = np.maximum(steps - self.steps.start, 0) * self.hours
        return np.sqrt(lead_hours / 24) * self.settings.errors

    def load_factor(self, houses: IntArray) -> FloatArray:
        """[house, step]: forecast over true base load. Half the error's variance is common, and half is each node's."""
        sites = self._world.sites
        nodes, node_of_house = np.unique(sites.node[: sites.first_added], return_inverse=True)
        if sites.added:  # Their nodes come after the others, so that those keep their errors.
            row_of = {node: row for row, node in enumerate(dict.fromkeys([*nodes, *sites.node[sites.first_added :]]))}
            nodes = np.array(list(row_of))
            node_of_house = np.append(node_of_house, [row_of[node] for node in sites.node[sites.first_added :]])
        # The error becomes the factor in place, since the array can be huge.
        factor = self._error("node-load", len(nodes))[node_of_house[houses]]
        factor += self._error("load")
        factor *= self.settings.load_error
        factor /= np.sqrt(2)
        factor += 1
        return np.maximum(factor, 0, out=factor)

    def cut(self, by_day: list[FloatArray]) -> FloatArray:
        """Joins arrays that cover `days`, with steps on the last axis, and keeps the steps of this outlook."""
        parts = []
        first = self.days[0].first
        for values in by_day:
            parts.append(values[..., max(self.steps.start - first, 0) : max(self.steps.stop - first, 0)])
            first += values.shape[-1]
        return np.concatenate(parts, axis=-1)

    def _error(self, name: str, rows: int = 1) -> FloatArray:
        if not self.settings.errors:
            return np.zeros((rows, len(self)))
        noise = self.cut([self._noise(name, rows, day) for day in self.days])
        noise *= self.uncertainty(np.arange(self.steps.start, self.steps.stop))
        return noise

    def _noise(self, name: str, rows: int, day: Day) -> FloatArray:
        """Unit noise that persists for hours. It belongs to the day forecast, so later forecasts err the same way."""

        def draw() -> FloatArray:
            shocks = self._streams.get(f"forecast/{name}", day.date.toordinal()).standard_normal((rows, len(day) + 1))
            return persistent_noise(shocks, np.exp(-self.hours / _PERSISTENCE_HOURS))

        return self._recent_noise.of((name, day.index), draw)


class Forecaster:
    """The provider of forecasts. It keeps the last one, because every type of device asks for the same."""

    def __init__(self, world: World, settings: ForecastSettings, streams: Streams) -> None:
        self._world = world
        self._settings = settings
        self._streams = streams
        self._last: Outlook | None = None
        self._recent_noise = Recent[FloatArray].if_few(len(world.sites), _NOISES_KEPT)

    def outlook(self, now: int, stop: int) -> Outlook:
        """The forecast made at step `now`, up to step `stop`."""
        if self._last is None or self._last.steps != slice(now, stop):
            self._last = Outlook(self._world, self._settings, self._streams, now, stop, self._recent_noise)
        return self._last


class Thermometer:
    """Gives the outdoor temperature of the step at hand, and nothing further ahead."""

    def __init__(self, world: World) -> None:
        self._outdoor_c = world.conditions.outdoor_c

    def outdoor_c(self, step: Step) -> float:
        return float(self._outdoor_c[step.index])
