"""Cuts the grid into cores, and surrounds each with a buffer and a weight."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dcdft.base.arrays import Array, Shape
from dcdft.grids.grid import Box, Grid
from dcdft.grids.taper import smooth_step


def _steps_and_distances(core_vectors: Array, counts: Shape, radius: float) -> tuple[Array, Array]:
    """See Partition.steps_within. Along an axis that is not divided, every core reaches everywhere."""
    divided = np.greater(counts, 1)
    dual = np.linalg.pinv(core_vectors)[:, divided]
    most = np.zeros(3, int)
    most[divided] = np.clip(radius * np.linalg.norm(dual, axis=0) + 1e-6, 1, np.array(counts)[divided] - 1)
    steps = np.indices(2 * most + 1).reshape(3, -1).T - most
    distances = np.linalg.norm(steps[:, divided] @ np.linalg.pinv(dual), axis=1).round(6)
    kept = (distances <= radius + 1e-6) | (abs(steps).max(axis=1) <= 1)
    return steps[kept][np.argsort(distances[kept], kind="stable")], distances[kept]


@dataclass(frozen=True, eq=False)
class Domain:
    place: Shape  # which core it is along each axis
    box: Box  # core and both buffers
    core: tuple[slice, ...]  # within the box
    profiles: tuple[Array, ...]  # the weight p_α is their product, along the box's axes

    @property
    def weight(self) -> Array:
        x, y, z = np.ix_(*self.profiles)
        return x * y * z


class Domains:
    """Like a list, but each is made when it is first asked for, since a rank needs only a few."""

    def __init__(self, count: int, make: Callable[[int], Domain]) -> None:
        self._indices, self._make, self._made = range(count), make, dict[int, Domain]()

    def __len__(self) -> int:
        return len(self._indices)

    def __getitem__(self, index: int) -> Domain:
        index = self._indices[index]
        return self._made.get(index) or self._made.setdefault(index, self._make(index))

    def __iter__(self) -> Iterator[Domain]:
        return map(self.__getitem__, self._indices)


@dataclass(frozen=True, eq=False)
class Partition:
    """Widths are in bohr, measured perpendicular to the faces. Σ_α p_α(r) = 1 at every point."""

    grid: Grid
    counts: Shape
    buffer: float = 0.0
    primary_buffer: float = 0.0  # zero gives sharp weights
    walls: bool = False

    def __len__(self) -> int:
        return int(np.prod(self.counts))

    def index(self, place: Shape) -> int:
        return (place[0] * self.counts[1] + place[1]) * self.counts[2] + place[2]

    def faces(self, axis: int) -> Array:
        """The first plane of each core, and the end of the last."""
        return np.arange(self.counts[axis] + 1) * self.grid.shape[axis] // self.counts[axis]

    @property
    def core_vectors(self) -> Array:
        """From a core's centre to the next along each axis, (3, 3)."""
        return self.grid.cell / np.array(self.counts)[:, None]

    @property
    def longest_core(self) -> float:
        """Along the axes that are divided."""
        return float((np.linalg.norm(self.core_vectors, axis=1) * np.greater(self.counts, 1)).max())

    def steps_within(self, radius: float) -> Array:
        """The steps (count, 3) from a core to those that touch it, or are centred within a radius; short first."""
        return _steps_and_distances(self.core_vectors, self.counts, radius)[0]

    def one_core_beyond(self, radius: float) -> float:
        """The radius that also holds the next core along each axis from those within this one."""
        return _steps_and_distances(self.core_vectors, self.counts, radius)[1].max() + self.longest_core

    def neighbour(self, index: int, axis: int, sign: int) -> int | None:
        """The domain across one face, if there is another."""
        place, count = list(map(int, np.unravel_index(index, self.counts))), self.counts[axis]
        place[axis] += sign
        if count == 1 or not (self.grid.periodic[axis] or 0 <= place[axis] < count):
            return None
        place[axis] %= count
        return self.index(tuple(place))

    @cached_property
    def buffer_planes(self) -> Shape:
        return tuple(round(self.buffer / spacing) for spacing in self.grid.plane_spacings)

    def core_box(self, index: int) -> Box:
        starts, stops = np.transpose([self.faces(axis)[j : j + 2] for axis, j in enumerate(self.domains[index].place)])
        return Box.cut(self.grid, tuple(starts.tolist()), tuple((stops - starts).tolist()), (False,) * 3)

    @cached_property
    def domains(self) -> Domains:
        return Domains(len(self), self._domain)

    @property
    def places(self) -> Array:
        """Of all domains, (3, domains)."""
        return np.indices(self.counts).reshape(3, -1)

    @property
    def box_shapes(self) -> Array:
        """Of all domains, (domains, 3)."""
        lengths = [stops - starts for starts, stops in self._extents]
        return np.transpose([length[place] for length, place in zip(lengths, self.places, strict=True)])

    def sums_in_boxes(self, positions: Array, values: Array, margin: float) -> Array:
        """For each domain, the sum of the values at positions (n, 3) within `margin` of its box along each axis.

        The boxes' faces cut the cell into bins, and a box's sum is a difference of running sums over those.
        """
        axes, bins = [], []
        for axis, (starts, stops) in enumerate(self._extents):
            heights, total = positions @ self.grid.to_index[:, axis], self.grid.shape[axis]
            reach = 0.5 + margin / self.grid.plane_spacings[axis] + 1e-9
            faces, turns = np.array([starts - reach, stops - 1 + reach]), np.zeros((2, len(starts)))
            if self.grid.periodic[axis]:
                faces[:, faces[1] - faces[0] >= total] = [[0], [total]]
                (turns, faces), heights = np.divmod(faces, total), heights % total
            edges = np.unique(faces)
            bins.append(np.searchsorted(edges, heights, "right"))
            axes.append((len(edges) + 1, np.searchsorted(edges, faces), turns[1] - turns[0]))
        shape = tuple(count for count, *_ in axes)
        sums = np.bincount(np.ravel_multi_index(bins, shape), values, np.prod(shape)).reshape(shape)
        for _, (low, high), wraps in axes:
            below = sums.cumsum(axis=0)
            sums = np.moveaxis(below[high] - below[low] + np.multiply.outer(wraps, below[-1]), 0, -1)
        return sums.ravel()

    @cached_property
    def _extents(self) -> list[tuple[Array, Array]]:
        """Along each axis, the first plane of every box and its end. They may lie beyond a periodic cell."""
        extents = []
        for axis, (total, buffer) in enumerate(zip(self.grid.shape, self.buffer_planes, strict=True)):
            low, high = self.faces(axis)[:-1], self.faces(axis)[1:]
            start, stop = low - buffer, high + buffer
            if self.grid.periodic[axis]:
                start = np.where(stop - start >= total, low - (total - (high - low)) // 2, start)
                extents.append((start, np.minimum(stop, start + total)))
            else:
                extents.append((np.maximum(start, 0), np.minimum(stop, total)))
        return extents

    def _domain(self, index: int) -> Domain:
        place = tuple(map(int, np.unravel_index(index, self.counts)))
        starts, lengths, periodic, cores, profiles = zip(*map(self._interval, range(3), place), strict=True)
        return Domain(place, Box.cut(self.grid, starts, lengths, periodic), cores, profiles)

    def _interval(self, axis: int, i: int) -> tuple[int, int, bool, slice, Array]:
        """Start, length, periodicity, core and weight of the i-th domain along one axis."""
        total, periodic, count = self.grid.shape[axis], self.grid.periodic[axis], self.counts[axis]
        low, high = map(int, self.faces(axis)[i : i + 2])
        start, stop = (int(ends[i]) for ends in self._extents[axis])
        # A box that spans the cell has no artificial face, and keeps the cell's own condition.
        # One that ends at an open wall has no buffer there, so its other face must not wrap onto it.
        at_wall = not periodic and (start == 0 or stop == total)
        wraps = periodic if stop - start == total else not (self.walls or at_wall)
        planes = np.arange(start, stop)
        profile = np.zeros(len(planes))
        for image in (-total, 0, total) if periodic else (0,):
            rise = self._step(axis, planes + image - low) if periodic or i > 0 else 1.0
            fall = self._step(axis, planes + image - high) if periodic or i < count - 1 else 0.0
            profile += rise - fall
        return start, stop - start, wraps, slice(low - start, high - start), profile if count > 1 else np.ones(total)

    def _step(self, axis: int, planes: Array) -> Array:
        """A cubic step from 0 to 1 across the face that lies just below plane 0."""
        reach = min(
            self.primary_buffer / self.grid.plane_spacings[axis], self.buffer_planes[axis], self.grid.shape[axis] / 2
        )
        return smooth_step((planes + 0.5) / (2 * max(reach, 1e-9)) + 0.5)
