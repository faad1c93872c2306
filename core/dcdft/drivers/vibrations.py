"""Harmonic modes from central differences of the forces, on any surface. In atomic units."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.linalg import null_space, orth

from dcdft.base.arrays import Array
from dcdft.base.units import BOHR
from dcdft.errors import InputError
from dcdft.model.neighbours import shortest_images
from dcdft.model.study_settings import VibrationSettings
from dcdft.model.system import System, numbered_atoms

UNDISPLACED = 0  # the number of that geometry
_ON_THE_AXIS = 0.02 / BOHR  # atoms this near to a line make a linear molecule


@dataclass(frozen=True, eq=False)
class Modes:
    atoms: Array  # the indices of those that vibrate
    frequencies: Array  # (modes,) ħω, ascending; an imaginary one is negative
    displacements: Array  # (modes, vibrating atoms, 3), with Σ m u² = 1
    intensities: Array | None  # (modes,) |∂p/∂Q|², if the dipole is known

    @property
    def zero_point_energy(self) -> float:
        """Σ ħω/2 over the real frequencies."""
        return float(self.frequencies.clip(0).sum() / 2)


class Vibrations:
    """`grid_steps` (3, 3) are those of the surface's grid. With `feels_turns`, a field acts on a whole molecule."""

    def __init__(
        self, system: System, settings: VibrationSettings, valences: Array, grid_steps: Array, feels_turns: bool = False
    ) -> None:
        self._system, self._valences, self._feels_turns = system, valences, feels_turns
        self._length = settings.displacement / BOHR
        self._shifts = [np.zeros(3), grid_steps.sum(axis=0) / 2][: settings.grids]
        self.coordinates = _coordinates(system, settings)

    def _number(self, coordinate: tuple[int, int], side: int, grid: int) -> int:
        """It does not depend on which atoms vibrate, so that a restart may choose more of them."""
        return 1 + int(np.ravel_multi_index((*coordinate, side, grid), (len(self._system), 3, 2, 2)))

    def geometries(self) -> dict[int, Array]:
        """The positions of the displaced ones, by their numbers."""
        found = {}
        for grid, (coordinate, direction), side in product(range(len(self._shifts)), self.coordinates.items(), (0, 1)):
            positions = self._system.positions + self._shifts[grid]
            positions[coordinate[0]] += (2 * side - 1) * self._length * direction
            found[self._number(coordinate, side, grid)] = positions
        return found

    def _slopes(self, values: Mapping[int, Array], is_dipole: bool = False) -> Array:
        """Their derivative by each coordinate, (coordinates, ...)."""

        def difference(coordinate: tuple[int, int], grid: int) -> Array:
            change = values[self._number(coordinate, 1, grid)] - values[self._number(coordinate, 0, grid)]
            # A periodic cell's dipole is known only up to a charge of e carried over a period.
            return shortest_images(change, self._system.cell, self._system.periodic) if is_dipole else change

        grids = range(len(self._shifts))
        differences = [[difference(coordinate, grid) for grid in grids] for coordinate in self.coordinates]
        return np.mean(differences, axis=1) / (2 * self._length)

    def modes(self, forces: Mapping[int, Array], dipoles: Mapping[int, Array] | None = None) -> Modes:
        """From the forces (atoms, 3) and the dipole (3,) of each of the `geometries`."""
        owners = np.array([atom for atom, _ in self.coordinates])
        directions, roots = np.array(list(self.coordinates.values())), np.sqrt(self._system.masses[owners])
        dynamical = self._force_constants(-self._slopes(forces), owners, directions) / np.outer(roots, roots)
        rigid = np.einsum("mjx,jx,j->jm", self._rigid_motions()[:, owners], directions, roots)
        rigid, internal = (orth(rigid), null_space(rigid.T)) if rigid.size else (rigid, np.eye(len(roots)))
        squares, mixtures = np.linalg.eigh(internal.T @ dynamical @ internal)
        frequencies = np.concatenate([np.zeros(rigid.shape[1]), np.sign(squares) * np.sqrt(abs(squares))])
        order = np.argsort(frequencies, kind="stable")
        amplitudes = np.hstack([rigid, internal @ mixtures]).T[order] / roots  # (modes, coordinates)
        amplitudes *= np.sign(np.take_along_axis(amplitudes, abs(amplitudes).argmax(axis=1)[:, None], 1))
        atoms, places = np.unique(owners, return_inverse=True)
        displacements = np.zeros((len(order), len(atoms), 3))
        for place, direction, amplitude in zip(places, directions, amplitudes.T, strict=True):
            displacements[:, place] += np.outer(amplitude, direction)
        intensities = None
        if dipoles is not None:
            intensities = ((amplitudes @ self._slopes(dipoles, is_dipole=True)) ** 2).sum(axis=1)
            intensities[frequencies[order] == 0] = 0  # a rigid motion is no vibration
        return Modes(atoms, frequencies[order], displacements, intensities)

    def _force_constants(self, responses: Array, owners: Array, directions: Array) -> Array:
        """(coordinates, coordinates), from -∂F/∂x (coordinates, atoms, 3) and each coordinate's atom and direction."""
        constants = np.einsum("ijx,jx->ij", responses[:, owners], directions)
        # Each pair is measured twice. What an SCF leaves in an atom's force grows with its valence.
        weights = self._valences[owners] ** -2.0
        agreed = (constants * weights + (constants * weights).T) / np.add.outer(weights, weights)
        # The grid pushes back on a displaced atom as if from outside. The forces on all other atoms give the true
        # reaction, by the acoustic sum rule: Frederiksen et al., Phys. Rev. B 75, 205413 (2007).
        net = responses.sum(axis=1) + (agreed - constants) @ directions
        from_grid = net @ directions.T * np.equal.outer(owners, owners)
        return agreed - (from_grid + from_grid.T) / 2

    def _rigid_motions(self) -> Array:
        """The shifts and turns (motions, atoms, 3) that cost no energy. There are none unless every atom is free."""
        system = self._system
        if len(self.coordinates) < system.positions.size:
            return np.zeros((0, len(system), 3))
        motions = [np.tile(axis, (len(system), 1)) for axis in np.eye(3)]
        offsets = system.positions - system.positions.mean(axis=0)
        if self._feels_turns or sum(system.periodic) > 1:
            return np.array(motions)
        axes = system.cell[list(system.periodic)] if any(system.periodic) else np.linalg.eigh(offsets.T @ offsets)[1].T
        turns = (np.cross(axis / np.linalg.norm(axis), offsets) for axis in axes)
        return np.array(motions + [turn for turn in turns if np.linalg.norm(turn, axis=1).max() > _ON_THE_AXIS])


def _coordinates(system: System, settings: VibrationSettings) -> dict[tuple[int, int], Array]:
    """Orthonormal directions in which the vibrating atoms are free, by the atom and a number under 3."""
    count = len(system)
    chosen = numbered_atoms(settings.atoms or [(1, count)], count, "vibrations.atoms")
    freedoms = np.stack([system.free_part(np.tile(axis, (count, 1))) for axis in np.eye(3)], axis=1)
    found: dict[tuple[int, int], Array] = {}
    for atom in np.flatnonzero(chosen).tolist():
        weights, vectors = np.diag(freedoms[atom]), np.eye(3)
        if not np.allclose(freedoms[atom], np.diag(weights)):
            weights, vectors = np.linalg.eigh(freedoms[atom])
        if settings.atoms and weights.max() < 0.5:
            raise InputError(f"vibrations.atoms: atom {atom + 1} is fixed. Leave it out, or set it free.")
        found |= {(atom, axis): vectors[:, axis] for axis in range(3) if weights[axis] > 0.5}
    return found
