"""An orthonormal basis of domain functions for one spin and k-point, and the Kohn-Sham operator in it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from dcdft.base.arrays import Array
from dcdft.grids.kinetic import Separable, kinetic_terms
from dcdft.grids.region import Region
from dcdft.grids.separable import SeparableInverse
from dcdft.linalg.block_matrix import Halves
from dcdft.linalg.blocks import as_real, column_dots, real_type
from dcdft.linalg.dense import adjoint, gram, hermitian, hermitian_gram
from dcdft.linalg.products import product
from dcdft.methods.ownership import Ownership, Value
from dcdft.methods.recombined.basis.borders import Beyond, Border, each_with_borders
from dcdft.methods.recombined.basis.folded_projectors import FoldedProjectors
from dcdft.methods.recombined.basis.folding import FoldedKinetic, Folding, Zone
from dcdft.methods.recombined.basis.pointwise import add_weighted, point_dots, weighted_column_squares
from dcdft.methods.recombined.basis.weighted_kinetic import Meetings, planes_in_reach, unfold_products
from dcdft.methods.recombined.basis.zone_products import add_weighted_product, point_forms, weighted_overlaps
from dcdft.pseudo.atom import energy_scale
from dcdft.scf.parts import PARTS, Nonlocal
from dcdft.terms.ions import Ions

# Some vectors in the basis, as coefficients (functions, vectors) by domain. They vanish on the domains left out.
Coefficients = dict[int, Array]
# columns(i, domains) gives the blocks (j, i) of a density matrix, for those of the domains j on which it has any.
Columns = Callable[[int, Iterable[int]], Coefficients]


def _flat(values: Array) -> Array:
    return values.reshape(-1, values.shape[-1])


def _combined(functions: Array, coefficients: Array) -> Array:
    return product(_flat(functions), coefficients).reshape(*functions.shape[:3], -1)


def _takes_pair(i: int, j: int) -> bool:
    """Whether i, and not j, works out their block. This shares the pairs evenly."""
    return (j > i) == ((i + j) % 2 == 0)


class Basis:
    """A rank holds the functions (core points, count) of its own domains, folded."""

    def __init__(
        self,
        folding: Folding,
        kpoint: Array,
        dtype: DTypeLike,
        ownership: Ownership,
        ions: Ions,
        uses_tau: bool = False,
    ) -> None:
        self.folding, self.kpoint, self.dtype, self.ownership = folding, kpoint, np.dtype(dtype), ownership
        self.functions: dict[int, Array] = {}
        self.size, self.energy_scale = 0, energy_scale(kind.pseudo for kind in ions.species)
        if unknown := [kind for kind in PARTS if kind not in FORMS]:
            raise NotImplementedError(f"A part of the Hamiltonian has no form in the recombined basis: {unknown[0]}.")
        self._parts = [_LocalForm(self), *(FORMS[kind](self) for kind in PARTS)]  # H is T plus these
        self.weighted_kinetic = WeightedKineticForm(self) if uses_tau else None
        if self.weighted_kinetic:
            self._parts.append(self.weighted_kinetic)
        self._overlaps: dict[int, Array] | None = None
        self._steps = np.zeros(0)
        self._own_kinetic_matrices: dict[int, Array] = {}
        self.move(ions)

    def set_functions(self, functions: dict[int, Array]) -> None:
        self.functions = self.ownership.team.broadcast(functions)  # a team must agree on every sign and phase
        self.size = round(self.ownership.total({i: values.shape[1] for i, values in functions.items()}))
        self._overlaps, self._own_kinetic_matrices = None, {}
        vars(self).pop("_kinetic_rows", None)

    def move(self, ions: Ions) -> None:
        ownership, folding = self.ownership, self.folding
        if not np.array_equal(ions.grid.steps, self._steps):
            self._steps = ions.grid.steps
            terms = kinetic_terms(ions.grid, self.kpoint)
            self.kinetic = FoldedKinetic(folding, terms, self.dtype, ownership.mine)
            if self.weighted_kinetic:
                self.weighted_kinetic.set_terms(terms)
        self.projectors = FoldedProjectors(folding, ownership, ions, self.kpoint, self.dtype)
        if self.size:
            self.set_functions(self.functions)

    def _parts_of(self, projectors: bool) -> list["Form"]:
        return [part for part in self._parts if projectors or not isinstance(part, _NonlocalForm)]

    def coupled(self, i: int, projectors: bool = True) -> set[int]:
        """The domains that H joins to domain i."""
        by_kinetic = {link.other for link in self.kinetic.links[i]}
        return by_kinetic.union(*(part.joined(i) for part in self._parts_of(projectors)))

    def set_potential(self, region: Region, potential: Array, on_sites: Array) -> None:
        """One spin's part of a Potential: on the region, and (entries,)."""
        for part in self._parts:
            part.set_potential(region, potential, on_sites)

    def shaped(self, i: int, values: Array | None = None) -> Array:
        return (self.functions[i] if values is None else values).reshape(*self.folding.patch(i).shape, -1)

    def _own_block(self, kinetic: FoldedKinetic, i: int) -> Array:
        return hermitian_gram(self.functions[i], _flat(kinetic.within(i, self.shaped(i))))

    def _kinetic_halves(self, kinetic: FoldedKinetic, use: Callable[[int, Coefficients], Value]) -> dict[int, Value]:
        """use(domain, its row of the halves), for the domains of an operator. Collective."""
        links = {i: [link for link in row if _takes_pair(i, link.other)] for i, row in kinetic.links.items()}

        def row(i: int, beyond: Beyond) -> Value:
            halves = {i: self._own_block(kinetic, i) / 2}
            for link in links[i]:
                block = gram(_flat(link.left(self.shaped(i))), _flat(beyond(link)))
                halves[link.other] = halves.get(link.other, 0) + block
            return use(i, halves)

        return each_with_borders(self.ownership, self.shaped, links, row)

    def _first_zones(self, domains: list[int]) -> dict[int, list[Zone]]:
        return {i: [zone for zone in self.folding.patch(i).zones if zone.is_first] for i in domains}

    def _with_further_borders(self, borders: Mapping[int, Sequence[Border]]) -> dict[int, list[Border]]:
        return {i: [*own, *(each for part in self._parts for each in part.borders(i))] for i, own in borders.items()}

    def fetch_overlaps(self) -> dict[int, Array]:
        """⟨β|φ⟩ between each domain's functions and the projectors that reach it.

        Collective once the functions or the atoms have changed, so call it before `projections` runs in threads.
        """
        if self._overlaps is None:
            self._overlaps = self.projectors.overlaps(self.functions)
        return self._overlaps

    @cached_property
    def _kinetic_rows(self) -> Halves:
        def keep(i: int, halves: Coefficients) -> Coefficients:
            self._own_kinetic_matrices[i] = (2 * halves[i]).astype(self.dtype)
            return {j: block.astype(self.dtype) for j, block in halves.items()}

        return self._kinetic_halves(self.kinetic, keep)

    def projectors_add_many_blocks(self) -> bool:
        """Whether H is quicker to apply with the projectors kept apart from its blocks. Collective."""

        def saving(i: int) -> float:
            further = set(self.projectors.shared[i]) - self.coupled(i, projectors=False)
            return len(further) * self.functions[i].shape[1] - 2 * len(self.projectors.on[i].rows)

        return self.ownership.total({i: saving(i) for i in self.ownership.mine}) > 0

    def preconditioner(self, i: int) -> SeparableInverse:
        """(T + energy_scale)⁻¹ within core i."""
        return self.kinetic.inverse(i, self.energy_scale)

    def own_kinetic_matrix(self, i: int) -> Array | None:
        """⟨φ|T|φ′⟩ between domain i's functions, if H has been put together for them."""
        return self._own_kinetic_matrices.get(i)

    def kinetic_energies(self, i: int, values: Array) -> Array:
        """⟨ψ|T|ψ⟩ for each column of (core points, count), if ψ vanishes on the other cores."""
        return column_dots(values, _flat(self.kinetic.within(i, self.shaped(i, values))))

    def halves(self, projectors: bool = True) -> Halves:
        """This rank's rows of the Hamiltonian of the whole grid, exactly, between the basis functions."""
        kinetic = self._kinetic_rows
        self.fetch_overlaps()

        def row(i: int, beyond: Beyond) -> Coefficients:
            halves = dict(kinetic[i])
            for part in self._parts_of(projectors):
                for j, block in part.halves(i, beyond):
                    halves[j] = halves[j] + block if j in halves else block
            return {j: block.astype(self.dtype, copy=False) for j, block in halves.items()}

        borders = self._with_further_borders(self._first_zones(self.ownership.mine))
        return each_with_borders(self.ownership, self.shaped, borders, row)

    def expectation(self, term: Separable, columns: Columns) -> float:
        """This rank's part of Tr(term · P), for a density matrix P. Collective."""

        def part(i: int, halves: Coefficients) -> float:
            return 2 * sum(float((halves[j] * block.T).real.sum()) for j, block in columns(i, set(halves)).items())

        operator = FoldedKinetic(self.folding, [term], self.dtype, self.ownership.owned)
        return sum(self._kinetic_halves(operator, part).values())

    def projections(self, i: int, coefficients: Coefficients) -> Array:
        """⟨β|ψ⟩ for the projectors that reach domain i."""
        return self.projectors.projections(i, self.fetch_overlaps(), coefficients)

    def potential_energies(self, i: int, values: Array) -> Array:
        """⟨ψ|H - T|ψ⟩ for each column of (core points, count), if ψ vanishes on the other cores."""
        return np.sum([part.energies(i, values) for part in self._parts], axis=0)

    def each_applying(self, work: Callable[[int, Beyond], Value], replaces: bool = False) -> dict[int, Value]:
        """work(domain, beyond), which may call `apply`, for this rank's domains. Collective.

        If it `replaces` the functions, the old ones are dropped as soon as they have served, to save memory.
        """
        self.fetch_overlaps()
        self.functions = dict(self.functions)  # others may want to keep them
        patch, links = self.folding.patch, self.kinetic.links
        borders = self._with_further_borders({i: [*patch(i).zones, *links[i]] for i in self.ownership.mine})
        return each_with_borders(self.ownership, self.shaped, borders, work, self.functions.pop if replaces else None)

    def apply(self, i: int, values: Array, coefficients: Coefficients, beyond: Beyond) -> Array:
        """Hψ on core i, given ψ's `values` there, (core points, count)."""
        shaped = self.shaped(i, values)
        result = self.kinetic.within(i, shaped)
        for link in self.kinetic.links[i]:
            if link.other in coefficients:
                link.left.add_adjoint(_combined(beyond(link), coefficients[link.other]), result)
        for part in self._parts:
            part.add_applied(i, shaped, coefficients, beyond, result)
        return _flat(result)

    def densities(self, columns: Columns) -> dict[int, Array]:
        """Each owned domain's part of the density times dv, on its support. Collective."""
        zones = self._first_zones(self.ownership.owned)

        def part(i: int, beyond: Beyond) -> Array:
            blocks, patch = columns(i, {zone.other for zone in zones[i]}), self.folding.patch(i)
            products, mine = np.zeros(patch.all_zones_shape, real_type(self.dtype)), self.shaped(i)
            for zone in zones[i]:
                if zone.other in blocks:
                    block = 2 * blocks[zone.other] if any(zone.offset) else blocks[zone.other]
                    point_forms(mine[zone.here], beyond(zone), block, products[zone.among_all])
            return patch.unfold_products(products)

        return each_with_borders(self.ownership, self.shaped, zones, part)


