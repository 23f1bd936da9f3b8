"""A quantity over time, and how it is laid onto a run's steps."""

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Self

import numpy as np
import pandas as pd

from agents.errors import InputError
from agents.runtime.timeline import Timeline
from grid.arrays import FloatArray, IntArray

DAY_S = 86_400


@dataclass(frozen=True)
class Series:
    """Means over intervals that follow each other without gaps, or readings at their ends."""

    source: str
    edges_s: IntArray
    """Seconds since 1970 in UTC; one more than there are values."""
    values: FloatArray
    readings: bool = False

    @classmethod
    def from_typical_year(
        cls, source: str, hourly: FloatArray, utc_offset_hours: float, timeline: Timeline, readings: bool = False
    ) -> Self:
        """Lays 8,760 hours in standard time over the dates of a run. 29 February repeats the 28th."""
        offset = pd.Timedelta(hours=utc_offset_hours)
        first, last = (timeline.times[[0, -1]] + offset).floor("D")
        hours = pd.date_range(first, last + pd.Timedelta(days=1), freq="h")
        day = hours.dayofyear - 1 - (hours.is_leap_year & (hours.dayofyear >= 60))
        return cls(source, seconds(hours - offset), hourly[day * 24 + hours.hour][:-1], readings)

    def on(self, timeline: Timeline, notes: list[str]) -> FloatArray:
        """The mean in each step. The warm-up may repeat the first day, and the look-ahead the last."""
        step_s = timeline.step_minutes * 60
        starts_s = seconds(timeline.times)
        first_s, last_s = int(self.edges_s[0]), int(self.edges_s[-1])
        if starts_s[timeline.first] < first_s or starts_s[timeline.stop] > last_s:
            raise InputError(
                f"{self.source} covers {_utc(first_s)} to {_utc(last_s)}, but the run needs "
                f"{_utc(starts_s[timeline.first])} to {_utc(starts_s[timeline.stop])}; "
                "change start or days, or give a file that covers the run"
            )
        days_early = np.maximum(-((starts_s - first_s) // DAY_S), 0)
        days_late = np.maximum(-((last_s - starts_s - step_s) // DAY_S), 0)
        if days_early.any():
            notes.append(f"{self.source} starts {_utc(first_s)}, so the warm-up repeats its first day")
        if days_late[: timeline.days[-1].first].any():
            notes.append(f"{self.source} ends {_utc(last_s)}, so any look-ahead past that repeats its last day")
        starts_s = np.clip(starts_s + (days_early - days_late) * DAY_S, first_s, last_s - step_s)
        if self.readings:
            return np.interp(starts_s + step_s / 2, self.edges_s[1:], self.values)
        return self._means(starts_s, starts_s + step_s)

    def _means(self, starts_s: IntArray, ends_s: IntArray) -> FloatArray:
        total = np.append(0, np.cumsum(self.values * np.diff(self.edges_s)))
        means = (np.interp(ends_s, self.edges_s, total) - np.interp(starts_s, self.edges_s, total)) / (
            ends_s - starts_s
        )
        # A step inside one interval takes its value exactly, free of the running total's rounding.
        interval = np.searchsorted(self.edges_s, starts_s, side="right") - 1
        return np.where(ends_s <= self.edges_s[interval + 1], self.values[interval], means)


def seconds(times: pd.DatetimeIndex) -> IntArray:
    return np.asarray(times.as_unit("s").asi8, np.int64)


def _utc(time_s: int) -> str:
    return f"{datetime.fromtimestamp(int(time_s), UTC):%Y-%m-%d %H:%M} UTC"
