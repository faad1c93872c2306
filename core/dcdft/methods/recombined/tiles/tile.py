"""A tile whose density matrix is the derivative of its grand potential by the Hamiltonian.

With H the Hamiltonian of the tile and its buffer, P the projector on the tile's own functions, and ω(x) the grand
potential of one level, whose slope is the occupation f,

    Ω = Tr[P ω(H - μ)],   and in the eigenvectors of H,   (∂Ω/∂H)_mn = P_mn (ω_m - ω_n) / (ε_m - ε_n).

Forces and stress that follow from the sum of these over the tiles are exact.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dcdft.base.arrays import Array
from dcdft.linalg.block_matrix import Halves, dense_matrix
from dcdft.linalg.dense import adjoint
from dcdft.linalg.lapack import lowest_eigenstates, wanted_count
from dcdft.methods.recombined.tiles.buffer_end import Kept
from dcdft.model.occupations import Occupier

# The blocks (i, j) of a Hermitian matrix. Of (i, j) and (j, i), every tile gives the same one.
Blocks = dict[tuple[int, int], Array]
# What a tile keeps of each domain's functions, with None for all.
Contents = dict[int, Kept | None]

_DEGENERATE = 1e-4  # of the smearing's width; between closer levels, the difference quotient is the mean occupation


@dataclass(frozen=True, eq=False)
class Tile:
    """The states that may hold electrons. Nothing here depends on μ."""

    slices: dict[int, slice]  # each domain's rows
    subspaces: dict[int, Array | None]  # (functions, rows) for a domain in which the buffer ends, and else None
    spectrum: Array  # (size,) all levels
    vectors: Array  # (size, kept)
    shares: Array  # (kept,) of each state, on the tile's own functions
    pairs: list[tuple[int, int]]  # of domains that H joins
    core_overlaps: Array  # (kept, kept): P_mn
    responses: Array  # (size, kept): Σ_n |n⟩ P_nm / (ε_m - ε_n), over the states n that are not kept

    @classmethod
    def solve(cls, halves: Halves, contents: Contents, own: list[int], highest: float | None, width: float) -> "Tile":
        """Keeps the states up to the level `highest`; with None, the lower third. `width` is the smearing's."""
        subspaces = {j: part.combinations if part else None for j, part in contents.items()}
        matrix, slices = dense_matrix(halves, subspaces)
        for j, part in contents.items():
            if part:
                matrix[slices[j], slices[j]] += np.diag(part.wall)
        spectrum, vectors = lowest_eigenstates(matrix, len(matrix))
        kept = len(spectrum) // 3 + 1 if highest is None else wanted_count(spectrum, 1, highest)
        on_core = np.vstack([vectors[slices[i]] for i in own] or [vectors[:0]])
        overlaps = adjoint(on_core) @ on_core[:, :kept]
        # The top kept states are empty, so that ω_m/width is as negligible as the true quotient.
        gaps = np.minimum(spectrum[:kept] - spectrum[kept:, None], -width)
        return cls(
            slices=slices,
            subspaces=subspaces,
            spectrum=spectrum,
            vectors=vectors[:, :kept].copy(),
            shares=overlaps.diagonal().real.copy(),
            pairs=[(i, j) for i in contents for j in halves[i] if j in slices],
            core_overlaps=overlaps[:kept].copy(),
            responses=vectors[:, kept:] @ (overlaps[kept:] / gaps).astype(vectors.dtype),
        )

    def density_matrix(self, occupier: Occupier, fermi_level: float) -> Blocks:
        """∂Ω/∂H, which is this tile's part of the whole system's."""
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
            transposed = self._in_all_functions(j, right[self.slices[j]] @ adjoint(left[self.slices[i]]))
            return self._in_all_functions(i, np.ascontiguousarray(adjoint(transposed)))

        return {pair: block(*pair) for pair in self.pairs}

    @property
    def levels(self) -> Array:
        return self.spectrum[: self.vectors.shape[1]]

    def _in_all_functions(self, j: int, rows: Array) -> Array:
        """From coefficients of what the tile holds of domain j."""
        subspace = self.subspaces[j]
        return rows if subspace is None else subspace @ rows

    def coefficients(self, domains: Iterable[int], count: int | None = None) -> dict[int, Array]:
        """Of the lowest states in the functions of those of some domains that are in the tile or its buffer."""
        inside = (j for j in domains if j in self.slices)
        return {j: self._in_all_functions(j, self.vectors[self.slices[j], :count].copy()) for j in inside}

    def _filled(self, occupier: Occupier, fermi_level: float) -> tuple[Array, Array]:
        """The occupation f of each state, and its grand potential ω = f (ε - μ) - TS."""
        occupations, entropy_terms, _ = occupier.smear(self.levels - fermi_level)
        return occupations, occupations * (self.levels - fermi_level) + entropy_terms

    def grand_potential(self, occupier: Occupier, fermi_level: float) -> float:
        return float(self.shares @ self._filled(occupier, fermi_level)[1])
