"""The derivatives of an energy by the atoms' positions and by strain."""

from dataclasses import dataclass

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.parallel.communicator import Communicator


@dataclass(eq=False)
class Forces:
    """In atomic units."""

    on_atoms: Array  # (atoms, 3): -∂E/∂R
    virial: Array  # (3, 3): -∂E/∂ε, for the strain r → r (1 + ε). It is complete only where it was asked for.

    @classmethod
    def zeros(cls, atoms: int) -> "Forces":
        return cls(np.zeros((atoms, 3)), np.zeros((3, 3)))

    def __add__(self, other: "Forces") -> "Forces":
        return Forces(self.on_atoms + other.on_atoms, self.virial + other.virial)

    def __sub__(self, other: "Forces") -> "Forces":
        return self + -1.0 * other

    def __rmul__(self, factor: float) -> "Forces":
        return Forces(factor * self.on_atoms, factor * self.virial)

    def add_on(self, atoms: Array, part: "Forces") -> None:
        """Add the forces on some of the atoms. An atom may be listed more than once."""
        np.add.at(self.on_atoms, atoms, part.on_atoms)
        self.virial += part.virial

    def summed(self, comm: Communicator) -> "Forces":
        """The sum of all ranks' parts."""
        if comm.size == 1:
            return self
        both = comm.sum(np.vstack([self.on_atoms, self.virial]))
        return Forces(both[:-3], both[-3:])

    def stress(self, volume: float) -> Array:
        """∂E/∂ε over the volume, which is ASE's sign."""
        return -(self.virial + self.virial.T) / (2 * volume)
