"""An orthogonal change of variables that turns smooth overlapping weights into disjoint cores.

Across each face, the values at mirror points are rotated into each other, by an angle that falls
smoothly from 45° at the face to 0 (the local cosine transform's folding: Coifman and Meyer,
C. R. Acad. Sci. Paris 312, 259 (1991)). Any function on one core then unfolds to a smooth function
under the envelope √p_α, with Σ p_α = 1, that is exactly orthogonal to all those of other cores.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from numpy.typing import DTypeLike

from dcdft.arrays import Array, Shape
from dcdft.domains.partition import Partition
from dcdft.grids.grid import Box, Grid
from dcdft.grids.kinetic import KineticInverse, Term
from dcdft.grids.stencils import along_axes

_PRECONDITIONER_SHIFT = 0.5  # hartree


@dataclass(frozen=True, eq=False)
class Zone:
    """Where a local potential couples a core to a neighbour (or to itself): point by point, with its mirror image."""

    other: int
    offset: Shape
    here: tuple[slice, ...]
    there: tuple[slice, ...]
    weights: list[Array]  # per axis, (zone planes, support planes): folds a field onto the zone


@dataclass(frozen=True, eq=False)
class Link:
    """The kinetic coupling ⟨f|T|g⟩ = ⟨left f|right g⟩ between a core and another."""

    other: int
    left: Term
    right: Term


class FoldedAxis:
    def __init__(self, partition: Partition, axis: int) -> None:
        total, faces = partition.grid.shape[axis], partition.faces(axis)
        self.count, self.periodic = partition.counts[axis], partition.grid.periodic[axis]
        self.cores = [slice(int(low), int(high)) for low, high in zip(faces, faces[1:], strict=False)]
        wanted = round(partition.primary_buffer / partition.grid.plane_spacings[axis])
        self.width = max(1, min(wanted, int(np.diff(faces).min()) // 2)) if self.count > 1 else 0
        depth = np.arange(self.width)
        angle = np.pi / 4 * (1 - np.sin(np.pi / 2 * (depth + 0.5) / max(self.width, 1)))
        self.matrix = np.eye(total)
        for face in faces[int(not self.periodic) : -1]:
            below, above = (face - 1 - depth) % total, face + depth
            self.matrix[below, below] = self.matrix[above, above] = np.cos(angle)
            self.matrix[below, above], self.matrix[above, below] = np.sin(angle), -np.sin(angle)

    def support(self, i: int) -> Array:
        """The planes on which core i's functions live once unfolded."""
        return np.flatnonzero(self.matrix[self.cores[i]].any(axis=0))

    def zones(self, i: int) -> list[tuple[int, int, slice, slice, Array]]:
        """Neighbour, offset, planes here, mirror planes there, and weights."""
        w, found = self.width, [(i, 0, slice(None), slice(None))]
        if w and (self.periodic or i + 1 < self.count):
            found.append(((i + 1) % self.count, 1, slice(-w, None), slice(w - 1, None, -1)))
        if w and (self.periodic or i > 0):
            found.append(((i - 1) % self.count, -1, slice(w), slice(None, -w - 1, -1)))
        rows = self.matrix[:, self.support(i)]
        return [(j, d, a, b, rows[self.cores[i]][a] * rows[self.cores[j]][b]) for j, d, a, b in found]

    def blocks(self, operator: Array) -> list[list[tuple[int, Array | None, Array]]]:
        """For each core i, the folded operator's blocks (j, left, right) as left† right. Its own has no left."""
        folded = self.matrix @ operator @ self.matrix.T
        negligible = 1e-8 * abs(folded).max()
        found: list[list[tuple[int, Array | None, Array]]] = [[] for _ in self.cores]
        for (i, rows), (j, columns) in product(enumerate(self.cores), repeat=2):
            if i == j:
                found[i].append((j, None, folded[rows, columns]))
            elif abs(folded[rows, columns]).max() > negligible:
                left, values, right = np.linalg.svd(folded[rows, columns], full_matrices=False)
                kept = values > negligible
                found[i].append((j, left[:, kept].conj().T, values[kept, None] * right[kept]))
        return found


