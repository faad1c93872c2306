"""A sparse matrix along one axis of a field, whose blocks may lie on different ranks."""

from math import prod

import numpy as np
from scipy import sparse

from dcdft.base.arrays import Array
from dcdft.base.compiling import kernel
from dcdft.base.parallel.mesh import Mesh
from dcdft.base.parallel.threads import map_slices
from dcdft.linalg.lanes import LANES, load, load_part, store_part, zeros

_STRIP = 512  # points of each plane that stay in cache while the rows are summed
_AT_ONCE = 4  # rows or lines, each with its sum in registers

# A matrix in panels of rows: where each panel starts in the other two, its columns that are not empty, and their
# values (columns, rows of a panel).
Panels = tuple[Array, Array, Array]


def _panels(matrix: sparse.csr_array, height: int, dtype: np.dtype) -> Panels:
    entries, count = matrix.tocoo(), -(-matrix.shape[0] // height)
    width = max(matrix.shape[1], 1)
    places, place_of = np.unique(entries.row.astype(np.int64) // height * width + entries.col, return_inverse=True)
    weights = np.zeros((len(places), height), dtype)
    np.add.at(weights, (place_of, entries.row % height), entries.data)
    return np.searchsorted(places, np.arange(count + 1) * width).astype(np.uint64), places % width, weights


@kernel()
def _across_lines(panels: Panels, values: Array, out: Array, sign: int, first: int, last: int) -> None:
    """Along the middle axis of (layers, planes, points), for some strips of points. `sign` is as in AxisOperator."""
    starts, columns, weights = panels
    rows, points = out.shape[1], out.shape[2]
    strips = -(-points // _STRIP)
    for job in range(first, last):
        layer, strip = job // strips, job % strips * _STRIP
        for panel in range(len(starts) - 1):
            for point in range(strip, min(strip + _STRIP, points), LANES):
                a = b = c = d = zeros(values)
                origin = layer * values.shape[1] * points + point
                # Lanes past a row's end are not stored, so only the array's last rows need a short load.
                count = LANES if origin + (values.shape[1] - 1) * points + LANES <= values.size else points - point
                for k in range(starts[panel], starts[panel + 1]):
                    value = load_part(values, origin + columns[k] * points, count)
                    a += weights[k, 0] * value
                    b += weights[k, 1] * value
                    c += weights[k, 2] * value
                    d += weights[k, 3] * value
                sums = a, b, c, d
                for i in range(min(_AT_ONCE, rows - _AT_ONCE * panel)):
                    offset, count = (layer * rows + _AT_ONCE * panel + i) * points + point, points - point
                    store_part(out, offset, count, load_part(out, offset, count) + sign * sums[i] if sign else sums[i])


@kernel()
def _along_lines(panels: Panels, values: Array, out: Array, sign: int, first: int, last: int) -> None:
    """Along the last axis of (lines, points), for some lines."""
    starts, columns, weights = panels
    rows = out.shape[1]
    for line in range(first, last, _AT_ONCE):
        second, third, fourth = min(line + 1, last - 1), min(line + 2, last - 1), min(line + 3, last - 1)
        for panel in range(len(starts) - 1):
            a = b = c = d = zeros(values)
            for k in range(starts[panel], starts[panel + 1]):
                weight, column = load(weights, k), np.uint64(columns[k])
                a += values[np.uint64(line), column] * weight
                b += values[np.uint64(second), column] * weight
                c += values[np.uint64(third), column] * weight
                d += values[np.uint64(fourth), column] * weight
            sums = a, b, c, d
            for i in range(min(_AT_ONCE, last - line)):
                offset, count = (line + i) * rows + LANES * panel, rows - LANES * panel
                store_part(out, offset, count, load_part(out, offset, count) + sign * sums[i] if sign else sums[i])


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
        self._panels: dict[np.dtype, Panels] = {}

    def __call__(self, values: Array, out: Array | None = None, sign: int = 0) -> Array:
        """Apply to this rank's block (..., nx, ny, nz).

        For real values, a contiguous `out` may take the result: added to it with `sign` 1, subtracted with -1.
        """
        if values.dtype.kind == "c":
            return self(values.real) + 1j * self(values.imag)
        axis, rows = values.ndim - 3 + self._axis, self._matrix.shape[0]
        if not self._alone:
            outgoing = {rank: values.take(planes, axis) for rank, planes in self._wanted.items()}
            received = self._comm.swap(outgoing, self._sources).values()
            values = np.concatenate([values.take([], axis), *received], axis)
        before, after = values.shape[:axis], values.shape[axis + 1 :]
        out = np.empty((*before, rows, *after), values.dtype) if out is None else out
        if values.dtype not in self._panels:
            self._panels[values.dtype] = _panels(self._matrix, _AT_ONCE if after else LANES, values.dtype)
        panels, layers, points = self._panels[values.dtype], prod(before), [prod(after)] if after else []
        source = np.ascontiguousarray(values).reshape(layers, values.shape[axis], *points)
        target = out.reshape(layers, rows, *points)
        compiled, jobs = (_across_lines, layers * -(-points[0] // _STRIP)) if after else (_along_lines, layers)
        map_slices(lambda part: compiled(panels, source, target, sign, part.start, part.stop), jobs, out.size)
        return out
