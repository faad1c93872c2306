"""An orthonormal basis of domain functions for one spin and k-point, and the Kohn-Sham operator in it."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np
from numpy.typing import DTypeLike

from dcdft.arrays import Array
from dcdft.domains.block_matrix import BlockMatrix, Overlaps
from dcdft.domains.folding import FoldedKinetic, Folding
from dcdft.grids.blocks import as_real, real_type
from dcdft.grids.kinetic import Term, apply_term, kinetic_terms, second_derivatives
from dcdft.parallel.communicator import Communicator
from dcdft.parallel.threads import parallel_map
from dcdft.scf.dense import adjoint, gram
from dcdft.terms.ions import Ions
from dcdft.terms.projectors import Projectors

Result = TypeVar("Result")


def _flat(values: Array) -> Array:
    return values.reshape(-1, values.shape[-1])


class Basis:
    """A rank holds the functions (core points, count) of its own domains and of their neighbours, folded."""

    def __init__(
        self, folding: Folding, kpoint: Array, dtype: DTypeLike, owners: list[int], comm: Communicator
    ) -> None:
        self.patches, self.kpoint, self.dtype, self.comm = folding.patches, kpoint, np.dtype(dtype), comm
        self._folding, self._grid = folding, folding.grid
        self.kinetic = FoldedKinetic(folding, kinetic_terms(folding.grid, kpoint), dtype)
        # Strain and stress bring in cross terms, which reach further.
        widest = FoldedKinetic(folding, list(second_derivatives(folding.grid, kpoint).values()), dtype)
        self.mine = [i for i, owner in enumerate(owners) if owner == comm.rank]
        self._readers = {i: {owners[j] for j in self.neighbours(i, widest)} - {comm.rank} for i in self.mine}
        self.functions: dict[int, Array] = {}
        self.projectors: dict[int, Projectors] = {}
        self.sizes: list[int] = []
        self._fields: dict[int, list[Array]] = {}
        self._kinetic_blocks: dict[int, dict[int, Array]] = {}
        self._overlaps: list[Overlaps] = []
        self._strengths = np.zeros(0)

    def neighbours(self, i: int, kinetic: FoldedKinetic) -> set[int]:
        return {zone.other for zone in self.patches[i].zones} | {link.other for link in kinetic.links[i]}

    def each(self, function: Callable[[int], Result]) -> dict[int, Result]:
        """function(domain) for this rank's domains."""
        return dict(zip(self.mine, parallel_map(function, self.mine), strict=True))

    def everywhere(self, values: dict[int, Result]) -> list[Result]:
        """One value per domain on every rank, from each owner's."""
        merged = {i: value for part in self.comm.gather_all(values) for i, value in part.items()}
        return [merged[i] for i in range(len(self.patches))]

    def set_functions(self, functions: dict[int, Array]) -> None:
        outgoing = [{i: f for i, f in functions.items() if rank in self._readers[i]} for rank in range(self.comm.size)]
        self.functions = functions | {i: f for part in self.comm.exchange(outgoing) for i, f in part.items()}
        self.sizes = self.everywhere({i: f.shape[1] for i, f in functions.items()})
        self._kinetic_blocks, self._overlaps = {}, []

    def move(self, ions: Ions) -> None:
        if not np.array_equal(ions.grid.steps, self._grid.steps):
            self._grid, self._kinetic_blocks = ions.grid, {}
            self.kinetic = FoldedKinetic(self._folding, kinetic_terms(ions.grid, self.kpoint), self.dtype)
        self.projectors = self.each(
            lambda i: Projectors(self.patches[i].box.on(ions.grid), ions, self.kpoint, self.dtype)
        )
        self._strengths, self._overlaps = np.concatenate([kind.strengths for kind in ions.species]), []

    def set_potential(self, potential: Array) -> None:
        real = real_type(self.dtype)
        self._fields = self.each(lambda i: [f[..., None].astype(real) for f in self.patches[i].zone_fields(potential)])

    @property
    def slices(self) -> list[slice]:
        """Each domain's rows in a vector of coefficients."""
        starts = np.cumsum([0, *self.sizes]).tolist()
        return list(map(slice, starts, starts[1:]))

    def _shaped(self, i: int, values: Array | None = None) -> Array:
        return (self.functions[i] if values is None else values).reshape(*self.patches[i].shape, -1)

    def _own_kinetic(self, i: int, values: Array, kinetic: FoldedKinetic) -> Array:
        first, *others = kinetic.own[i]
        result = apply_term(first, values)
        for term in others:
            result += apply_term(term, values)
        return result

    def _kinetic_halves(self, kinetic: FoldedKinetic, i: int) -> dict[int, Array]:
        own = self._shaped(i)
        halves = {i: gram(_flat(own), _flat(self._own_kinetic(i, own, kinetic))) / 2}
        for link in kinetic.links[i]:
            if (link.other > i) == ((link.other + i) % 2 == 0):  # each pair once, shared evenly
                left, right = apply_term(link.left, own), apply_term(link.right, self._shaped(link.other))
                halves[link.other] = halves.get(link.other, 0) + gram(_flat(left), _flat(right))
        return halves

    def _halves(self, i: int) -> dict[int, Array]:
        halves = dict(self._kinetic_blocks[i])
        for zone, field in zip(self.patches[i].zones, self._fields[i], strict=True):
            if zone.offset >= (0, 0, 0):
                block = gram(_flat(self._shaped(i)[zone.here]), _flat(field * self._shaped(zone.other)[zone.there]))
                halves[zone.other] = halves.get(zone.other, 0) + (block if any(zone.offset) else block / 2)
        return {j: block.astype(self.dtype) for j, block in halves.items()}

    def overlaps(self) -> list[Overlaps]:
        if not self._overlaps:
            mine = self.each(
                lambda i: Overlaps(self.projectors[i].rows, self.projectors[i].overlaps(self.functions[i]))
            )
            self._overlaps = self.everywhere(mine)
        return self._overlaps

    def matrix(self) -> BlockMatrix:
        """The Hamiltonian of the whole grid, exactly, between the basis functions."""
        self._kinetic_blocks = self._kinetic_blocks or self.each(partial(self._kinetic_halves, self.kinetic))
        return BlockMatrix(
            self.sizes, self.everywhere(self.each(self._halves)), self.overlaps(), self._strengths, self.comm
        )

    def expectation(self, term: Term, vectors: Array, weights: Array) -> float:
        """This rank's part of Σ_n weights[n] ⟨ψ_n|term|ψ_n⟩."""
        operator, slices = FoldedKinetic(self._folding, [term], self.dtype), self.slices

        def part(i: int) -> float:
            applied = sum(half @ vectors[slices[j]] for j, half in self._kinetic_halves(operator, i).items())
            return 2 * float((vectors[slices[i]].conj() * applied).real.sum(axis=0) @ weights)

        return sum(self.each(part).values())

    def projections(self, vectors: Array) -> Array:
        """⟨β|ψ⟩ for every projector of the system."""
        overlaps, slices = self.overlaps(), self.slices
        result = np.zeros((len(self._strengths), vectors.shape[1]), self.dtype)
        for i, part in self.each(lambda i: overlaps[i].values @ vectors[slices[i]]).items():
            result[overlaps[i].rows] += part
        return self.comm.sum(result)

    def apply_own(self, i: int, values: Array, projections: Array | None = None) -> Array:
        """H within core i, on (core points, count). `projections` are ⟨β|ψ⟩, if ψ reaches beyond the core."""
        shaped, projectors = self._shaped(i, values), self.projectors[i]
        result = self._own_kinetic(i, shaped, self.kinetic)
        result += self._fields[i][0] * shaped
        projections = projectors.overlaps(values) if projections is None else projections
        return projectors.add_expanded(projectors.strengths[:, None] * projections, _flat(result))

    def apply(self, i: int, coefficients: dict[int, Array], projections: Array) -> Array:
        """Hψ on core i, for states ψ with the given coefficients in it and its neighbours."""
        result = self._shaped(i, self.apply_own(i, self.functions[i] @ coefficients[i], projections))

        def combined(values: Array, j: int) -> Array:
            return (_flat(values) @ coefficients[j]).reshape(*values.shape[:3], -1)

        for zone, field in zip(self.patches[i].zones[1:], self._fields[i][1:], strict=True):
            result[zone.here] += combined(field * self._shaped(zone.other)[zone.there], zone.other)
        for link in self.kinetic.links[i]:
            values = combined(apply_term(link.right, self._shaped(link.other)), link.other)
            result += apply_term({axis: adjoint(matrix) for axis, matrix in link.left.items()}, values)
        return _flat(result)

    def add_density(self, density: Array, vectors: Array, weights: Array) -> None:
        """Add this rank's part of Σ_n weights[n] |ψ_n|² to a global field."""
        slices, used = self.slices, int(np.flatnonzero(weights).max(initial=0)) + 1

        def part(i: int) -> Array:
            weighted = adjoint(vectors[slices[i], :used] * weights[:used].astype(real_type(self.dtype)))
            products = []
            for zone in self.patches[i].zones:
                if zone.offset >= (0, 0, 0):
                    here = np.ascontiguousarray(self._shaped(i)[zone.here])
                    there = _flat(self._shaped(zone.other)[zone.there]) @ (
                        vectors[slices[zone.other], :used] @ weighted
                    )
                    values = np.einsum("ri,ri->r", as_real(_flat(here)), as_real(there)).reshape(here.shape[:3])
                    products.append((zone, values.astype(float) * (2 if any(zone.offset) else 1)))
            return self.patches[i].unfold_products(products)

        for i, values in self.each(part).items():
            self.patches[i].add(density, values)