class Patch:
    """One core, in folded variables."""

    def __init__(self, folding: "Folding", place: Shape) -> None:
        self.place, self._folding = place, folding
        grid, axes = folding.grid, folding.axes
        self._rows = [axis.matrix[axis.cores[i]] for axis, i in zip(axes, place, strict=True)]
        self.shape = tuple(len(rows) for rows in self._rows)
        self._support = np.ix_(*(axis.support(i) for axis, i in zip(axes, place, strict=True)))
        targets = tuple(np.where(rows.any(axis=0), abs(rows).argmax(axis=0), -1) for rows in self._rows)
        # Atom-centred functions evaluated in this box come out folded.
        self.box = Box(
            grid, Grid(grid.steps, self.shape, (False,) * 3), targets, tuple(r.sum(axis=0) for r in self._rows)
        )

    @cached_property
    def zones(self) -> list[Zone]:
        """The core's own zone comes first."""
        per_axis = [axis.zones(i) for axis, i in zip(self._folding.axes, self.place, strict=True)]
        zones = []
        for choice in product(*per_axis):
            place, offset, here, there, weights = zip(*choice, strict=True)
            zones.append(Zone(self._folding.index(place), offset, here, there, list(weights)))
        return zones

    def fold(self, box: Box, vectors: Array) -> Array:
        """Functions (points, count) on a plain box that holds this patch's support, folded onto the core."""
        matrices = [rows[:, planes].astype(vectors.dtype) for rows, planes in zip(self._rows, box.planes, strict=True)]
        return along_axes(matrices, vectors.reshape(*box.grid.shape, -1)).reshape(-1, vectors.shape[1])

    def zone_fields(self, potential: Array) -> list[Array]:
        """A global potential's folded values in each zone."""
        part = potential[self._support]
        return [along_axes(zone.weights, part) for zone in self.zones]

    def unfold_products(self, products: list[tuple[Zone, Array]]) -> Array:
        """The transpose of `zone_fields`: a field on the support, from products of values with their mirror values."""
        return np.sum([along_axes([w.T for w in zone.weights], values) for zone, values in products], axis=0)

    def add(self, field: Array, part: Array) -> None:
        field[self._support] += part


class Folding:
    def __init__(self, partition: Partition) -> None:
        self.grid, self.counts = partition.grid, partition.counts
        self.axes = [FoldedAxis(partition, axis) for axis in range(3)]
        self.patches = [Patch(self, place) for place in product(*map(range, self.counts))]

    def index(self, place: Shape) -> int:
        return (place[0] * self.counts[1] + place[1]) * self.counts[2] + place[2]


class FoldedKinetic:
    """A sum of separable terms, such as -½∇²: its parts within each core, and each core's links to the others."""

    def __init__(self, folding: Folding, terms: list[Term], dtype: DTypeLike) -> None:
        self.own: list[list[Term]] = [[] for _ in folding.patches]
        self.links: list[list[Link]] = [[] for _ in folding.patches]
        self._dtype = dtype
        for term in terms:
            blocks = {axis: folding.axes[axis].blocks(matrix) for axis, matrix in term.items()}
            for index, patch in enumerate(folding.patches):
                for choice in product(*(blocks[axis][patch.place[axis]] for axis in term)):
                    chosen = dict(zip(term, choice, strict=True))
                    other = folding.index(tuple(chosen[a][0] if a in term else patch.place[a] for a in range(3)))
                    left = {axis: matrix for axis, (_, matrix, _) in chosen.items() if matrix is not None}
                    right = {axis: matrix for axis, (_, _, matrix) in chosen.items()}
                    if other == index:
                        self.own[index].append(right)
                    else:
                        self.links[index].append(Link(other, left, right))

    def inverse(self, index: int) -> KineticInverse:
        return KineticInverse([self.own[index][axis][axis] for axis in range(3)], _PRECONDITIONER_SHIFT, self._dtype)
