"""How fine a grid a pseudopotential needs, predicted from the Fourier decay of its free atom.

A grid of spacing h errs in five ways. It drops the orbitals' components above π/h, and the potential's.
Finite differences underestimate the kinetic energy of those just below. And it integrates the potential
energy, and the exchange-correlation energy, with an error equal to their densities' Fourier component
at 2π/h. That error depends on where the atom sits between grid points, so it is a spurious force.
"""

from functools import cache, cached_property

import numpy as np
from scipy.special import erf

from dcdft.base.arrays import Array
from dcdft.grids.stencils import derivative_weights
from dcdft.pseudo.atom import solve_atom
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


class Resolution:
    """Errors per atom, in atomic units."""

    def __init__(self, pseudo: Pseudopotential) -> None:
        self._pseudo, self._atom = pseudo, solve_atom(pseudo)

    def spacing(self, energy: float, bias: float, force: float) -> float:
        """The coarsest spacing that keeps the lost energy, the filter's bias and the spurious force within these."""
        errors = self._lost_energy, self._filter_bias, self._potential_force
        return min(map(_coarsest, errors, (energy, bias, force)))

    def xc_spacing(self, gradients: bool, force: float) -> float:
        """The coarsest spacing for exchange and correlation."""
        density = self._atom.density + self._pseudo.core_density
        energy = lda_and_pbe.spherical(density, np.gradient(density, RADII) if gradients else None)[0]
        return _coarsest(_spurious_force(energy[_NEAR]), force)

    def stencil_error(self, spacing: float, order: int) -> float:
        """The kinetic energy that finite differences miss."""
        weights = derivative_weights(2, order // 2)
        offsets, cosines = np.arange(len(weights)) - order // 2, (np.arange(16) + 0.5) / 16
        total = 0.0
        for electrons, (q, shares) in zip(self._atom.electrons, self._atom.spectra, strict=True):
            phases = np.minimum(np.outer(q, cosines) * spacing, np.pi)
            missed = phases**2 + np.cos(phases[..., None] * offsets) @ weights
            total += electrons * shares @ missed.mean(axis=1)
        return 1.5 * total / spacing**2

    @cached_property
    def _lost_energy(self) -> Array:
        return np.array([self._atom.kinetic_energy_beyond(np.pi / spacing) for spacing in SPACINGS])

    @cached_property
    def _filter_bias(self) -> Array:
        """The energy of the density in the part of the potential that the grid cannot hold."""
        pseudo, atom = self._pseudo, self._atom
        xc, bias = lda_and_pbe.spherical(atom.density + pseudo.core_density)[1], np.zeros(len(SPACINGS))
        transform = _bessel_table(0) * MEASURE
        weights = 8 * _STEP * _WAVE_NUMBERS**2 * (transform @ atom.density)
        # The exchange-correlation potential loses more than the window says, on its way from the finer grid.
        for potential, narrowing in (pseudo.local + atom.screening - xc, 1.0), (xc, 1.15):
            lost = 1 - window(narrowing * np.outer(SPACINGS, _WAVE_NUMBERS) / np.pi)
            bias += abs(lost @ (weights * (transform @ (potential * _FADE))))
        return bias

    @cached_property
    def _potential_force(self) -> Array:
        pseudo, atom = self._pseudo, self._atom
        total = (pseudo.local + atom.screening) * _FADE
        potential, energy = _windowed(total, 0), np.zeros((len(SPACINGS), _NEAR.stop))
        for ell, electrons, orbital in zip(atom.momenta, atom.electrons, atom.orbitals, strict=True):
            projectors = pseudo.projectors * (pseudo.momenta == ell)[:, None]
            applied = projectors.T @ (pseudo.coupling @ (projectors @ (orbital * MEASURE)))
            on_grid = _windowed(orbital, ell)
            energy += electrons / (4 * np.pi) * on_grid * (potential * on_grid + 2 * _windowed(applied, ell))
        return _spurious_force(energy)


def plane_wave_cutoff(pseudo: Pseudopotential, energy: float) -> float:
    """In rydberg: the lowest whole one that leaves out less than `energy` of the free atom's kinetic energy."""
    atom = solve_atom(pseudo)
    return float(next((n for n in range(4, 900) if atom.kinetic_energy_beyond(np.sqrt(n)) <= energy), 900))


def _coarsest(errors: Array, allowed: float) -> float:
    return float(SPACINGS[max(int((np.maximum.accumulate(errors) <= allowed).sum()) - 1, 0)])


resolution_of = cache(Resolution)
