"""Reads a run folder. Nothing in it is executed, and nothing heavy is imported until it is needed."""

from __future__ import annotations

import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from agents.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 1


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

    @property
    def tables(self) -> list[str]:
        """The names of its tables."""
        return sorted({path.parent.name for path in self.folder.glob("tables/*/*.parquet")})

    def files(self, table: str) -> list[Path]:
        """A table's Parquet files in order of time. Each holds one local day, and is named after it."""
        files = sorted((self.folder / "tables" / table).glob("[!.]*.parquet"))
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

    def __repr__(self) -> str:
        return f"Run({str(self.folder)!r})"


def open_run(folder: str | Path) -> Run:
    """Opens the folder that a run wrote, whether or not the run is complete."""
    return Run(folder)
