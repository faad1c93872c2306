"""The seam between moving atoms and any theory: positions in, energy and forces out."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from dcdft.base.arrays import Array, Tree


@dataclass(frozen=True, eq=False)
class Point:
    """A configuration and what it gives, in atomic units."""

    positions: Array  # (atoms, 3)
    cell: Array  # (3, 3)
    energy: float  # the free energy
    forces: Array  # (atoms, 3)
    stress: Array | None = None  # (3, 3), ∂E/∂ε per volume
    before_bias: "Point | None" = None  # what the theory alone gave, if a bias has been added to the above

    @property
    def unbiased(self) -> "Point":
        return self.before_bias or self

    @property
    def bias_energy(self) -> float:
        return self.energy - self.unbiased.energy

    @property
    def volume(self) -> float:
        return abs(float(np.linalg.det(self.cell)))

    def plus(self, energy: float, forces: Array, virial: Array) -> "Point":
        """With a bias, whose virial (3, 3) is -∂E/∂ε."""
        stress = None if self.stress is None else self.stress - virial / self.volume
        energy, forces = self.energy + energy, self.forces + forces
        return replace(self, energy=energy, forces=forces, stress=stress, before_bias=self.unbiased)

    def to_tree(self) -> Tree:
        return vars(self) | {"before_bias": self.before_bias and self.before_bias.to_tree()}

    @classmethod
    def from_tree(cls, tree: Mapping[str, Any]) -> "Point":
        return replace(cls(**tree), before_bias=cls(**tree["before_bias"]) if tree.get("before_bias") else None)


class Surface(Protocol):
    def __call__(self, positions: Array, cell: Array, /) -> Point:
        """Raises StepFailed if it cannot give an accurate answer."""
