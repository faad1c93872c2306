"""Atom-centred functions as real tables that all k-points share, and their products with blocks of bands.

A sphere's points are sorted by the periodic image that they lie in. The Bloch phase is then one factor for each
run of points, and the tables need not know of it.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import DTypeLike

from dcdft.base.arrays import Array
from dcdft.base.compiling import kernel
from dcdft.grids.fourier import turned
from dcdft.grids.spheres import Sphere
from dcdft.linalg.blocks import as_real, block_width
from dcdft.linalg.lanes import LANES, load, load_part, prefetch, store, zeros

_GROUP = 6  # functions handled at once: their sums just fill AVX2's sixteen registers
_AHEAD = np.uint64(32)  # points; a sphere's rows are too short for the processor to fetch them ahead by itself


@kernel()
def _project(
    block: Array, stride: int, out: Array, phases: Array, rows: Array, starts: Array, index: Array, values: Array
) -> None:
    """`block` is the first row of up to LANES columns, whose rows lie `stride` numbers apart."""
    last = np.uint64(len(index) - 1)
    for run in range(len(rows)):
        a = b = c = d = e = f = zeros(block)
        for n in range(np.uint64(starts[run]), np.uint64(starts[run + 1])):
            prefetch(block, stride * index[min(n + _AHEAD, last)])
            row = load_part(block, stride * index[n], len(block))
            a += values[n, 0] * row
            b += values[n, 1] * row
            c += values[n, 2] * row
            d += values[n, 3] * row
            e += values[n, 4] * row
            f += values[n, 5] * row
        for offset, total in enumerate((a, b, c, d, e, f)):
            place = rows[run] + offset
            store(out, place, load(out, place) + turned(total, np.conj(phases[run])))


@kernel()
def _expand(
    coefficients: Array, out: Array, phases: Array, rows: Array, starts: Array, index: Array, values: Array
) -> None:
    last = np.uint64(len(index) - 1)
    for run in range(len(rows)):
        first, phase = rows[run], phases[run]
        a, b = turned(load(coefficients, first), phase), turned(load(coefficients, first + 1), phase)
        c, d = turned(load(coefficients, first + 2), phase), turned(load(coefficients, first + 3), phase)
        e, f = turned(load(coefficients, first + 4), phase), turned(load(coefficients, first + 5), phase)
        for n in range(np.uint64(starts[run]), np.uint64(starts[run + 1])):
            prefetch(out, LANES * index[min(n + _AHEAD, last)])
            row = load(out, index[n]) + values[n, 0] * a + values[n, 1] * b + values[n, 2] * c
            store(out, index[n], row + values[n, 3] * d + values[n, 4] * e + values[n, 5] * f)


def values_per_point(functions: int) -> int:
    """That a table holds for a sphere, with the point's own number."""
    return -(-functions // _GROUP) * (_GROUP + 1)


def _runs(sphere: Sphere, by_image: bool) -> tuple[Array | slice, Array]:
    """An order of the sphere's points, and the place in it at which each run starts."""
    if not by_image:
        return slice(None), np.zeros(1, int)
    labels = sphere.cells[1]
    order = np.argsort(labels, kind="stable")
    return order, np.flatnonzero(np.diff(labels[order], prepend=-1))


class SphereTable:
    """The functions of some spheres, none of them empty, times `scale`. They are numbered in the order given.

    Without `by_image`, it serves Γ alone.
    """

    def __init__(self, spheres: Iterable[Sphere], scale: float, precision: DTypeLike, by_image: bool) -> None:
        self.count = 0
        index, values = [np.zeros(0, np.int32)], [np.zeros((0, _GROUP), precision)]
        rows, lengths, images = [np.zeros(0, int)], [np.zeros(1, int)], [np.zeros((0, 3), int)]
        for sphere in spheres:
            order, starts = _runs(sphere, by_image)
            table = (scale * sphere.values()).astype(precision)[:, order]
            for first in range(0, len(table), _GROUP):
                values.append(np.zeros((len(sphere.index), _GROUP), precision))
                values[-1][:, : len(table) - first] = table[first : first + _GROUP].T
                index.append(sphere.index[order])
                rows.append(np.full(len(starts), self.count + first))
                lengths.append(np.diff(starts, append=len(sphere.index)))
                images.append(sphere.image[order][starts])
            self.count += len(table)
        self._images, self._complex_type = np.concatenate(images), np.promote_types(precision, np.complex64)
        starts = np.cumsum(np.concatenate(lengths))
        self._arrays = np.concatenate(rows), starts, np.concatenate(index), np.concatenate(values)

    @property
    def size(self) -> int:
        """Stored values."""
        return self._arrays[-1].size

    def phases(self, kpoint: Array) -> Array:
        """What `project` and `expand` need to know of a k-point."""
        return np.exp(-2j * np.pi * (self._images @ kpoint)).astype(self._complex_type)

    def project(self, phases: Array, block: Array) -> Array:
        """The overlaps (functions, block width) of the functions' Bloch sums with one block, or with so many
        columns of a wider array, or fewer."""
        out, real = np.zeros((self.count + _GROUP, block_width(block.dtype)), block.dtype), as_real(block)
        _project(real[0], real.strides[0] // real.itemsize, as_real(out), phases, *self._arrays)
        return out[: self.count]

    def expand(self, phases: Array, coefficients: Array, out: Array) -> None:
        """out += Bloch sums @ coefficients, for one block. There may be fewer columns of coefficients."""
        padded = np.zeros((self.count + _GROUP, out.shape[1]), out.dtype)
        padded[: self.count, : coefficients.shape[1]] = coefficients
        _expand(as_real(padded), as_real(out), phases, *self._arrays)
