"""Groups a recombined run's domains into tiles, each of which is solved with the domains around it.

A tile's buffer is made of whole domains, so that its end depends neither on the basis nor on the atoms. It holds
the domains that touch the tile, and those whose centres lie within `buffer` of it.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from dcdft.base.arrays import Array, Shape
from dcdft.plan.partition import Partition


def in_buffer(steps: Array, core_widths: Array, buffer: float, corners: bool = True) -> Array:
    """Whether the domains that lie `steps` (..., 3) domains away from a tile belong to it or to its buffer."""
    to_centre = np.linalg.norm(np.maximum(steps - 0.5, 0) * core_widths, axis=-1)
    touches = (steps.max(axis=-1) <= 1) & (corners | (steps.min(axis=-1) == 0))
    return touches | (to_centre <= buffer)


@dataclass(frozen=True, eq=False)
class Tiling:
    partition: Partition
    counts: Shape = (1, 1, 1)
    buffer: float = 0.0  # bohr
    corners: bool = True  # whether domains that touch a tile only at a corner are sure to be in its buffer
    extra_layers: Shape = (0, 0, 0)  # of domains, by which the buffer is wider along each axis

    def __len__(self) -> int:
        return int(np.prod(self.counts))

    @property
    def core_widths(self) -> Array:
        grid = self.partition.grid
        return grid.plane_spacings * grid.shape / self.partition.counts

    def tile_of(self, place: Shape) -> Shape:
        return tuple(
            i * tiles // cores for i, tiles, cores in zip(place, self.counts, self.partition.counts, strict=True)
        )

    def surroundings(self, tile: Shape) -> list[int]:
        """The tile's domains and those of its buffer."""
        farthest = np.maximum(self.buffer / self.core_widths + 0.5, 1)
        steps = [np.maximum(self._steps_from(axis, tile[axis]) - self.extra_layers[axis], 0) for axis in range(3)]
        places = np.array(list(product(*(np.flatnonzero(steps[axis] <= farthest[axis]) for axis in range(3)))))
        away = np.transpose([steps[axis][places[:, axis]] for axis in range(3)])
        inside = in_buffer(away, self.core_widths, self.buffer, self.corners)
        return [self.partition.index(place) for place in places[inside].tolist()]

    def cut_axes(self) -> list[int]:
        """The axes along which some tile does not see the whole cell."""
        farthest = np.maximum(self.buffer / self.core_widths + 0.5, 1)
        return [
            axis
            for axis, count in enumerate(self.counts)
            if any(self._steps_from(axis, tile).max() > farthest[axis] for tile in range(count))
        ]

    def widened(self) -> "Tiling":
        """With a further layer of domains in the buffer. Tiles that then see all of an axis are joined along it."""
        widths = self.core_widths[self.cut_axes() or slice(None)]
        layers = np.floor(np.maximum(self.buffer / widths + 0.5, 1))
        wider = replace(self, buffer=float(((layers + 1) * widths).min()))
        cut = wider.cut_axes()
        return replace(wider, counts=tuple(n if axis in cut else 1 for axis, n in enumerate(self.counts)))

    def _steps_from(self, axis: int, tile: int) -> Array:
        """How many domains each place along an axis lies from a tile: 0 within it, and 1 if it touches."""
        cores, tiles = self.partition.counts[axis], self.counts[axis]
        places = np.arange(cores)
        own = places[places * tiles // cores == tile]
        above, below = places - own[-1], own[0] - places
        if self.partition.grid.periodic[axis]:
            return np.where(np.isin(places, own), 0, np.minimum(above % cores, below % cores))
        return np.maximum(np.maximum(above, below), 0)
