"""One tile's grand potential, and its derivative by the Hamiltonian.

With H the Hamiltonian of the tile and its buffer, P the projector on the tile's own functions, and ω(x) the grand
potential of one level, whose slope is the occupation f,

    Ω = Tr[P ω(H - μ)],   and in the eigenvectors of H,   (∂Ω/∂H)_mn = P_mn (ω_m - ω_n) / (ε_m - ε_n).

The derivative, summed over the tiles, is the density matrix. Forces and stress that follow from it are exact.
"""

from dataclasses import dataclass

import numpy as np

from dcdft.base.arrays import Array
from dcdft.linalg.block_matrix import Halves, dense_matrix
from dcdft.linalg.dense import adjoint
from dcdft.linalg.lapack import lowest_eigenstates
from dcdft.model.occupations import Occupier

_DEGENERATE = 1e-4  # of the smearing's width; between closer levels, the difference quotient is the mean occupation

# The blocks (i, j) of a Hermitian matrix, for the pairs that a Hamiltonian's Halves hold.
Blocks = dict[tuple[int, int], Array]


@dataclass(frozen=True, eq=False)
class Tile:
    """The states that may hold electrons, and what is needed of the others. None of it depends on μ."""

    slices: dict[int, slice]  # each domain's rows
    pairs: list[tuple[int, int]]  # of domains that H joins
    spectrum: Array  # (size,) all levels
    vectors: Array  # (size, kept)
    core_overlaps: Array  # (kept, kept): P_mn
    responses: Array  # (size, kept): Σ_n |n⟩ P_nm / (ε_m - ε_n), over the states n that are not kept

    @classmethod
    def solve(cls, halves: Halves, region: list[int], own: list[int], highest: float | None, width: float) -> "Tile":
        """Keeps the states up to the level `highest`; with None, the lower half. `width` is the smearing's."""
        matrix, slices = dense_matrix(halves, dict.fromkeys(region))
        spectrum, vectors = lowest_eigenstates(matrix, len(matrix))
        wanted = len(spectrum) // 2 if highest is None else int((spectrum < highest).sum())
        kept = min(wanted + 1, len(spectrum))
        on_core = np.vstack([vectors[slices[i]] for i in own] or [vectors[:0]])
        overlaps = adjoint(on_core) @ on_core[:, :kept]
        # The top kept states are empty, so that ω_m/width is as negligible as the true quotient.
        gaps = np.minimum(spectrum[:kept] - spectrum[kept:, None], -width)
        responses = vectors[:, kept:] @ (overlaps[kept:] / gaps).astype(vectors.dtype)
        pairs = [(i, j) for i in region for j in halves[i] if j in slices]
        return cls(slices, pairs, spectrum, vectors[:, :kept].copy(), overlaps[:kept].copy(), responses)

    @property
    def levels(self) -> Array:
        return self.spectrum[: self.vectors.shape[1]]

    def _filled(self, occupier: Occupier, fermi_level: float) -> tuple[Array, Array]:
        """f and ω of the kept states."""
        occupations, entropy_terms, _ = occupier.smear(self.levels - fermi_level)
        return occupations, occupations * (self.levels - fermi_level) + entropy_terms

    def grand_potential(self, occupier: Occupier, fermi_level: float) -> float:
        return float(self.core_overlaps.diagonal().real @ self._filled(occupier, fermi_level)[1])

    def density_matrix(self, occupier: Occupier, fermi_level: float) -> Blocks:
        """∂Ω/∂H."""
        occupations, grand = self._filled(occupier, fermi_level)
        gaps = self.levels[:, None] - self.levels
        degenerate = abs(gaps) < _DEGENERATE * occupier.width
        quotients = (grand[:, None] - grand) / np.where(degenerate, 1, gaps)
        quotients[degenerate] = ((occupations[:, None] + occupations) / 2)[degenerate]
        dtype = self.vectors.dtype
        # ∂Ω/∂H = vectors partners† + partners vectors†.
        partners = self.vectors @ (self.core_overlaps * quotients / 2).astype(dtype)
        partners += self.responses * grand.astype(dtype)
        left, right = np.hstack([self.vectors, partners]), np.hstack([partners, self.vectors])
        return {(i, j): left[self.slices[i]] @ adjoint(right[self.slices[j]]) for i, j in self.pairs}
