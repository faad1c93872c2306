"""A pseudopotential made ready for a grid of a given spacing."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import erf

from dcdft.base.arrays import Array
from dcdft.grids.radial import RadialSet
from dcdft.pseudo.atom import screening_of, solve_atom
from dcdft.pseudo.bessel import MEASURE
from dcdft.pseudo.filtering import band_limit, extent
from dcdft.pseudo.model import RADII, Pseudopotential

# In grid spacings.
_ION_WIDTH = 1.6  # of the Gaussian ion charge: its spectrum is down to 3e-6 at the Nyquist frequency
_ION_RANGE = 6.2 * _ION_WIDTH
ION_CLEARANCE = 5.2 * _ION_WIDTH  # from an open wall, which would cut off part of the charge
_PROJECTOR_MARGIN = 4.0  # what filtering adds to a projector's range

_SCREENED_RANGE = 6.0  # bohr
_BACKGROUND = 0.015  # electrons per bohr³ from the other atoms
_THOMAS_FERMI = 0.3 * (3 * np.pi**2) ** (2 / 3)


@dataclass(frozen=True, eq=False)
class Species:
    """The ion is a Gaussian charge of standard deviation `width`, plus the short-ranged rest of its potential."""

    pseudo: Pseudopotential
    spacing: float
    xc_spacing: float  # of the grid for exchange and correlation
    width: float
    ion_charge: RadialSet  # integrates to +valence
    short_range: RadialSet
    core_density: RadialSet | None
    projectors: RadialSet
    strengths: Array  # (projector functions,) hartree; the coupling is diagonal
    density: RadialSet  # of the free atom
    orbitals: RadialSet  # of the free atom

    @cached_property
    def screened(self) -> RadialSet:
        """The neutral atom's whole local potential, as it would be in a solid."""
        pseudo = self.pseudo
        potential = pseudo.local + screening_of(solve_atom(pseudo).density, pseudo.core_density + _BACKGROUND)
        potential = np.where(RADII < _SCREENED_RANGE, potential - np.interp(_SCREENED_RANGE, RADII, potential), 0)
        return _filtered(potential, self.spacing, max(self.short_range.cutoff, _SCREENED_RANGE))

    @cached_property
    def core_tau(self) -> RadialSet | None:
        """A model of the core's τ: von Weizsäcker's plus Thomas and Fermi's, both of the core density.

        With the first, the sum with the valence τ is never below von Weizsäcker's of the whole density, as it must not
        be. With the second, a meta-GGA takes the core for a slowly varying density, which the smooth one is.
        """
        if self.core_density is None:
            return None
        density = np.maximum(self.pseudo.core_density, 0)
        tau = np.gradient(np.sqrt(density), RADII) ** 2 / 2 + _THOMAS_FERMI * density ** (5 / 3)
        return _filtered(tau, self.xc_spacing, self.core_density.cutoff)

    @cached_property
    def kinetic_density(self) -> RadialSet:
        """The free atom's Σ f ψ* Tψ, to go with its `density`."""
        return _filtered(solve_atom(self.pseudo).kinetic_density, self.spacing, self.density.cutoff)


@lru_cache(maxsize=32)
def prepare_species(pseudo: Pseudopotential, spacing: float, xc_spacing: float) -> Species:
    width, r = _ION_WIDTH * spacing, np.maximum(RADII, 1e-9)
    ion_range = _ION_RANGE * spacing
    short_range = pseudo.local + pseudo.valence * erf(r / (np.sqrt(2) * width)) / r
    local_range = max(8 * spacing, extent(short_range, 1e-6) + 4 * spacing)
    core_range = extent(pseudo.core_density, 1e-7) + 5 * xc_spacing
    ion_radii = np.linspace(0, ion_range, 500)
    gaussian = pseudo.valence * np.exp(-0.5 * (ion_radii / width) ** 2) / (np.sqrt(2 * np.pi) * width) ** 3
    projectors, strengths = _projectors(pseudo, spacing)
    atom = solve_atom(pseudo)
    orbital_range = min(extent(atom.orbitals, 4e-3), 7.5)
    fade = np.clip(1 - (RADII / orbital_range) ** 6, 0, None)
    density_range = min(extent(atom.orbitals, 1e-4), 8.5)
    density = band_limit(atom.density, 0, spacing, density_range)
    return Species(
        pseudo=pseudo,
        spacing=spacing,
        xc_spacing=xc_spacing,
        width=width,
        ion_charge=RadialSet.spherical(ion_radii, gaussian),
        short_range=_filtered(short_range, spacing, local_range),
        core_density=_filtered(pseudo.core_density, xc_spacing, core_range) if pseudo.core_density.any() else None,
        projectors=projectors,
        strengths=strengths,
        density=RadialSet.spherical(
            *_within(density * pseudo.valence / (4 * np.pi * density @ MEASURE), density_range)
        ),
        orbitals=RadialSet.shells(*_within(atom.orbitals * fade, orbital_range), atom.momenta),
    )


def _within(values: Array, radius: float) -> tuple[Array, Array]:
    count = int(np.searchsorted(RADII, radius)) + 1
    return RADII[:count], values[..., :count]


def _filtered(values: Array, spacing: float, radius: float) -> RadialSet:
    radius = min(round(radius, 2), RADII[-1])
    return RadialSet.spherical(*_within(band_limit(values, 0, spacing, radius), radius))


def _projectors(pseudo: Pseudopotential, spacing: float) -> tuple[RadialSet, Array]:
    """Filtered projectors, rotated within each l so that the coupling is diagonal."""
    radius = min(round(extent(pseudo.projectors, 1e-4) + _PROJECTOR_MARGIN * spacing, 2), RADII[-1])
    rows, momenta, strengths = [], [], []
    for ell in np.unique(pseudo.momenta).tolist():
        chosen = pseudo.momenta == ell
        levels, rotation = np.linalg.eigh(pseudo.coupling[np.ix_(chosen, chosen)])
        filtered = band_limit(rotation.T @ pseudo.projectors[chosen], ell, spacing, radius)
        for level, row in zip(levels, filtered, strict=True):
            if level:
                rows.append(row)
                momenta.append(ell)
                strengths += [level] * (2 * ell + 1)
    values = np.array(rows).reshape(-1, len(RADII))
    return RadialSet.shells(*_within(values, radius), momenta), np.array(strengths)