class Form(ABC):
    """A part of H in a Basis. `beyond` gives the neighbours' functions in the zones that they share with domain i."""

    def __init__(self, basis: Basis) -> None:
        self.basis = basis

    def borders(self, i: int) -> Sequence[Border]:
        """What else it asks of `beyond`."""
        return []

    @abstractmethod
    def set_potential(self, region: Region, potential: Array, on_sites: Array) -> None:
        """As for the Basis."""

    @abstractmethod
    def joined(self, i: int) -> set[int]:
        """The domains that it joins to domain i."""

    @abstractmethod
    def halves(self, i: int, beyond: Beyond) -> Iterator[tuple[int, Array]]:
        """What it adds to row i of the halves, as domains and their blocks."""

    @abstractmethod
    def add_applied(self, i: int, values: Array, coefficients: Coefficients, beyond: Beyond, out: Array) -> None:
        """out += part · ψ on core i. Both `out` and ψ's `values` there are (nx, ny, nz, count)."""

    @abstractmethod
    def energies(self, i: int, values: Array) -> Array:
        """⟨ψ|part|ψ⟩ for each column of (core points, count), if ψ vanishes on the other cores."""


class _LocalForm(Form):
    """v(r), folded into one field for each zone. A domain's first zone is its whole core."""

    def set_potential(self, region: Region, potential: Array, on_sites: Array) -> None:
        def fields(i: int) -> list[tuple[Zone, Array]]:
            patch, precision = self.basis.folding.patch(i), real_type(self.basis.dtype)
            folded = patch.fold_field(potential[region.index(patch.support)]).astype(precision)
            return [(zone, folded[zone.among_all]) for zone in patch.zones]

        self._fields = self.basis.ownership.each(fields)

    def joined(self, i: int) -> set[int]:
        return {zone.other for zone in self.basis.folding.patch(i).zones}

    def halves(self, i: int, beyond: Beyond) -> Iterator[tuple[int, Array]]:
        mine = self.basis.shaped(i)
        for zone, field in self._fields[i]:
            if zone.is_first:
                block = weighted_overlaps(mine[zone.here], beyond(zone), field, lower=not any(zone.offset))
                yield zone.other, block if any(zone.offset) else hermitian(block) / 2

    def add_applied(self, i: int, values: Array, coefficients: Coefficients, beyond: Beyond, out: Array) -> None:
        (_, on_core), *others = self._fields[i]
        add_weighted(as_real(out), as_real(values), on_core)
        for zone, field in others:
            if zone.other in coefficients:
                add_weighted_product(out[zone.here], field, beyond(zone), coefficients[zone.other])

    def energies(self, i: int, values: Array) -> Array:
        _, on_core = self._fields[i][0]
        return weighted_column_squares(as_real(values), on_core.ravel()).reshape(values.shape[1], -1).sum(axis=1)


