"""One tile's grand potential, and its derivative by the Hamiltonian.

With H the Hamiltonian of the tile and its buffer, P the projector on the tile's own functions, and ω(x) the grand
potential of one level, whose slope is the occupation f,

    Ω = Tr[P ω(H - μ)],   and in the eigenvectors of H,   (∂Ω/∂H)_mn = P_mn (ω_m - ω_n) / (ε_m - ε_n).

The derivative, summed over the tiles, is the density matrix. Forces and stress that follow from it are exact.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dcdft.base.arrays import Array
from dcdft.linalg.block_matrix import Halves, dense_matrix
from dcdft.linalg.dense import adjoint
from dcdft.linalg.lapack import lowest_eigenstates
from dcdft.methods.recombined.buffer_end import Kept
from dcdft.model.occupations import Occupier

_DEGENERATE = 1e-4  # of the smearing's width; between closer levels, the difference quotient is the mean occupation

# The blocks (i, j) of a Hermitian matrix, for the pairs that a Hamiltonian's Halves hold.
Blocks = dict[tuple[int, int], Array]


@dataclass(frozen=True, eq=False)
class Tile:
    """The states that may hold electrons, and what is needed of the others. None of it depends on μ."""

    slices: dict[int, slice]  # each domain's rows
    subspaces: dict[int, Array]  # (functions, rows) of the domains in which the buffer ends
    pairs: list[tuple[int, int]]  # of domains that H joins
    spectrum: Array  # (size,) all levels
    vectors: Array  # (size, kept)
    core_overlaps: Array  # (kept, kept): P_mn
    responses: Array  # (size, kept): Σ_n |n⟩ P_nm / (ε_m - ε_n), over the states n that are not kept

    @classmethod
    def solve(
        cls, halves: Halves, region: dict[int, Kept | None], own: list[int], highest: float | None, width: float
    ) -> "Tile":
        """`region` has what is kept of each domain's functions, with None for all. `width` is the smearing's.

        Keeps the states up to the level `highest`; with None, the lower third.
        """
        subspaces = {j: part.combinations for j, part in region.items() if part}
        matrix, slices = dense_matrix(halves, {j: subspaces.get(j) for j in region})
        for j, part in region.items():
            if part:
                matrix[slices[j], slices[j]] += np.diag(part.wall)
        spectrum, vectors = lowest_eigenstates(matrix, len(matrix))
        wanted = len(spectrum) // 3 if highest is None else int((spectrum < highest).sum())
        kept = min(wanted + 1, len(spectrum))
        on_core = np.vstack([vectors[slices[i]] for i in own] or [vectors[:0]])
        overlaps = adjoint(on_core) @ on_core[:, :kept]
        # The top kept states are empty, so that ω_m/width is as negligible as the true quotient.
        gaps = np.minimum(spectrum[:kept] - spectrum[kept:, None], -width)
        responses = vectors[:, kept:] @ (overlaps[kept:] / gaps).astype(vectors.dtype)
        pairs = [(i, j) for i in region for j in halves[i] if j in slices]
        return cls(slices, subspaces, pairs, spectrum, vectors[:, :kept].copy(), overlaps[:kept].copy(), responses)

    @property
    def levels(self) -> Array:
        return self.spectrum[: self.vectors.shape[1]]

    def _expanded(self, j: int, rows: Array) -> Array:
        return self.subspaces[j] @ rows if j in self.subspaces else rows

    def coefficients(self, domains: Iterable[int], count: int | None = None) -> dict[int, Array]:
        """Of the lowest states in the functions of those of some domains that are in the tile or its buffer."""
        inside = (j for j in domains if j in self.slices)
        return {j: self._expanded(j, self.vectors[self.slices[j], :count].copy()) for j in inside}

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

        def block(i: int, j: int) -> Array:
            transposed = self._expanded(j, right[self.slices[j]] @ adjoint(left[self.slices[i]]))
            return self._expanded(i, np.ascontiguousarray(adjoint(transposed)))

        return {pair: block(*pair) for pair in self.pairs}
