"""Names for the array types used throughout, and the compiler for arithmetic on them."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.float64]
ComplexArray = NDArray[np.complex128]
IntArray = NDArray[np.int64]
BoolArray = NDArray[np.bool_]
Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Callable[..., Any], **numba_options: Any) -> Any:
    """For arithmetic that runs every step, where NumPy would spend its time on calls and not on numbers."""
    import numba  # Only here, so that the names of array types cost nothing.

    try:
        return numba.njit(function, cache=True, error_model="numpy", **numba_options)
    except RuntimeError:
        # Numba can write neither beside the source nor in the user's home, so each process compiles for itself.
        return numba.njit(function, cache=False, error_model="numpy", **numba_options)


def also_compiled(function: Function) -> Function:
    """For a plain function that compiled ones may call too."""
    from numba.extending import register_jitable

    register_jitable(function)
    return function


def thread_count() -> int:
    """How many threads a run may use: one for each core, unless `NUMBA_NUM_THREADS` is set."""
    import numba

    return int(numba.config.NUMBA_NUM_THREADS)


def plain_array(array: FloatArray) -> FloatArray:
    """Contiguous, writable floats: Numba compiles a function again for every other kind of array."""
    plain = np.ascontiguousarray(array, np.float64)
    return plain if plain.flags.writeable else plain.copy()


def sum_by(groups: IntArray, values: FloatArray, count: int) -> FloatArray:
    """Adds up the rows of `values` that share a group; groups are numbered below `count`."""
    if values.ndim == 1:
        return np.bincount(groups, values, count).astype(np.float64, copy=False)
    width = values.shape[1]
    cells = (groups[:, None] * width + np.arange(width)).ravel()
    return np.bincount(cells, values.ravel(), count * width).astype(np.float64, copy=False).reshape(count, width)
