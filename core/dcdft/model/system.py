"""Atoms and cell, in atomic units and in the input's order and frame; and checks that they make sense."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np
from ase.data import atomic_numbers, covalent_radii

from dcdft.base.arrays import Array, Tree
from dcdft.base.units import BOHR
from dcdft.errors import InputError, warn
from dcdft.model.constraints import strained_directions
from dcdft.model.neighbours import nearest_neighbours

_NOBLE_GASES = {"He", "Ne", "Ar", "Kr", "Xe", "Rn"}
_NEIGHBOUR_REACH = 20.0  # bohr
# Nearest-neighbour distances, over the sum of the covalent radii.
_OVERLAPPING = 0.4
_CRAMPED = 0.6
_LIKE_BOHR = 1.65, 2.4  # bohr that are read as Å stretch every bond 1.89 times
_LARGEST_FRACTION = 1.05
# Rises when structure files come to be read differently, so that a restart can tell that from a changed file.
READER_VERSION = 2


@dataclass(frozen=True, eq=False)
class System:
    symbols: tuple[str, ...]
    positions: Array  # (atoms, 3)
    cell: Array  # (3, 3), one row per vector; a row may be zero along an open axis
    periodic: tuple[bool, ...]
    masses: Array  # (atoms,)
    moments: Array  # (atoms,) starting magnetic moments
    movable: Array  # (atoms, 3) booleans, along x, y and z
    velocities: Array | None = None  # (atoms, 3)
    # (atoms, 2, 3), orthonormal or zero: oblique directions along which an otherwise movable atom is held
    fixed_directions: Array | None = None
    charge: float = 0.0
    magnetization: float | None = None  # N_up - N_down, if it is fixed
    reader_version: int = READER_VERSION

    def __len__(self) -> int:
        return len(self.symbols)

    @property
    def elements(self) -> list[str]:
        return list(dict.fromkeys(self.symbols))

    @property
    def formula(self) -> str:
        return "".join(f"{symbol}{count if count > 1 else ''}" for symbol, count in Counter(self.symbols).items())

    @property
    def degrees_of_freedom(self) -> int:
        oblique = 0 if self.fixed_directions is None else self.fixed_directions.any(axis=2).sum()
        return int(self.movable.sum() - oblique)

    def fixed_directions_in(self, cell: Array | None) -> Array | None:
        """They follow the cell as it is strained."""
        if self.fixed_directions is None or cell is None or np.array_equal(cell, self.cell):
            return self.fixed_directions
        return strained_directions(self.fixed_directions, self.cell, cell)

    def free_part(self, vectors: Array, cell: Array | None = None) -> Array:
        """Forces or velocities (atoms, 3), less their components along fixed directions: v - Σ n (n·v)."""
        directions = self.fixed_directions_in(cell)
        if directions is not None:
            vectors = vectors - np.einsum("ani,anj,aj->ai", directions, directions, vectors)
        return vectors * self.movable

    def to_tree(self) -> Tree:
        """Without the charge and magnetization, which a checkpoint has among its settings."""
        kept = {name: value for name, value in asdict(self).items() if name not in ("charge", "magnetization")}
        return kept | {"symbols": " ".join(self.symbols), "periodic": np.array(self.periodic)}

    @classmethod
    def from_tree(cls, tree: Tree) -> "System":
        tuples: Tree = {"symbols": tuple(tree["symbols"].split()), "periodic": tuple(tree["periodic"].tolist())}
        defaults: Tree = {"reader_version": 1}  # the first checkpoints do not record it
        return cls(**defaults | tree | tuples)


def numbered_atoms(entries: Sequence[int | tuple[int, int]], count: int, key: str) -> Array:
    """Marks the atoms in a list of numbers and [first, last] ranges, counted from 1."""
    marks = np.zeros(count, bool)
    for entry in entries:
        first, last = (entry, entry) if isinstance(entry, int) else entry
        if not first <= last <= count:
            raise InputError(f"{key}: {entry} is not within the {count} atoms, counted from 1. Correct it.")
        marks[first - 1 : last] = True
    return marks


def _bond_ratios(system: System) -> tuple[Array, Array, Array]:
    """Each atom's nearest-neighbour distance, that over the sum of covalent radii, and the neighbour."""
    distances, neighbours = nearest_neighbours(system.positions, system.cell, system.periodic, _NEIGHBOUR_REACH)
    radii = covalent_radii[[atomic_numbers[symbol] for symbol in system.symbols]] / BOHR
    return distances, distances / (radii + radii[neighbours]), neighbours


def check_distances(system: System, source: str) -> None:
    distances, ratios, neighbours = _bond_ratios(system)
    atom = int(ratios.argmin())
    if ratios[atom] < _OVERLAPPING:
        raise InputError(
            f"{source}: atoms {atom + 1} ({system.symbols[atom]}) and {neighbours[atom] + 1} "
            f"({system.symbols[neighbours[atom]]}) overlap: they are {distances[atom] * BOHR:.3f} Å apart, periodic "
            "images included. Remove the duplicate, or correct the coordinates or the cell."
        )


def check_units(system: System, source: str) -> None:
    """Refuse coordinates that look like fractions or bohr."""
    ratio = float(np.median(_bond_ratios(system)[1]))
    like_fractions = system.cell.any() and abs(system.positions * BOHR).max() < _LARGEST_FRACTION
    if ratio < _CRAMPED and like_fractions and len(system) > 1:
        raise InputError(
            f'{source}: all coordinates are within 1 of zero and look like fractions. Set system.units = "fractional", '
            'or "angstrom" if they are meant.'
        )
    if _LIKE_BOHR[0] < ratio < _LIKE_BOHR[1] and not _NOBLE_GASES.intersection(system.symbols):
        message = (
            f"{source}: bonds are {ratio:.2f} times their usual length, so the coordinates look like bohr. "
            'Set system.units = "bohr", or "angstrom" if they are meant.'
        )
        if len(system) > 2:
            raise InputError(message)
        warn(message)  # a stretched dimer is common enough
