"""The Hamiltonian in a recombined basis, with the projectors kept apart.

A projector joins all domains that it reaches, so in three dimensions it would add far more blocks than it has rows.
"""

from dataclasses import dataclass

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.parallel.communicator import Communicator
from dcdft.linalg.block_matrix import BlockMatrix, Halves


@dataclass(frozen=True, eq=False)
class DomainProjectors:
    """Those that reach one domain."""

    rows: Array  # their numbers among those of the whole system
    overlaps: Array  # (projectors, functions): ⟨β|φ⟩
    coupled: Array  # (functions, projectors): ⟨φ|β⟩ D


class ProjectedMatrix(BlockMatrix):
    """The blocks, plus Σ |β⟩ D ⟨β|."""

    def __init__(self, halves: Halves, projectors: dict[int, DomainProjectors], comm: Communicator) -> None:
        super().__init__(halves, comm)
        self._projectors = projectors
        self._count = max(int(each.rows.max(initial=-1)) for each in projectors.values()) + 1

    def step(self, block: Array, out: Array, scale: float = 1.0, shift: float = 0.0, keep: float = 0.0) -> Array:
        super().step(block, out, scale, shift, keep)
        projections = np.zeros((self._count, block.shape[1]), self.dtype)
        for i, each in self._projectors.items():
            projections[each.rows] += each.overlaps @ block[self.slices[i]]
        projections *= scale
        for i, each in self._projectors.items():
            out[self.slices[i]] += each.coupled @ projections[each.rows]
        return out
