"""What the classical region does to the quantum region's electrons: the interaction energy of Eqs. 10 to 16.

Classical atoms are neutral, so their electrostatics is short-ranged. The kinetic kernel is not, but it gives nothing
for a uniform density. So the classical density is faded into its mean just outside the confining box, and the kernel
is applied by FFT on that window. The cost then does not depend on the classical region's size.
"""

from dataclasses import dataclass, replace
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
_RAMP_SHARE = 0.8  # of the window's margin, from its outer face, over which the fade takes place
_FLOOR = 1e-7  # under the classical density, whose root must have a slope where it runs out


def _ramp(points: int, margin: int) -> Array:
    """Along one axis of the window: 0 at both ends, and 1 over the box."""
    depths = np.minimum(np.arange(points), np.arange(points)[::-1])
    return smooth_step(depths / (_RAMP_SHARE * margin))


class Window:
    """All that stays the same as the atoms move."""

    def __init__(self, plan: Plan, pseudo: Pseudopotential, atomic_density: Array, mean_density: float) -> None:
        box = plan.grid
        shape = tuple(
            fft.next_fast_len(int(n + 2 * _FADE / h), True) for n, h in zip(box.shape, box.spacings, strict=True)
        )
        margins = [(total - n) // 2 for total, n in zip(shape, box.shape, strict=True)]
        self.grid = Grid(box.steps, shape, (False,) * 3)
        self.shift = np.array(margins) @ box.steps  # from the window's first point to the box's
        self.inside = tuple(slice(m, m + n) for m, n in zip(margins, box.shape, strict=True))
        x, y, z = np.ix_(*map(_ramp, shape, margins))
        self.fade = x * y * z
        self.mean_density = mean_density

        self.orbital_free = plan.method == "orbital-free"
        periodic = replace(self.grid, periodic=(True,) * 3)
        self._kinetic = KineticFunctional(periodic, plan.settings.dft.kinetic, mean_density)
        self._xc, self._own_xc = Semilocal(periodic, plan.functional), Semilocal(box, plan.functional)

        self.species = prepare_species(pseudo, plan.filter_spacing, plan.filter_spacing)
        density = atomic_density * pseudo.valence / (4 * np.pi * atomic_density @ MEASURE)
        count = int(np.flatnonzero(density > 0).max()) + 2  # up to the first zero of its tail
        r = np.maximum(RADII, 1e-9)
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


@dataclass(frozen=True, eq=False)
class _Faded:
    """The classical density on the window, faded into its mean, and what `Window.functional` gives for it."""

    density: Array
    energy: float
    potential: Array


@dataclass(frozen=True, eq=False)
class _Electrostatics:
    """The parts of the interaction that do not depend on the quantum density."""

    potential: Array  # of the classical atoms, on the box: that of the neutral atoms, and the short-ranged one
    energy: float  # between the quantum ions and the classical atoms
    quantum_forces: Array  # (quantum atoms, 3), from that energy
    classical_forces: Array  # (classical atoms, 3), from its corrections between pairs of ions alone
    ions_on_window: Ions  # the quantum ones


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
    def _faded(self) -> _Faded:
        window = self.window
        density = window.fade * self._bare_density + (1 - window.fade) * window.mean_density + _FLOOR
        return _Faded(density, *window.functional(density))

    @property
    def background(self) -> Array:
        return self._faded.density[self.window.inside]

    @cached_property
    def _electrostatics(self) -> _Electrostatics:
        window, ions = self.window, self.ions
        count = len(ions.positions)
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
        return _Electrostatics(neutral + others.potential, energy, forces[:count], forces[count:], wide)

    def _nonadditive(self, density: Array) -> tuple[float, Array]:
        """What the quantum density adds to the window's functional, and the potential of both densities together."""
        total = self._faded.density.copy()
        total[self.window.inside] += density
        energy, potential = self.window.functional(total)
        return energy - self._faded.energy, potential

    def evaluate(self, density: Density) -> Contribution:
        total = density.on_grid.sum(axis=0)
        fixed = self._electrostatics
        joint, joint_potential = self._nonadditive(total)
        own, own_potential = self.window.functional(total, own=True)
        energy = fixed.energy + self.ions.grid.dot(total, fixed.potential) + joint - own
        return Contribution(energy, on_grid=fixed.potential + joint_potential[self.window.inside] - own_potential)

    def forces(self, density: Density, contribution: Contribution, virial: bool) -> Forces:
        """On the quantum atoms. An embedded region has no stress."""
        return Forces(self._electrostatics.quantum_forces, np.zeros((3, 3)))

    def own_forces(self, density: Array) -> Array:
        """On the classical atoms, at a fixed quantum density (nx, ny, nz): Eqs. 39 to 42."""
        window, grid, fixed = self.window, self.ions.grid, self._electrostatics
        _, joint_potential = self._nonadditive(density)
        # The energy's derivative by the classical density, before that is faded.
        felt = window.fade * (joint_potential - self._faded.potential) + fixed.ions_on_window.potential
        count = len(self.positions)
        mine = field_forces(window.grid, self.positions + window.shift, [window.density] * count, felt)
        mine += field_forces(grid, self.positions, [window.neutral] * count, density - self.ions.charge)
        mine += field_forces(grid, self.positions, [window.species.short_range] * count, density)
        return fixed.classical_forces + mine.on_atoms
