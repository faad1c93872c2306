"""Which atoms of a frame are bonded. Lengths are in Å."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from dcdft.analysis.structure import cell_of
from dcdft.base.arrays import Array
from dcdft.errors import InputError
from dcdft.io.structure_files.frame import Frame
from dcdft.model.neighbours import neighbour_pairs

# A bond ends at this multiple of the sum of two covalent radii, but at least so far beyond that sum.
_STRETCH, _LEAST_SLACK = 1.25, 0.4
Cutoffs = Mapping[tuple[str, str], float]  # by pair of elements, in either order


@dataclass(frozen=True, eq=False)
class Bonds:
    """Each bond in both directions, and to each periodic image, sorted by its first atom."""

    first: Array
    second: Array
    vectors: Array  # (bonds, 3)
    stretches: Array  # the length over the cutoff

    def only(self, chosen: Array) -> "Bonds":
        return Bonds(self.first[chosen], self.second[chosen], self.vectors[chosen], self.stretches[chosen])


class BondRule:
    """The longest bond between each two elements: as given, or from the radii of Cordero et al. (2008) in ASE."""

    def __init__(self, symbols: Sequence[str], given: Cutoffs) -> None:
        elements, self.kinds, self.numbers = np.unique(symbols, return_inverse=True, return_counts=True)
        self.elements: list[str] = elements.tolist()
        radii = covalent_radii[[atomic_numbers[element] for element in self.elements]]
        sums = np.add.outer(radii, radii)
        self.cutoffs = np.maximum(_STRETCH * sums, sums + _LEAST_SLACK)
        for pair, cutoff in given.items():
            a, b = self.kinds_of(pair, "--bond")
            self.cutoffs[a, b] = self.cutoffs[b, a] = cutoff

    def kinds_of(self, elements: Sequence[str], option: str) -> list[int]:
        if absent := [element for element in elements if element not in self.elements]:
            raise InputError(f"{option} names {absent[0]}, but the atoms are {', '.join(self.elements)}. Correct it.")
        return [self.elements.index(element) for element in elements]

    def keep_between(self, some: Sequence[int], others: Sequence[int]) -> None:
        """Drop the bonds that do not join one of some kinds to one of the others."""
        kept = np.zeros(self.cutoffs.shape, bool)
        kept[np.ix_(some, others)] = True
        self.cutoffs = self.cutoffs * (kept | kept.T)

    def bonds(self, frame: Frame, stretch: float = 1.0) -> Bonds:
        """Those up to a multiple of their cutoff."""
        first, second, vectors = neighbour_pairs(frame.positions, *cell_of(frame), stretch * self.cutoffs.max())
        lengths, cutoffs = np.linalg.norm(vectors, axis=1), self.cutoffs[self.kinds[first], self.kinds[second]]
        kept = np.flatnonzero(lengths < stretch * cutoffs)
        kept = kept[np.argsort(first[kept], kind="stable")]
        return Bonds(first[kept], second[kept], vectors[kept], lengths[kept] / cutoffs[kept])

    def summary(self) -> dict[str, tuple[float, str]]:
        pairs = combinations_with_replacement(range(len(self.elements)), 2)
        names = self.elements
        return {f"cutoff_{names[a]}-{names[b]}": (self.cutoffs[a, b], "Å") for a, b in pairs if self.cutoffs[a, b]}


def pair_numbers(bonds: Bonds, atoms: int) -> Array:
    """One integer for each bonded pair of atoms, whichever images are joined."""
    return np.unique((bonds.first * atoms + bonds.second)[bonds.first < bonds.second])


def molecules(pairs: Array, atoms: int) -> Array:
    """The number of each atom's molecule, from the `pair_numbers` of the bonds."""
    return connected_components(coo_array((np.ones(len(pairs)), np.divmod(pairs, atoms)), (atoms, atoms)), False)[1]


def matches(wanted: Array, among: Array) -> tuple[Array, Array]:
    """All i and j for which wanted[i] == among[j], where `among` is sorted."""
    starts, ends = (np.searchsorted(among, wanted, side) for side in ("left", "right"))  # type: ignore[call-overload]
    counts = ends - starts
    return np.arange(len(wanted)).repeat(counts), np.arange(counts.sum()) + (ends - np.cumsum(counts)).repeat(counts)
