"""A quantity over time, and how it is laid onto a run's steps."""

from dataclasses import dataclass, replace
from datetime import date, datetime
from typing import Self

import numpy as np
import pandas as pd

from agents.errors import InputError
from agents.runtime.timeline import Timeline
from grid.arrays import FloatArray, IntArray
from scenarios.input_settings import SeriesSettings
from scenarios.inventory import counted
from scenarios.problems import ShortInput

DAY_S = 86_400


@dataclass(frozen=True)
class Series:
    """Means over intervals that follow each other, or readings at their ends. NaN marks a gap."""

    source: str
    edges_s: IntArray
    """Seconds since 1970 in UTC; one more than there are values."""
    values: FloatArray
    readings: bool = False
    is_typical: bool = False
    """Whether it was laid over the run's dates, and so has none of its own."""

    @classmethod
    def from_typical_year(
        cls, source: str, hourly: FloatArray, utc_offset_hours: float, timeline: Timeline, readings: bool = False
    ) -> Self:
        """Lays 8,760 hours in standard time over the dates of a run. 29 February repeats the 28th."""
        offset = pd.Timedelta(seconds=round(utc_offset_hours * 3600))
        first, last = (timeline.times[[0, -1]] + offset).floor("D")
        hours = pd.date_range(first, last + pd.Timedelta(hours=25), freq="h")
        day = hours.dayofyear - 1 - (hours.is_leap_year & (hours.dayofyear >= 60))
        return cls(source, seconds(hours - offset), hourly[day * 24 + hours.hour][:-1], readings, True)

    @property
    def mean(self) -> float:
        """Over time, without the gaps."""
        known = ~np.isnan(self.values)
        return float(np.average(self.values[known], weights=np.diff(self.edges_s)[known]))

    def facts(self, unit: str) -> dict[str, str]:
        """What `check` tells about it."""
        known = ~np.isnan(self.values)
        lengths_s = np.diff(self.edges_s)
        lengths, counts = np.unique(lengths_s[known], return_counts=True)
        usual = np.sort(lengths[counts >= 0.01 * counts.max()])[::-1]
        minutes = " and ".join(f"{length / 60:g}" for length in usual[:4])
        return {
            "period": f"{utc_text(self.edges_s[0])} to {utc_text(self.edges_s[-1])}",
            "resolution": f"{minutes} min, {counted(known.sum(), 'value')}",
            "unit": unit,
            "mean": f"{self.mean:.6g}",
            "gaps": "" if known.all() else f"{lengths_s[~known].sum() / 3600:,g} h in all",
        }

    def for_run(self, timeline: Timeline, settings: SeriesSettings, notes: list[str]) -> Self:
        """The stretch without long gaps that holds the run, on the run's dates, and with short gaps filled."""
        hours_s = seconds(timeline.times[:: timeline.steps_per_hour])
        days = 0 if self.is_typical else days_ahead(settings.first_day, timeline)
        # People and markets follow the clock; the sun does not change with it.
        in_file_s = at_same_clock_s(hours_s, days, timeline) if settings.follows_clock else hours_s + days * DAY_S
        run_s = in_file_s[np.array([timeline.first, timeline.stop]) // timeline.steps_per_hour]
        # A file of a UTC year lacks an hour or two of the local year: a short gap at its edge.
        edges_s = np.concatenate([[min(run_s[0], self.edges_s[0])], self.edges_s, [max(run_s[1], self.edges_s[-1])]])
        values = np.concatenate([[np.nan], self.values, [np.nan]])
        # Gaps begin and end by turns wherever "is missing" changes.
        changes = np.flatnonzero(np.diff(np.isnan(values), prepend=False, append=False))
        first = changes[::2]
        stop = changes[1::2]
        from_s = edges_s[first]
        to_s = edges_s[stop]
        is_long = to_s - from_s > settings.max_gap_hours * 3600
        in_run = (from_s < run_s[1]) & (to_s > run_s[0]) & (to_s > from_s)
        if (is_long & in_run)[[0, -1]].any():
            raise ShortInput(
                f"{self.source} covers {utc_text(self.edges_s[0])} to {utc_text(self.edges_s[-1])}, but the run needs "
                f"{utc_text(run_s[0])} to {utc_text(run_s[1])}; change start or days, "
                f"or set {settings.key}.first_day to the day in the file on which the run starts"
            )
        for gap in np.flatnonzero(is_long & in_run)[:1]:
            raise InputError(
                f"{self.source} has no values from {utc_text(from_s[gap])} to {utc_text(to_s[gap])}, which is longer "
                f"than {settings.key}.max_gap_hours = {settings.max_gap_hours:g}; fill the gap, or run other days"
            )
        if in_run.any():
            hours = (to_s - from_s)[in_run].sum() / 3600
            notes.append(
                f"{self.source}: filled {counted(in_run.sum(), 'gap')} of {hours:.3g} h in all, "
                f"from {utc_text(from_s[in_run][0])}"
            )
        is_bound = is_long | (to_s == from_s)
        begin = stop[is_bound & (to_s <= run_s[0])].max(initial=int(edges_s[0] == edges_s[1]))
        end = first[is_bound & (from_s >= run_s[1])].min(initial=len(values) - int(edges_s[-1] == edges_s[-2]))
        if np.isnan(values[begin:end]).all():
            raise InputError(f"{self.source} has no value within the run; lower {settings.key}.max_gap_hours")
        stretch = replace(self, edges_s=edges_s[begin : end + 1], values=values[begin:end])
        return stretch._filled()._moved(hours_s, in_file_s - hours_s)

    def _moved(self, hours_s: IntArray, ahead_s: IntArray) -> Self:
        """On the run's dates. In each of the run's hours, the file is `ahead_s` later; clock changes alter that."""
        changes = np.flatnonzero(np.diff(ahead_s)) + 1
        breaks_s = hours_s[changes]
        shifts_s = ahead_s[np.append(0, changes)]
        bounds_s = [-np.inf, *breaks_s, np.inf]
        pieces = []
        for piece, shift_s in enumerate(shifts_s):
            moved_s = self.edges_s - shift_s
            pieces.append(moved_s[(moved_s >= bounds_s[piece]) & (moved_s <= bounds_s[piece + 1])])
        edges_s = np.concatenate(pieces)
        edges_s = np.union1d(edges_s, breaks_s[(breaks_s > edges_s.min()) & (breaks_s < edges_s.max())])
        in_file_s = edges_s[:-1] + shifts_s[np.searchsorted(breaks_s, edges_s[:-1], side="right")]
        interval = np.searchsorted(self.edges_s, in_file_s, side="right") - 1
        return replace(self, edges_s=edges_s, values=self.values[interval.clip(0, len(self.values) - 1)])

    def _filled(self) -> Self:
        """With a straight line through each gap, in intervals of the usual length."""
        is_gap = np.isnan(self.values)
        lengths_s = np.diff(self.edges_s)
        if not is_gap.any():
            return self
        usual_s = int(np.median(lengths_s[~is_gap]))
        within = [np.arange(self.edges_s[gap], self.edges_s[gap + 1], usual_s) for gap in np.flatnonzero(is_gap)]
        edges_s = np.union1d(self.edges_s, np.concatenate(within))
        values = self.values[np.searchsorted(self.edges_s, edges_s[:-1], side="right") - 1]
        at_s = edges_s[1:] if self.readings else (edges_s[:-1] + edges_s[1:]) / 2
        known = ~np.isnan(values)
        return replace(
            self, edges_s=edges_s, values=np.where(known, values, np.interp(at_s, at_s[known], values[known]))
        )

    def on(self, timeline: Timeline, notes: list[str]) -> FloatArray:
        """The mean in each step, of a series that holds the run without gaps.

        The warm-up may repeat its first day, and the look-ahead its last.
        """
        step_s = timeline.step_minutes * 60
        starts_s = int(timeline.origin.timestamp()) + step_s * np.arange(len(timeline))
        first_s = int(self.edges_s[0])
        last_s = int(self.edges_s[-1])
        # Floor division of the negated distance rounds up to whole days.
        days_early = np.maximum(-((starts_s - first_s) // DAY_S), 0)
        days_late = np.maximum(-((last_s - starts_s - step_s) // DAY_S), 0)
        repeats = ["first day for the warm-up"] * bool(days_early.any())
        repeats += ["last day for the look-ahead"] * bool(days_late[: timeline.days[-1].first].any())
        if repeats:
            notes.append(f"{self.source}: repeated the {' and the '.join(repeats)}")
        starts_s = np.clip(starts_s + (days_early - days_late) * DAY_S, first_s, last_s - step_s)
        if self.readings and np.median(np.diff(self.edges_s)) >= step_s:
            return np.interp(starts_s + step_s / 2, self.edges_s[1:], self.values)
        return self._means(starts_s, starts_s + step_s)

    def _means(self, starts_s: IntArray, ends_s: IntArray) -> FloatArray:
        # The running integral is straight within an interval, so interpolating it is exact.
        total = np.append(0, np.cumsum(self.values * np.diff(self.edges_s)))
        in_step = np.interp(ends_s, self.edges_s, total) - np.interp(starts_s, self.edges_s, total)
        means = in_step / (ends_s - starts_s)
        # A step inside one interval takes its value exactly, free of the running total's rounding.
        interval = np.searchsorted(self.edges_s, starts_s, side="right") - 1
        return np.where(ends_s <= self.edges_s[interval + 1], self.values[interval], means)


def days_ahead(first_day: date | None, timeline: Timeline) -> int:
    """How much later than the run a file is, if the run starts on its `first_day`."""
    return (first_day - timeline.recorded_days[0].date).days if first_day else 0


def at_same_clock_s(times_s: IntArray, days: int, timeline: Timeline) -> IntArray:
    """The times at which the scenario's clock shows the same, that many days later."""
    if not days:
        return times_s
    zone = timeline.zone.key
    clock_s = seconds(pd.to_datetime(times_s, unit="s", utc=True).tz_convert(zone).tz_localize(None))
    # In the hour that autumn repeats, a first pass stays a first pass. It is one if the clock is the same an hour on.
    hour_on_s = seconds(pd.to_datetime(times_s + 3600, unit="s", utc=True).tz_convert(zone).tz_localize(None))
    later = pd.DatetimeIndex((clock_s + days * DAY_S).astype("datetime64[s]"))
    return seconds(later.tz_localize(zone, ambiguous=hour_on_s == clock_s, nonexistent="shift_forward"))


def seconds(times: pd.DatetimeIndex) -> IntArray:
    return np.asarray(times.as_unit("s").asi8, np.int64)


def utc_text(time_s: int | np.integer) -> str:
    return f"{np.datetime64(int(time_s), 's').astype(datetime):%Y-%m-%d %H:%M} UTC"
