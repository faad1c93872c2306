"""A uniform grid in a cell of any shape, and boxes cut from it."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from dcdft.base.arrays import Array, Shape
from dcdft.base.parallel.mesh import ALONE, Mesh
from dcdft.errors import InputError

MAX_BOX_POINTS = 2**31 - 1  # the points of an atom's sphere have 32-bit indices into a box


@dataclass(frozen=True, eq=False)
class Grid:
    """Point (i, j, k) lies at (i, j, k) @ steps. Beyond an axis that is not periodic, functions vanish.

    Each rank of `mesh` holds one block of every field, and whatever takes a whole field is collective over them.
    """

    steps: Array  # (3, 3) bohr, one row per axis
    shape: Shape
    periodic: tuple[bool, ...]
    order: int = 12  # of the kinetic operator's finite differences
    mesh: Mesh = ALONE

    @cached_property
    def cell(self) -> Array:
        return self.steps * np.array(self.shape)[:, None]

    @cached_property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @cached_property
    def block(self) -> tuple[slice, ...]:
        return self.mesh.block(self.shape)

    @property
    def block_shape(self) -> Shape:
        return tuple(part.stop - part.start for part in self.block)

    @cached_property
    def dv(self) -> float:
        """Volume per point, bohr³."""
        return abs(float(np.linalg.det(self.steps)))

    @property
    def volume(self) -> float:
        return self.dv * self.size

    @cached_property
    def spacings(self) -> Array:
        return np.linalg.norm(self.steps, axis=1)

    @cached_property
    def to_index(self) -> Array:
        """position @ to_index is the position in grid steps."""
        return np.linalg.inv(self.steps)

    @cached_property
    def plane_spacings(self) -> Array:
        """Distance between neighbouring planes of points along each axis."""
        return 1 / np.linalg.norm(self.to_index, axis=0)

    @cached_property
    def metric(self) -> Array:
        """g in ∇² = Σ g_ab ∂_a ∂_b, with derivatives by grid index."""
        return self.to_index.T @ self.to_index

    @cached_property
    def orthogonal(self) -> bool:
        off_diagonal = self.metric - np.diag(np.diag(self.metric))
        return bool(abs(off_diagonal).max() < 1e-9 * self.metric.max())

    def in_cell(self, cell: Array) -> "Grid":
        """The same points, carried along into a strained cell."""
        return replace(self, steps=cell / np.array(self.shape)[:, None])

    def with_shape(self, shape: Shape) -> "Grid":
        """Another number of points in the same cell."""
        return replace(self, steps=self.cell / np.array(shape)[:, None], shape=shape)

    def integrate(self, field: Array) -> float:
        return self.mesh.comm.total(field.sum(dtype=float)) * self.dv

    def dot(self, first: Array, second: Array) -> float:
        return self.integrate(first * second)

    def mean(self, field: Array) -> float:
        return self.integrate(field) / self.volume

    def wave_vectors(self) -> list[Array]:
        """Phase per grid step along each axis, shaped to broadcast over this rank's block of a real FFT's output."""
        phases = [np.fft.fftfreq(self.shape[0]), np.fft.fftfreq(self.shape[1]), np.fft.rfftfreq(self.shape[2])]
        block = self.mesh.block(tuple(map(len, phases)))
        return list(np.ix_(*(2 * np.pi * phase[part] for phase, part in zip(phases, block, strict=True))))

    def squared_wave_numbers(self, phases: list[Array] | None = None) -> Array:
        """|G|², by default for `wave_vectors`."""
        phases = phases or self.wave_vectors()
        # The Nyquist frequency has no sign, so it takes no part in cross terms.
        signed = [np.where(np.isclose(abs(phase), np.pi), 0, phase) for phase in phases]
        squares = sum((self.metric[a, a] * phases[a] ** 2 for a in range(3)), np.zeros(()))
        skewed = ((a, b) for a in range(3) for b in range(a) if self.metric[a, b])
        return sum((2 * self.metric[a, b] * signed[a] * signed[b] for a, b in skewed), squares)


# These are cached so that the boxes in a row share them.
@lru_cache(maxsize=4096)
def _targets(start: int, length: int, total: int) -> Array:
    target = np.full(total, -1)
    target[(start + np.arange(length)) % total] = np.arange(length)
    return target


_ones = lru_cache(maxsize=32)(np.ones)


@dataclass(frozen=True, eq=False)
class Box:
    """Part of a grid with its own boundary conditions, and the map from global points to its points.

    Along axis a, global plane i goes to the box's plane `targets[a][i]` with the factor
    `factors[a][i]`; the target is -1 for planes that the box does not see.
    """

    whole: Grid
    grid: Grid
    targets: tuple[Array, ...]
    factors: tuple[Array, ...]

    @classmethod
    def cut(cls, whole: Grid, starts: Shape, shape: Shape, periodic: tuple[bool, ...]) -> "Box":
        targets = tuple(map(_targets, starts, shape, whole.shape))
        return cls(whole, Grid(whole.steps, shape, periodic, whole.order), targets, tuple(map(_ones, whole.shape)))

    @classmethod
    def covering(cls, whole: Grid) -> "Box":
        """This rank's block."""
        if np.prod(whole.block_shape) > MAX_BOX_POINTS:
            raise InputError("This takes the whole grid in one piece, which is over the limit of 2³¹ points.")
        return cls.cut(whole, tuple(part.start for part in whole.block), whole.block_shape, whole.periodic)

    def on(self, whole: Grid) -> "Box":
        """The same points of a grid that may have been strained."""
        same = np.array_equal(whole.steps, self.whole.steps)
        return self if same else replace(self, whole=whole, grid=replace(self.grid, steps=whole.steps))

    @cached_property
    def planes(self) -> list[Array]:
        """Per axis, the global planes that the box sees, in the box's order."""
        seen = [np.flatnonzero(target >= 0) for target in self.targets]
        return [planes[np.argsort(target[planes])] for planes, target in zip(seen, self.targets, strict=True)]

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """Middle and half width, in grid steps, of the planes that the box sees."""
        seen = [target >= 0 for target in self.targets]
        firsts = np.array([np.argmax(mask & ~np.roll(mask, 1)) for mask in seen])
        counts = np.array([mask.sum() for mask in seen])
        return firsts + (counts - 1) / 2, counts / 2