class _NonlocalForm(Form):
    """Σ |β⟩ D ⟨β|."""

    def set_potential(self, region: Region, potential: Array, on_sites: Array) -> None:
        for projectors in self.basis.projectors.on.values():
            projectors.set_couplings(on_sites)

    def joined(self, i: int) -> set[int]:
        return set(self.basis.projectors.shared[i])

    def halves(self, i: int, beyond: Beyond) -> Iterator[tuple[int, Array]]:
        overlaps = self.basis.fetch_overlaps()
        coupled = self.basis.projectors.on[i].coupled(overlaps[i])
        for j, (here, there) in self.basis.projectors.shared[i].items():
            if i == j or _takes_pair(i, j):
                block = adjoint(coupled[here]) @ overlaps[j][there]
                yield j, block / 2 if i == j else block

    def add_applied(self, i: int, values: Array, coefficients: Coefficients, beyond: Beyond, out: Array) -> None:
        projectors = self.basis.projectors.on[i]
        projectors.add_expanded(projectors.coupled(self.basis.projections(i, coefficients)), _flat(out))

    def energies(self, i: int, values: Array) -> Array:
        overlaps = self.basis.projectors.on[i].overlaps(values)
        return column_dots(overlaps, self.basis.projectors.on[i].coupled(overlaps))


