"""The operator Σ |β⟩ D ⟨β| of all terms' sites in a box, as small dense blocks in real space."""

from collections.abc import Iterator
from dataclasses import dataclass
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import DTypeLike

from dcdft.base.arrays import Array
from dcdft.base.parallel.communicator import SERIAL, Communicator
from dcdft.base.parallel.threads import parallel_map
from dcdft.grids.grid import Box
from dcdft.grids.sphere_tables import SphereTable
from dcdft.grids.spheres import Sphere
from dcdft.linalg.blocks import block_width, column_blocks, map_blocks, real_type, transform_blocks
from dcdft.linalg.dense import adjoint
from dcdft.model.forces import Forces
from dcdft.terms.ions import Ions
from dcdft.terms.sites import Site

_CACHED_BYTES = 2**23  # of vectors, up to which they are as quick to read where they lie as from copies in blocks


class _Layout:
    """What the projectors of one box have in common at all k-points and spins."""

    def __init__(self, box: Box, ions: Ions, atoms: Array, dtype: np.dtype) -> None:
        self.box, self.ions = box, ions
        self.sites: dict[Site, slice] = {}
        self.table = SphereTable(self._spheres(atoms), np.sqrt(box.grid.dv), real_type(dtype), dtype.kind == "c")
        self.rows = np.zeros(self.table.count, int)
        self.strengths = np.zeros(self.table.count, real_type(dtype))  # the fixed part of D
        for site, rows in self.sites.items():
            self.rows[rows] = site.first_row + np.arange(rows.stop - rows.start)
            if site.projectors.strengths is not None:
                self.strengths[rows] = site.projectors.strengths

    def sphere(self, site: Site) -> Sphere:
        return Sphere.around(self.box, self.ions.positions[site.atom], site.projectors.functions)

    def _spheres(self, atoms: Array) -> Iterator[Sphere]:
        """Those that reach the box, one at a time, as they are large. Notes their sites on the way."""
        count = 0
        for site in (site for atom in atoms.tolist() for site in self.ions.sites.on(atom)):
            sphere = self.sphere(site)
            if len(sphere.index) and len(sphere.functions):
                self.sites[site] = slice(count, count + len(sphere.functions))
                count += len(sphere.functions)
                yield sphere


# A layout holds on to its box and ions, so their identities stand for them as long as it is listed here.
_layouts_in_use: WeakValueDictionary[tuple, _Layout] = WeakValueDictionary()


def _shared_layout(box: Box, ions: Ions, dtype: np.dtype) -> _Layout:
    key = id(box.targets), id(box.factors), box.whole.steps.tobytes(), id(ions), id(ions.sites), dtype
    if (layout := _layouts_in_use.get(key)) is None:
        layout = _layouts_in_use.setdefault(key, _Layout(box, ions, ions.near(box, ions.sites.reach), dtype))
    return layout


class Projectors:
    """The functions of all sites that reach a box; or of those on some atoms only.

    A sphere is cut off at the box's faces, so nothing jumps when an atom crosses one. Orbitals are
    unit vectors, so the projectors carry √dv.
    """

    def __init__(self, box: Box, ions: Ions, kpoint: Array, dtype: DTypeLike, atoms: Array | None = None) -> None:
        self._kpoint, self._dtype = kpoint, np.dtype(dtype)
        layout = _shared_layout(box, ions, self._dtype) if atoms is None else _Layout(box, ions, atoms, self._dtype)
        self._layout, self._phases = layout, layout.table.phases(kpoint)
        self.sites = layout.sites  # with their rows among this box's projectors
        self.rows = layout.rows  # each projector's number among those of the whole system
        self._variable_sites = {site: rows for site, rows in self.sites.items() if site.projectors.entries}
        self._couplings: list[tuple[slice, Array]] = []  # the part of D that is not fixed, site by site

    @property
    def table_size(self) -> int:
        """Stored values of the projectors."""
        return self._layout.table.size

    def set_couplings(self, on_sites: Array) -> None:
        """Take one spin's part (entries,) of a Potential."""
        precision = real_type(self._dtype)
        self._couplings = [(rows, s.matrix(on_sites).astype(precision)) for s, rows in self._variable_sites.items()]

    def coupled(self, projections: Array) -> Array:
        """D ⟨β|ψ⟩ for (projectors, bands)."""
        result = self._layout.strengths[:, None] * projections
        for rows, matrix in self._couplings:
            result[rows] = matrix @ projections[rows]
        return result

    def project(self, block: Array) -> Array:
        """⟨β|ψ⟩ for one block, (projectors, block width)."""
        return self._layout.table.project(self._phases, block)

    def expand(self, coefficients: Array, out: Array) -> None:
        """out += Σ |β⟩ coefficients, for one block. There may be fewer columns of coefficients."""
        self._layout.table.expand(self._phases, coefficients, out)

    def apply(self, block: Array, out: Array, scale: float) -> None:
        """out += scale · Σ |β⟩ D ⟨β|block⟩."""
        self.expand(scale * self.coupled(self.project(block)), out)

    def overlaps(self, vectors: Array) -> Array:
        """⟨β|ψ⟩ for any number of bands, (projectors, bands)."""
        vectors = vectors if vectors.strides[1] == vectors.itemsize else np.ascontiguousarray(vectors)
        if vectors.nbytes > _CACHED_BYTES:
            parts = map_blocks(lambda block, _: self.project(block), vectors)
        else:
            blocks = column_blocks(vectors.shape[1], block_width(vectors.dtype))
            parts = parallel_map(lambda columns: self.project(vectors[:, columns]), blocks)
        return np.hstack(parts)[:, : vectors.shape[1]]

    def add_expanded(self, coefficients: Array, vectors: Array) -> Array:
        """vectors += Σ |β⟩ coefficients, for any number of bands."""

        def add(block: Array, columns: slice) -> Array:
            self.expand(coefficients[:, columns], block)
            return block

        transform_blocks(add, vectors, vectors)
        return vectors

    def sphere(self, site: Site) -> Sphere:
        return self._layout.sphere(site)

    def slopes(self, sphere: Sphere, vectors: Array, coefficients: Array) -> Array:
        """Re Σ conj(coefficients) ⟨β|vectors⟩ is linear in one site's values, with these slopes (functions, points)."""
        weights = (np.sqrt(self._layout.box.grid.dv) * coefficients.conj()).astype(self._dtype)
        on_sphere = vectors.take(sphere.index, axis=0)
        if self._dtype.kind == "c":
            on_sphere *= sphere.phases(-self._kpoint).astype(self._dtype)[:, None]
        return (weights @ on_sphere.T).real


