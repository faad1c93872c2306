"""Makes the orbitals of different time steps comparable.

It is the density matrix Y Y†, with Y = ψ√f, that is smooth in time; the orbitals have arbitrary phases,
and the empty ones are noisy. So past steps are kept as Y, and rotated onto the newest as closely as
they go. Plain projection would add an error that is odd in time, and acts as friction.
"""

from collections.abc import Callable

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.parallel.communicator import SERIAL, Communicator
from dcdft.linalg.dense import adjoint, eigh
from dcdft.linalg.spread import Spread
from dcdft.linalg.spread_eigenstates import lowest_eigenstates
from dcdft.linalg.subspace import is_shared, projected_rows, rotated

REVERSIBLE_FROM = 3  # past steps in a prediction; with fewer, its error acts as friction
_EMPTY_WEIGHT = 1e-3  # so that empty bands are carried along too
_ROUNDING = 1e-13  # of the eigenvalues of an overlap's square


def amplitudes(occupations: Array, like: Array) -> Array:
    """√f, in the precision of `like`."""
    return np.sqrt(occupations + _EMPTY_WEIGHT).astype(like.real.dtype)


def polar_factor(overlap: Array, comm: Communicator = SERIAL) -> Array:
    """The rotation nearest to a matrix, which all ranks give. They get the very same result."""
    if is_shared(min(overlap.shape), min(overlap.shape), comm):
        return _shared_product(overlap, lambda shares: np.where(shares > _ROUNDING, shares, np.inf) ** -0.5, comm)
    left, _, right = np.linalg.svd(overlap, full_matrices=False)
    return comm.broadcast(left @ right)


def alignment(overlap: Array, comm: Communicator = SERIAL) -> Array:
    """The polar factor of Y_past† Y_newest. Directions that the two do not share are left short."""

    def inverse_root(shares: Array) -> Array:
        return np.maximum(shares, 0.5 * _EMPTY_WEIGHT**2) ** -0.5

    if is_shared(min(overlap.shape), min(overlap.shape), comm):
        return _shared_product(overlap, inverse_root, comm)
    shares, directions = eigh(adjoint(overlap) @ overlap)
    return overlap @ (directions * inverse_root(shares)) @ adjoint(directions)


def _shared_product(overlap: Array, function: Callable[[Array], Array], comm: Communicator) -> Array:
    """O function(O†O), of which each rank works out some rows."""
    by_rows, by_columns = (Spread(comm, length) for length in overlap.shape)
    rows, count = overlap[by_rows.rows].copy(), by_columns.length
    square = projected_rows(rows, [(slice(0, count), rows)], comm)
    shares, directions = lowest_eigenstates(square, np.arange(count)[by_columns.rows], comm, count)
    rows = rotated(rows, by_columns.by_bands(directions)[1].T, by_columns, by_rows.length) * function(shares)
    return by_rows.whole(rotated(rows, directions.conj(), by_columns, by_rows.length))
