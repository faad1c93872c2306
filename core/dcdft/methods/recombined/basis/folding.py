"""An orthogonal change of variables that turns smooth overlapping weights into disjoint cores.

Across each face, the values at mirror points are rotated into each other, by an angle that falls
smoothly from 45° at the face to 0 (the local cosine transform's folding: Coifman and Meyer,
C. R. Acad. Sci. Paris 312, 259 (1991)). Any function on one core then unfolds to a smooth function
under the envelope √p_α, with Σ p_α = 1, that is exactly orthogonal to all those of other cores.
"""

from dataclasses import dataclass
from functools import cache, cached_property, partial
from itertools import product

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from dcdft.base.arrays import Array, Shape
from dcdft.grids.grid import Box, Grid
from dcdft.grids.kinetic import Separable, apply_term
from dcdft.grids.separable import SeparableInverse, sum_along_axes
from dcdft.grids.stencils import along_axes
from dcdft.plan.partition import Partition

_NEGLIGIBLE_COUPLING = 1e-7  # of the kinetic operator's largest element, which single precision rounds by as much


@dataclass(frozen=True, eq=False)
class Zone:
    """Where a local potential couples a core to a neighbour (or to itself): point by point, with its mirror image."""

    other: int
    offset: Shape
    here: tuple[slice, ...]
    there: tuple[slice, ...]
    weights: list[Array]  # per axis, (zone planes, support planes): folds a field onto the zone
    among_all: tuple[slice, ...]  # its place in an array that has all zones of its core side by side

    @property
    def is_first(self) -> bool:
        """Two neighbours see the same zone from its two sides, and this marks one of them, or a core's own zone."""
        return self.offset >= (0, 0, 0)

    def seen(self, functions: Array) -> Array:
        """The mirror values, from the other core's (nx, ny, nz, columns)."""
        return functions[self.there]


@dataclass(frozen=True, eq=False)
class Portion:
    """Some planes of another core, as they are."""

    other: int
    there: tuple[slice, ...]

    def seen(self, functions: Array) -> Array:
        return functions[self.there]


class Window:
    """A separable map from a core to a few combinations of its planes. It reads only the planes that it needs."""

    def __init__(self, matrices: Separable) -> None:
        self._planes, self._matrices = [slice(None)] * 3, {}
        for axis, matrix in matrices.items():
            used = np.flatnonzero(abs(matrix).max(axis=0) > _NEGLIGIBLE_COUPLING * abs(matrix).max())
            self._planes[axis] = slice(used[0], used[-1] + 1)
            self._matrices[axis] = np.ascontiguousarray(matrix[:, self._planes[axis]])
        self._adjoints = {axis: np.ascontiguousarray(matrix.conj().T) for axis, matrix in self._matrices.items()}

    def __call__(self, values: Array) -> Array:
        """For (nx, ny, nz, columns)."""
        return apply_term(self._matrices, values[*self._planes])

    def add_adjoint(self, values: Array, target: Array) -> None:
        """`target` must be contiguous."""
        if len(self._adjoints) == 1:
            apply_term(self._adjoints, values, add_to=target[*self._planes])
        else:
            target[*self._planes] += apply_term(self._adjoints, values)


@dataclass(frozen=True, eq=False)
class Link:
    """The kinetic coupling ⟨f|T|g⟩ = ⟨left f|right g⟩ between a core and another."""

    other: int
    left: Window
    right: Window

    def seen(self, functions: Array) -> Array:
        """From the other core's (nx, ny, nz, columns)."""
        return self.right(functions)


