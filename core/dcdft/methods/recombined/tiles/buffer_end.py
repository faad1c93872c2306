"""Ends a tile's buffer within a domain, by keeping the combinations of its functions that lie near enough.

They depend on the basis alone, and so does the wall on them. Forces in a fixed basis therefore stay exact.
"""

from dataclasses import dataclass

import numpy as np

from dcdft.base.arrays import Array
from dcdft.linalg.blocks import real_type
from dcdft.linalg.lapack import lowest_eigenstates
from dcdft.methods.recombined.basis.functions import Basis
from dcdft.plan.tiles import Distance

_WALL, _WALL_WIDTH = 0.1, 0.05  # hartree, and share of the buffer
_DEEPEST = 0.998  # of the way through the wall, where it is so high that a function no longer matters


@dataclass(frozen=True, eq=False)
class Kept:
    combinations: Array  # (functions, kept)
    wall: Array  # (kept,) hartree. It rises without bound, so nothing jumps when a function crosses the buffer's end.


def height_moments(basis: Basis, i: int) -> Array:
    """⟨φ|x|φ'⟩ and ⟨φ|x²|φ'⟩ for the height x in core i along each axis: (3, 2, functions, functions)."""
    functions, shaped, partition = basis.functions[i], basis.shaped(i), basis.folding.partition
    moments = np.zeros((3, 2, functions.shape[1], functions.shape[1]), functions.dtype)
    for axis, spacing in enumerate(partition.grid.plane_spacings):
        if partition.counts[axis] > 1:
            planes = np.moveaxis(shaped, axis, 0).reshape(shaped.shape[axis], -1, functions.shape[1])
            heights = ((np.arange(len(planes)) + 0.5) * spacing).astype(real_type(functions.dtype))
            moments[axis] = np.tensordot([heights, heights**2], planes.conj().swapaxes(1, 2) @ planes, 1)
    return moments


def kept_within(buffer: float, distances: tuple[Distance, ...], moments: Array) -> Kept:
    """The eigenvectors of the squared distance from a tile, up to buffer²."""
    least = sum(offset**2 for offset, _ in distances)
    rest = sum(
        2 * offset * slope * first + slope**2 * second
        for (offset, slope), (first, second) in zip(distances, moments, strict=True)
    )
    values, vectors = lowest_eigenstates(np.array(rest), 1, buffer**2 - least)
    reach = np.sqrt(abs(values[: vectors.shape[1]] + least)) / buffer
    depths = np.maximum(1 - (1 - reach) / _WALL_WIDTH, 0)
    near = depths < _DEEPEST
    return Kept(np.ascontiguousarray(vectors[:, near]), _WALL * depths[near] ** 2 / (1 - depths[near]))
