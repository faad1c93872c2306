"""An orthonormal basis of domain functions for one spin and k-point, and the Kohn-Sham operator in it."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from dcdft.base.arrays import Array
from dcdft.grids.kinetic import Separable, apply_term, kinetic_terms
from dcdft.grids.region import Region
from dcdft.linalg.block_matrix import Halves
from dcdft.linalg.blocks import as_real, real_type
from dcdft.linalg.dense import adjoint, gram
from dcdft.methods.ownership import Halo, Ownership
from dcdft.methods.recombined.folding import FoldedKinetic, Folding
from dcdft.terms.ions import Ions
from dcdft.terms.projectors import Projectors

# Some vectors in the basis, as coefficients (functions, vectors) by domain. They vanish on the domains left out.
Coefficients = dict[int, Array]


def _flat(values: Array) -> Array:
    return values.reshape(-1, values.shape[-1])


def _takes_pair(i: int, j: int) -> bool:
    """Whether i, and not j, works out their block. This shares the pairs evenly."""
    return (j > i) == ((i + j) % 2 == 0)


class Basis:
    """A rank holds the functions (core points, count) of its own domains and of their neighbours, folded."""

    def __init__(self, folding: Folding, kpoint: Array, dtype: DTypeLike, ownership: Ownership, ions: Ions) -> None:
        self.folding, self.kpoint, self.dtype, self.ownership = folding, kpoint, np.dtype(dtype), ownership
        self.functions: dict[int, Array] = {}
        self.size = 0
        self._fields: dict[int, list[Array]] = {}
        self._overlaps: dict[int, Array] | None = None
        self._steps = np.zeros(0)
        self._has_variable_sites = False
        self.move(ions)

    def _halo_for(self, kinetic: FoldedKinetic) -> Halo:
        zones = (zone.other for i in self.ownership.mine for zone in self.folding.patch(i).zones)
        return Halo(self.ownership, [*zones, *(link.other for links in kinetic.links.values() for link in links)])

    def set_functions(self, functions: dict[int, Array]) -> None:
        self.functions = self._neighbours(functions)
        self.size = round(self.ownership.total({i: values.shape[1] for i, values in functions.items()}))
        self._overlaps = None
        vars(self).pop("_fixed_halves", None)

    def move(self, ions: Ions) -> None:
        ownership, folding = self.ownership, self.folding
        if not np.array_equal(ions.grid.steps, self._steps):
            self._steps = ions.grid.steps
            self.kinetic = FoldedKinetic(folding, kinetic_terms(ions.grid, self.kpoint), self.dtype, ownership.mine)
            self._neighbours = self._halo_for(self.kinetic)
            reach = 2 * ions.sites.reach / ions.grid.plane_spacings
            self._in_reach = {i: folding.around(i, reach) for i in ownership.mine}
            self._sharers = Halo(ownership, (j for domains in self._in_reach.values() for j in domains))
        self.projectors = ownership.each(
            lambda i: Projectors(folding.patch(i).box.on(ions.grid), ions, self.kpoint, self.dtype)
        )
        rows = self._sharers({i: projectors.rows for i, projectors in self.projectors.items()})
        self._shared = {i: _shared_rows(rows, i, self._in_reach[i]) for i in ownership.mine}
        if self.size:
            self.set_functions({i: self.functions[i] for i in ownership.mine})

    def coupled(self, i: int) -> set[int]:
        """The domains that H joins to domain i."""
        zones, links = self.folding.patch(i).zones, self.kinetic.links[i]
        return {*(zone.other for zone in zones), *(link.other for link in links), *self._shared[i]}

    def set_potential(self, region: Region, potential: Array, on_sites: Array) -> None:
        """One spin's part of a Potential: on the region, and (entries,)."""

        def fields(i: int) -> list[Array]:
            patch = self.folding.patch(i)
            folded = patch.zone_fields(potential[region.index(patch.support)])
            return [field[..., None].astype(real_type(self.dtype)) for field in folded]

        self._fields = self.ownership.each(fields)
        self._has_variable_sites = bool(on_sites.size)
        for projectors in self.projectors.values():
            projectors.set_couplings(on_sites)

    def shaped(self, i: int, values: Array | None = None) -> Array:
        return (self.functions[i] if values is None else values).reshape(*self.folding.patch(i).shape, -1)

    def _own_kinetic(self, i: int, values: Array, kinetic: FoldedKinetic) -> Array:
        first, *others = kinetic.own[i]
        result = apply_term(first, values)
        for term in others:
            result += apply_term(term, values)
        return result

    def _kinetic_halves(self, kinetic: FoldedKinetic, i: int, functions: dict[int, Array]) -> dict[int, Array]:
        own = self.shaped(i)
        halves = {i: gram(_flat(own), _flat(self._own_kinetic(i, own, kinetic))) / 2}
        for link in kinetic.links[i]:
            if _takes_pair(i, link.other):
                left = apply_term(link.left, own)
                right = apply_term(link.right, self.shaped(link.other, functions[link.other]))
                halves[link.other] = halves.get(link.other, 0) + gram(_flat(left), _flat(right))
        return halves

    def fetch_overlaps(self) -> dict[int, Array]:
        """⟨β|φ⟩ between each domain's functions and the projectors that reach it.

        Collective once the functions or the atoms have changed, so call it before `projections` runs in threads.
        """
        if self._overlaps is None:
            self._overlaps = self._sharers(
                self.ownership.each(lambda i: self.projectors[i].overlaps(self.functions[i]))
            )
        return self._overlaps

    def _add_projector_halves(self, halves: dict[int, Array], i: int, fixed: bool) -> None:
        """Add Σ |β⟩ D ⟨β| to domain i's row, with either the fixed part of D or the rest."""
        overlaps = self.fetch_overlaps()
        coupled = self.projectors[i].coupled(overlaps[i], fixed=fixed, variable=not fixed)
        for j, (here, there) in self._shared[i].items():
            if i == j or _takes_pair(i, j):
                block = adjoint(coupled[here]) @ overlaps[j][there]
                halves[j] = halves.get(j, 0) + (block / 2 if i == j else block)

    @cached_property
    def _fixed_halves(self) -> Halves:
        """Of the terms that do not depend on the potential."""
        self.fetch_overlaps()

        def row(i: int) -> dict[int, Array]:
            halves = self._kinetic_halves(self.kinetic, i, self.functions)
            self._add_projector_halves(halves, i, fixed=True)
            return {j: block.astype(self.dtype) for j, block in halves.items()}

        return self.ownership.each(row)

    def halves(self) -> Halves:
        """This rank's rows of the Hamiltonian of the whole grid, exactly, between the basis functions."""
        fixed = self._fixed_halves

        def row(i: int) -> dict[int, Array]:
            halves = dict(fixed[i])
            if self._has_variable_sites:
                self._add_projector_halves(halves, i, fixed=False)
            for zone, field in zip(self.folding.patch(i).zones, self._fields[i], strict=True):
                if zone.offset >= (0, 0, 0):
                    block = gram(_flat(self.shaped(i)[zone.here]), _flat(field * self.shaped(zone.other)[zone.there]))
                    block = halves.get(zone.other, 0) + (block if any(zone.offset) else block / 2)
                    halves[zone.other] = block.astype(self.dtype)
            return halves

        return self.ownership.each(row)

    def expectation(self, term: Separable, columns: Callable[[int, set[int]], Coefficients]) -> float:
        """This rank's part of Tr(term · P). columns(i, domains) gives the density matrix's blocks (j, i)."""
        ownership = self.ownership
        operator = FoldedKinetic(self.folding, [term], self.dtype, ownership.owned)
        functions = self._halo_for(operator)(self.functions)

        def part(i: int) -> float:
            halves = self._kinetic_halves(operator, i, functions)
            return 2 * sum(float((halves[j] * block.T).real.sum()) for j, block in columns(i, set(halves)).items())

        return sum(ownership.each(part, ownership.owned).values())

    def projections(self, i: int, coefficients: Coefficients) -> Array:
        """⟨β|ψ⟩ for the projectors that reach domain i."""
        result = np.zeros((len(self.projectors[i].rows), coefficients[i].shape[1]), self.dtype)
        for j, (here, there) in self._shared[i].items():
            if j in coefficients:
                result[here] += self.fetch_overlaps()[j][there] @ coefficients[j]
        return result

    def apply_own(self, i: int, values: Array, projections: Array | None = None) -> Array:
        """H within core i, on (core points, count). `projections` are ⟨β|ψ⟩, if ψ reaches beyond the core."""
        shaped, projectors = self.shaped(i, values), self.projectors[i]
        result = self._own_kinetic(i, shaped, self.kinetic)
        result += self._fields[i][0] * shaped
        projections = projectors.overlaps(values) if projections is None else projections
        return projectors.add_expanded(projectors.coupled(projections), _flat(result))

    def apply(self, i: int, coefficients: Coefficients) -> Array:
        """Hψ on core i."""
        result = self.shaped(
            i, self.apply_own(i, self.functions[i] @ coefficients[i], self.projections(i, coefficients))
        )

        def combined(values: Array, j: int) -> Array:
            return (_flat(values) @ coefficients[j]).reshape(*values.shape[:3], -1)

        for zone, field in zip(self.folding.patch(i).zones[1:], self._fields[i][1:], strict=True):
            result[zone.here] += combined(field * self.shaped(zone.other)[zone.there], zone.other)
        for link in self.kinetic.links[i]:
            if link.other in coefficients:
                values = combined(apply_term(link.right, self.shaped(link.other)), link.other)
                result += apply_term({axis: adjoint(matrix) for axis, matrix in link.left.items()}, values)
        return _flat(result)

    def density(self, i: int, columns: Coefficients) -> Array:
        """Domain i's part of the density times dv, on its support, from its columns of the density matrix."""
        patch, products = self.folding.patch(i), []
        for zone in patch.zones:
            here = np.ascontiguousarray(self.shaped(i)[zone.here])
            if zone.other not in columns:
                continue
            there = _flat(self.shaped(zone.other)[zone.there]) @ columns[zone.other]
            values = np.einsum("ri,ri->r", as_real(_flat(here)), as_real(there))
            products.append((zone, values.reshape(here.shape[:3]).astype(float)))
        return patch.unfold_products(products)


def _shared_rows(rows: dict[int, Array], i: int, others: list[int]) -> dict[int, tuple[Array, Array]]:
    """For each domain that some projector of domain i reaches too: where those projectors are in the two lists."""
    found, mine = {}, np.append(rows[i], -1)
    for j in others:
        here = np.searchsorted(rows[i], rows[j])
        if len(there := np.flatnonzero(mine[here] == rows[j])):
            found[j] = here[there].astype(np.int32), there.astype(np.int32)
    return found
