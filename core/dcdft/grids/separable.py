"""Operators on (nx, ny, nz, columns) that are made of one small dense matrix for each axis.

The work along y and z is done plane by plane, while each plane is in cache.
"""

import numpy as np
from numpy.typing import DTypeLike

from dcdft.base.arrays import Array
from dcdft.base.compiling import kernel
from dcdft.grids.stencils import along_axes, along_axis
from dcdft.linalg.blocks import real_type
from dcdft.linalg.narrow_products import strided_products


def _suit_kernels(values: Array, matrices: list[Array]) -> bool:
    return values.dtype.kind == "f" and values.flags.c_contiguous and all(m.dtype == values.dtype for m in matrices)


@kernel()
def along_y_in_plane(out: Array, matrix: Array, plane: Array, add: bool) -> None:
    """For one plane (ny, nz, columns)."""
    row = plane[0].size
    strided_products(out[0].reshape(row), matrix, plane[0].reshape(row), 1, (0, row, 0, row), add)


@kernel()
def _along_z_in_plane(out: Array, matrix: Array, plane: Array, add: bool) -> None:
    row, columns = plane[0].size, plane.shape[2]
    strided_products(out[0, 0], matrix, plane[0, 0], len(plane), (row, columns, row, columns), add)


@kernel()
def _add_in_planes(out: Array, values: Array, along_y: Array, along_z: Array) -> None:
    for x in range(len(values)):
        _along_z_in_plane(out[x], along_z, values[x], True)
        along_y_in_plane(out[x], along_y, values[x], True)


def sum_along_axes(matrices: list[Array], values: Array) -> Array:
    """The sum of three square matrices, each on its own axis."""
    result = along_axis(matrices[0], values, 0)
    if _suit_kernels(values, matrices):
        _add_in_planes(result, values, matrices[1], matrices[2])
    else:
        for axis in 1, 2:
            along_axis(matrices[axis], values, axis, add_to=result)
    return result


@kernel()
def _scale_in_planes(
    values: Array, forward: tuple[Array, Array], factors: Array, backward: tuple[Array, Array]
) -> None:
    other = np.empty_like(values[0])
    for x in range(len(values)):
        plane = values[x]
        _along_z_in_plane(other, forward[1], plane, False)
        along_y_in_plane(plane, forward[0], other, False)
        for y in range(plane.shape[0]):
            for z in range(plane.shape[1]):
                factor = factors[x, y, z]
                for column in range(plane.shape[2]):
                    plane[y, z, column] *= factor
        along_y_in_plane(other, backward[0], plane, False)
        _along_z_in_plane(plane, backward[1], other, False)


class SeparableInverse:
    """(T + shift)⁻¹ for T a sum of one Hermitian matrix per axis, by diagonalising each of them."""

    def __init__(self, matrices: list[Array], shift: float, dtype: DTypeLike) -> None:
        levels, vectors = zip(*map(np.linalg.eigh, matrices), strict=True)
        self._backward = [np.ascontiguousarray(v, dtype) for v in vectors]
        self._forward = [np.ascontiguousarray(v.conj().T) for v in self._backward]
        self._factors = np.reciprocal(sum(np.ix_(*levels)) + shift).astype(real_type(dtype))

    def __call__(self, vectors: Array) -> Array:
        """Apply to (points, columns)."""
        forward, backward = self._forward, self._backward
        values = along_axis(forward[0], vectors.reshape(*self._factors.shape, -1), 0)
        if _suit_kernels(values, forward):
            _scale_in_planes(values, (forward[1], forward[2]), self._factors, (backward[1], backward[2]))
            return along_axis(backward[0], values, 0).reshape(vectors.shape)
        spectrum = along_axis(forward[2], along_axis(forward[1], values, 1), 2) * self._factors[..., None]
        return along_axes(backward, spectrum).reshape(vectors.shape)
