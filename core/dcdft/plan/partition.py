"""Cuts the grid into cores, and surrounds each with a buffer and a weight."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from dcdft.base.arrays import Array, Shape
from dcdft.grids.grid import Box, Grid
from dcdft.grids.taper import smooth_step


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

    @cached_property
    def buffer_planes(self) -> Shape:
        return tuple(round(self.buffer / spacing) for spacing in self.grid.plane_spacings)

    def core_box(self, index: int) -> Box:
        starts, stops = np.transpose([self.faces(axis)[j : j + 2] for axis, j in enumerate(self.domains[index].place)])
        return Box.cut(self.grid, tuple(starts.tolist()), tuple((stops - starts).tolist()), (False,) * 3)

    @cached_property
    def domains(self) -> list[Domain]:
        axes = [[self._interval(axis, i) for i in range(self.counts[axis])] for axis in range(3)]
        domains = []
        for place in product(*map(range, self.counts)):
            starts, lengths, periodic, cores, profiles = zip(*(axes[a][i] for a, i in enumerate(place)), strict=True)
            domains.append(Domain(place, Box.cut(self.grid, starts, lengths, periodic), cores, profiles))
        return domains

    def _interval(self, axis: int, i: int) -> tuple[int, int, bool, slice, Array]:
        """Start, length, periodicity, core and weight of the i-th domain along one axis."""
        total, periodic, count = self.grid.shape[axis], self.grid.periodic[axis], self.counts[axis]
        low, high = map(int, self.faces(axis)[i : i + 2])
        start, stop = low - self.buffer_planes[axis], high + self.buffer_planes[axis]
        if count == 1:
            start, stop = 0, total
        elif not periodic:
            start, stop = max(start, 0), min(stop, total)
        elif stop - start >= total:
            start = low - (total - (high - low)) // 2
            stop = start + total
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
