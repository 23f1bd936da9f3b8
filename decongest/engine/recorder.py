"""Writes the journal to Parquet, one file for each table and local day."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import TypeVar

import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import ArrayLike

from agents.model import Model
from agents.runtime.journal import Panel, Rows
from agents.runtime.timeline import Day
from decongest.engine.agent_table import agent_table
from decongest.engine.own_files import table_files
from decongest.engine.panel_table import TIME, PanelTable
from decongest.engine.scratch import Place, Scratch
from decongest.results.files import appearing, remove
from decongest.results.manifest import TableFile, crc32_of, extend_manifest, read_manifest, write_manifest
from grid.threads import map_on_threads

Written = TypeVar("Written")

_ARROW_TYPES = {str: pa.string(), int: pa.int64(), float: pa.float64(), bool: pa.bool_()}
_MOST_VALUES_HELD = 1 << 24
"""By the journal's panels together, at four bytes each. A day with more goes through a scratch file."""
_MOST_ROWS_HELD = 1 << 16
"""By each of its other tables, after a step."""
_BUFFER_BYTES = 1 << 18
_HOUSEHOLDS = "households"
_ALWAYS_PRESENT: Mapping[str, Mapping[str, type]] = {"tariffs": {"bus": int, "mechanism": str, "tariff_per_kwh": float}}


