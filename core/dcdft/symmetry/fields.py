"""The average of densities and potentials over a group of operations that map the grid onto itself.

Other operations would need the density between the points, and it has shorter waves than the grid can hold. Averaging
only the longer ones, in reciprocal space, leaves titanium's energy wrong by 7 meV/atom.
"""

import numpy as np

from dcdft.base.arrays import Array
from dcdft.grids.grid import Grid
from dcdft.symmetry.operations import Operations


class FieldAverage:
    """Takes whole fields (spins, nx, ny, nz). It is its own transpose."""

    def __init__(self, operations: Operations, grid: Grid, spins: int) -> None:
        self._orbits = _point_orbits(operations, grid, spins)
        self._orbit_sizes = np.bincount(self._orbits)[self._orbits]

    def __call__(self, fields: Array) -> Array:
        sums = np.bincount(self._orbits, fields.ravel())
        return (sums[self._orbits] / self._orbit_sizes).reshape(fields.shape)


def _point_orbits(operations: Operations, grid: Grid, spins: int) -> Array:
    """For each spin and point, flattened, the first of those that it is mapped onto."""
    points = np.ix_(*(np.arange(n, dtype=np.int32) for n in grid.shape))
    firsts = np.arange(spins * grid.size).reshape(spins, -1)
    for part in operations.pure_translations(), operations.cosets():
        before = firsts.copy()
        matrices, shifts = (np.rint(each).astype(int).tolist() for each in part.in_steps(grid))
        for matrix, shift, flip in zip(matrices, shifts, part.flips, strict=True):
            x, y, z = (
                (sum(factor * along for factor, along in zip(row, points, strict=True) if factor) + offset) % n
                for row, offset, n in zip(matrix, shift, grid.shape, strict=True)
            )
            images = ((x * grid.shape[1] + y) * grid.shape[2] + z).ravel()
            np.minimum(firsts, (before[::-1] if flip else before).take(images, axis=1), out=firsts)
    return firsts.ravel()
