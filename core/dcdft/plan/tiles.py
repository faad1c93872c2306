"""Groups a recombined run's domains into tiles, each of which is solved with a buffer of the functions around it.

As a rule the buffer is made of whole domains, so that its end depends neither on the basis nor on the atoms. Around a
tile in a sheet or a block, whole domains would hold several times more functions than the buffer's width calls for.
There the buffer ends within them, except in dynamics, whose energy would feel the end move with the basis.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from dcdft.base.arrays import Array, Shape
from dcdft.plan.partition import Partition

_SHORTFALL = 0.2  # of a core: whole layers of domains may fall short of the buffer's width by this much
_WIDER = 1.3  # of a buffer that ends within domains

# How far a point of a core lies from a tile along one axis: offset + slope × its height in the core.
Distance = tuple[float, float]


def cuts_domains(counts: Shape, dynamics: bool) -> bool:
    """Whether the buffers of so many tiles end within domains."""
    return not dynamics and sum(count > 1 for count in counts) > 1


def buffer_layers(buffer: float, core_widths: Array) -> Array:
    """The layers of whole domains that make up a buffer, along each axis."""
    return np.maximum(np.ceil(buffer / core_widths - _SHORTFALL), 1).astype(int)


def within_layers(steps: Array, layers: Array) -> Array:
    """Whether domains that lie `steps` (..., 3) from a tile are in its buffer, whose edges and corners are round."""
    return (steps.max(axis=-1) <= 1) | (np.linalg.norm(np.maximum(steps - 0.5, 0) / layers, axis=-1) <= 1)


@dataclass(frozen=True, eq=False)
class Tiling:
    partition: Partition
    counts: Shape = (1, 1, 1)
    buffer: float = 0.0  # bohr
    cuts: bool = False  # whether the buffer ends within domains
    extra_layers: Shape = (0, 0, 0)  # of whole domains, by which it is wider along each axis

    def __len__(self) -> int:
        return int(np.prod(self.counts))

    @property
    def _core_widths(self) -> Array:
        grid = self.partition.grid
        return grid.plane_spacings * grid.shape / self.partition.counts

    @property
    def _layers(self) -> Array:
        return buffer_layers(self.buffer, self._core_widths) + self.extra_layers

    def tile_of(self, place: Shape) -> Shape:
        return tuple(
            i * tiles // cores for i, tiles, cores in zip(place, self.counts, self.partition.counts, strict=True)
        )

    def surroundings(self, tile: Shape) -> dict[int, tuple[Distance, ...] | None]:
        """The domains of a tile and its buffer, with their distances along each axis if the buffer may end in them."""
        if self.cuts:
            return self._within_distance(tile)
        steps, layers = [self._steps_from(axis, tile[axis]) for axis in range(3)], self._layers
        places = np.array(list(product(*(np.flatnonzero(steps[axis] <= layers[axis]) for axis in range(3)))))
        away = np.transpose([steps[axis][places[:, axis]] for axis in range(3)])
        return dict.fromkeys(map(self.partition.index, places[within_layers(away, layers)].tolist()))

    def truncated_axes(self) -> list[int]:
        """Those along which some tile does not see the whole cell."""
        seen = np.floor(self.buffer / self._core_widths) if self.cuts else self._layers
        return [
            axis
            for axis, count in enumerate(self.counts)
            if any(self._steps_from(axis, tile).max() > seen[axis] for tile in range(count))
        ]

    def trial_widenings(self) -> list["Tiling"]:
        """Wider buffers for the same tiles, whose changes add up to about the error of this one."""
        axes = self.truncated_axes()
        if self.cuts:
            return [replace(self, buffer=_WIDER * self.buffer)] if axes else []
        return [replace(self, extra_layers=tuple(int(each == axis) for each in range(3))) for axis in axes]

    def widened(self) -> "Tiling":
        """With the next wider buffer. Tiles that then see all of an axis are joined along it."""
        one_more = ((self._layers + 1) * self._core_widths)[self.truncated_axes() or slice(None)]
        wider = replace(self, buffer=_WIDER * self.buffer if self.cuts else float(one_more.min()))
        axes = wider.truncated_axes()
        return replace(wider, counts=tuple(n if axis in axes else 1 for axis, n in enumerate(self.counts)))

    def _own_places(self, axis: int, tile: int) -> Array:
        places = np.arange(self.partition.counts[axis])
        return places[places * self.counts[axis] // len(places) == tile]

    def _steps_from(self, axis: int, tile: int) -> Array:
        """How many domains each place along an axis lies from a tile: 0 within it, and 1 if it touches."""
        places, own = np.arange(self.partition.counts[axis]), self._own_places(axis, tile)
        above, below = places - own[-1], own[0] - places
        if self.partition.grid.periodic[axis]:
            return np.where(np.isin(places, own), 0, np.minimum(above % len(places), below % len(places)))
        return np.maximum(np.maximum(above, below), 0)

    def _within_distance(self, tile: Shape) -> dict[int, tuple[Distance, ...] | None]:
        found: dict[int, tuple[Distance, ...] | None] = {}
        for choice in product(*(self._cores_along(axis, tile[axis]) for axis in range(3))):
            place, gaps, distances = zip(*choice, strict=True)
            if np.linalg.norm(gaps) <= self.buffer:
                is_whole = not any(slope for _, slope in distances)
                found[self.partition.index(place)] = None if is_whole else distances
        return found

    def _cores_along(self, axis: int, tile: int) -> list[tuple[int, float, Distance]]:
        """Each core within the buffer: its place, its least distance from the tile, and the distance of its points."""
        grid, own = self.partition.grid, self._own_places(axis, tile)
        faces = self.partition.faces(axis) * grid.plane_spacings[axis]
        around = faces[-1] if grid.periodic[axis] else np.inf
        above, below = faces[:-1] - faces[own[-1] + 1], faces[own[0]] - faces[1:]
        above, below = np.where(above < 0, above + around, above), np.where(below < 0, below + around, below)
        above[own] = below[own] = 0
        found = []
        for j in np.flatnonzero(np.minimum(above, below) <= self.buffer).tolist():
            gap, width = float(min(above[j], below[j])), float(faces[j + 1] - faces[j])
            if max(above[j], below[j]) < self.buffer:  # the tile's own, or reached from both sides, so kept whole
                found.append((j, gap, (gap, 0.0)))
            else:
                found.append((j, gap, (gap, 1.0) if above[j] < below[j] else (gap + width, -1.0)))
        return found
