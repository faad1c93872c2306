"""The distances and angles that [[constraints]] name, with their derivatives. All in atomic units and radians."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dcdft.base.arrays import Array, Tree
from dcdft.base.units import BOHR
from dcdft.errors import InputError
from dcdft.model.constraints import nearest_images
from dcdft.model.steering_settings import ConstraintSettings

_TINY = 1e-30


@dataclass(frozen=True, eq=False)
class Measured:
    """Coordinates ξ at one geometry."""

    atoms: Array  # (count, 3)
    values: Array  # (count,)
    arms: Array  # (count, 2, 3), from the middle atom to the other two
    slopes: Array  # (count, 2, 3), ∂ξ/∂arm

    @cached_property
    def gradients(self) -> Array:
        """∂ξ/∂r of its three atoms (count, 3, 3)."""
        return np.array([[1.0, 0], [-1, -1], [0, 1]]) @ self.slopes

    @cached_property
    def by_strain(self) -> Array:
        """∂ξ/∂ε (count, 3, 3)."""
        return self.arms.transpose(0, 2, 1) @ self.slopes

    def changes(self, moves: Array) -> Array:
        """∇ξ·moves (count,), for moves (atoms, 3)."""
        return np.einsum("cai,cai->c", self.gradients, moves[self.atoms])

    def spread(self, strengths: Array, atoms: int) -> tuple[Array, Array]:
        """The forces Σ λ ∇ξ (atoms, 3) and their virial (3, 3), for strengths λ (count,)."""
        forces = np.zeros((atoms, 3))
        np.add.at(forces, self.atoms, strengths[:, None, None] * self.gradients)
        return forces, np.einsum("c,cij->ij", strengths, self.by_strain)


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Each joins the periodic images that were nearest when it began, so it is smooth however the atoms move."""

    atoms: Array  # (count, 3). A distance names its second atom twice.
    shifts: Array  # (count, 2, 3), the whole periods that are added to each arm
    targets: Array  # (count,)

    @classmethod
    def of(
        cls, entries: Sequence[ConstraintSettings], positions: Array, cell: Array, periodic: tuple[bool, ...]
    ) -> "Coordinates":
        """As they begin at a geometry."""
        for number, entry in enumerate(entries, 1):
            if max(entry.atoms) > len(positions):
                raise InputError(
                    f"entry {number} of constraints: there is no atom {max(entry.atoms)} among the {len(positions)}, "
                    "counted from 1. Correct it."
                )
        atoms = np.array([(*entry.atoms, entry.atoms[-1])[:3] for entry in entries], int).reshape(-1, 3) - 1
        arms = (positions[atoms[:, ::2]] - positions[atoms[:, 1:2]]).reshape(-1, 3)
        periods = np.linalg.pinv(cell * np.array(periodic)[:, None])
        shifts = np.round((nearest_images(arms, cell, periodic) - arms) @ periods).reshape(-1, 2, 3)
        present = cls(atoms, shifts, np.zeros(len(atoms)))
        given = np.array([entry.value for entry in entries], float) / present.units
        return cls(atoms, shifts, np.where(np.isnan(given), present.measure(positions, cell).values, given))

    def __len__(self) -> int:
        return len(self.atoms)

    def __getitem__(self, which: Array) -> "Coordinates":
        return Coordinates(self.atoms[which], self.shifts[which], self.targets[which])

    @cached_property
    def is_angle(self) -> Array:
        return self.atoms[:, 1] != self.atoms[:, 2]

    @property
    def units(self) -> Array:
        """The Å or degrees in each one's unit."""
        return np.where(self.is_angle, 180 / np.pi, BOHR)

    def measure(self, positions: Array, cell: Array) -> Measured:
        arms = positions[self.atoms[:, ::2]] - positions[self.atoms[:, 1:2]] + self.shifts @ cell
        lengths = np.sqrt((arms**2).sum(axis=2, keepdims=True)) + _TINY
        values, slopes = lengths[:, 0, 0].copy(), arms / lengths
        if (angles := self.is_angle).any():
            along = slopes[angles]
            cosines = (along[:, :1] * along[:, 1:]).sum(axis=2, keepdims=True)
            across = along[:, ::-1] - cosines * along  # from each arm towards the other
            sines = np.sqrt((across**2).sum(axis=2, keepdims=True))
            values[angles] = np.arctan2(sines[:, 0, 0], cosines[:, 0, 0])
            slopes[angles] = -across / (sines * lengths[angles] + _TINY)
        return Measured(self.atoms, values, arms, slopes)

    def continuing(self, saved: Mapping[str, Any], entries: Sequence[ConstraintSettings]) -> "Coordinates":
        """Those that a checkpoint has too keep their images, and their target unless the input gives one."""
        known = {tuple(atoms): row for row, atoms in enumerate(saved["atoms"].tolist())}
        old_shifts, old_targets = saved["shifts"], saved["targets"]
        shifts, targets = self.shifts.copy(), self.targets.copy()
        for new, atoms in enumerate(self.atoms.tolist()):
            if (old := known.get(tuple(atoms))) is not None:
                shifts[new] = old_shifts[old]
                targets[new] = old_targets[old] if entries[new].value is None else targets[new]
        return Coordinates(self.atoms, shifts, targets)

    def to_tree(self) -> Tree:
        return {"atoms": self.atoms, "shifts": self.shifts, "targets": self.targets}
