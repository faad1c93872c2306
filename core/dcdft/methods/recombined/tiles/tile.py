"""The states of one tile and its buffer. `derivative_tile` and `gapped_tile` find them, and their density matrix."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass

from dcdft.base.arrays import Array
from dcdft.methods.recombined.tiles.buffer_end import Kept
from dcdft.model.occupations import Occupier

# The blocks (i, j) of a Hermitian matrix. Of (i, j) and (j, i), every tile gives the same one.
Blocks = dict[tuple[int, int], Array]
# What a tile keeps of each domain's functions, with None for all.
Contents = dict[int, Kept | None]


def subspaces_of(contents: Contents) -> dict[int, Array | None]:
    return {j: part.combinations if part else None for j, part in contents.items()}


@dataclass(frozen=True, eq=False)
class Tile(ABC):
    """The states that may hold electrons. Nothing here depends on μ."""

    slices: dict[int, slice]  # each domain's rows
    subspaces: dict[int, Array | None]  # (functions, rows) for a domain in which the buffer ends, and else None
    spectrum: Array  # (size,) all levels
    vectors: Array  # (size, kept)
    shares: Array  # (kept,) of each state, on the tile's own functions

    @abstractmethod
    def density_matrix(self, occupier: Occupier, fermi_level: float) -> Blocks:
        """This tile's part of the whole system's."""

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

    def electrons(self, occupier: Occupier, fermi_level: float) -> float:
        return float(self.shares @ self._filled(occupier, fermi_level)[0])

    def grand_potential(self, occupier: Occupier, fermi_level: float) -> float:
        return float(self.shares @ self._filled(occupier, fermi_level)[1])
