"""Groups a recombined run's domains into tiles, each of which is solved with the functions around it."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from dcdft.base.arrays import Shape
from dcdft.plan.partition import Partition

# How far a point of a core lies from a tile along one axis: offset + slope × its height in the core.
Distance = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Tiling:
    partition: Partition
    counts: Shape = (1, 1, 1)
    buffer: float = 0.0  # bohr

    def __len__(self) -> int:
        return int(np.prod(self.counts))

    def tile_of(self, place: Shape) -> Shape:
        return tuple(
            i * tiles // cores for i, tiles, cores in zip(place, self.counts, self.partition.counts, strict=True)
        )

    def surroundings(self, tile: Shape) -> dict[int, tuple[Distance, ...]]:
        """The tile's domains and those that its buffer reaches."""
        found = {}
        for choice in product(*(self._along(axis, tile[axis]) for axis in range(3))):
            place, gaps, distances = zip(*choice, strict=True)
            if np.linalg.norm(gaps) <= self.buffer:
                found[self.partition.index(place)] = distances
        return found

    def _along(self, axis: int, tile: int) -> list[tuple[int, float, Distance]]:
        """Each core within the buffer, with its least distance from the tile."""
        grid, cores, tiles = self.partition.grid, self.partition.counts[axis], self.counts[axis]
        faces = self.partition.faces(axis) * grid.plane_spacings[axis]
        first, end = -(-tile * cores // tiles), -(-(tile + 1) * cores // tiles)
        above, below = faces[:-1] - faces[end], faces[first] - faces[1:]
        above, below = (
            np.where(gaps < 0, gaps + faces[-1] if grid.periodic[axis] else np.inf, gaps) for gaps in (above, below)
        )
        above[first:end] = below[first:end] = 0
        found = []
        for j in np.flatnonzero(np.minimum(above, below) <= self.buffer).tolist():
            gap = float(min(above[j], below[j]))
            if max(above[j], below[j]) < self.buffer or first <= j < end:  # reached from both sides, so kept whole
                found.append((j, gap, (gap, 0.0)))
            else:
                found.append(
                    (j, gap, (gap, 1.0) if above[j] < below[j] else (gap + float(faces[j + 1] - faces[j]), -1.0))
                )
        return found
