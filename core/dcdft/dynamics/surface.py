"""The seam between moving atoms and any theory: positions in, energy and forces out."""

from typing import Protocol

from dcdft.arrays import Array


class Surface(Protocol):
    def __call__(self, positions: Array, /) -> tuple[float, Array]:
        """Free energy (hartree) and forces (atoms, 3) at positions in bohr. Raises if it cannot give them accurately."""
