"""Self-consistent spherical atoms: with all electrons, or with a pseudopotential."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.interpolate import CubicSpline, make_interp_spline
from scipy.linalg import eigh

from dcdft.base.arrays import Array
from dcdft.errors import ConvergenceError, InputError
from dcdft.pseudo.generator.mesh import LogMesh
from dcdft.pseudo.generator.radial import RadialEquation

Shell = tuple[int, int]  # n and l
Configuration = dict[Shell, float]
States = dict[Shell, tuple[float, Array]]  # level, and P = r R
_CORES = {
    "he": "1s2",
    "ne": "[He] 2s2 2p6",
    "ar": "[Ne] 3s2 3p6",
    "kr": "[Ar] 3d10 4s2 4p6",
    "xe": "[Kr] 4d10 5s2 5p6",
    "rn": "[Xe] 4f14 5d10 6s2 6p6",
}
_SPACING, _POINTS = 0.08, 360  # of the pseudo-atom's even mesh
_RADII = _SPACING * (np.arange(_POINTS) + 0.5)

_MOST_ITERATIONS = 200
_MIXING = 0.4
_LINEAR_STEPS, _PULAY_HISTORY = 6, 6  # plain mixing comes first; then Pulay's, over this many steps
_ALL_ELECTRON_TOLERANCE, _PSEUDO_TOLERANCE = 1e-8, 1e-5  # ∫ρ |ΔV|, hartree


def _parse_shell(word: str) -> Configuration:
    """From a word such as "3p1.5". Empty if there is no such shell, or if it cannot hold so many electrons."""
    match = re.fullmatch(r"([1-7])([spdf])(\d+\.?\d*)", word)
    if not match:
        return {}
    n, ell, electrons = int(match[1]), "spdf".index(match[2]), float(match[3])
    capacity = 2 * (2 * ell + 1)
    return {(n, ell): electrons} if ell < n and electrons <= capacity else {}


def parse_configuration(text: str) -> Configuration:
    """From a text such as "[Ne] 3s2 3p1.5"."""
    found: Configuration = {}
    for word in re.findall(r"\[\w*\]|[^\s,]+", text.lower()):
        shells = parse_configuration(_CORES[word[1:-1]]) if word[1:-1] in _CORES else _parse_shell(word)
        if not shells:
            raise InputError(
                f"'{word}' in '{text}' is not a shell with room for its electrons. Write as in \"[Ne] 3s2 3p2\"."
            )
        if found.keys() & shells.keys():
            raise InputError(f"'{text}' names a shell twice, at '{word}'. Keep one.")
        found |= shells
    return found


def format_configuration(configuration: Configuration) -> str:
    return " ".join(f"{n}{'spdf'[ell]}{electrons:g}" for (n, ell), electrons in configuration.items())


def density_of(mesh: LogMesh, states: States, configuration: Configuration) -> Array:
    """ρ = Σ f P²/4πr²."""
    squares = (electrons * states[shell][1] ** 2 for shell, electrons in configuration.items())
    return sum(squares, 0 * mesh.r) / (4 * np.pi * mesh.r**2)


@dataclass(frozen=True, eq=False)
class Atom:
    states: States
    screening: Array  # the Hartree and exchange-correlation potential
    energy: float


def _self_consistent(
    mesh: LogMesh, configuration: Configuration, xc: str, core_density: Array | float, screening: Array,
    solve: Callable[[Array], States], tolerance: float,
) -> Atom:  # fmt: skip
    """Pulay mixing of the screening potential, with residuals weighted by the electrons that feel them."""
    outputs, residuals = list[Array](), list[Array]()
    for step in range(_MOST_ITERATIONS):
        states = solve(screening)
        density = density_of(mesh, states, configuration)
        new, energy = mesh.screening(density, core_density, xc)
        electrons = 4 * np.pi * mesh.r**2 * density
        residual = new - screening
        if mesh.integral(electrons * abs(residual)) < tolerance:
            levels = sum(count * states[shell][0] for shell, count in configuration.items())
            return Atom(states, screening, levels - mesh.integral(electrons * screening) + energy)
        kept = _PULAY_HISTORY if step >= _LINEAR_STEPS else 1
        outputs = [*outputs, screening + _MIXING * residual][-kept:]
        residuals = [*residuals, residual][-kept:]
        weighted = np.array(residuals) * np.sqrt(electrons * mesh.r)
        weights = np.linalg.lstsq((weighted[-1] - weighted[:-1]).T, weighted[-1], rcond=1e-10)[0]
        screening = outputs[-1] - weights @ (outputs[-1] - np.array(outputs)[:-1])
    raise ConvergenceError(
        f"The atom did not converge in {format_configuration(configuration)}. Try another --valence."
    )


def all_electron_atom(mesh: LogMesh, configuration: Configuration, xc: str, relativistic: bool) -> Atom:
    # The first guess lies a little above the bare nucleus's levels. Later ones are the last iteration's.
    levels = {shell: -0.3 * (mesh.charge / shell[0]) ** 2 for shell in configuration}

    def solve(screening: Array) -> States:
        equation = RadialEquation(mesh, screening - mesh.charge / mesh.r, relativistic)
        states = {shell: equation.bound_state(*shell, level) for shell, level in levels.items()}
        levels.update({shell: level for shell, (level, _) in states.items()})
        return states

    # Roughly Thomas and Fermi's screening, by all electrons but one, so that every shell starts out bound.
    screening_electrons = max(sum(configuration.values()) - 1, 0)
    enclosed = screening_electrons * (1 - (1 + 0.6 * mesh.charge ** (1 / 3) * mesh.r) ** -2)
    return _self_consistent(mesh, configuration, xc, 0.0, enclosed / mesh.r, solve, _ALL_ELECTRON_TOLERANCE)


@cache
def _kinetic(odd: bool) -> Array:
    """-½ d²/dr² on the even mesh, for functions that are odd or even about the origin."""
    wave_numbers = np.pi / (_POINTS * _SPACING**2) * _RADII
    waves = (np.sin if odd else np.cos)(np.outer(_RADII, wave_numbers))
    return (waves * wave_numbers**2 / _POINTS) @ waves.T


class SeparableEquation:
    """-½∇² + local + Σ_l strength_l |β_l⟩⟨β_l| as a matrix, where no state can hide. β comes times r."""

    def __init__(self, mesh: LogMesh, local: Array, projectors: dict[int, tuple[float, Array]]) -> None:
        self.mesh, self._local, self._projectors = mesh, local, projectors

    def lowest(self, ell: int, screening: Array) -> tuple[Array, Array]:
        """The lowest two levels, and P of the first."""
        r = self.mesh.r
        strength, projector = self._projectors.get(ell, (0.0, 0 * r))
        potential, projector = CubicSpline(self.mesh.x, [self._local + screening, projector], axis=1)(np.log(_RADII))
        centrifugal = ell * (ell + 1) / (2 * _RADII**2)
        matrix = _kinetic(ell % 2 == 0) + np.diag(potential + centrifugal)
        matrix += strength * _SPACING * np.outer(projector, projector)
        levels, vectors = eigh(matrix, subset_by_index=(0, 1))
        # Back to the logarithmic mesh. P/r^(l+1) is even, so its mirror image carries the spline through the origin.
        even = vectors[:, 0] / _RADII ** (ell + 1) / np.sqrt(_SPACING)
        spline = make_interp_spline(np.r_[-_RADII[::-1], _RADII], np.r_[even[::-1], even], 5)
        return levels, np.where(r < _RADII[-1], spline(r) * r ** (ell + 1), 0)

    def atom(self, valence: Configuration, xc: str, core_density: Array, start: Array) -> Atom:
        """`start` is a guess at the screening potential."""

        def solve(screening: Array) -> States:
            found = {shell: self.lowest(shell[1], screening) for shell in valence}
            return {shell: (float(levels[0]), values) for shell, (levels, values) in found.items()}

        return _self_consistent(self.mesh, valence, xc, core_density, start, solve, _PSEUDO_TOLERANCE)
