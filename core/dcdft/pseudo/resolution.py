"""How fine a grid a pseudopotential needs, predicted from the Fourier decay of its free atom.

A grid of spacing h drops the orbitals' components above π/h, and the potential's. Finite differences underestimate
the kinetic energy of those just below, and exchange and correlation lose the density's. And the grid integrates the
potential energy, and the exchange-correlation energy, with an error equal to their densities' Fourier component
at 2π/h. That error depends on where the atom sits between grid points, so it is a spurious force.

A strain changes h along with the cell. So an error E(h) per atom is a spurious stress too: its virial (h/3) dE/dh,
over the volume per atom.
"""

from collections.abc import Callable
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import erf

from dcdft.base.arrays import Array
from dcdft.grids.refinement import FEWEST_POINTS, kept_by_doubling
from dcdft.grids.stencils import FIELD_REACH, derivative_weights
from dcdft.pseudo.atom import FreeAtom, first_empty_shell, solve_atom
from dcdft.pseudo.bessel import MEASURE, bessel
from dcdft.pseudo.filtering import window
from dcdft.pseudo.model import RADII, Pseudopotential
from dcdft.xc import lda_and_pbe

# Candidates, in bohr, finest first. Bonds need 0.8, however soft the free atom is.
SPACINGS = np.geomspace(0.1, 0.8, 106)
_STEP = 0.15
_WAVE_NUMBERS = np.arange(_STEP / 2, 42, _STEP)
_NEAR = slice(0, 500)  # the radii that hold everything sharp
_FADE = erf((RADII[-1] - 2.5 - RADII).clip(0))  # the potential's far part is smooth, but the mesh's end is not
_TAPER = np.exp(-((RADII[_NEAR] / 3.4) ** 8))
_MEASURE_OF_WAVES = 8 * _STEP * _WAVE_NUMBERS**2  # ∫ f g d³r is the sum of this times their Bessel transforms
_COSINES = (np.arange(16) + 0.5) / 16  # between a wave vector and a grid axis, to average over directions
_STRETCH = 1.04  # of the spacing, for derivatives by it
# On the orbitals' own grid the density's aliasing adds to the error that is predicted, up to so many times in all.
_ALIASING = 2.3


class XcGrid(NamedTuple):
    """Where exchange and correlation are evaluated."""

    factor: int  # 1 for the orbitals' grid, or 2: interpolating by other ratios does not conserve charge
    points: int = FEWEST_POINTS  # of the interpolation


def virial_of(error: Callable[[float], float], spacing: float) -> float:
    """|(h/3) dE/dh| of an error E(h)."""
    return abs(error(spacing * _STRETCH) - error(spacing / _STRETCH)) / (6 * np.log(_STRETCH))


@cache
def _bessel_table(ell: int) -> Array:
    return bessel(ell, _WAVE_NUMBERS)


def _windowed(values: Array, ell: int) -> Array:
    """A radial function as each spacing's filter leaves it, (spacings, near radii)."""
    spectrum = _bessel_table(ell) @ (values * MEASURE) * (2 / np.pi * _WAVE_NUMBERS**2 * _STEP)
    return (window(np.outer(SPACINGS, _WAVE_NUMBERS) / np.pi) * spectrum) @ _bessel_table(ell)[:, _NEAR]


def _spurious_force(energy_density: Array) -> Array:
    """2K |e(K)| at K = 2π/h for each spacing, made monotonic so that no chance zero is trusted."""
    wave_numbers = 2 * np.pi / SPACINGS
    components = 4 * np.pi * (bessel(0, wave_numbers, RADII[_NEAR]) * energy_density) @ (MEASURE[_NEAR] * _TAPER)
    return np.maximum.accumulate(2 * wave_numbers * abs(components))


@cache
def _xc_spectra(pseudo: Pseudopotential, gradients: bool) -> tuple[Array, Array, Array, Array]:
    """Of the valence and core densities, the xc potential, and the part -∇·(∂e/∂∇n) of that."""
    valence, transform = solve_atom(pseudo).density, _bessel_table(0) * MEASURE
    density = valence + pseudo.core_density
    _, by_density, by_slope = lda_and_pbe.spherical(density, np.gradient(density, RADII) if gradients else None)
    from_gradient = -_WAVE_NUMBERS * (_bessel_table(1) @ (by_slope * _FADE * MEASURE))
    potential = transform @ (by_density * _FADE) + from_gradient
    return transform @ valence, transform @ pseudo.core_density, potential, from_gradient


