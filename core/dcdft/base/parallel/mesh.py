"""Ranks arranged in three dimensions, each holding one block of every field."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from dcdft.base.arrays import Array, Shape
from dcdft.base.parallel.communicator import SERIAL, Communicator


def arrangement(ranks: int, shape: Shape) -> Shape:
    """Ranks along each axis, such that the blocks of a grid have the least surface between them."""
    divisors = [n for n in range(ranks, 0, -1) if ranks % n == 0]
    options = [(x, y, ranks // (x * y)) for x in divisors for y in divisors if ranks % (x * y) == 0]
    return min(options, key=lambda counts: sum(p / n for p, n in zip(counts, shape, strict=True) if p > 1))


@dataclass(frozen=True, eq=False)
class Mesh:
    """The last three axes of an array are cut evenly, whatever their lengths. A block may be empty."""

    comm: Communicator = SERIAL
    counts: Shape = (1, 1, 1)

    @classmethod
    def for_shape(cls, comm: Communicator, shape: Shape) -> "Mesh":
        return cls(comm, arrangement(comm.size, shape)) if comm.size > 1 else ALONE

    def place_of(self, rank: int) -> Shape:
        return tuple(int(i) for i in np.unravel_index(rank, self.counts))

    @cached_property
    def place(self) -> Shape:
        return self.place_of(self.comm.rank)

    def edges(self, length: int, axis: int) -> list[int]:
        """The first plane of each block along an axis, and the end of the last."""
        return [length * i // self.counts[axis] for i in range(self.counts[axis] + 1)]

    def block(self, shape: Shape, rank: int | None = None) -> tuple[slice, ...]:
        """A rank's part of an array; by default this one's."""
        place = self.place if rank is None else self.place_of(rank)
        return tuple(slice(*self.edges(shape[axis], axis)[i : i + 2]) for axis, i in enumerate(place))

    def line(self, axis: int) -> list[int]:
        """The ranks whose blocks lie in a row with this one's."""
        stride = prod(self.counts[axis + 1 :])
        return [self.comm.rank + (i - self.place[axis]) * stride for i in range(self.counts[axis])]

    def along_lines(self, function: Callable[[Array, int], Array], values: Array, axis: int) -> Array:
        """function(array, its axis) on whole lines of points, which the ranks in a row share out. Collective."""
        if self.counts[axis] == 1:
            return function(values, values.ndim - 3 + axis)
        line = self.line(axis)
        first = np.moveaxis(values, axis - 3, 0)
        flat = first.reshape(len(first), prod(first.shape[1:]))  # (this rank's points of a line, lines)

        def turned(array: Array, cut: int) -> Array:
            """Deal out the dimension `cut` among the row of ranks, and make the other one whole."""
            parts = np.split(array, self.edges(array.shape[cut], axis)[1:-1], cut)
            outgoing = {rank: np.ascontiguousarray(part) for rank, part in zip(line, parts, strict=True)}
            return np.concatenate(list(self.comm.swap(outgoing, line).values()), 1 - cut)

        whole_lines = turned(flat, cut=1)
        result = turned(function(whole_lines, 0), cut=0)
        return np.moveaxis(result.reshape(len(result), *first.shape[1:]), 0, axis - 3)


ALONE = Mesh()
