"""Atom-centred functions as real tables that all k-points share, and their products with blocks of bands.

A sphere's points are sorted by the periodic image that they lie in. The Bloch phase is then one factor for each
run of points, and the tables need not know of it.
"""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np
from numpy.typing import DTypeLike

from dcdft.base.arrays import Array
from dcdft.base.compiling import kernel
from dcdft.grids.fourier import turned
from dcdft.grids.spheres import Sphere
from dcdft.linalg.blocks import aligned_rows, as_real, block_width, real_type
from dcdft.linalg.lanes import LANES, load, load_part, prefetch, store
from dcdft.linalg.narrow_products import block_product

_CHUNK = 72  # points, whose rows of a block are copied side by side for a matrix product

# Each run is (first function, functions, first point, points, first value). Its values are (points, functions).


@kernel()
def _project(block: Array, stride: int, out: Array, phases: Array, runs: Array, index: Array, values: Array) -> None:
    """`block` is the first row of up to LANES columns, whose rows lie `stride` numbers apart."""
    rows, sums, last = aligned_rows(_CHUNK, out), aligned_rows(len(out), out), len(index) - 1
    for run, (first, functions, start, points, origin) in enumerate(runs):
        for done in range(0, points, _CHUNK):
            count = min(_CHUNK, points - done)
            for n in range(count):
                # A sphere's rows are too short for the processor to fetch them ahead by itself.
                prefetch(block, stride * index[np.uint64(min(start + done + n + _CHUNK, last))])
                store(rows, n, load_part(block, stride * index[np.uint64(start + done + n)], len(block)))
            block_product(sums, values, (origin + done * functions, 1, functions), rows, functions, count, done > 0)
        for n in range(functions):
            store(out, first + n, load(out, first + n) + turned(load(sums, n), np.conj(phases[run])))


@kernel()
def _expand(coefficients: Array, out: Array, phases: Array, runs: Array, index: Array, values: Array) -> None:
    rows, factors, last = aligned_rows(_CHUNK, out), aligned_rows(len(coefficients), out), len(index) - 1
    for run, (first, functions, start, points, origin) in enumerate(runs):
        for n in range(functions):
            store(factors, n, turned(load(coefficients, first + n), phases[run]))
        for done in range(0, points, _CHUNK):
            count = min(_CHUNK, points - done)
            block_product(rows, values, (origin + done * functions, functions, 1), factors, count, functions, False)
            for n in range(count):
                prefetch(out, LANES * index[np.uint64(min(start + done + n + _CHUNK, last))])
                point = index[np.uint64(start + done + n)]
                store(out, point, load(out, point) + load(rows, n))


def values_per_point(functions: int) -> int:
    """That a table holds for a sphere, with the point's own number."""
    return functions + 1 if functions else 0


def _runs(sphere: Sphere, by_image: bool) -> tuple[Array | slice, list[int]]:
    """An order of the sphere's points, and the place in it at which each run starts."""
    if not by_image:
        return slice(None), [0]
    labels = sphere.cells[1]
    order = np.argsort(labels, kind="stable")
    return order, np.flatnonzero(np.diff(labels[order], prepend=-1)).tolist()


class SphereTable:
    """The functions of some spheres, none of them empty, times `scale`. They are numbered in the order given.

    Without `by_image`, it serves Γ alone.
    """

    def __init__(self, spheres: Iterable[Sphere], scale: float, precision: DTypeLike, by_image: bool) -> None:
        self.count = points_so_far = values_so_far = 0
        index, values = [np.zeros(0, np.int32)], [np.zeros(0, precision)]
        runs, images = [], []  # as plain numbers, since threads wait for each other in NumPy's work on tiny arrays
        for sphere in spheres:
            (order, starts), functions, points = _runs(sphere, by_image), len(sphere.functions), len(sphere.index)
            index.append(sphere.index[order])
            values.append((scale * sphere.values()).astype(precision).T[order].ravel())
            images += sphere.image[order][starts].tolist()
            for start, end in pairwise([*starts, points]):
                origin = values_so_far + functions * start
                runs.append((self.count, functions, points_so_far + start, end - start, origin))
            self.count += functions
            points_so_far, values_so_far = points_so_far + points, values_so_far + functions * points
        self._runs, self._images = np.array(runs, int).reshape(-1, 5), np.array(images, int).reshape(-1, 3)
        self._index, self._values = np.concatenate(index), np.concatenate(values)
        self._complex_type = np.promote_types(precision, np.complex64)

    def _arrays_for(self, block: Array) -> tuple[Array, Array, Array]:
        return self._runs, self._index, self._values.astype(real_type(block.dtype), copy=False)

    @property
    def size(self) -> int:
        """Stored values."""
        return self._values.size

    def phases(self, kpoint: Array) -> Array:
        """What `project` and `expand` need to know of a k-point."""
        return np.exp(-2j * np.pi * (self._images @ kpoint)).astype(self._complex_type)

    def project(self, phases: Array, block: Array) -> Array:
        """The overlaps (functions, block width) of the functions' Bloch sums with one block, or with so many
        columns of a wider array, or fewer."""
        out, real = np.zeros((self.count, block_width(block.dtype)), block.dtype), as_real(block)
        _project(real[0], real.strides[0] // real.itemsize, as_real(out), phases, *self._arrays_for(out))
        return out

    def expand(self, phases: Array, coefficients: Array, out: Array) -> None:
        """out += Bloch sums @ coefficients, for one block. There may be fewer columns of coefficients."""
        padded = np.zeros((self.count, out.shape[1]), out.dtype)
        padded[:, : coefficients.shape[1]] = coefficients
        _expand(as_real(padded), as_real(out), phases, *self._arrays_for(out))
