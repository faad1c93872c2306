"""The operator Σ |β⟩ D ⟨β| of all terms' sites in a box, as small dense blocks in real space."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from dcdft.base.arrays import Array
from dcdft.base.compiling import kernel
from dcdft.base.parallel.communicator import SERIAL, Communicator
from dcdft.base.parallel.threads import parallel_map
from dcdft.grids.grid import Box
from dcdft.grids.spheres import Sphere
from dcdft.linalg.blocks import as_real, block_width, map_blocks, real_type, transform_blocks
from dcdft.linalg.dense import adjoint
from dcdft.linalg.lanes import LANES, load, prefetch, store, zeros
from dcdft.model.forces import Forces
from dcdft.terms.ions import Ions
from dcdft.terms.sites import Site

_GROUP = 6  # projectors handled at once: their sums just fill AVX2's sixteen registers
_AHEAD = np.uint64(32)  # points; a sphere's rows are too short for the processor to fetch them ahead by itself


@kernel()
def _project(block: Array, out: Array, starts: Array, index: Array, values: Array) -> None:
    last = np.uint64(len(index) - 1)
    for group in range(len(starts) - 1):
        a = b = c = d = e = f = zeros(block)
        for n in range(np.uint64(starts[group]), np.uint64(starts[group + 1])):
            prefetch(block, LANES * index[min(n + _AHEAD, last)])
            row = load(block, index[n])
            a += values[n, 0] * row
            b += values[n, 1] * row
            c += values[n, 2] * row
            d += values[n, 3] * row
            e += values[n, 4] * row
            f += values[n, 5] * row
        for offset, total in enumerate((a, b, c, d, e, f)):
            store(out, _GROUP * group + offset, total)


@kernel()
def _expand(coefficients: Array, out: Array, starts: Array, index: Array, values: Array) -> None:
    last = np.uint64(len(index) - 1)
    for group in range(len(starts) - 1):
        first = _GROUP * group
        a, b, c = load(coefficients, first), load(coefficients, first + 1), load(coefficients, first + 2)
        d, e, f = load(coefficients, first + 3), load(coefficients, first + 4), load(coefficients, first + 5)
        for n in range(np.uint64(starts[group]), np.uint64(starts[group + 1])):
            prefetch(out, LANES * index[min(n + _AHEAD, last)])
            row = load(out, index[n]) + values[n, 0] * a + values[n, 1] * b + values[n, 2] * c
            store(out, index[n], row + values[n, 3] * d + values[n, 4] * e + values[n, 5] * f)


class Projectors:
    """The functions of all sites that reach a box; or of those on some atoms only.

    A sphere is cut off at the box's faces, so nothing jumps when an atom crosses one. Orbitals are
    unit vectors, so the projectors carry √dv. A complex projector is stored as two real ones.
    """

    def __init__(self, box: Box, ions: Ions, kpoint: Array, dtype: DTypeLike, atoms: Array | None = None) -> None:
        self._box, self._ions, self._kpoint, self._dtype = box, ions, kpoint, np.dtype(dtype)
        self._complex = self._dtype.kind == "c"
        atoms = ions.near(box, ions.sites.reach) if atoms is None else atoms
        self.sites: dict[Site, slice] = {}  # with their rows among this box's projectors
        index, values, slots = [np.zeros(0, np.int32)], [np.zeros((0, _GROUP), real_type(dtype))], [np.zeros(0, int)]
        count = 0
        for site in (site for atom in atoms.tolist() for site in ions.sites.on(atom)):
            sphere = self._sphere(site)
            if not len(sphere.index) or not len(sphere.functions):
                continue
            self.sites[site] = slice(count, count + len(sphere.functions))
            count += len(sphere.functions)
            table = self._real_table(sphere)
            groups_so_far = len(index) - 1
            slots.append(_GROUP * groups_so_far + np.arange(0, len(table), 2 if self._complex else 1))
            for start in range(0, len(table), _GROUP):
                values.append(np.zeros((len(sphere.index), _GROUP), real_type(dtype)))
                values[-1][:, : len(table) - start] = table[start : start + _GROUP].T
                index.append(sphere.index)
        self._tables = np.cumsum([len(part) for part in index]), np.concatenate(index), np.concatenate(values)
        self._slots, self._slot_count = np.concatenate(slots), _GROUP * (len(index) - 1)
        self.rows = np.zeros(count, int)  # each projector's number among those of the whole system
        self._strengths = np.zeros(count, real_type(dtype))  # the fixed part of D
        for site, rows in self.sites.items():
            self.rows[rows] = site.first_row + np.arange(rows.stop - rows.start)
            if site.projectors.strengths is not None:
                self._strengths[rows] = site.projectors.strengths
        self._variable_sites = {site: rows for site, rows in self.sites.items() if site.projectors.entries}
        self._couplings: list[tuple[slice, Array]] = []  # the rest of D, site by site

    @property
    def table_size(self) -> int:
        """Stored values of the projectors."""
        return self._tables[2].size

    def _sphere(self, site: Site) -> Sphere:
        return Sphere.around(self._box, self._ions.positions[site.atom], site.projectors.functions)

    def _bloch(self, sphere: Sphere, table: Array) -> Array:
        table = table * np.sqrt(self._box.grid.dv)
        return table * sphere.phases(self._kpoint) if self._complex else table

    def _real_table(self, sphere: Sphere) -> Array:
        table = self._bloch(sphere, sphere.values())
        return np.stack([table.real, table.imag], axis=1).reshape(-1, table.shape[1]) if self._complex else table

    def set_couplings(self, on_sites: Array) -> None:
        """Take one spin's part (entries,) of a Potential."""
        precision = real_type(self._dtype)
        self._couplings = [(rows, s.matrix(on_sites).astype(precision)) for s, rows in self._variable_sites.items()]

    def coupled(self, projections: Array, fixed: bool = True, variable: bool = True) -> Array:
        """D ⟨β|ψ⟩ for (projectors, bands), with the fixed part of D, the part that `set_couplings` gave, or both."""
        result = self._strengths[:, None] * projections if fixed else np.zeros_like(projections)
        for rows, matrix in self._couplings if variable else []:
            result[rows] = matrix @ projections[rows]
        return result

    def project(self, block: Array) -> Array:
        """⟨β|ψ⟩ for one block, (projectors, block width)."""
        out = np.empty((self._slot_count, block.shape[1]), self._dtype)
        _project(as_real(block), as_real(out), *self._tables)
        return out[self._slots] - 1j * out[self._slots + 1] if self._complex else out[self._slots]

    def expand(self, coefficients: Array, out: Array) -> None:
        """out += Σ |β⟩ coefficients, for one block. There may be fewer columns of coefficients."""
        slots = np.zeros((self._slot_count, block_width(self._dtype)), self._dtype)
        slots[self._slots, : coefficients.shape[1]] = coefficients
        if self._complex:
            slots[self._slots + 1] = 1j * slots[self._slots]
        _expand(as_real(slots), as_real(out), *self._tables)

    def apply(self, block: Array, out: Array, scale: float) -> None:
        """out += scale · Σ |β⟩ D ⟨β|block⟩."""
        self.expand(scale * self.coupled(self.project(block)), out)

    def overlaps(self, vectors: Array) -> Array:
        """⟨β|ψ⟩ for any number of bands, (projectors, bands)."""
        return np.hstack(map_blocks(lambda block, _: self.project(block), vectors))[:, : vectors.shape[1]]

    def add_expanded(self, coefficients: Array, vectors: Array) -> Array:
        """vectors += Σ |β⟩ coefficients, for any number of bands."""

        def add(block: Array, columns: slice) -> Array:
            self.expand(coefficients[:, columns], block)
            return block

        transform_blocks(add, vectors)
        return vectors

    def pull(self, site: Site, vectors: Array, coefficients: Array, virial: bool) -> tuple[Array, Array]:
        """The force (3,) and virial (3, 3) of Re Σ conj(coefficients) ⟨β|vectors⟩, as one site's β move."""
        sphere = self._sphere(site)
        on_sphere = coefficients.conj().astype(self._dtype) @ vectors.take(sphere.index, axis=0).T
        # The energy is linear in each projector's values, with these slopes.
        slopes = self._bloch(sphere, on_sphere.conj()).real
        by_point = np.einsum("afp,fp->ap", sphere.gradients(), slopes)
        if not virial:
            return by_point.sum(axis=1), np.zeros((3, 3))
        from_volume = 0.5 * np.vdot(sphere.values(), slopes)  # through √dv
        return by_point.sum(axis=1), -by_point @ sphere.offset - from_volume * np.eye(3)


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
        sites, coupled = self._my_sites(), self.projectors.coupled(self.partners)
        pulls = parallel_map(lambda site: self.projectors.pull(site[0], self.vectors, coupled[site[1]], virial), sites)
        forces = Forces.zeros(len(sites))
        for number, (force, strain) in enumerate(pulls):
            forces.on_atoms[number] = force
            forces.virial += strain
        # β stands on both sides of D, and the pieces together are Hermitian.
        return np.array([site.atom for site, _ in sites], int), 2 * forces

    def site_densities(self) -> list[tuple[Site, int, Array]]:
        """For each site whose D is not fixed: the site, the spin, and this piece's part of n."""
        overlaps, found = self.projectors.overlaps(self.vectors), []
        for site, rows in self._my_sites():
            if site.projectors.entries:
                product = (overlaps[rows] @ adjoint(self.partners[rows])).real
                found.append((site, self.spin, (product + product.T) / 2))
        return found
