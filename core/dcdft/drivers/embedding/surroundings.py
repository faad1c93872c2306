"""What the classical region does to the quantum region's electrons: the interaction energy of Eqs. 10 to 16.

Classical atoms are neutral, so their electrostatics is short-ranged. The kinetic kernel is not, but it gives nothing
for a uniform density. So the classical density is faded into its mean just outside the confining box, and the kernel
is applied by FFT on that window. The cost then does not depend on the classical region's size.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import fft
from scipy.special import erf

from dcdft.base.arrays import Array
from dcdft.grids.grid import Grid
from dcdft.grids.radial import RadialSet
from dcdft.grids.superposition import field_forces, superpose
from dcdft.grids.taper import smooth_step
from dcdft.methods.orbital_free.kinetic import THOMAS_FERMI, KineticFunctional
from dcdft.model.forces import Forces
from dcdft.plan.choices import Plan
from dcdft.pseudo.atom import hartree_potential
from dcdft.pseudo.bessel import MEASURE
from dcdft.pseudo.model import RADII, Pseudopotential
from dcdft.pseudo.species import prepare_species
from dcdft.terms.ions import Ions
from dcdft.terms.term import Contribution, Density, Surroundings
from dcdft.xc.semilocal import Semilocal

_FADE = 7.0  # bohr: about one wavelength of a simple metal's Fermi sea
_FLOOR = 1e-7  # under the classical density, whose root must have a slope where it runs out


class Window:
    """All that stays the same as the atoms move."""

    def __init__(self, plan: Plan, pseudo: Pseudopotential, atomic_density: Array, mean_density: float) -> None:
        box = plan.grid
        shape = tuple(
            fft.next_fast_len(int(n + 2 * _FADE / h), True) for n, h in zip(box.shape, box.spacings, strict=True)
        )
        margins = [(total - n) // 2 for total, n in zip(shape, box.shape, strict=True)]
        self.grid, self.shift = Grid(box.steps, shape, (False,) * 3), np.array(margins) @ box.steps
        self.inside = tuple(slice(m, m + n) for m, n in zip(margins, box.shape, strict=True))
        depths = (np.minimum(np.arange(n), np.arange(n)[::-1]) / (0.8 * m) for n, m in zip(shape, margins, strict=True))
        x, y, z = np.ix_(*map(smooth_step, depths))
        self.fade, self.mean_density = x * y * z, mean_density
        self.orbital_free, periodic = plan.method == "orbital-free", replace(self.grid, periodic=(True,) * 3)
        self._kinetic = KineticFunctional(periodic, plan.settings.dft.kinetic, mean_density)
        self._xc, self._own_xc = Semilocal(periodic, plan.functional), Semilocal(box, plan.functional)
        self.species = prepare_species(pseudo, plan.filter_spacing, plan.filter_spacing)
        density = atomic_density * pseudo.valence / (4 * np.pi * atomic_density @ MEASURE)
        count, r = int(np.flatnonzero(density > 0).max()) + 2, np.maximum(RADII, 1e-9)
        potential = hartree_potential(density) - pseudo.valence * erf(r / (np.sqrt(2) * self.species.width)) / r
        self.density = RadialSet.spherical(RADII[:count], density[:count])
        # The electrostatic potential of the atom's electrons and its Gaussian ion together.
        self.neutral = RadialSet.spherical(RADII, potential - potential[-1])
        self.reach = max(self.density.cutoff, self.neutral.cutoff - _FADE)

    def near(self, positions: Array) -> Array:
        """Marks the classical atoms, measured from the box's first point, that can act on the window."""
        indices = (positions + self.shift) @ self.grid.to_index
        outside = np.maximum(np.maximum(-indices, indices - self.grid.shape), 0) * self.grid.spacings
        return np.linalg.norm(outside, axis=1) < self.reach

    def functional(self, density: Array, own: bool = False) -> tuple[float, Array]:
        """Kinetic plus exchange-correlation energy and its potential, on the window; or with `own`, what the quantum
        region's own calculation has of them already. Beside Kohn-Sham orbitals the kinetic part is Thomas-Fermi's,
        as the other terms are singular in the tail of the orbitals' density."""
        grid, positive = self.grid, np.maximum(density, _FLOOR / 10)
        energy, potential = (self._own_xc if own else self._xc)(density[None])
        if not self.orbital_free:
            local = THOMAS_FERMI * np.cbrt(positive) ** 2
            return energy + grid.dot(local, positive), potential[0] + 5 / 3 * local
        if own:
            return energy, potential[0]
        kinetic, slope = self._kinetic(np.sqrt(positive))
        return energy + kinetic, potential[0] + slope / (2 * np.sqrt(positive))


