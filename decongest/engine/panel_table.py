"""Turns the journal's panels, which are filled step by step, into row groups that go entry by entry."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from agents.runtime.journal import FLAG, Panel
from decongest.engine.scratch import Place, Scratch
from grid.arrays import IntArray, compiled

TIME = pa.timestamp("us", tz="UTC")
_AGENTS_PER_GROUP = 192
_MOST_ROWS_PER_GROUP = 1 << 19
"""A row group is put together in memory."""

Values = NDArray[np.floating]


class PanelTable:
    """The panels of one table. Rows go entry by entry, agents in order of name, so that one agent is read quickly."""

    def __init__(self, panels: Sequence[Panel], day_steps: int) -> None:
        self._panels = panels
        self.width = sum(panel.width for panel in panels)
        self._resolutions = {name: value for panel in panels for name, value in panel.resolutions.items()}
        keys = {name: np.concatenate([panel.keys[name] for panel in panels]) for name in panels[0].keys}
        order = np.argsort(keys["agent"], kind="stable") if "agent" in keys else np.arange(self.width)
        self._places = np.split(np.argsort(order), np.cumsum([panel.width for panel in panels[:-1]], dtype=int))
        """By panel: where each of its entries stands in the table."""
        size = max(_AGENTS_PER_GROUP, self.width // 50) if "agent" in keys else self.width
        size = max(min(size, _MOST_ROWS_PER_GROUP // day_steps), 1)
        starts = range(0, max(self.width, 1), size)
        self._groups = [_Group(slice(start, min(start + size, self.width)), keys, order) for start in starts]
        self._keeps_key_columns = self.width * day_steps <= _MOST_ROWS_PER_GROUP
        self._key_columns: dict[tuple[int, int], dict[str, pa.Array]] = {}
        self._set_aside: dict[str, list[_SetAside]] = {name: [] for name in self._resolutions}
        self._steps_set_aside = 0

    def set_aside_if_full(self, steps_done: int, scratch: Scratch) -> None:
        """Moves what the panels hold into the scratch file, if they have no room for another step of the day."""
        steps = steps_done - self._steps_set_aside
        if steps < self._panels[0].held_steps:
            return
        for name, pieces in self._set_aside.items():
            pieces.append(_SetAside(self._column(name, steps), scratch))
        for panel in self._panels:
            panel.clear()
        self._steps_set_aside = steps_done

    def row_groups(self, times_us: IntArray) -> Iterator[pa.Table]:
        """For the day's steps at these times: those that were set aside, and then those that the panels hold."""
        steps = len(times_us)
        steps_held = steps - self._steps_set_aside
        set_aside = self._set_aside
        self._set_aside = {name: [] for name in set_aside}
        self._steps_set_aside = 0
        held = {name: self._column(name, steps_held) for name in self._resolutions}
        times = pa.array(np.tile(times_us, self._groups[0].size), TIME)
        for number, group in enumerate(self._groups):
            columns = {"time": times.slice(0, group.size * steps), **self._keys_of(number, steps)}
            for name, resolution in self._resolutions.items():
                values = held[name][group.entries]
                if set_aside[name]:
                    values = np.hstack([*(piece.read(group.entries) for piece in set_aside[name]), values])
                columns[name] = _flags(values.ravel()) if resolution == FLAG else _numbers(values.ravel())
            yield pa.table(columns)

    def _keys_of(self, number: int, steps: int) -> dict[str, pa.Array]:
        """They are the same on every day of this length, so a small table keeps them."""
        columns = self._key_columns.get((number, steps)) or self._groups[number].key_columns(steps)
        if self._keeps_key_columns:
            self._key_columns[number, steps] = columns
        return columns

    def _column(self, name: str, steps: int) -> Values:
        """[entry, step], rounded to the column's resolution."""
        resolution = self._resolutions[name]
        column: Values = np.empty((self.width, steps), np.float32 if resolution else np.float64)
        for panel, places in zip(self._panels, self._places, strict=True):
            if name in panel.columns:
                assert steps <= panel.held_steps
                _turn_and_round(panel.columns[name], resolution, places, column)
            else:
                column[places] = np.nan
        return column


class _Group:
    """The entries of one row group."""

    def __init__(self, entries: slice, keys: dict[str, NDArray[Any]], order: IntArray) -> None:
        self.entries = entries
        self.size: int = entries.stop - entries.start
        self._keys = {name: _coded(column[order[entries]]) for name, column in keys.items()}

    def key_columns(self, steps: int) -> dict[str, pa.Array]:
        columns = {}
        for name, (codes, labels) in self._keys.items():
            repeated = pa.array(np.repeat(codes, steps))
            columns[name] = repeated if labels is None else pa.DictionaryArray.from_arrays(repeated, labels)
        return columns


class _SetAside:
    """Some steps of a column, as [entry, step], in the scratch file."""

    def __init__(self, values: Values, scratch: Scratch) -> None:
        self._scratch = scratch
        self._dtype = values.dtype
        self._steps = values.shape[1]
        self._place = scratch.write(values.ravel().data)

    def read(self, entries: slice) -> Values:
        entry_bytes = self._steps * self._dtype.itemsize
        part = Place(self._place.start + entries.start * entry_bytes, (entries.stop - entries.start) * entry_bytes)
        return np.frombuffer(self._scratch.read(part), self._dtype).reshape(-1, self._steps)


def _coded(keys: NDArray[Any]) -> tuple[NDArray[Any], pa.Array | None]:
    """Text as positions among its distinct labels, and those. Numbers stay as they are, and have no labels."""
    if keys.dtype.kind not in "UO":
        return keys, None
    labels, codes = np.unique(keys.astype(str), return_inverse=True)
    return codes.astype(np.int32), pa.array(labels.tolist(), pa.string())


def _numbers(values: Values) -> pa.Array:
    """NaN becomes null, which SQL's sums and maxima skip as pandas does."""
    buffers = [_bits(~np.isnan(values)), pa.py_buffer(values)]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def _flags(values: Values) -> pa.Array:
    return pa.Array.from_buffers(pa.bool_(), len(values), [None, _bits(values > 0)])


def _bits(flags: NDArray[np.bool_]) -> pa.Buffer:
    """Arrow's own conversions go value by value, and take several times as long."""
    return pa.py_buffer(np.packbits(flags, bitorder="little"))


@partial(compiled, nogil=True)
def _turn_and_round(by_step: Values, resolution: float, places: IntArray, by_entry: Values) -> None:
    """Fills the rows `places` of [entry, step] from the first rows of [step, entry]."""
    per_unit = 1 / resolution
    for entry in range(len(places)):
        row = by_entry[places[entry]]
        for step in range(len(row)):
            value = by_step[step, entry]
            rounded = np.rint(value * per_unit) * resolution if resolution else value
            row[step] = rounded + 0.0  # No negative zeros.
