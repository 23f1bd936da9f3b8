"""Keeps compiled code that calls into other files from going stale."""

import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from grid.arrays import compiled


def compiled_with_its_folder(function: Callable[..., Any], **numba_options: Any) -> Any:
    """As `compiled`, for a function that calls compiled ones in the files beside its own.

    Numba keeps compiled code until the function's own file changes, and overlooks the files that it calls into. It
    keeps that code under the function's name, so a checksum of the folder goes into the name.
    """
    function.__qualname__ += f"_{_checksum(Path(function.__code__.co_filename).parent):08x}"
    return compiled(function, **numba_options)


@cache
def _checksum(folder: Path) -> int:
    return zlib.crc32(b"".join(path.read_bytes() for path in sorted(folder.glob("*.py"))))
