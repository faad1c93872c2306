"""Each atom's share of the electrons, after Hirshfeld, Theor. Chim. Acta 44, 129 (1977).

At every point the density n is shared out in proportion to the free atoms' spherical densities f:

    N_I = ∫ n(r) f_I(r) / Σ_J f_J(r) dr.

Each f has a finite range, so the cost is O(N).
"""

from functools import cache

import numpy as np

from dcdft.base.arrays import Array
from dcdft.grids.radial import RadialSet
from dcdft.grids.superposition import field_overlaps, superpose
from dcdft.pseudo.atom import solve_atom
from dcdft.pseudo.model import RADII, Pseudopotential
from dcdft.terms.ions import Ions

# In electrons per bohr³.
_EDGE_DENSITY = 1e-6  # at which a free atom ends
_EMPTY = 1e-10  # a sum of free atoms below this is only the rounding of their splines


@cache
def _free_atom(pseudo: Pseudopotential) -> RadialSet:
    """The valence density, lowered to reach zero at its edge. It is not filtered, as that would make it negative."""
    density = np.maximum(solve_atom(pseudo).density - _EDGE_DENSITY, 0)
    count = np.flatnonzero(density).max() + 2
    return RadialSet.spherical(RADII[:count], density[:count])


def hirshfeld_shares(ions: Ions, fields: Array) -> Array:
    """Each atom's part (count, atoms) of some fields' integrals, from this rank's block of them. Collective."""
    grid = ions.grid
    free_atoms: list[RadialSet | None] = [_free_atom(species.pseudo) for species in ions.species]
    all_atoms = superpose(grid, ions.positions, free_atoms)
    all_atoms[all_atoms < _EMPTY] = np.inf
    return grid.mesh.comm.sum(field_overlaps(grid, ions.positions, free_atoms, fields / all_atoms))


def hirshfeld_populations(ions: Ions, density: Array) -> Array:
    """Electrons (spins, atoms), from this rank's block of the density (spins, nx, ny, nz). Collective.

    They add up to the density's: the few that lie beyond every atom's edge go to all atoms equally.
    """
    shares = hirshfeld_shares(ions, density)
    unclaimed = np.array([ions.grid.integrate(of_spin) for of_spin in density]) - shares.sum(axis=1)
    return shares + unclaimed[:, None] / shares.shape[1]
