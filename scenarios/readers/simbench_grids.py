"""SimBench's grids, by code or from a folder of its CSV files, and their profiles on the steps of a run."""

import difflib
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType

import numpy as np
import pandapower as pp
import pandas as pd

from agents.errors import InputError
from agents.runtime.timeline import Timeline
from grid.arrays import FloatArray, IntArray
from scenarios.extras import how_to_install
from scenarios.readers.network_formats import files_read_with
from scenarios.readers.pandapower_tables import complete_tables, quiet_pandapower
from scenarios.readers.tables.text import read_text
from scenarios.series import Series, seconds

_ZONE = "Europe/Berlin"
_NEW_YEAR = pd.Timestamp("2016-01-01")
_QUARTER_S = 900
_STAMP = "%d.%m.%Y %H:%M"
_TABLES = {"load": ("load",), "sgen": ("renewables", "powerplants"), "storage": ("storage",)}
"""By pandapower's element: the tables that hold its profiles."""
_NEEDED_COLUMNS = {
    "Node": ("id", "type", "vmR"),
    "Line": ("id", "nodeA", "nodeB", "type", "length"),
    "Transformer": ("id", "nodeHV", "nodeLV", "type", "tappos"),
    "Switch": ("id", "nodeA", "nodeB", "cond"),
    "Load": ("id", "node", "profile", "pLoad", "qLoad"),
    "RES": ("id", "node", "type", "profile", "pRES", "qRES"),
    "PowerPlant": ("id", "node", "profile", "pPP", "qPP"),
    "Storage": ("id", "node", "profile", "pStor", "qStor"),
}
_WITHOUT_PROFILES = "set households.simbench_profiles = false to run without them"


def simbench_network(code: str) -> pp.pandapowerNet:
    simbench = _simbench(f"{code} is a SimBench code")
    codes = simbench.collect_all_simbench_codes()
    if code not in codes:
        near = ", ".join(difflib.get_close_matches(code, codes, n=3, cutoff=0))
        raise InputError(f"grid.network = {code!r} is not a SimBench code. The nearest are {near}.")
    with quiet_pandapower():
        return simbench.get_simbench_net(code)


def read_simbench_folder(path: Path, notes: list[str]) -> pp.pandapowerNet:
    """`path` is one of the folder's tables."""
    folder = path.parent
    simbench = _simbench(f"{folder.name} is a folder of SimBench tables")
    separator = _checked_separator(path)
    try:
        with quiet_pandapower():
            net = simbench.csv2pp(str(folder), sep=separator, fill_bus_geo_by_generic_data=False)
    except Exception as error:  # The converter checks nothing, and fails wherever bad data first hurts.
        raise InputError(
            f"{folder.name} cannot be read as SimBench tables ({type(error).__name__}: {error}); "
            "they must be as SimBench writes them, in UTF-8 and with decimal points"
        ) from None
    with quiet_pandapower():
        complete_tables(net, folder.name, notes)
    return net


def _checked_separator(path: Path) -> str:
    """The converter takes a column that it does not find as blank, so the headers are checked first."""
    headers = {file.stem: read_text(file).partition("\n")[0] for file in sorted(files_read_with(path))}
    separator = ";" if ";" in headers["Node"] else ","
    for table, needed in _NEEDED_COLUMNS.items():
        columns = [cell.strip('"') for cell in headers.get(table, "").split(separator)]
        if table in headers and (missing := [column for column in needed if column not in columns]):
            raise InputError(
                f"{path.parent.name}: the first line of {table}.csv lacks {', '.join(missing)}; "
                f"it needs SimBench's own column names, with {separator!r} between them"
            )
    return separator


def _simbench(reason: str) -> ModuleType:
    try:
        import simbench
    except ImportError:
        raise InputError(f"{reason}; to install SimBench, {how_to_install('simbench')}") from None
    module: ModuleType = simbench
    return module


