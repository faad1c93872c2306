"""From a recipe to the separable potential of Kleinman and Bylander, Phys. Rev. Lett. 48, 1425 (1982)."""

from functools import cache, cached_property

import numpy as np
from ase.data import atomic_numbers
from scipy.interpolate import CubicSpline

from dcdft.base.arrays import Array
from dcdft.base.units import HARTREE
from dcdft.errors import InputError
from dcdft.pseudo.generator.atoms import (
    Atom,
    Configuration,
    SeparableEquation,
    all_electron_atom,
    density_of,
    parse_configuration,
)
from dcdft.pseudo.generator.mesh import LogMesh
from dcdft.pseudo.generator.radial import RadialEquation, count_nodes
from dcdft.pseudo.generator.recipe import Recipe, recipe_for
from dcdft.pseudo.generator.smoothing import partial_core, troullier_martins
from dcdft.pseudo.model import RADII, Pseudopotential

_GHOST_DEPTH = 0.03  # hartree below the semilocal level


class Construction:
    """Radial functions are on `mesh`, in atomic units."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe, self.mesh = recipe, LogMesh(atomic_numbers[recipe.element])
        self.core, self.valence = parse_configuration(recipe.core), parse_configuration(recipe.valence)
        self.atom, mesh = self.all_electron(self.valence), self.mesh
        self.orbitals, self.screened = zip(*map(self._channel, range(len(recipe.radii))), strict=True)
        self.core_density = 0 * mesh.r
        if recipe.core_radius:
            self.core_density = partial_core(mesh, density_of(mesh, self.atom.states, self.core), recipe.core_radius)
        density = density_of(mesh, {shell: (0.0, self.orbitals[shell[1]]) for shell in self.valence}, self.valence)
        self._screening = mesh.screening(density, self.core_density, recipe.xc)[0]
        self.local = self.screened[recipe.local] - self._screening
        self.projectors: dict[int, tuple[float, Array]] = {}  # strength, and r β with unit norm
        for ell, (orbital, potential) in enumerate(zip(self.orbitals, self.screened, strict=True)):
            if ell != recipe.local:
                pushed = (potential - self.screened[recipe.local]) * orbital
                square = mesh.integral(pushed**2)
                self.projectors[ell] = square / mesh.integral(pushed * orbital), pushed / np.sqrt(square)

    def all_electron(self, valence: Configuration) -> Atom:
        return all_electron_atom(self.mesh, self.core | valence, self.recipe.xc, self.recipe.relativistic)

    def _channel(self, ell: int) -> tuple[Array, Array]:
        mesh, states, radius = self.mesh, self.atom.states, self.recipe.radii[ell]
        potential = self.atom.screening - mesh.charge / mesh.r
        if shell := next((shell for shell in self.valence if shell[1] == ell), None):
            energy, orbital = states[shell]
        else:
            chosen = self.recipe.scattering_energy
            energy = max(states[shell][0] for shell in self.valence) if chosen is None else chosen
            equation = RadialEquation(mesh, potential, self.recipe.relativistic)
            orbital = equation.scattering_state(ell, energy, 1.5 * max(self.recipe.radii))
        try:
            if count_nodes(orbital[mesh.r < radius]) != sum(other == ell for _, other in self.core):
                raise ValueError("it must enclose one node for each such shell of the core")
            return troullier_martins(mesh, ell, energy, orbital, potential, radius)
        except ValueError as error:
            raise InputError(
                f"{self.recipe.element}: the {'spdf'[ell]} radius of {radius:g} bohr does not work: {error}. "
                "Choose one near the orbital's outermost peak."
            ) from None

    @cached_property
    def _separable(self) -> SeparableEquation:
        return SeparableEquation(self.mesh, self.local, self.projectors)

    def pseudo_atom(self, valence: Configuration) -> Atom:
        return self._separable.atom(valence, self.recipe.xc, self.core_density, self._screening)

    def check_ghosts(self) -> None:
        """Refuse a separable form that binds a state which the semilocal one lacks.

        See Gonze, Stumpf and Scheffler, Phys. Rev. B 44, 8503 (1991).
        """
        semilocal = SeparableEquation(self.mesh, 0 * self.local, {})
        for ell in self.projectors:
            found, wanted = (
                self._separable.lowest(ell, self._screening)[0],
                semilocal.lowest(ell, self.screened[ell])[0],
            )
            if len(ghosts := found[found < np.minimum(wanted - _GHOST_DEPTH, 0)]):
                raise InputError(
                    f"{self.recipe.element}: {'spdf'[ell]} has a ghost state at {ghosts[0] * HARTREE:.2f} eV. "
                    "Make another channel the local one, or change the radii."
                )

    def tabulate(self, origin: str) -> Pseudopotential:
        # Nearer the origin, PBE's derivatives magnify rounding errors. Every function is even or odd there.
        used = self.mesh.r > RADII[2]
        r = self.mesh.r[used]

        def tabulated(values: Array, ell: int = 0) -> Array:
            return CubicSpline(r**2, values[used] / r**ell)(RADII**2) * RADII**ell

        within = max(self.recipe.radii) + 0.02 > RADII
        projectors = [within * tabulated(values / self.mesh.r, ell) for ell, (_, values) in self.projectors.items()]
        return Pseudopotential(
            element=self.recipe.element,
            valence=self.mesh.charge - sum(self.core.values()),
            functional=self.recipe.xc,
            local=tabulated(self.local),
            momenta=np.array(list(self.projectors), int),
            projectors=np.array(projectors).reshape(-1, len(RADII)),
            coupling=np.diag([strength for strength, _ in self.projectors.values()]),
            core_density=tabulated(self.core_density).clip(0),
            origin=origin,
        )

    def excitations(self) -> dict[str, Configuration]:
        """To test transferability: half an electron removed, and half an s electron raised to p."""
        top, lowest = max(self.valence, key=lambda shell: self.atom.states[shell][0]), min(self.valence)
        found = {"ionised": self.valence | {top: self.valence[top] - min(0.5, self.valence[top])}}
        raised = lowest[0], 1
        if (
            lowest[1] == 0 < len(self.recipe.radii) - 1
            and self.valence[lowest] >= 0.5
            and self.valence.get(raised, 0) <= 5.5
        ):
            found["promoted"] = self.valence | {
                lowest: self.valence[lowest] - 0.5,
                raised: self.valence.get(raised, 0) + 0.5,
            }
        return found


@cache
def built_in(element: str, functional: str) -> Pseudopotential:
    return Construction(recipe_for(element, xc=functional)).tabulate(f"built-in Troullier-Martins {functional.upper()}")
