"""Interpolation onto a finer grid over the same cell, and its transpose."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from dcdft.base.arrays import Array, Shape
from dcdft.grids.axis_operator import AxisOperator
from dcdft.grids.grid import Grid

FEWEST_POINTS = 20  # of the interpolation. More of them keep shorter waves.


class Refinement:
    def __init__(
        self, coarse: Grid, shape: Shape, points: int = FEWEST_POINTS, planes: Sequence[slice] = (slice(None),) * 3
    ) -> None:
        """The fine grid is the part with these `planes` of a grid of this shape. Periodic axes must stay whole."""
        kept = tuple(len(range(length)[part]) for length, part in zip(shape, planes, strict=True))
        self.fine = replace(coarse.with_shape(shape), shape=kept)
        self._coarse, self._shape, self._points = coarse, shape, points
        self._up, self._down = [], []
        for axis, (few, many) in enumerate(zip(coarse.shape, shape, strict=True)):
            if not few == many == kept[axis]:
                matrix = _interpolation(few, many, coarse.periodic[axis], points)[planes[axis]]
                self._up.append(AxisOperator(matrix, coarse.mesh, axis))
                self._down.append(AxisOperator(matrix.T * (few / many), coarse.mesh, axis))

    def cropped(self, starts: Array, stops: Array) -> "Refinement":
        return Refinement(self._coarse, self._shape, self._points, list(map(slice, starts, stops)))

    def up(self, fields: Array) -> Array:
        """(count, nx, ny, nz) on the fine grid."""
        fine = np.zeros((len(fields), *self.fine.block_shape), fields.dtype)
        self.add_up(fields, fine)
        return fine

    def add_up(self, fields: Array, fine: Array) -> None:
        """fine += up(fields)."""
        for operator in self._up[:0:-1]:
            fields = operator(fields)
        if self._up:
            self._up[0](np.asarray(fields, fine.dtype), fine, sign=1)
        else:
            fine += fields

    def down(self, fields: Array) -> Array:
        """The coarse field g with ∫ g f = ∫ fields · up(f) for every f."""
        for operator in self._down:
            fields = operator(fields)
        return fields


def _lagrange_weights(fractions: Array, points: int) -> tuple[Array, Array]:
    """The offsets (points,) of the neighbours, and their weights (fractions, points) between offsets 0 and 1."""
    offsets = np.arange(points) - (points // 2 - 1)
    others = np.array([offsets[offsets != offset] for offset in offsets])
    return offsets, np.prod((fractions[:, None, None] - others) / (offsets[:, None] - others), axis=2)


def kept_by_doubling(phases: Array, points: int) -> Array:
    """The share of a wave's amplitude that reaches a grid twice as fine, by its phase per coarse step."""
    offsets, (weights,) = _lagrange_weights(np.array([0.5]), points)
    at_midpoints = np.cos(phases[..., None] * (offsets - 0.5)) @ weights
    return (1 + at_midpoints) / 2


def _interpolation(coarse: int, fine: int, periodic: bool, points: int) -> sparse.csr_array:
    """Lagrange interpolation. Unlike Fourier's it is local, so no ripple reaches the vacuum, where PBE is touchy."""
    positions = np.arange(fine) * coarse / fine
    fractions, kinds = np.unique(positions % 1, return_inverse=True)
    offsets, weights = _lagrange_weights(fractions, points)
    cells, columns = np.divmod(positions.astype(int)[:, None] + offsets, coarse)
    weights = weights[kinds] * (periodic | (cells == 0))
    return sparse.csr_array((weights.ravel(), (np.arange(fine).repeat(points), columns.ravel())), (fine, coarse))