class FoldedAxis:
    def __init__(self, partition: Partition, axis: int) -> None:
        total, faces = partition.grid.shape[axis], partition.faces(axis)
        self.count, self.periodic = partition.counts[axis], partition.grid.periodic[axis]
        self.cores = [slice(int(low), int(high)) for low, high in zip(faces, faces[1:], strict=False)]
        wanted = round(partition.primary_buffer / partition.grid.plane_spacings[axis])
        self.width = max(1, min(wanted, int(np.diff(faces).min()) // 2)) if self.count > 1 else 0
        depth = np.arange(self.width)
        angle = np.pi / 4 * (1 - np.sin(np.pi / 2 * (depth + 0.5) / max(self.width, 1)))
        inner = faces[int(not self.periodic) : -1, None]
        below, above = ((inner - 1 - depth) % total).ravel(), (inner + depth).ravel()
        diagonal, sines = np.ones(total), np.tile(np.sin(angle), len(inner))
        diagonal[below] = diagonal[above] = np.tile(np.cos(angle), len(inner))
        rotations = sparse.csr_array((sines, (below, above)), (total, total))
        self.matrix = sparse.csr_array(sparse.diags_array(diagonal) + rotations - rotations.T)
        self.faces = faces
        # The cores in a row share these.
        self.support, self.zones, self.targets = cache(self._support), cache(self._zones), cache(self._targets)
        self.zone_weights = cache(lambda i: np.vstack([weights for *_, weights in self.zones(i)]))

    def _support(self, i: int) -> Array:
        """The planes on which core i's functions live once unfolded."""
        return np.unique(self.matrix[self.cores[i]].indices)

    def _targets(self, i: int) -> tuple[Array, Array]:
        """The plane of core i that each global plane folds onto, and the factor: as in a Box."""
        rows = self.matrix[self.cores[i]].tocoo()
        targets, factors = np.full(rows.shape[1], -1), np.zeros(rows.shape[1])
        targets[rows.col], factors[rows.col] = rows.row, rows.data
        return targets, factors

    def around(self, i: int, planes: float) -> list[int]:
        """The cores whose support comes within so many planes of core i's."""
        faces, total = self.faces, self.faces[-1]
        gaps = np.maximum(faces[:-1] - faces[i + 1], faces[i] - faces[1:])
        if self.periodic:
            gaps = np.minimum(gaps, total - gaps - np.diff(faces) - (faces[i + 1] - faces[i]))
        return np.flatnonzero(gaps - 2 * self.width < planes).tolist()

    def _zones(self, i: int) -> list[tuple[int, int, slice, slice, Array]]:
        """Neighbour, offset, planes here, mirror planes there, and weights."""
        w, found = self.width, [(i, 0, slice(None), slice(None))]
        if w and (self.periodic or i + 1 < self.count):
            found.append(((i + 1) % self.count, 1, slice(-w, None), slice(w - 1, None, -1)))
        if w and (self.periodic or i > 0):
            found.append(((i - 1) % self.count, -1, slice(w), slice(None, -w - 1, -1)))
        rows = {j: self.matrix[self.cores[j]][:, self.support(i)].toarray() for j, *_ in found}
        return [(j, d, a, b, rows[i][a] * rows[j][b]) for j, d, a, b in found]

    def blocks(self, operator: sparse.sparray, cores: set[int]) -> dict[int, list[tuple[int, Array | None, Array]]]:
        """For some cores i, the folded operator's blocks (j, left, right) as left† right. Its own has no left."""
        folded = sparse.csr_array(self.matrix @ operator @ self.matrix.T)
        negligible = _NEGLIGIBLE_COUPLING * abs(folded).max()
        found: dict[int, list[tuple[int, Array | None, Array]]] = {i: [] for i in cores}
        for i in cores:
            strip = folded[self.cores[i]]
            for j in np.union1d(np.searchsorted(self.faces, strip.indices, "right") - 1, [i]).tolist():
                block = strip[:, self.cores[j]].toarray()
                if i == j:
                    found[i].append((j, None, block))
                elif abs(block).max() > negligible:
                    left, values, right = np.linalg.svd(block, full_matrices=False)
                    kept = values > negligible
                    found[i].append((j, left[:, kept].conj().T, values[kept, None] * right[kept]))
        return found


class Patch:
    """One core, in folded variables."""

    def __init__(self, folding: "Folding", index: int) -> None:
        self.place, self._folding = folding.partition.domains[index].place, folding
        self._axes = list(zip(folding.axes, self.place, strict=True))
        self.shape = tuple(axis.cores[i].stop - axis.cores[i].start for axis, i in self._axes)

    @property
    def support(self) -> list[Array]:
        return [axis.support(i) for axis, i in self._axes]

    @cached_property
    def box(self) -> Box:
        """Atom-centred functions evaluated in this box come out folded."""
        grid, (targets, factors) = (
            self._folding.partition.grid,
            zip(*(a.targets(i) for a, i in self._axes), strict=True),
        )
        return Box(grid, Grid(grid.steps, self.shape, (False,) * 3), targets, factors)

    @cached_property
    def zones(self) -> list[Zone]:
        """The core's own zone comes first."""
        zones, listed = [], []
        for axis, i in self._axes:
            ends = np.cumsum([len(weights) for *_, weights in axis.zones(i)]).tolist()
            listed.append(
                [(*zone, slice(end - len(zone[-1]), end)) for zone, end in zip(axis.zones(i), ends, strict=True)]
            )
        for choice in product(*listed):
            place, offset, here, there, weights, among_all = zip(*choice, strict=True)
            zones.append(Zone(self._folding.partition.index(place), offset, here, there, list(weights), among_all))
        return zones

    def fold(self, box: Box, vectors: Array) -> Array:
        """Functions (points, count) on a plain box that holds this patch's support, folded onto the core."""
        matrices = [
            axis.matrix[axis.cores[i]][:, planes].toarray().astype(vectors.dtype)
            for (axis, i), planes in zip(self._axes, box.planes, strict=True)
        ]
        return along_axes(matrices, vectors.reshape(*box.grid.shape, -1)).reshape(-1, vectors.shape[1])

    @property
    def all_zones_shape(self) -> Shape:
        return tuple(len(axis.zone_weights(i)) for axis, i in self._axes)

    def fold_field(self, field: Array) -> Array:
        """From the support onto all zones, side by side."""
        return along_axes([axis.zone_weights(i) for axis, i in self._axes], field)

    def unfold_products(self, products: Array) -> Array:
        """The transpose of `fold_field`: a field on the support, from products of values with their mirror values."""
        return along_axes([axis.zone_weights(i).T for axis, i in self._axes], products.astype(float))


class Folding:
    def __init__(self, partition: Partition) -> None:
        self.partition, self.axes = partition, [FoldedAxis(partition, axis) for axis in range(3)]
        self.patch = cache(partial(Patch, self))

    def around(self, index: int, planes: Array) -> list[int]:
        """The domains whose support comes within so many planes, along each axis, of this one's."""
        near = (axis.around(i, n) for axis, i, n in zip(self.axes, self.patch(index).place, planes, strict=True))
        return list(map(self.partition.index, product(*near)))

    def unfold(self, box: Box, functions: dict[int, Array], coefficients: dict[int, Array]) -> Array:
        """Σ_j functions[j] @ coefficients[j], unfolded onto a plain box: (points, vectors)."""
        matrices, runs = [], []
        for axis, planes in zip(self.axes, box.planes, strict=True):
            columns = axis.matrix[:, planes]
            needed = np.unique(columns.nonzero()[0])
            matrices.append(columns[needed].toarray().T)
            cuts = np.searchsorted(needed, axis.faces)
            runs.append(
                [
                    (j, slice(*cuts[j : j + 2]), needed[cuts[j] : cuts[j + 1]] - axis.faces[j])
                    for j in np.flatnonzero(np.diff(cuts))
                ]
            )
        first = next(iter(coefficients.values()))
        folded = np.zeros((*(matrix.shape[1] for matrix in matrices), first.shape[1]), first.dtype)
        for choice in product(*runs):
            place, here, there = zip(*choice, strict=True)
            if (j := self.partition.index(place)) in coefficients:
                values = functions[j].reshape(*self.patch(j).shape, -1)[np.ix_(*there)]
                folded[here] = (values.reshape(-1, values.shape[-1]) @ coefficients[j]).reshape(folded[here].shape)
        return along_axes([matrix.astype(first.dtype) for matrix in matrices], folded).reshape(box.grid.size, -1)


class FoldedKinetic:
    """A sum of separable terms, such as -½∇²: for some domains, its parts within the core and its links to others."""

    def __init__(self, folding: Folding, terms: list[Separable], dtype: DTypeLike, domains: list[int]) -> None:
        self.own: dict[int, list[Separable]] = {index: [] for index in domains}
        self.links: dict[int, list[Link]] = {index: [] for index in domains}
        self._dtype, self.inverse = dtype, cache(self._inverse)
        places = {index: folding.patch(index).place for index in domains}
        cast = partial(np.ascontiguousarray, dtype=dtype)
        for term in terms:
            blocks = {a: folding.axes[a].blocks(matrix, {p[a] for p in places.values()}) for a, matrix in term.items()}
            for index, place in places.items():
                for choice in product(*(blocks[axis][place[axis]] for axis in term)):
                    chosen = dict(zip(term, choice, strict=True))
                    other = folding.partition.index(tuple(chosen[a][0] if a in term else place[a] for a in range(3)))
                    left = {axis: cast(matrix) for axis, (_, matrix, _) in chosen.items() if matrix is not None}
                    right = {axis: cast(matrix) for axis, (_, _, matrix) in chosen.items()}
                    if other == index:
                        self.own[index].append(right)
                    else:
                        self.links[index].append(Link(other, Window(left), Window(right)))

    def within(self, index: int, values: Array) -> Array:
        """Its part within a core, on (nx, ny, nz, columns)."""
        terms = self.own[index]
        if [list(term) for term in terms[:3]] == [[0], [1], [2]]:
            result, others = sum_along_axes([terms[axis][axis] for axis in range(3)], values), terms[3:]
        else:
            result, others = apply_term(terms[0], values), terms[1:]
        for term in others:
            apply_term(term, values, add_to=result)
        return result

    def _inverse(self, index: int, shift: float) -> SeparableInverse:
        """(T + shift)⁻¹ within a core."""
        return SeparableInverse([self.own[index][axis][axis] for axis in range(3)], shift, self._dtype)
