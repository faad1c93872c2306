"""The seam between moving atoms and any theory: positions in, energy and forces out."""

from dataclasses import dataclass
from typing import Protocol

from dcdft.base.arrays import Array


@dataclass(frozen=True, eq=False)
class Point:
    """A configuration and what it gives, in atomic units."""

    positions: Array  # (atoms, 3)
    cell: Array  # (3, 3)
    energy: float  # the free energy
    forces: Array  # (atoms, 3)
    stress: Array | None = None  # (3, 3), ∂E/∂ε per volume


class Surface(Protocol):
    def __call__(self, positions: Array, cell: Array, /) -> Point:
        """Raises StepFailed if it cannot give an accurate answer."""
