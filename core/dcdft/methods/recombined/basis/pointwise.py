"""Compiled passes over functions on a core, (nx, ny, nz, columns), that NumPy would need temporary copies for.

All arrays are real; a complex column counts as two. The columns must be contiguous, but the points need not be.
"""

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.compiling import kernel
from dcdft.linalg.blocks import SUMMED_ROWS
from dcdft.linalg.lanes import LANES, load_part, store_part


@kernel()
def add_weighted(target: Array, source: Array, field: Array) -> None:
    """target += field × source."""
    columns = source.shape[3]
    for x in range(source.shape[0]):
        for y in range(source.shape[1]):
            for z in range(source.shape[2]):
                out, row, factor = target[x, y, z], source[x, y, z], field[x, y, z]
                for first in range(0, columns, LANES):
                    left = columns - first
                    store_part(out, first, left, load_part(out, first, left) + factor * load_part(row, first, left))


@kernel(fastmath=True)
def point_dots(first: Array, second: Array) -> Array:
    """Σ first × second over the columns, at each point."""
    result = np.empty(first.shape[:3])
    for x in range(first.shape[0]):
        for y in range(first.shape[1]):
            for z in range(first.shape[2]):
                result[x, y, z] = np.dot(np.ascontiguousarray(first[x, y, z]), second[x, y, z])
    return result


@kernel(fastmath=True)
def weighted_column_squares(values: Array, weights: Array) -> Array:
    """Σ_r weights[r] values[r, n]², for contiguous (points, columns)."""
    total, partial = np.zeros(values.shape[1]), np.zeros(values.shape[1], values.dtype)
    for start in range(0, len(values), SUMMED_ROWS):
        partial[:] = 0
        for point in range(start, min(start + SUMMED_ROWS, len(values))):
            for column in range(values.shape[1]):
                partial[column] += weights[point] * values[point, column] * values[point, column]
        total += partial
    return total
