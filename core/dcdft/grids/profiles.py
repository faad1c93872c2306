"""Fields seen along one axis. Fields are this rank's block of the grid, and functions are collective."""

import numpy as np

from dcdft.base.arrays import Array
from dcdft.grids.grid import Grid


def planar_average(grid: Grid, field: Array, axis: int) -> Array:
    """The mean over each plane of the whole grid, (planes along the axis,)."""
    sums = np.zeros(grid.shape[axis])
    sums[grid.block[axis]] = field.sum(axis=tuple(other for other in range(3) if other != axis))
    return grid.mesh.comm.sum(sums) * grid.shape[axis] / grid.size