@dataclass(frozen=True, eq=False)
class Piece:
    """A part Σ_n |vectors_n⟩⟨χ_n| of one spin's density matrix, as the projectors of a box see it.

    Every method gives its density matrix as a sum of these, and the projectors' forces and the sites' densities
    follow here, in the same way for all. Only the Hermitian part of the sum counts.
    """

    projectors: Projectors
    spin: int
    vectors: Array  # (points, n)
    partners: Array  # (projectors, n): ⟨β|χ_n⟩, with the occupations and the channel's weight in χ
    team: Communicator = SERIAL  # ranks that hold the same piece; each works out the part of some sites

    def _my_sites(self) -> list[tuple[Site, slice]]:
        return list(self.projectors.sites.items())[self.team.rank :: self.team.size]

    def forces(self, virial: bool) -> tuple[Array, Forces]:
        """Some atoms, and the forces on them from Tr(piece · Σ |β⟩ D ⟨β|) at fixed D."""
        return forces_of([self], virial)

    def site_densities(self) -> list[tuple[Site, int, Array]]:
        """For each site whose D is not fixed: the site, the spin, and this piece's part of n."""
        overlaps, found = self.projectors.overlaps(self.vectors), []
        for site, rows in self._my_sites():
            if site.projectors.entries:
                product = (overlaps[rows] @ adjoint(self.partners[rows])).real
                found.append((site, self.spin, (product + product.T) / 2))
        return found


def forces_of(pieces: list[Piece], virial: bool) -> tuple[Array, Forces]:
    """`Piece.forces` for the sum of some pieces in one box, which evaluates each site's gradients only once."""
    sites = pieces[0]._my_sites()
    coupled = [piece.projectors.coupled(piece.partners) for piece in pieces]

    def pull(site: Site, rows: slice) -> tuple[Array, Array]:
        """The force and virial of Σ slopes × the sphere's values."""
        sphere = pieces[0].projectors.sphere(site)
        slopes = np.zeros((len(sphere.functions), len(sphere.index)))
        for piece, coefficients in zip(pieces, coupled, strict=True):
            slopes += piece.projectors.slopes(sphere, piece.vectors, coefficients[rows])
        by_point = np.einsum("afp,fp->ap", sphere.gradients(), slopes)
        if not virial:
            return by_point.sum(axis=1), np.zeros((3, 3))
        from_volume = 0.5 * np.vdot(sphere.values(), slopes)  # through √dv
        return by_point.sum(axis=1), -by_point @ sphere.offset - from_volume * np.eye(3)

    forces = Forces.zeros(len(sites))
    for number, (force, strain) in enumerate(parallel_map(lambda site: pull(*site), sites)):
        forces.on_atoms[number] = force
        forces.virial += strain
    # β stands on both sides of D, and the pieces together are Hermitian.
    return np.array([site.atom for site, _ in sites], int), 2 * forces
