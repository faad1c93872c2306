"""Makes the orbitals of different time steps comparable.

It is the density matrix Y Y†, with Y = ψ√f, that is smooth in time; the orbitals have arbitrary phases,
and the empty ones are noisy. So past steps are kept as Y, and rotated onto the newest as closely as
they go. Plain projection would add an error that is odd in time, and acts as friction.
"""

import numpy as np

from dcdft.base.arrays import Array
from dcdft.linalg.dense import adjoint, eigh

REVERSIBLE_FROM = 3  # past steps in a prediction; with fewer, its error acts as friction
_EMPTY_WEIGHT = 1e-3  # so that empty bands are carried along too


def amplitudes(occupations: Array, like: Array) -> Array:
    """√f, in the precision of `like`."""
    return np.sqrt(occupations + _EMPTY_WEIGHT).astype(like.real.dtype)


def polar_factor(overlap: Array) -> Array:
    """The rotation nearest to a matrix."""
    left, _, right = np.linalg.svd(overlap, full_matrices=False)
    return left @ right


def alignment(overlap: Array) -> Array:
    """The polar factor of Y_past† Y_newest. Directions that the two do not share are left short."""
    shares, directions = eigh(adjoint(overlap) @ overlap)
    return overlap @ (directions / np.sqrt(np.maximum(shares, 0.5 * _EMPTY_WEIGHT**2))) @ adjoint(directions)
