"""Numbers the atom-centred functions through which terms act on the orbitals.

A site is one term's set of functions β on one atom. It adds Σ |β_i⟩ D_ij ⟨β_j| to the Hamiltonian. D is either fixed,
or depends on the site's density matrix n_ij = Σ f Re ⟨β_i|ψ⟩⟨ψ|β_j⟩. The matrices n or D of all sites of the second
kind lie one after another in a flat array (spins, entries), which is all that solvers and the mixer know of them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dcdft.base.arrays import Array
from dcdft.grids.radial import RadialSet


@dataclass(frozen=True, eq=False)
class ProjectorSet:
    """A term's functions on each atom of one element."""

    functions: RadialSet
    strengths: Array | None = None  # the diagonal of a fixed D, in hartree; None if the term sets D
    electrons: float = 0.0  # that the free atom has in these functions: the first guess of n

    @property
    def entries(self) -> int:
        return len(self.functions) ** 2 if self.strengths is None else 0


@dataclass(frozen=True, eq=False)
class Site:
    term: str
    atom: int
    projectors: ProjectorSet
    first_row: int  # the number of its first function among those of the whole system
    entries: slice  # of its matrix in a flat array; empty if D is fixed

    def matrix(self, flat: Array) -> Array:
        """A view (..., functions, functions) of this site's part of (..., entries)."""
        count = len(self.projectors.functions)
        return flat[..., self.entries].reshape(*flat.shape[:-1], count, count)


class Sites:
    """All sites of a system. They do not depend on where its atoms are."""

    def __init__(self, symbols: Sequence[str], sets: dict[str, dict[str, ProjectorSet]]) -> None:
        """`sets` is by element, and then by the term's name."""
        self._symbols, self._sets = symbols, sets
        rows = {element: sum(len(s.functions) for s in by_term.values()) for element, by_term in sets.items()}
        entries = {element: sum(s.entries for s in by_term.values()) for element, by_term in sets.items()}
        self._first_rows = np.cumsum([0] + [rows[symbol] for symbol in symbols])
        self._first_entries = np.cumsum([0] + [entries[symbol] for symbol in symbols])
        self.entries = int(self._first_entries[-1])
        cutoffs = (float(s.functions.cutoff) for by_term in sets.values() for s in by_term.values())
        self.reach = max(cutoffs, default=0.0)  # of the longest function, in bohr

    def on(self, atom: int) -> Iterator[Site]:
        row, entry = int(self._first_rows[atom]), int(self._first_entries[atom])
        for term, projectors in self._sets[self._symbols[atom]].items():
            yield Site(term, atom, projectors, row, slice(entry, entry + projectors.entries))
            row, entry = row + len(projectors.functions), entry + projectors.entries

    def with_matrices(self, term: str | None = None) -> list[Site]:
        """The sites whose D is not fixed: of one term, or of all."""
        atoms = np.flatnonzero(np.diff(self._first_entries)).tolist()
        sites = (site for atom in atoms for site in self.on(atom))
        return [site for site in sites if site.projectors.entries and term in (None, site.term)]

    def atomic_density(self, moments: Array, spins: int) -> Array:
        """n of spherical free atoms (spins, entries), with as much of each atom's moment as its functions can hold."""
        density = np.zeros((spins, self.entries))
        for site in self.with_matrices():
            count, electrons = len(site.projectors.functions), site.projectors.electrons
            largest = min(electrons, 2 * count - electrons)
            moment = np.clip(moments[site.atom], -largest, largest)
            by_spin = [electrons] if spins == 1 else [(electrons + moment) / 2, (electrons - moment) / 2]
            site.matrix(density)[:] = np.multiply.outer(by_spin, np.eye(count) / count)
        return density
