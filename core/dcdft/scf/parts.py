"""The parts of the Kohn-Sham Hamiltonian, H = -½∇² + v(r) + Σ parts.

The grid, the solver for k-points and the recombined basis all take them from `PARTS`. The solver for k-points leaves a
Hamiltonian with a part that it does not know to the general one, and the basis refuses a part that has no form in it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dcdft.base.arrays import Array
from dcdft.grids.grid import Box
from dcdft.linalg.dense import adjoint
from dcdft.terms.ions import Ions
from dcdft.terms.projectors import Projectors


class Part(ABC):
    """A Hermitian operator on the orbitals of one box, spin and k-point."""

    @abstractmethod
    def apply(self, block: Array, out: Array, scale: float) -> None:
        """out += scale · part · block."""

    def set_potential(self, in_box: Array, on_sites: Array) -> None:  # noqa: B027
        """Take what it needs of one spin's Potential: (nx, ny, nz) and (entries,)."""


class Nonlocal(Projectors, Part):
    """Σ |β⟩ D ⟨β|, over the sites of all terms."""

    def set_potential(self, in_box: Array, on_sites: Array) -> None:
        self.set_couplings(on_sites)


@dataclass(frozen=True, eq=False)
class Exchange(Part):
    """Compressed exact exchange, -Σ |ξ⟩⟨ξ|. It is made from orbitals, so whoever holds those adds it to H."""

    vectors: Array  # ξ, (points, rank)

    def apply(self, block: Array, out: Array, scale: float) -> None:
        out -= self.vectors @ (scale * (adjoint(self.vectors) @ block))


# Each is made anew for every geometry, from the box, the ions, the k-point and the orbitals' type.
PartKind = Callable[[Box, Ions, Array, np.dtype], Part]
PARTS: list[PartKind] = [Nonlocal]
