"""Names for the array types used throughout."""

import numba
import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.float64]
ComplexArray = NDArray[np.complex128]
IntArray = NDArray[np.int64]
BoolArray = NDArray[np.bool_]

compiled = numba.njit(cache=True, error_model="numpy")
"""For arithmetic that runs every step, where NumPy would spend its time on calls and not on numbers."""


def sum_by(groups: IntArray, values: FloatArray, count: int) -> FloatArray:
    """Adds up the rows of `values` that share a group; groups are numbered below `count`."""
    if values.ndim == 1:
        return np.bincount(groups, values, count).astype(np.float64, copy=False)
    width = values.shape[1]
    cells = (groups[:, None] * width + np.arange(width)).ravel()
    return np.bincount(cells, values.ravel(), count * width).astype(np.float64, copy=False).reshape(count, width)
