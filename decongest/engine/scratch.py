"""Where a day's tables wait that are too large for memory."""

import os
import tempfile
from pathlib import Path
from typing import IO, NamedTuple

import pyarrow as pa


class Place(NamedTuple):
    """In bytes."""

    start: int
    size: int


class Scratch:
    """A file without a name, made on first use. The system removes it with the process, however that ends."""

    def __init__(self, folder: Path) -> None:
        """`folder` should be on a disk. The system's own folder for such files may lie in memory."""
        self._folder = folder
        self._file: IO[bytes] | None = None

    @property
    def is_empty(self) -> bool:
        return self._file is None

    def write(self, content: memoryview | pa.Buffer) -> Place:
        if self._file is None:
            self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115 `clear` closes it.
        start = self._file.seek(0, os.SEEK_END)
        return Place(start, self._file.write(content))

    def read(self, place: Place) -> bytes:
        assert self._file is not None
        self._file.seek(place.start)
        return self._file.read(place.size)

    def clear(self) -> None:
        file = self._file
        self._file = None
        if file is not None:
            file.close()
