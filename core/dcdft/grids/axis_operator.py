"""A sparse matrix along one axis of a field, whose blocks may lie on different ranks."""

from math import prod

import numpy as np
from scipy import sparse

from dcdft.arrays import Array
from dcdft.compiling import kernel
from dcdft.grids.blocks import as_real
from dcdft.parallel.mesh import Mesh

_STRIP = 512  # points that stay in the first-level cache while a row is summed


@kernel(fastmath=True)
def _multiply(starts: Array, columns: Array, weights: Array, values: Array, out: Array) -> None:
    for layer in range(values.shape[0]):
        for first in range(0, values.shape[2], _STRIP):
            for row in range(out.shape[1]):
                target = out[layer, row, first : first + _STRIP]
                for k in range(starts[row], starts[row + 1]):
                    source, weight = values[layer, columns[k], first : first + _STRIP], weights[k]
                    for n in range(len(target)):
                        target[n] += weight * source[n]


class AxisOperator:
    """Fetches the planes that its rows need from the ranks that hold them, so calls are collective."""

    def __init__(self, matrix: sparse.sparray, mesh: Mesh, axis: int) -> None:
        matrix, self._comm, self._axis = sparse.csr_array(matrix), mesh.comm, axis
        matrix.eliminate_zeros()
        rows, columns = (mesh.edges(length, axis) for length in matrix.shape)
        line, me = mesh.line(axis), mesh.place[axis]
        needed = [np.unique(matrix[low:high].indices) for low, high in zip(rows, rows[1:], strict=False)]

        def held(planes: Array, holder: int) -> Array:
            return planes[(planes >= columns[holder]) & (planes < columns[holder + 1])] - columns[holder]

        self._wanted = {rank: found for i, rank in enumerate(line) if len(found := held(needed[i], me))}
        self._sources = [rank for i, rank in enumerate(line) if len(held(needed[me], i))]
        self._alone = len(line) == 1
        self._matrix = matrix if self._alone else matrix[rows[me] : rows[me + 1]][:, needed[me]]

    def __call__(self, values: Array) -> Array:
        """Apply to this rank's block (..., nx, ny, nz)."""
        axis, matrix = values.ndim - 3 + self._axis, self._matrix
        if not self._alone:
            outgoing = {rank: values.take(planes, axis) for rank, planes in self._wanted.items()}
            received = self._comm.swap(outgoing, self._sources).values()
            values = np.concatenate([values.take([], axis), *received], axis)
        if self._axis == 2:  # the kernel's inner loop must run across the lines
            values, axis = values.swapaxes(-1, -2), axis - 1
        before, after = values.shape[:axis], values.shape[axis + 1 :]
        stacked = as_real(np.ascontiguousarray(values).reshape(prod(before), values.shape[axis], prod(after)))
        out = np.zeros((len(stacked), matrix.shape[0], stacked.shape[2]), stacked.dtype)
        starts, columns = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
        _multiply(starts, columns, matrix.data.astype(out.dtype), stacked, out)
        out = out.view(values.dtype).reshape(*before, matrix.shape[0], *after)
        return np.ascontiguousarray(out.swapaxes(-1, -2)) if self._axis == 2 else out
