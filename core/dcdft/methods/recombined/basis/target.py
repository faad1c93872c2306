"""The density matrix that a basis is to be improved for."""

from abc import ABC, abstractmethod
from collections.abc import Iterable

from dcdft.base.arrays import Array
from dcdft.methods.recombined.basis.functions import Coefficients, Columns

EMPTY_WEIGHT = 0.01  # of the lowest empty states in shaping the basis, so that none is shut out of being filled


class Target(ABC):
    """K, in which each state counts by how much it matters. It is asked only for the columns of this rank's domains."""

    @abstractmethod
    def columns(self, i: int, domains: Iterable[int]) -> Coefficients:
        """The blocks (j, i) of K, for those of some domains j on which it has any."""

    @abstractmethod
    def own_blocks(self, i: int) -> tuple[Array, Array]:
        """The blocks (i, i) of K and of HK, in double precision."""

    @abstractmethod
    def probes(self, noise: Coefficients) -> Columns:
        """Random sums of the states, √K noise, near each domain. `noise` is on this rank's domains. Collective."""
