"""DFT+U, E = ½ U Σ_σ Tr(n_σ - n_σ²) on each atom: Dudarev et al., Phys. Rev. B 57, 1505 (1998).

n_σ is one spin's density matrix between the 2l + 1 orbitals of a shell of the free atom. They are not orthogonalised
to those of other atoms, as with pw.x's `atomic` projectors.
"""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.units import HARTREE
from dcdft.errors import InputError, warn
from dcdft.grids.radial import RadialSet
from dcdft.model.settings import HubbardSettings
from dcdft.pseudo.filtering import band_limit, extent
from dcdft.pseudo.model import RADII, Pseudopotential
from dcdft.pseudo.orbitals import AtomicShell, atomic_shells, core_shells
from dcdft.pseudo.species import Species
from dcdft.terms.sites import ProjectorSet, Site
from dcdft.terms.term import Contribution, Density, Problem, Term

# The most of an orbital's squared norm that is cut off, by dft.accuracy. The tail overlaps the neighbours' electrons,
# so the energy errs in proportion to its amplitude, which is the square root of this.
_TAILS = {"low": 3e-4, "normal": 1e-4, "high": 1e-5}
_FADING_RANGE = 0.6  # bohr beyond that, over which the filter takes it to zero
# One spin's occupation of an orbital. Since neighbours' orbitals overlap, a little over 1 is usual.
_MOST_OCCUPIED = 1.2


class Hubbard(Term):
    name = "hubbard"

    @classmethod
    def is_used(cls, problem: Problem) -> bool:
        settings, used = problem.settings, False
        if settings.hubbard and settings.dft.method == "orbital-free":
            raise InputError('dft.method = "orbital-free" does not work with [hubbard]. Take that out of the input.')
        if settings.hubbard and settings.embed.coupling == "quantum":
            raise InputError('embed.coupling = "quantum" does not work with [hubbard]. Use "classical".')
        for element, entry in settings.hubbard.items():
            if element in problem.system.elements:
                _shell_of(problem.pseudopotentials[element], entry.shell)
                used = True
            else:  # no error, since one input often serves an oxide and its reference phases
                warn(f"hubbard.{element} has no effect, as there is no {element} in {problem.system.formula}.")
        return used

    @classmethod
    def projectors(cls, problem: Problem, species: Species) -> ProjectorSet | None:
        entry = problem.settings.hubbard.get(species.pseudo.element)
        if entry is None:
            return None
        shell = _shell_of(species.pseudo, entry.shell)
        functions = _filtered(shell, species.spacing, _TAILS[problem.settings.dft.accuracy])
        return ProjectorSet(functions, electrons=shell.electrons)

    @cached_property
    def _sites(self) -> list[tuple[Site, HubbardSettings]]:
        symbols, entries = self.problem.system.symbols, self.problem.settings.hubbard
        return [(site, entries[symbols[site.atom]]) for site in self.ions.sites.with_matrices(self.name)]

    def evaluate(self, density: Density) -> Contribution:
        """D_σ = U (½ - n_σ). Without spin, the one channel holds both spins' electrons."""
        spins_per_channel = 2 / len(density.on_sites)
        energy, potential = 0.0, np.zeros(density.on_sites.shape)
        for site, entry in self._sites:
            u, occupations = entry.u / HARTREE, site.matrix(density.on_sites) / spins_per_channel
            identity = np.eye(occupations.shape[-1])
            energy += spins_per_channel * u / 2 * float(np.sum(occupations * (identity - occupations)))
            site.matrix(potential)[:] = u * (identity / 2 - occupations)
        return Contribution(energy, on_sites=potential)

    def results(self, density: Density) -> dict[str, Any]:
        """For each atom with a U, its `matrices` [spin][m][m′] in electrons, with m from -l to l."""
        atoms = []
        for site, entry in self._sites:
            matrices = site.matrix(density.on_sites)
            _warn_if_overfull(matrices, self.problem.system.symbols[site.atom], entry.shell)
            by_spin = np.trace(matrices, axis1=1, axis2=2)
            atoms.append(
                {
                    "atom": site.atom + 1,
                    "element": self.problem.system.symbols[site.atom],
                    "shell": entry.shell,
                    "electrons": float(by_spin.sum()),
                    "moment": float(by_spin[0] - by_spin[-1]),
                    "matrices": matrices.tolist(),
                }
            )
        return {"hubbard_occupations": atoms}


def _warn_if_overfull(matrices: Array, element: str, shell: str) -> None:
    if np.linalg.eigvalsh(matrices).max() * len(matrices) / 2 > _MOST_OCCUPIED:
        warn(
            f"hubbard.{element}: a {shell} orbital holds over {_MOST_OCCUPIED} electrons of one spin, so U has lost "
            "its meaning. It overlaps its periodic images. Use more k-points, a larger cell, or a tighter shell."
        )


def _shell_of(pseudo: Pseudopotential, label: str) -> AtomicShell:
    """Only the trivalent atom of a lanthanide or an actinide has a d orbital."""
    shells = {shell.label: shell for shell in atomic_shells(pseudo)}
    if label not in shells:
        shells = {shell.label: shell for shell in atomic_shells(pseudo, trivalent=True)} | shells
    if label in shells:
        return shells[label]
    choices = sorted(shells, key=lambda name: (name[0], shells[name].ell))
    cause, remedy = f"has no {label} orbital for {pseudo.element}", f"a UPF file that holds a {label} orbital"
    if label in core_shells(pseudo):
        cause = f"has {pseudo.element}'s {label} shell in its core, where U cannot act"
        remedy = f"a potential with {label} in its valence"
    raise InputError(
        f"hubbard.{pseudo.element}: {pseudo.origin} {cause}. Choose from {', '.join(choices)}, or name {remedy}."
    )


@lru_cache(maxsize=32)
def _filtered(shell: AtomicShell, spacing: float, tail: float) -> RadialSet:
    """Without what the grid would alias, so that the energy does not depend on where an atom lies between points."""
    radius = min(round(extent(shell.radial, tail) + _FADING_RANGE, 2), RADII[-1])
    within = slice(int(np.searchsorted(RADII, radius)) + 1)
    values = band_limit(shell.radial, shell.ell, spacing, radius)
    return RadialSet.shells(RADII[within], values[None, within], [shell.ell])
