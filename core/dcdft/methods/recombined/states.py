"""States in a recombined basis: those of the whole system, or of one tile and its buffer."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.parallel.communicator import SERIAL, Communicator
from dcdft.linalg.blocks import column_dots, real_type
from dcdft.linalg.dense import adjoint
from dcdft.linalg.products import product
from dcdft.methods.recombined.basis.functions import Coefficients


@dataclass(eq=False)
class BasisStates:
    """They stand for the electrons in `domains`, which are among this rank's."""

    domains: list[int]
    rows: Coefficients
    levels: Array
    occupations: Array
    # If there are several, each has only the rows on and around its `domains`, and those make up the whole system.
    holders: Communicator = SERIAL

    def overlaps(self, vectors: Coefficients) -> Array:
        """⟨state|vector⟩, (states, vectors). Collective over the holders."""
        domains = self.rows if self.holders.size == 1 else self.domains
        return self.holders.sum(np.asarray(sum(adjoint(self.rows[j]) @ vectors[j] for j in domains)))

    def combined(self, combinations: Array, domains: Iterable[int]) -> Coefficients:
        """Combinations (bands, count) of the lowest states, on some domains."""
        return {j: product(self.rows[j][:, : len(combinations)], combinations) for j in domains if j in self.rows}

    def count_above(self, occupation: float) -> int:
        """The states up to the last one that is fuller than this."""
        return int(np.flatnonzero(self.occupations > occupation).max(initial=0)) + 1

    def density_matrix(self, i: int, domains: Iterable[int]) -> Coefficients:
        """The blocks (j, i) of C f C†, for some domains j."""
        used = self.count_above(1e-12)
        rows = self.rows[i][:, :used]
        return self.combined(adjoint(rows * self.occupations[:used].astype(real_type(rows.dtype))), domains)

    def shares(self, domains: Iterable[int]) -> Array:
        """How much of each state lies in some domains."""
        return sum((column_dots(self.rows[i], self.rows[i]) for i in domains), np.zeros(len(self.levels)))