class WeightedKineticForm(Form):
    """A meta-GGA's ½{μ, T}. Its fields lie on each domain's `planes_in_reach`."""

    def set_terms(self, terms: list[Separable]) -> None:
        """Those of T."""
        self._meetings = Meetings(self.basis.folding, terms, self.basis.dtype, self.basis.ownership.mine)

    def set_potential(self, region: Region, potential: Array, on_sites: Array) -> None:
        """It has no share in these."""

    def set_mu(self, region: Region, mu: Array) -> None:
        basis, self._region, self._mu = self.basis, region, mu
        self._halved = basis.ownership.each(
            lambda i: self._meetings.fields(i, self._near(i) / 2, real_type(basis.dtype))
        )

    def _near(self, i: int) -> Array:
        return self._mu[self._region.index(planes_in_reach(self.basis.folding, i))]

    def borders(self, i: int) -> Sequence[Border]:
        return list(self._meetings.of[i])

    def joined(self, i: int) -> set[int]:
        return {portion.other for portion in self._meetings.of[i]}

    def halves(self, i: int, beyond: Beyond) -> Iterator[tuple[int, Array]]:
        mine = self.basis.shaped(i)
        for portion, meetings in self._meetings.of[i].items():
            if portion.other != i and not _takes_pair(i, portion.other):
                continue
            theirs = beyond(portion)
            for meeting in meetings:
                if portion.other != i or not meeting.acts_here:
                    weighted = meeting.right(theirs)
                    weighted *= self._halved[i][meeting][..., None]
                    yield portion.other, gram(_flat(meeting.left(mine)), _flat(weighted))

    def add_applied(self, i: int, values: Array, coefficients: Coefficients, beyond: Beyond, out: Array) -> None:
        for portion, meetings in self._meetings.of[i].items():
            if portion.other in coefficients:
                theirs = _combined(beyond(portion), coefficients[portion.other])
                for meeting in meetings:
                    weighted = meeting.right(theirs)
                    weighted *= self._halved[i][meeting][..., None]
                    meeting.add_adjoint(weighted, out)

    def energies(self, i: int, values: Array) -> Array:
        shaped, total = self.basis.shaped(i, values), np.zeros(values.shape[1])
        own, meetings = next(item for item in self._meetings.of[i].items() if item[0].other == i)
        for meeting in meetings:
            if not meeting.acts_here:
                weighted = self._halved[i][meeting][..., None] * meeting.right(own.seen(shaped))
                total += 2 * column_dots(_flat(meeting.left(shaped)), _flat(weighted))
        return total

    def densities(self, columns: Columns, meetings: Meetings | None = None) -> dict[int, Array]:
        """Each owned domain's part of Re ψ* Tψ, or of the same for other terms. Collective."""
        basis, of = self.basis, (meetings or self._meetings).of

        def part(i: int, beyond: Beyond) -> Array:
            blocks, products = columns(i, {portion.other for portion in of[i]}), []
            for portion in of[i]:
                if portion.other in blocks:
                    theirs = _combined(beyond(portion), blocks[portion.other])
                    for meeting in (each for each in of[i][portion] if not each.acts_here):
                        sides = meeting.left(basis.shaped(i)), meeting.right(theirs)
                        products.append((meeting, point_dots(*map(as_real, sides))))
            return unfold_products(products, tuple(map(len, planes_in_reach(basis.folding, i))))

        return each_with_borders(basis.ownership, basis.shaped, {i: list(of[i]) for i in basis.ownership.owned}, part)

    def expectation(self, term: Separable, columns: Columns) -> float:
        """This rank's part of Re Tr(μ · term · P). Collective."""
        meetings = Meetings(self.basis.folding, [term], self.basis.dtype, self.basis.ownership.owned)
        return sum(float(np.vdot(self._near(i), part)) for i, part in self.densities(columns, meetings).items())


FORMS: dict[object, type[Form]] = {Nonlocal: _NonlocalForm}  # for each of scf.parts.PARTS
