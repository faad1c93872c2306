"""A tile of an insulator, whose buffer ends within domains but cuts no bonds.

A cut by position alone mixes full states with empty ones. That puts states into the gap, and gives an error that
swings with the place of the cut. A space that the density matrix maps onto itself would give no error at all. So the
kept space comes near to one (see `buffer_end`), and has no wall, which would lift full states into the gap.

That space follows the density matrix, so the derivative within it is not the energy's. Better forces come from

    D = ½ [f(H) P + P f(H)],

with P the projector on the tile's own functions, which also needs no empty states. In a metal the derivative is better.
"""

from dataclasses import dataclass

import numpy as np

from dcdft.base.arrays import Array
from dcdft.linalg.block_matrix import Halves, dense_matrix
from dcdft.linalg.blocks import column_dots, real_type
from dcdft.linalg.dense import adjoint
from dcdft.linalg.lapack import lowest_eigenstates
from dcdft.methods.recombined.tiles.density_matrix import add_blocks
from dcdft.methods.recombined.tiles.tile import Blocks, Contents, Tile, subspaces_of
from dcdft.model.occupations import Occupier


@dataclass(frozen=True, eq=False)
class GappedTile(Tile):
    joined: dict[int, list[int]]  # for each of the tile's own domains, those that H joins to it

    @classmethod
    def solve(cls, halves: Halves, contents: Contents, own: list[int], highest: float | None) -> "GappedTile":
        """Keeps the states up to the level `highest`; with None, the lower third."""
        subspaces = subspaces_of(contents)
        matrix, slices = dense_matrix(halves, subspaces)
        wanted = (len(matrix) // 3 + 1, -np.inf) if highest is None else (1, highest)
        spectrum, vectors = lowest_eigenstates(matrix, *wanted)
        shares = sum((column_dots(vectors[slices[i]], vectors[slices[i]]) for i in own), np.zeros(vectors.shape[1]))
        joined = {i: [j for j in slices if j in halves[i] or i in halves[j]] for i in own}
        return cls(slices, subspaces, spectrum, vectors, shares, joined)

    def density_matrix(self, occupier: Occupier, fermi_level: float) -> Blocks:
        return self.density_matrix_with(self._filled(occupier, fermi_level)[0])

    def density_matrix_with(self, occupations: Array) -> Blocks:
        """For these occupations of the lowest states."""
        vectors, blocks = self.vectors[:, : len(occupations)], Blocks()
        for i, others in self.joined.items():
            filled = adjoint(vectors[self.slices[i]] * occupations.astype(real_type(vectors.dtype)))
            for j in others:
                block = self._in_all_functions(j, vectors[self.slices[j]] @ filled)
                if i != j:
                    block /= 2  # the other half comes from domain j's columns
                add_blocks(blocks, {(j, i): block} if j <= i else {(i, j): np.ascontiguousarray(adjoint(block))})
        return blocks