def _missed_by_stencil(atom: FreeAtom, spacing: float, order: int) -> float:
    weights = derivative_weights(2, order // 2)
    offsets = np.arange(len(weights)) - order // 2
    total = 0.0
    for electrons, (q, shares) in zip(atom.electrons, atom.spectra, strict=True):
        phases = np.minimum(np.outer(q, _COSINES) * spacing, np.pi)
        missed = phases**2 + np.cos(phases[..., None] * offsets) @ weights
        total += electrons * shares @ missed.mean(axis=1)
    return 1.5 * total / spacing**2


def _lost_by_interpolation(phases: Array, points: int) -> Array:
    """The share of a wave that does not reach the doubled grid, by its q h. Each of three axes takes its toll."""
    along_axis = np.minimum(np.outer(phases, _COSINES), 2 * np.pi)
    return np.minimum(3 * (1 - kept_by_doubling(along_axis, points)).mean(axis=1), 1)


def _lost_by_gradient(phases: Array) -> Array:
    """The share of a wave's slope that finite differences miss, by its q h."""
    along_axis, offsets = np.outer(phases, _COSINES), np.arange(-FIELD_REACH, FIELD_REACH + 1)
    slopes = np.sin(np.minimum(along_axis, np.pi)[..., None] * offsets) @ derivative_weights(1, FIELD_REACH)
    return 1 - (slopes @ _COSINES) / (along_axis @ _COSINES)


class Resolution:
    """Errors per atom, in atomic units."""

    def __init__(self, pseudo: Pseudopotential) -> None:
        self._pseudo, self._atom, self._empty_shell = pseudo, solve_atom(pseudo), first_empty_shell(pseudo)

    def spacing(self, bias: float, force: float) -> float:
        """The coarsest spacing that keeps the filter's bias and the spurious force within these."""
        return min(_coarsest(self._filter_bias, bias), _coarsest(self._potential_force, force))

    def spacing_for_orbitals(self, energy: float, virial: float, promoted: float) -> float:
        """The coarsest that keeps the lost kinetic energy, and its virial, within these.

        Bonds are taken to put `promoted` electrons into the first empty shell.
        """
        lost = self._lost[0] + promoted * self._lost[1]
        virials = np.gradient(lost, np.log(SPACINGS)) / 3
        return min(_coarsest(lost, energy), _coarsest(virials, virial))

    def xc_spacing(self, gradients: bool, force: float) -> float:
        """The coarsest spacing for exchange and correlation."""
        density = self._atom.density + self._pseudo.core_density
        energy = lda_and_pbe.spherical(density, np.gradient(density, RADII) if gradients else None)[0]
        return _coarsest(_spurious_force(energy[_NEAR]), force)

    def xc_error(self, spacing: float, grid: XcGrid, gradients: bool) -> float:
        """The size of the exchange-correlation energy in the short waves that this grid loses, to first order."""
        valence, core, potential, from_gradient = _xc_spectra(self._pseudo, gradients)
        phases = _WAVE_NUMBERS * spacing
        if grid.factor == 2:
            lost = _lost_by_interpolation(phases, grid.points) * valence
            return float(abs(_MEASURE_OF_WAVES @ (potential * lost)))
        kept = window(phases / np.pi)
        # Neighbours upset any cancellation between the waves of the core density.
        by_filter = _MEASURE_OF_WAVES @ abs(potential * (1 - kept) * core)
        by_gradient = _MEASURE_OF_WAVES @ (from_gradient * _lost_by_gradient(phases) * (valence + kept * core))
        return _ALIASING * float(by_filter + abs(by_gradient))

    def stencil_error(self, spacing: float, order: int, promoted: float = 0.0) -> float:
        """The kinetic energy that finite differences miss, with `promoted` electrons in the first empty shell."""
        missed = _missed_by_stencil(self._atom, spacing, order)
        shell = self._empty_shell
        return missed + promoted * _missed_by_stencil(shell, spacing, order) if shell else missed

    @cached_property
    def _lost(self) -> Array:
        """The kinetic energy that each spacing drops: of the atom, and of an electron in the empty shell."""
        atoms = self._atom, self._empty_shell
        return np.array([[atom.kinetic_energy_beyond(np.pi / h) if atom else 0.0 for h in SPACINGS] for atom in atoms])

    @cached_property
    def _filter_bias(self) -> Array:
        """The energy of the density in the part of the potential that the grid cannot hold."""
        pseudo, atom = self._pseudo, self._atom
        xc, bias = lda_and_pbe.spherical(atom.density + pseudo.core_density)[1], np.zeros(len(SPACINGS))
        transform = _bessel_table(0) * MEASURE
        weights = _MEASURE_OF_WAVES * (transform @ atom.density)
        # The exchange-correlation potential loses more than the window says, on its way from the finer grid.
        for potential, narrowing in (pseudo.local + atom.screening - xc, 1.0), (xc, 1.15):
            lost = 1 - window(narrowing * np.outer(SPACINGS, _WAVE_NUMBERS) / np.pi)
            bias += abs(lost @ (weights * (transform @ (potential * _FADE))))
        return bias

    @cached_property
    def _potential_force(self) -> Array:
        """On the atom, or on one electron of any shell: the shells' forces may cancel, until a bond moves electrons."""
        pseudo, atom = self._pseudo, self._atom
        potential = _windowed((pseudo.local + atom.screening) * _FADE, 0)
        per_electron = []  # the potential energy's density in each shell, (spacings, near radii)
        for ell, orbital in zip(atom.momenta, atom.orbitals, strict=True):
            projectors = pseudo.projectors * (pseudo.momenta == ell)[:, None]
            applied = projectors.T @ (pseudo.coupling @ (projectors @ (orbital * MEASURE)))
            on_grid = _windowed(orbital, ell)
            per_electron.append(on_grid * (potential * on_grid + 2 * _windowed(applied, ell)) / (4 * np.pi))
        whole_atom = np.tensordot(atom.electrons, per_electron, axes=1)
        return np.max([_spurious_force(energy) for energy in (whole_atom, *per_electron)], axis=0)


def plane_wave_cutoff(pseudo: Pseudopotential, energy: float) -> float:
    """In rydberg: the lowest whole one that leaves out less than `energy` of the free atom's kinetic energy."""
    atom = solve_atom(pseudo)
    return float(next((n for n in range(4, 900) if atom.kinetic_energy_beyond(np.sqrt(n)) <= energy), 900))


def _coarsest(errors: Array, allowed: float) -> float:
    return float(SPACINGS[max(int((np.maximum.accumulate(errors) <= allowed).sum()) - 1, 0)])


resolution_of = cache(Resolution)
