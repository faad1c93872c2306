"""Interpolation onto a finer grid over the same cell, and its transpose."""

import numpy as np

from dcdft.arrays import Array, Shape
from dcdft.grids.grid import Grid
from dcdft.grids.stencils import along_axis

_POINTS = 20


class Refinement:
    def __init__(self, coarse: Grid, shape: Shape) -> None:
        self.coarse = coarse
        self.fine = Grid(coarse.cell / np.array(shape)[:, None], shape, coarse.periodic)
        self._matrices = {
            a: _interpolation(n, shape[a], coarse.periodic[a]) for a, n in enumerate(coarse.shape) if n != shape[a]
        }

    def up(self, fields: Array) -> Array:
        """(count, nx, ny, nz) on the fine grid."""
        for axis, matrix in reversed(self._matrices.items()):
            fields = along_axis(matrix, fields, axis + 1)
        return fields

    def down(self, fields: Array) -> Array:
        """The coarse field g with ∫ g f = ∫ fields · up(f) for every f."""
        for axis, matrix in self._matrices.items():
            fields = along_axis(matrix.T * (matrix.shape[1] / matrix.shape[0]), fields, axis + 1)
        return fields


def _interpolation(coarse: int, fine: int, periodic: bool) -> Array:
    """Lagrange interpolation. Unlike Fourier's it is local, so no ripple reaches the vacuum, where PBE is touchy."""
    positions = np.arange(fine) * coarse / fine
    offsets = np.arange(_POINTS) - (_POINTS // 2 - 1)
    matrix = np.zeros((fine, coarse))
    for offset in offsets:
        others = offsets[offsets != offset]
        weights = np.prod((positions[:, None] % 1 - others) / (offset - others), axis=1)
        cells, columns = np.divmod(positions.astype(int) + offset, coarse)
        matrix[np.arange(fine), columns] += weights * (periodic | (cells == 0))
    return matrix