class Recorder:
    def __init__(self, folder: Path, model: Model) -> None:
        self._folder = folder
        self._model = model
        self._times_us = model.timeline.times.as_unit("us").asi8
        panels: dict[str, list[Panel]] = {}
        for panel in model.journal.panels:
            panels.setdefault(panel.table, []).append(panel)
        self._panel_tables = {name: PanelTable(parts, model.journal.day_steps) for name, parts in panels.items()}
        unused = {name: Rows(types) for name, types in _ALWAYS_PRESENT.items() if name not in panels}
        self._row_tables = unused | model.journal.tables
        self._scratch = Scratch(folder)
        self._holds_whole_days = True
        self._rows_set_aside: dict[str, list[Place]] = {}

    def start_at(self, day: Day) -> None:
        """Removes what an interrupted run wrote from this day on, and writes the table of agents."""
        today = str(day.date)
        for name in (*self._panel_tables, *self._row_tables, _HOUSEHOLDS):
            for path in table_files(self._folder / "tables" / name):
                if path.stem >= today:  # Dates sort as text, and before the name of a file without time.
                    remove(path)
        is_first = day.first == self._model.timeline.first
        listed = {} if is_first else read_manifest(self._folder)
        kept = [file for files in listed.values() for file in files.values() if file.stem < today]
        write_manifest(self._folder, kept)
        self.write_agents()

    def write_agents(self) -> None:
        self._write("agents", {"agents": [agent_table(self._model)]})

    @contextmanager
    def following(self) -> Iterator[None]:
        """Has the journal gather the tables, within a bound on its memory. Call `after_step` within each day."""
        journal = self._model.journal
        values_per_step = sum(panel.width * len(panel.resolutions) for panel in journal.panels)
        steps = min(max(_MOST_VALUES_HELD // values_per_step, 1), journal.day_steps)
        journal.hold(steps)
        self._holds_whole_days = steps == journal.day_steps
        try:
            yield
        finally:
            self._scratch.clear()

    def after_step(self) -> None:
        """Makes room in the journal for the day's next step."""
        if not self._holds_whole_days:
            for panel_table in self._panel_tables.values():
                panel_table.set_aside_if_full(self._model.current.in_day + 1, self._scratch)
        for name, table in self._row_tables.items():
            # The summary reads the payments when the day ends, which is also when nearly all are made.
            if len(table.rows) > _MOST_ROWS_HELD and name != "payments":
                file = pa.BufferOutputStream()
                write_parquet(file, [self._from_rows(table)])
                self._rows_set_aside.setdefault(name, []).append(self._scratch.write(file.getvalue()))
                table.rows.clear()

    def write_day(self, day: Day) -> None:
        """Tables without rows get a file on the first day only, so that every table can be read."""
        is_first = day.first == self._model.timeline.first
        times_us = self._times_us[day.steps]
        panels = {
            name: table.row_groups(times_us) for name, table in self._panel_tables.items() if is_first or table.width
        }
        rows = {
            name: self._row_groups_of(name)
            for name, table in self._row_tables.items()
            if is_first or table.rows or name in self._rows_set_aside
        }
        self._write(str(day.date), {**panels, **rows})
        self._scratch.clear()

    def write_households(self, columns: Mapping[str, ArrayLike]) -> None:
        table = pa.table({name: pa.array(values, from_pandas=True) for name, values in columns.items()})
        self._write(_HOUSEHOLDS, {_HOUSEHOLDS: [table]})

    def _row_groups_of(self, name: str) -> Iterator[pa.Table]:
        places = self._rows_set_aside.pop(name, [])
        for place in places:
            yield pq.ParquetFile(pa.BufferReader(self._scratch.read(place))).read(use_threads=False)
        if self._row_tables[name].rows or not places:
            yield self._from_rows(self._row_tables[name])

    def _from_rows(self, rows: Rows) -> pa.Table:
        steps, *columns = zip(*rows.rows, strict=True) if rows.rows else [()] * (len(rows.types) + 1)
        arrays = {
            name: pa.array(values, _ARROW_TYPES[kind])
            for (name, kind), values in zip(rows.types.items(), columns, strict=True)
        }
        return pa.table({"time": pa.array(self._times_us[list(steps)], TIME), **arrays})

    def _write(self, stem: str, tables: Mapping[str, Iterable[pa.Table]]) -> None:
        """The files appear together, once all are written and listed."""
        with ExitStack() as drafts:
            draft_of = {}
            for name in tables:
                path = self._folder / "tables" / name / f"{stem}.parquet"
                path.parent.mkdir(parents=True, exist_ok=True)
                draft_of[name] = drafts.enter_context(appearing(path))

            def write_table(name: str) -> TableFile:
                draft = draft_of[name]
                write_parquet(draft, tables[name])
                return TableFile(name, stem, draft.stat().st_size, crc32_of(draft))

            extend_manifest(self._folder, self._for_each(write_table, list(tables)))

    def _for_each(self, write_table: Callable[[str], Written], names: list[str]) -> list[Written]:
        """On several cores, unless the tables are so large that they must take turns with memory and scratch file."""
        if self._holds_whole_days and self._scratch.is_empty:
            return map_on_threads(write_table, names)
        return [write_table(name) for name in names]


def write_parquet(target: Path | pa.NativeFile, row_groups: Iterable[pa.Table]) -> None:
    """Takes one row group at a time, so that they need not all be in memory."""
    remaining = iter(row_groups)
    first = next(remaining)
    schema = first.schema
    options = {
        "compression": "lz4",  # Half the time of zstd, and on rounded numbers nearly its size.
        "write_batch_size": 1 << 16,
        "use_dictionary": [
            each.name for each in schema if pa.types.is_dictionary(each.type) or each.type == pa.string()
        ],
        "use_byte_stream_split": [each.name for each in schema if pa.types.is_floating(each.type)],
        "write_statistics": [name for name in ("time", "agent") if name in schema.names],
        "write_page_checksum": True,
        "store_schema": False,  # So that readers get plain text, and not categories.
    }
    with _opened(target) as file, pq.ParquetWriter(file, schema, **options) as writer:
        writer.write_table(first)
        for row_group in remaining:
            writer.write_table(row_group)


def _opened(target: Path | pa.NativeFile) -> AbstractContextManager[pa.NativeFile]:
    if not isinstance(target, Path):
        return nullcontext(target)
    # Without a buffer, each page and each of their headings is a call to the system.
    file: AbstractContextManager[pa.NativeFile] = pa.output_stream(target, compression=None, buffer_size=_BUFFER_BYTES)
    return file
