"""Reads a run folder. Nothing in it is executed, and nothing heavy is imported until it is needed."""

from __future__ import annotations

import json
import tomllib
from collections.abc import Iterator, Sequence
from datetime import date
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from agents.errors import InputError
from decongest.run_calendar import Calendar

if TYPE_CHECKING:
    import pandas as pd

    from decongest.log.entries import Entry

FORMAT_VERSION = 1
COMPARISON_FILE = "comparison.json"


class Run:
    """The results of a run: `summary` is its `summary.json`, and `table` gives DataFrames."""

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)
        try:
            self.summary: dict[str, Any] = json.loads((self.folder / "summary.json").read_text(encoding="utf-8-sig"))
            version = int(self.summary["format_version"])
        except OSError:
            raise InputError(f"{folder} is not a run folder: it has no summary.json{self._runs_inside()}") from None
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{self.folder / 'summary.json'} is damaged, or not the summary of a run") from None
        if version > FORMAT_VERSION:
            raise InputError(f"{folder} has format version {version}, newer than this release reads; upgrade decongest")

    def _runs_inside(self) -> str:
        inside = sorted(path.parent for path in self.folder.glob("*/summary.json"))
        return f"; choose a run inside it, such as {inside[0]}" if inside else ""

    @cached_property
    def calendar(self) -> Calendar:
        """The steps and days that it has completed."""
        try:
            return Calendar(self.summary)
        except (ValueError, KeyError, TypeError, OSError, ArithmeticError):
            raise InputError(f"{self.folder / 'summary.json'} is damaged: it does not say when the run was") from None

    @cached_property
    def settings(self) -> dict[str, Any]:
        """Its `scenario.toml` as plain values, or nothing if that cannot be read. No plug-in is loaded."""
        try:
            return tomllib.loads((self.folder / "scenario.toml").read_text(encoding="utf-8-sig"))
        except (OSError, ValueError):
            return {}

    @property
    def tables(self) -> list[str]:
        """The names of its tables."""
        names = [folder.name for folder in self.folder.glob("tables/*") if any(folder.glob("[!.]*.parquet"))]
        return sorted(name for name in names if self.summary.get("complete", True) or self.stored(name))

    def stored(self, table: str) -> dict[str, Path]:
        """A table's files by local date. A day that was being written when the run stopped is left out."""
        paths = (self.folder / "tables" / table).glob("[!.]*.parquet")
        files = dict(sorted((path.stem, path) for path in paths))
        if self.summary.get("complete", True):
            return files
        completed = {table, *(day.name for day in self.calendar.days)}
        return {name: path for name, path in files.items() if name in completed}

    def files(self, table: str) -> list[Path]:
        """A table's Parquet files in order of time. Each holds one local day, and is named after it."""
        files = list(self.stored(table).values())
        if not files:
            raise InputError(f"{self.folder} has no table {table!r}; it has {', '.join(self.tables) or 'none yet'}")
        return files

    def table(self, name: str, columns: Sequence[str] | None = None, **equal_to: Any) -> pd.DataFrame:
        """A table in order of time, such as `table("devices", agent="house-17/heat-pump")`."""
        import pyarrow.parquet as pq

        files = self.files(name)
        known = pq.read_schema(files[0]).names
        if unknown := [column for column in [*(columns or ()), *equal_to] if column not in known]:
            raise InputError(f"the table {name} has no column {unknown[0]!r}; it has {', '.join(known)}")
        filters = [(column, "==", value) for column, value in equal_to.items()]
        wanted = list(columns or known)
        read = [*wanted, "time"] if "time" in known and "time" not in wanted else wanted
        table = pq.read_table(list(map(str, files)), columns=read, filters=filters or None)
        frame: pd.DataFrame = (table.sort_by("time") if "time" in known else table).select(wanted).to_pandas()
        return frame

    def log(
        self,
        agent: str = "*",
        start: str | date | None = None,
        end: str | date | None = None,
        events: Sequence[str] = (),
    ) -> Iterator[Entry]:
        """What the agents of this name or pattern were told, decided and did, as the `log` command tells it."""
        from decongest.log import Log

        return Log(self, agent, events).entries(self.calendar.between(start, end))

    def __repr__(self) -> str:
        return f"Run({str(self.folder)!r})"


def open_run(folder: str | Path) -> Run:
    """Opens the folder that a run wrote, whether or not the run is complete."""
    return Run(folder)


def open_comparison(folder: str | Path) -> dict[str, Run]:
    """Opens the runs that `compare` wrote, in its order. Those that never began are left out."""
    path = Path(folder, COMPARISON_FILE)
    try:
        folders = [Path(folder, Path(name).name) for name in json.loads(path.read_text("utf-8-sig"))["mechanisms"]]
    except OSError:
        raise InputError(f"{folder} is not a comparison: it has no {COMPARISON_FILE}") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged; it should list the mechanisms compared") from None
    runs = {each.name: Run(each) for each in folders if (each / "summary.json").exists()}
    if not runs:
        raise InputError(f"{folder} holds no run yet")
    return runs