class SimbenchProfiles:
    """The quarter hours of 2016, as factors on each element's stated power."""

    def __init__(self, tables: Mapping[str, pd.DataFrame], source: str, timeline: Timeline) -> None:
        self._tables = tables
        self._source = source
        self._timeline = timeline
        quarters = pd.date_range(timeline.times[0], periods=round(len(timeline) * timeline.hours * 4) + 1, freq="15min")
        self._edges_s = seconds(quarters)
        local = quarters[:-1].tz_convert(timeline.zone)
        self._quarters = _quarters_of_2016(local, _nearest_day_with_same_weekday(local))

    def on_steps(self, element: str, profile: str) -> FloatArray:
        """All elements take the same day of 2016, because a storage profile answers to that day's load and sun."""
        table, values = self._column(element, f"{profile}_pload" if element == "load" else profile)
        rows = self._quarters - self._first_quarter(table)
        # Only the recorded steps must be there: the warm-up and the look-ahead repeat the table's ends.
        first, stop = np.searchsorted(
            self._edges_s, seconds(self._timeline.times[[self._timeline.first, self._timeline.stop]])
        )
        if rows[first:stop].min() < 0 or rows[first:stop].max() >= len(values):
            raise InputError(
                f"{self._source}: its profiles run from {table.time.iloc[0]} to {table.time.iloc[-1]}, and the run "
                f"needs other days of that year; change start or days, or {_WITHOUT_PROFILES}"
            )
        return Series(profile, self._edges_s, values[np.clip(rows, 0, len(values) - 1)]).on(self._timeline, [])

    def reactive_factor(self, profile: str) -> float:
        """A load's kvarh for each kWh over the year, relative to the ratio of its stated powers."""
        active = self._column("load", f"{profile}_pload")[1].sum()
        reactive = self._column("load", f"{profile}_qload")[1].sum()
        return float(reactive / active) if active else 1.0

    def _column(self, element: str, name: str) -> tuple[pd.DataFrame, FloatArray]:
        for table in (self._tables[kind] for kind in _TABLES[element] if kind in self._tables):
            if name in table and len(table):
                values = pd.to_numeric(table[name], errors="coerce").to_numpy(float)
                if not np.isfinite(values).all():
                    raise InputError(f"{self._source}: the profile {name} has cells that are not numbers; fill them in")
                return table, values
        raise InputError(f"{self._source} lacks the profile {name}, which a {element} names; {_WITHOUT_PROFILES}")

    def _first_quarter(self, table: pd.DataFrame) -> int:
        """Where in the year a table starts. SimBench's stamps are German clock time."""
        stamps = table.reindex(columns=["time"]).time.iloc[[0, -1]]
        ends = pd.DatetimeIndex(pd.to_datetime(stamps, format=_STAMP, errors="coerce"))
        if (ends.year == _NEW_YEAR.year).all():
            first, last = _quarters_of_2016(ends, ends.dayofyear.to_numpy() - 1)
            if last - first + 1 == len(table):
                return int(first)
        raise InputError(
            f"{self._source}: its profiles are not quarter hours of 2016 with times such as 01.01.2016 00:00, "
            f"as SimBench's are; {_WITHOUT_PROFILES}"
        )


def _nearest_day_with_same_weekday(local: pd.DatetimeIndex) -> IntArray:
    """Counted from 0 in 2016."""
    day = local.dayofyear.to_numpy() - 1
    days_off = (local.dayofweek.to_numpy() - _NEW_YEAR.dayofweek - day + 3) % 7 - 3
    day = day + days_off
    return np.asarray(day + 7 * (day < 0) - 7 * (day > 365), np.int64)


def _quarters_of_2016(local: pd.DatetimeIndex, day: IntArray) -> IntArray:
    """The quarter hours of the year that have these clock times on these days."""
    clock = _NEW_YEAR + pd.to_timedelta(day * 1440 + local.hour * 60 + local.minute, "min")
    moments = clock.tz_localize(_ZONE, ambiguous=np.ones(len(clock), bool), nonexistent="shift_forward")
    return (seconds(moments) - int(_NEW_YEAR.tz_localize(_ZONE).timestamp())) // _QUARTER_S
