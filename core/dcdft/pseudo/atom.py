"""The free pseudo-atom: starting orbitals and density."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

import numpy as np
from ase.data import atomic_numbers
from scipy.integrate import cumulative_trapezoid

from dcdft.base.arrays import Array
from dcdft.pseudo.bessel import MEASURE, bessel, vanishing_wave_numbers
from dcdft.pseudo.model import RADII, Pseudopotential
from dcdft.xc import lda_and_pbe

_RADIUS = 9.0  # bohr; the wall keeps the orbitals short
_LARGEST_WAVE_NUMBER = 32.0
_HIGHEST_BONDING_MOMENTUM = 2  # bonds put next to nothing into an empty f shell
# In hartree: a smooth well that stands for the neighbours, and holds a shell that the free atom does not bind.
_WELL = 2 * (1 - np.exp(-((RADII / 3.0) ** 4)))
_OVER_FREE_ATOMS = 1.6  # an energy scale, over their kinetic energy per electron
# Those of the alkali metals and of silicon. A larger one would not help harder elements.
_SMALLEST_ENERGY_SCALE, USUAL_ENERGY_SCALE = 0.08, 0.5

Shells = dict[tuple[int, int], float]  # electrons by n and l


@dataclass(frozen=True, eq=False)
class FreeAtom:
    """Occupied shells of the spherical LDA atom."""

    momenta: list[int]
    electrons: Array  # (shells,)
    levels: Array  # (shells,) hartree
    orbitals: Array  # (shells, radii)
    screening: Array  # (radii,) the Hartree and exchange-correlation potential
    spectra: list[tuple[Array, Array]]  # per shell: wave numbers, and the orbital's weight at each

    @property
    def density(self) -> Array:
        return self.electrons @ self.orbitals**2 / (4 * np.pi)

    @property
    def kinetic_density(self) -> Array:
        """Σ f ψ* Tψ."""
        total = np.zeros(len(RADII))
        for ell, electrons, orbital, (q, _) in zip(
            self.momenta, self.electrons, self.orbitals, self.spectra, strict=True
        ):
            waves = bessel(ell, q) * (RADII < _RADIUS)
            coefficients = waves @ (orbital * MEASURE) / (waves**2 @ MEASURE)
            total += electrons * orbital * ((q**2 / 2 * coefficients) @ waves)
        return total / (4 * np.pi)

    def kinetic_energy_beyond(self, wave_number: float) -> float:
        """Kinetic energy in the orbitals' Fourier components above a wave number, in hartree."""
        total = 0.0
        for electrons, (q, weights) in zip(self.electrons, self.spectra, strict=True):
            tail = np.cumsum((0.5 * q**2 * weights)[::-1])[::-1]
            total += electrons * np.exp(np.interp(wave_number, q - np.pi / (2 * _RADIUS), np.log(tail + 1e-30)))
        return float(total)


def configuration(element: str, valence: float, trivalent: bool = False) -> tuple[Shells, Shells]:
    """The core and the valence, which has the outermost electrons of the Madelung configuration.

    In the f block, a valence that is too small for the f shell and the s and p shells around it leaves f in the core,
    and the d shell takes what is left. `trivalent` moves one electron from a valence f shell to the d shell.
    """
    number = atomic_numbers[element]
    remaining, filled = float(number), Shells()
    every_shell = [(n, ell) for n in range(1, 8) for ell in range(min(n, 4))]
    for n, ell in sorted(every_shell, key=lambda shell: (sum(shell), shell[0])):
        filled[n, ell] = min(remaining, 4 * ell + 2)
        remaining -= filled[n, ell]
    for n, first in (4, 57), (5, 89):
        if first <= number < first + 14:
            in_d = max(valence - (10 if valence > 8 else 2), 0) if valence < number - first + 11 else int(trivalent)
            filled[n + 1, 2] = min(in_d, filled[n, 3])
            filled[n, 3] -= filled[n + 1, 2]
    outer, remaining = Shells(), valence
    for shell in sorted(filled, reverse=True):
        if (taken := min(filled[shell], remaining)) > 0:
            outer[shell] = taken
            remaining -= taken
    return {shell: count for shell, count in filled.items() if count and shell not in outer}, outer


def valence_shells(element: str, valence: float, trivalent: bool = False) -> dict[int, list[float]]:
    """Electrons in each valence shell, by l."""
    shells: dict[int, list[float]] = {}
    for (_, ell), electrons in configuration(element, valence, trivalent)[1].items():
        shells.setdefault(ell, []).insert(0, electrons)
    return shells


