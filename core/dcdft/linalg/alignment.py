"""Makes the orbitals of different time steps comparable.

It is the density matrix Y Y†, with Y = ψ√f, that is smooth in time; the orbitals have arbitrary phases,
and the empty ones are noisy. So past steps are kept as Y, and rotated onto the newest as closely as
they go. Plain projection would add an error that is odd in time, and acts as friction.
"""

from collections.abc import Callable

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.parallel.communicator import Communicator
from dcdft.linalg.dense import adjoint, eigh
from dcdft.linalg.spread import Spread
from dcdft.linalg.spread_eigenstates import lowest_eigenstates
from dcdft.linalg.subspace import gram_rows, projected_rows, rotated_copy

REVERSIBLE_FROM = 3  # past steps in a prediction; with fewer, its error acts as friction
_EMPTY_WEIGHT = 1e-3  # so that empty bands are carried along too
_ROUNDING = 1e-13  # of the eigenvalues of an overlap's square

Turn = Callable[[Array], Array]  # from (rows, bands) to a new array with the bands rotated


def amplitudes(occupations: Array, like: Array) -> Array:
    """√f, in the precision of `like`."""
    return np.sqrt(occupations + _EMPTY_WEIGHT).astype(like.real.dtype)


def _inverse_root(shares: Array) -> Array:
    return np.where(shares > _ROUNDING, shares, np.inf) ** -0.5


def _bounded_inverse_root(shares: Array) -> Array:
    return np.maximum(shares, 0.5 * _EMPTY_WEIGHT**2) ** -0.5


def polar_factor(overlap: Array) -> Array:
    """The rotation nearest to a matrix."""
    left, _, right = np.linalg.svd(overlap, full_matrices=False)
    return left @ right


def alignment(overlap: Array) -> Array:
    """The polar factor of Y_past† Y_newest. Directions that the two do not share are left short."""
    shares, directions = eigh(adjoint(overlap) @ overlap)
    return overlap @ (directions * _bounded_inverse_root(shares)) @ adjoint(directions)


def shared_polar_factor(source: Array, target: Array, comm: Communicator) -> Turn:
    """Multiplies by polar_factor(source† target). The ranks hold rows of both, and none gets the whole matrix."""
    return _shared_turn(source, target, _inverse_root, comm)


def shared_alignment(source: Array, target: Array, comm: Communicator) -> Turn:
    """The same for `alignment`."""
    return _shared_turn(source, target, _bounded_inverse_root, comm)


def _shared_turn(source: Array, target: Array, function: Callable[[Array], Array], comm: Communicator) -> Turn:
    """With O = target† source, the rotation's adjoint is O function(O†O). Each rank works out some rows of that."""
    rows, count = gram_rows(target, source, comm), source.shape[1]
    by_source, by_target = Spread(comm, count), Spread(comm, target.shape[1])
    square = projected_rows(rows, [(slice(0, count), rows)], comm)
    shares, directions = lowest_eigenstates(square, np.arange(count)[by_source.rows], comm, count)
    rows = rotated_copy(rows, by_source.by_bands(directions)[1].T, by_source) * function(shares)
    columns = rotated_copy(rows, directions.conj(), by_source).conj()
    return lambda vectors: rotated_copy(vectors, columns, by_target)
