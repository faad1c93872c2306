"""The operations that map a structure onto itself, and averages over them of what belongs to atoms."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from dcdft.base.arrays import Array
from dcdft.base.units import BOHR
from dcdft.grids.grid import Grid
from dcdft.model.forces import Forces

# How far an atom may lie from where symmetry would have it. Averaging then moves a force by under 1 meV/Å.
TOLERANCE = 5e-5 / BOHR
_SAME_MOMENT = 1e-6  # μB
_SAME_CONSTRAINT = 1e-4
_DIGITS = 10  # of the numbers by which a structure is known again


@dataclass(frozen=True, eq=False)
class Structure:
    """Whatever an operation must leave as it is."""

    grid: Grid
    positions: Array  # (atoms, 3), from the grid's first point
    symbols: tuple[str, ...]
    moments: Array  # (atoms,)
    freedoms: Array  # (atoms, 3, 3): projectors onto the directions in which the atoms may move

    @cached_property
    def fractions(self) -> Array:
        return self.positions @ np.linalg.inv(self.grid.cell)


@dataclass(frozen=True, eq=False)
class Operations:
    """A group of maps x → W x + w, in fractions of the cell's vectors. Some may also swap the two spins."""

    cell: Array
    rotations: Array  # W (operations, 3, 3), integers
    translations: Array  # w (operations, 3)
    flips: Array  # (operations,) booleans
    atom_maps: Array  # (operations, atoms): the atom on which each one lands

    @classmethod
    def identity(cls, cell: Array, atoms: int) -> "Operations":
        return cls(cell, np.eye(3, dtype=int)[None], np.zeros((1, 3)), np.zeros(1, bool), np.arange(atoms)[None])

    def __len__(self) -> int:
        return len(self.rotations)

    def only(self, chosen: Array) -> "Operations":
        parts = self.rotations, self.translations, self.flips, self.atom_maps
        return Operations(self.cell, *(part[chosen] for part in parts))

    @cached_property
    def cartesian(self) -> Array:
        """The rotations (operations, 3, 3) as they act on column vectors in space."""
        return self.cell.T @ self.rotations @ np.linalg.inv(self.cell.T)

    def pure_translations(self) -> "Operations":
        """A supercell has many."""
        return self.only((self.rotations == np.eye(3)).all(axis=(1, 2)) & ~self.flips)

    def cosets(self) -> "Operations":
        """One of each set of operations that differ only by a pure translation."""
        kinds = np.column_stack([self.rotations.reshape(-1, 9), self.flips])
        return self.only(np.unique(kinds, axis=0, return_index=True)[1])

    def fit(self, grid: Grid) -> Array:
        """Marks those that map the grid's points onto each other."""
        matrices, shifts = self.in_steps(grid)
        misfits = abs(shifts - np.rint(shifts)) * grid.spacings
        return np.isclose(matrices, np.rint(matrices)).all(axis=(1, 2)) & (misfits < TOLERANCE).all(axis=1)

    def seen_from(self, origin: Array) -> "Operations":
        """In coordinates that start at `origin`, which is in fractions of the cell's vectors."""
        return replace(self, translations=self.translations + self.rotations @ origin - origin)

    def in_steps(self, grid: Grid) -> tuple[Array, Array]:
        """W and w for coordinates that count grid steps."""
        counts = np.array(grid.shape)
        return self.rotations * counts[:, None] / counts, self.translations * counts

    def average_forces(self, forces: Forces) -> Forces:
        if len(self) == 1:
            return forces
        total = Forces.zeros(len(forces.on_atoms))
        for rotation, atom_map in zip(self.cartesian, self.atom_maps, strict=True):
            total.on_atoms[atom_map] += forces.on_atoms @ rotation.T
            total.virial += rotation @ forces.virial @ rotation.T
        return 1 / len(self) * total


def find_operations(structure: Structure) -> Operations:
    """All that keep the elements, the constraints and the open axes, and that keep or reverse every moment."""
    found = _of_the_atoms(structure)
    moments, freedoms = structure.moments, structure.freedoms
    keeps = abs(moments[found.atom_maps] - moments).max(axis=1) < _SAME_MOMENT
    reverses = abs(moments[found.atom_maps] + moments).max(axis=1) < _SAME_MOMENT
    respects_constraints = [
        abs(rotation @ freedoms @ rotation.T - freedoms[atom_map]).max() < _SAME_CONSTRAINT
        for rotation, atom_map in zip(found.cartesian, found.atom_maps, strict=True)
    ]
    allowed = (keeps | reverses) & respects_constraints & _leave_open_axes_alone(found, structure.grid)
    return replace(found, flips=~keeps).only(allowed)


def standard_origin(structure: Structure) -> Array:
    """That of the space group's standard setting, in fractions of the cell's vectors."""
    found = _dataset(structure)
    return np.zeros(3) if found is None else -np.linalg.solve(found.transformation_matrix, found.origin_shift)


def _dataset(structure: Structure) -> Any:
    """spglib's description of the bare atoms, or None if it has none."""
    cell, fractions = (
        tuple(map(tuple, each.round(_DIGITS).tolist())) for each in (structure.grid.cell, structure.fractions)
    )
    return _ask_spglib(cell, fractions, tuple(np.unique(structure.symbols, return_inverse=True)[1].tolist()))


@lru_cache(maxsize=2)
def _ask_spglib(cell: tuple, fractions: tuple, kinds: tuple[int, ...]) -> Any:
    import spglib  # only runs with k-points need it

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # of a change to how spglib reports its errors
        try:
            return spglib.get_symmetry_dataset((cell, fractions, kinds), symprec=TOLERANCE)
        except spglib.SpglibError:
            return None


def _of_the_atoms(structure: Structure) -> Operations:
    cell, fractions, found = structure.grid.cell, structure.fractions, _dataset(structure)
    if found is None:  # which costs only time
        return Operations.identity(cell, len(fractions))
    rotations, translations = found.rotations.astype(int), found.translations
    images = fractions @ rotations.transpose(0, 2, 1) + translations[:, None]
    # Twice, as a tiny negative number first becomes exactly 1.
    atom_maps = KDTree(fractions % 1 % 1, boxsize=1).query(images % 1 % 1)[1]
    return Operations(cell, rotations, translations, np.zeros(len(rotations), bool), atom_maps)


def _leave_open_axes_alone(operations: Operations, grid: Grid) -> Array:
    """The walls need not be as symmetric as the atoms are."""
    is_open = np.logical_not(grid.periodic)
    unturned = (operations.rotations[:, is_open] == np.eye(3)[is_open]).all(axis=(1, 2))
    shifts = (operations.translations - np.rint(operations.translations)) * np.linalg.norm(grid.cell, axis=1)
    return unturned & (abs(shifts[:, is_open]) < TOLERANCE).all(axis=1)