def _radial_problem(pseudo: Pseudopotential, ell: int) -> tuple[Array, Array, Array]:
    """Wave numbers, their orthonormal Bessel functions (functions, radii), and the kinetic plus nonlocal matrix."""
    q = vanishing_wave_numbers(ell, _RADIUS, _LARGEST_WAVE_NUMBER)
    basis = bessel(ell, q) * (RADII < _RADIUS)
    basis /= np.sqrt(basis**2 @ MEASURE)[:, None]
    overlaps = (basis * MEASURE) @ (pseudo.projectors * (pseudo.momenta == ell)[:, None]).T
    return q, basis, np.diag(q**2 / 2) + overlaps @ pseudo.coupling @ overlaps.T


@cache
def solve_atom(pseudo: Pseudopotential, trivalent: bool = False) -> FreeAtom:
    """Self-consistent orbitals in a basis of spherical Bessel functions."""
    shells = valence_shells(pseudo.element, pseudo.valence, trivalent)
    bases, bare = {}, {}
    for ell in shells:
        q, basis, bare[ell] = _radial_problem(pseudo, ell)
        bases[ell] = q, basis
    density = pseudo.valence * np.exp(-2 * RADII) / np.pi
    last_change = np.inf
    damping = 0.5
    for _ in range(80):
        screening = screening_of(density, pseudo.core_density)
        potential = MEASURE * (pseudo.local + screening)
        rows = []
        for ell, (q, basis) in bases.items():
            levels, vectors = np.linalg.eigh(bare[ell] + (basis * potential) @ basis.T)
            rows += [
                (ell, n, levels[i], vectors[:, i] @ basis, (q, vectors[:, i] ** 2)) for i, n in enumerate(shells[ell])
            ]
        momenta, electrons, energies, orbitals, spectra = zip(*rows, strict=True)
        atom = FreeAtom(
            list(momenta), np.array(electrons), np.array(energies), np.array(orbitals), screening, list(spectra)
        )
        change = 4 * np.pi * abs(atom.density - density) @ MEASURE
        if change < 2e-3 * pseudo.valence:  # only a starting guess is wanted
            break
        damping = damping / 2 if change > last_change else min(1.1 * damping, 0.7)
        density, last_change = density + damping * (atom.density - density), change
    return atom


def first_empty_shell(pseudo: Pseudopotential) -> FreeAtom | None:
    """One electron in the lowest l that has projectors but no electrons, such as silicon's d, if there is one.

    Bonds fill that shell in part, and its projectors may be harder than any that the free atom feels.
    """
    atom = solve_atom(pseudo)
    ell = min(set(pseudo.momenta.tolist()) - set(atom.momenta), default=None)
    if ell is None or ell > _HIGHEST_BONDING_MOMENTUM:
        return None
    q, basis, bare = _radial_problem(pseudo, ell)
    potential = MEASURE * (pseudo.local + atom.screening + _WELL)
    levels, vectors = np.linalg.eigh(bare + (basis * potential) @ basis.T)
    lowest = vectors[:, 0]
    return FreeAtom([ell], np.ones(1), levels[:1], (lowest @ basis)[None], atom.screening, [(q, lowest**2)])


def hartree_potential(density: Array) -> Array:
    """Of a spherical density."""
    enclosed, outer = (cumulative_trapezoid(4 * np.pi * RADII**n * density, RADII, initial=0) for n in (2, 1))
    return enclosed / np.maximum(RADII, 1e-9) + outer[-1] - outer


def screening_of(density: Array, core_density: Array) -> Array:
    """The Hartree and LDA potential of a spherical density."""
    return hartree_potential(density) + lda_and_pbe.spherical(density + core_density)[1]


def energy_scale(atoms: Iterable[Pseudopotential] | Counter[Pseudopotential]) -> float:
    """In hartree: the kinetic energy up to which errors in the orbitals of some atoms differ little in cost."""
    counts = Counter(atoms).items()
    kinetic = sum(count * solve_atom(pseudo).kinetic_energy_beyond(0.0) for pseudo, count in counts)
    electrons = sum(count * pseudo.valence for pseudo, count in counts)
    return float(np.clip(_OVER_FREE_ATOMS * kinetic / electrons, _SMALLEST_ENERGY_SCALE, USUAL_ENERGY_SCALE))
