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
_SCATTERING_REACH = 1.5  # times the largest radius: how far out a scattering state is integrated
_PROJECTOR_MARGIN = 0.02  # bohr beyond the largest radius, from where tabulated projectors are zero
_EXCITED = 0.5  # electrons that a test configuration moves
_FULL_P_SHELL = 6


class Construction:
    """Radial functions are on `mesh`, in atomic units."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        self.mesh = mesh = LogMesh(atomic_numbers[recipe.element])
        self.core, self.valence = parse_configuration(recipe.core), parse_configuration(recipe.valence)
        self.atom = self.all_electron(self.valence)

        channels = [self._channel(ell) for ell in range(len(recipe.radii))]
        self.orbitals, self.screened = zip(*channels, strict=True)
        self.core_density = 0 * mesh.r
        if recipe.core_radius:
            self.core_density = partial_core(mesh, density_of(mesh, self.atom.states, self.core), recipe.core_radius)

        # Unscreen: take away the potential of the pseudo-atom's own electrons.
        states = {shell: (0.0, self.orbitals[shell[1]]) for shell in self.valence}
        self._screening, _ = mesh.screening(density_of(mesh, states, self.valence), self.core_density, recipe.xc)
        self.local = self.screened[recipe.local] - self._screening
        self.projectors = {ell: self._projector(ell) for ell in range(len(channels)) if ell != recipe.local}

    def _projector(self, ell: int) -> tuple[float, Array]:
        """The strength ⟨ΔV²⟩/⟨ΔV⟩, and r β = ΔV P with unit norm. ΔV is the channel's potential less the local one."""
        orbital = self.orbitals[ell]
        pushed = (self.screened[ell] - self.screened[self.recipe.local]) * orbital
        square = self.mesh.integral(pushed**2)
        return square / self.mesh.integral(pushed * orbital), pushed / np.sqrt(square)

    def all_electron(self, valence: Configuration) -> Atom:
        return all_electron_atom(self.mesh, self.core | valence, self.recipe.xc, self.recipe.relativistic)

    def _channel(self, ell: int) -> tuple[Array, Array]:
        """The smooth P and its screened potential, from the valence shell with this l, or else a scattering state."""
        mesh, states, radius = self.mesh, self.atom.states, self.recipe.radii[ell]
        potential = self.atom.screening - mesh.charge / mesh.r
        if shell := next((shell for shell in self.valence if shell[1] == ell), None):
            energy, orbital = states[shell]
        else:
            chosen = self.recipe.scattering_energy
            energy = max(states[shell][0] for shell in self.valence) if chosen is None else chosen
            equation = RadialEquation(mesh, potential, self.recipe.relativistic)
            orbital = equation.scattering_state(ell, energy, _SCATTERING_REACH * max(self.recipe.radii))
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
            found, _ = self._separable.lowest(ell, self._screening)
            wanted, _ = semilocal.lowest(ell, self.screened[ell])
            ghosts = found[found < np.minimum(wanted - _GHOST_DEPTH, 0)]
            if len(ghosts):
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

        within = max(self.recipe.radii) + _PROJECTOR_MARGIN > RADII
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
        valence = self.valence
        top = max(valence, key=lambda shell: self.atom.states[shell][0])
        found = {"ionised": valence | {top: valence[top] - min(_EXCITED, valence[top])}}

        lowest = min(valence)
        p_shell = lowest[0], 1
        p_electrons = valence.get(p_shell, 0)
        has_s_electrons = lowest[1] == 0 and valence[lowest] >= _EXCITED
        has_room_in_p = len(self.recipe.radii) > 1 and p_electrons <= _FULL_P_SHELL - _EXCITED
        if has_s_electrons and has_room_in_p:
            found["promoted"] = valence | {lowest: valence[lowest] - _EXCITED, p_shell: p_electrons + _EXCITED}
        return found


@cache
def built_in(element: str, functional: str) -> Pseudopotential:
    return Construction(recipe_for(element, xc=functional)).tabulate(f"built-in Troullier-Martins {functional.upper()}")
