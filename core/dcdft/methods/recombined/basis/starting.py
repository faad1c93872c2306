"""A domain's first functions. They need only be rough, as enrichment improves them more cheaply than any solver."""

import numpy as np

from dcdft.base.arrays import Array
from dcdft.linalg.dense import gram, with_set_phases
from dcdft.methods.fragments.fragment import Fragment
from dcdft.methods.recombined.basis.enrichment import orthonormalise
from dcdft.methods.recombined.basis.functions import Basis
from dcdft.scf.bands import atomic_orbitals
from dcdft.terms.ions import Ions

ORBITAL_REACH = 3.5  # bohr; the orbitals of atoms that lie farther from a domain's functions hardly touch them
_SMALLEST_SHARE = 1e-5  # of a combination of orbitals on the core
_SMOOTHINGS = 3


def from_atoms(basis: Basis, ions: Ions, i: int, count: int) -> Array:
    """The `count` combinations of the free atoms' orbitals that weigh most on core i, once folded onto it."""
    box = basis.folding.patch(i).box.on(ions.grid)
    folded = atomic_orbitals(box, ions, ions.near(box, ORBITAL_REACH), basis.kpoint, basis.dtype)
    functions = _leading_combinations(folded * np.sqrt(box.grid.dv).astype(folded.real.dtype), count)
    # A core in vacuum, or among atoms with few orbitals, makes up the number with smooth noise.
    shortfall = min(count, len(folded) // 2) - functions.shape[1]
    if shortfall > 0:
        noise = np.random.default_rng(i).standard_normal((len(folded), shortfall)).astype(basis.dtype)
        for _ in range(_SMOOTHINGS):
            noise = basis.preconditioner(i)(noise)
        functions = np.hstack([functions, noise])
    return with_set_phases(orthonormalise(functions)[0])


def from_fragment(basis: Basis, fragment: Fragment) -> Array:
    """What a plain or lean domain's orbitals span, once weighted and folded onto its core."""
    folded = basis.folding.patch(fragment.index).fold(fragment.domain.box, fragment.bands.vectors)
    functions = _leading_combinations(folded, folded.shape[1])
    return with_set_phases(orthonormalise(functions if functions.size else folded[:, :1])[0])


def _leading_combinations(folded: Array, most: int) -> Array:
    """Nearly orthonormal; they fill at most half of the core's space."""
    shares, directions = np.linalg.eigh(gram(folded, folded))
    kept = min(int((shares > _SMALLEST_SHARE).sum()), most, len(folded) // 2)
    chosen = slice(len(shares) - kept, None)
    return folded @ (directions[:, chosen] / np.sqrt(shares[chosen])).astype(folded.dtype)