class ClassicalAtoms(Surroundings):
    """The classical atoms near a window, around the quantum `ions`. Positions are from the box's first point."""

    def __init__(self, window: Window, ions: Ions, positions: Array) -> None:
        self.window, self.ions, self.positions = window, ions, positions

    def _field(self, function: RadialSet, on_window: bool = False) -> Array:
        grid, shift = (self.window.grid, self.window.shift) if on_window else (self.ions.grid, 0)
        return superpose(grid, self.positions + shift, [function] * len(self.positions))

    @cached_property
    def _bare_density(self) -> Array:
        return self._field(self.window.density, on_window=True)

    @cached_property
    def _faded(self) -> tuple[Array, float, Array]:
        window = self.window
        density = window.fade * self._bare_density + (1 - window.fade) * window.mean_density + _FLOOR
        return density, *window.functional(density)

    @property
    def background(self) -> Array:
        return self._faded[0][self.window.inside]

    @cached_property
    def _electrostatics(self) -> tuple[Array, Array, float, Array, Ions]:
        """The neutral atoms' potential, and that plus their short-ranged one; what does not depend on the quantum
        density; its forces on the quantum, then the classical ions; and the quantum ions on the window."""
        window, ions, count = self.window, self.ions, len(self.ions.positions)
        neutral = self._field(window.neutral)
        wide = Ions(window.grid, ions.positions + window.shift, ions.species)
        others = Ions(ions.grid, self.positions, [window.species] * len(self.positions))
        both = Ions(ions.grid, np.vstack([ions.positions, self.positions]), ions.species + others.species)
        energy = both.correction_energy - ions.correction_energy - others.correction_energy
        energy += window.grid.dot(self._bare_density, wide.potential) - ions.grid.dot(ions.charge, neutral)
        forces = both.correction_forces().on_atoms
        forces -= np.vstack([part.correction_forces().on_atoms for part in (ions, others)])
        forces[:count] += wide.forces_from(lambda species: species.short_range, self._bare_density).on_atoms
        forces[:count] -= ions.forces_from(lambda species: species.ion_charge, neutral).on_atoms
        return neutral, neutral + others.potential, energy, forces, wide

    def _nonadditive(self, density: Array) -> tuple[float, Array]:
        total = self._faded[0].copy()
        total[self.window.inside] += density
        energy, potential = self.window.functional(total)
        return energy - self._faded[1], potential

    def evaluate(self, density: Density) -> Contribution:
        total = density.on_grid.sum(axis=0)
        _, outer, constant, _, _ = self._electrostatics
        joint, joint_potential = self._nonadditive(total)
        own, own_potential = self.window.functional(total, own=True)
        energy = constant + self.ions.grid.dot(total, outer) + joint - own
        return Contribution(energy, on_grid=outer + joint_potential[self.window.inside] - own_potential)

    def forces(self, density: Density, contribution: Contribution, virial: bool) -> Forces:
        """On the quantum atoms. An embedded region has no stress."""
        return Forces(self._electrostatics[3][: len(self.ions.positions)], np.zeros((3, 3)))

    def own_forces(self, density: Array) -> Array:
        """On the classical atoms, at a fixed quantum density (nx, ny, nz): Eqs. 39 to 42."""
        window, grid, (*_, forces, wide) = self.window, self.ions.grid, self._electrostatics
        felt = window.fade * (self._nonadditive(density)[1] - self._faded[2]) + wide.potential
        count = len(self.positions)
        mine = field_forces(window.grid, self.positions + window.shift, [window.density] * count, felt)
        mine += field_forces(grid, self.positions, [window.neutral] * count, density - self.ions.charge)
        mine += field_forces(grid, self.positions, [window.species.short_range] * count, density)
        return forces[len(self.ions.positions) :] + mine.on_atoms
