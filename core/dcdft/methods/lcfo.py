"""Linear combination of fragment orbitals: Yamada, Shimojo, Akashi and Tsuneyuki, Phys. Rev. B 95, 045106 (2017)."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from dcdft.base.arrays import Array
from dcdft.errors import ConvergenceError
from dcdft.linalg.block_matrix import Halves
from dcdft.linalg.dense import adjoint, gram
from dcdft.methods.fragments.fragment import Fragment
from dcdft.methods.fragments.orbital_solver import OrbitalSolver
from dcdft.methods.fragments.solver import FragmentSolver
from dcdft.methods.ownership import Halo
from dcdft.plan.partition import Domain, Partition

_TOLERANCE = 3e-4  # residual norm; a level's error goes with its square
_GROWING_TOLERANCE = 30 * _TOLERANCE  # while bands are still being added
_EXCHANGE_REBUILDS = 4
_MOST_ROUNDS = 40
_GROWTH, _EXTRA_BANDS = 1.2, 4  # bands that are too few grow to this multiple of those needed, and so many more
_BOTTOM_MARGIN = 1.3  # the matrix's spectrum is taken to lie within this multiple of the deepest fragment level


def with_spare_bands(count: int) -> int:
    """The fewest bands with which to converge the lowest `count`, since the top ones converge slowly."""
    return count + max(3, count // 12)


def top_up(solver: OrbitalSolver, fragment: Fragment, highest: float, count: int | None) -> int:
    """Converge a fragment's orbitals up to a level, or its lowest `count`, adding bands as needed. Returns how many."""
    bands, plan = fragment.bands, solver.plan

    def wanted() -> int:
        return min(count or int((bands.levels < highest).sum()), len(bands.levels))

    rebuilds = _EXCHANGE_REBUILDS if plan.functional.is_hybrid else 0
    for _ in range(_MOST_ROUNDS):
        needed = count or wanted()
        too_few = with_spare_bands(needed) > len(bands.levels)
        grew = too_few and bands.grow(int(_GROWTH * needed) + _EXTRA_BANDS)
        if rebuilds and not grew:  # the compressed operator is right only for the orbitals it was built from
            fragment.update_exchange(plan)
            rebuilds -= 1
        weights = np.where(np.arange(len(bands.occupations)) < wanted() + 1, 1.0, 0.0)
        converged = bands.improve(solver.ions, _GROWING_TOLERANCE if grew else _TOLERANCE, weights)
        settled = not grew and not rebuilds and wanted() <= needed
        if converged and settled:
            return wanted()
    raise ConvergenceError("The empty states of a domain did not converge. Lower lcfo.energy_cut.")


@dataclass(frozen=True, eq=False)
class FragmentBasis:
    """Orthonormal functions (core points, count) on this rank's cores, and their rows of H - shift."""

    functions: dict[int, Array]
    halves: Halves
    shift: float
    bottom: float  # below the matrix's spectrum


def _core_values(domain: Domain, vectors: Array) -> Array:
    """From (box points, bands) to (core points, bands)."""
    return vectors.reshape(*domain.box.grid.shape, -1)[domain.core].reshape(-1, vectors.shape[1])


def _cores_in_reach(partition: Partition, domain: Domain, reach: float) -> Iterator[tuple[int, tuple, tuple]]:
    """Each core within `reach` (b′) of this one: its number, and the shared points in this box and in that core."""
    axes = []
    for axis, target in enumerate(domain.box.targets):
        # `target` is the place in the box of each plane of the global grid, or negative outside the box.
        core = domain.core[axis]
        planes = round(reach / partition.grid.plane_spacings[axis])
        seen = (target >= 0) & (target >= core.start - planes) & (target < core.stop + planes)
        faces = partition.faces(axis)
        slabs = []
        for j in range(partition.counts[axis]):
            there = np.flatnonzero(seen[faces[j] : faces[j + 1]])
            if len(there):
                slabs.append((j, target[faces[j] + there], there))
        axes.append(slabs)
    for choice in product(*axes):
        place, here, there = zip(*choice, strict=True)
        yield partition.index(place), np.ix_(*here), np.ix_(*there)


def build_lcfo(
    solver: FragmentSolver, number: int, highest: float, count: int | None, overlap_cut: float, reach: float
) -> FragmentBasis:
    """For one channel. Fragment orbitals are kept up to the level `highest`, or `count` of them.

    ⟨λ^β|H|λ^α⟩ = Σ_j (ε_j^α - shift) ⟨λ^β|P^α φ_j^α⟩⟨φ_j^α|λ^α⟩ (Eq. 12). With the shift at the
    cut, the orbitals left out count as lying there, and not at an arbitrary zero of energy.
    """
    partition, comm, ownership = solver.plan.partition, solver.comm, solver.ownership
    fragments = [fragment for fragment in solver.fragments if fragment.number == number]
    counts = dict(zip(fragments, solver.each(lambda f: top_up(solver, f, highest, count), fragments), strict=True))
    levels = np.concatenate([np.zeros(0), *(f.bands.levels[: counts[f]] for f in fragments)])
    lowest = -comm.largest(-levels.min(initial=np.inf))
    shift = comm.largest(levels.max(initial=-np.inf)) if count else highest

    def core_basis(fragment: Fragment) -> Array:
        """Eqs. 4 to 7. An empty domain keeps one function, which the shift puts out of the way."""
        clipped = _core_values(fragment.domain, fragment.bands.vectors[:, : max(counts[fragment], 1)])
        shares, directions = np.linalg.eigh(gram(clipped, clipped))
        chosen = (shares > overlap_cut) | (shares == shares[-1])
        return clipped @ (directions[:, chosen] / np.sqrt(shares[chosen])).astype(clipped.dtype)

    mine = {f.index: functions for f, functions in zip(fragments, solver.each(core_basis, fragments), strict=True)}
    reached = {f.index: list(_cores_in_reach(partition, f.domain, reach)) for f in fragments}
    functions = Halo(ownership, (other for cores in reached.values() for other, _, _ in cores))(mine)

    def halves(fragment: Fragment) -> dict[int, Array]:
        """This domain's estimates of its blocks with the cores in reach."""
        vectors, used = fragment.bands.vectors, counts[fragment]
        shaped = vectors.reshape(*fragment.domain.box.grid.shape, -1)
        own = gram(functions[fragment.index], _core_values(fragment.domain, vectors))[:, :used]
        weighted = own * (fragment.bands.levels[:used] - shift)
        row = {}
        for other, here, there in reached[fragment.index]:
            core = [part.stop - part.start for part in partition.domains[other].core]
            theirs = functions[other].reshape(*core, -1)[there]
            ours = shaped[here].reshape(-1, vectors.shape[1])
            overlap = gram(theirs.reshape(-1, theirs.shape[-1]), ours)[:, :used]
            # The mean of the two domains' estimates.
            row[other] = (weighted @ adjoint(overlap) / 2).astype(vectors.dtype)
        return row

    rows = {f.index: row for f, row in zip(fragments, solver.each(halves, fragments), strict=True)}
    return FragmentBasis(mine, rows, shift, bottom=_BOTTOM_MARGIN * (lowest - shift))
