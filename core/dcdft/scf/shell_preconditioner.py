"""What the kinetic preconditioner lacks for the empty states of open d and f shells.

In an oxide such as rutile, those states lie just above the gap, although their kinetic energy T is some hartree. An
error along them needs a step of 1/(ε_empty - ε), and 1/T gives only a fortieth of that. So Σ |φ⟩⟨φ| over the free
atoms' open shells is added, with the inverse of that distance.
"""

from functools import cache

import numpy as np
from numpy.typing import DTypeLike

from dcdft.base.arrays import Array
from dcdft.grids.grid import Box
from dcdft.grids.radial import RadialSet
from dcdft.grids.sphere_tables import SphereTable
from dcdft.grids.spheres import Sphere
from dcdft.grids.taper import smooth_step
from dcdft.linalg.blocks import real_type
from dcdft.pseudo.atom import solve_atom
from dcdft.pseudo.model import RADII, Pseudopotential
from dcdft.terms.ions import Ions

_FADES_FROM, _RADIUS = 1.5, 4.0  # bohr
_WIDTH = 0.3  # hartree, from the lowest empty level to the highest ones of the shells


@cache
def _open_shells(pseudo: Pseudopotential) -> RadialSet | None:
    atom, radii = solve_atom(pseudo), RADII[RADII <= _RADIUS]
    chosen = [i for i, ell in enumerate(atom.momenta) if ell >= 2 and atom.electrons[i] < 4 * ell + 2]
    if not chosen:
        return None
    faded = atom.orbitals[chosen, : len(radii)] * smooth_step((_RADIUS - radii) / (_RADIUS - _FADES_FROM))
    return RadialSet.shells(radii, faded, [atom.momenta[i] for i in chosen])


class ShellPreconditioner:
    """It also magnifies errors along the filled bands, so its result must be made orthogonal to those."""

    def __init__(self, box: Box, ions: Ions, kpoint: Array, dtype: DTypeLike) -> None:
        shells = ((atom, _open_shells(ions.species[atom].pseudo)) for atom in ions.near(box, _RADIUS).tolist())
        spheres = (Sphere.around(box, ions.positions[atom], functions) for atom, functions in shells if functions)
        reaching = (sphere for sphere in spheres if len(sphere.index))
        self._table = SphereTable(reaching, np.sqrt(box.grid.dv), real_type(dtype), np.dtype(dtype).kind == "c")
        self._phases = self._table.phases(kpoint)

    def __len__(self) -> int:
        """The number of functions, which is zero without open shells."""
        return self._table.count

    def add(self, residual: Array, out: Array, depths: Array) -> None:
        """For one block (points, width), whose bands lie these `depths` (width,) below the lowest empty one."""
        lengths = (1 / (np.maximum(depths, 0) + _WIDTH)).astype(real_type(out.dtype))
        self._table.expand(self._phases, lengths * self._table.project(self._phases, residual), out)
