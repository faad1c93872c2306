"""Makes the orbitals of different time steps comparable.

It is the density matrix Y Y†, with Y = ψ√f, that is smooth in time; the orbitals have arbitrary phases,
and the empty ones are noisy. So past steps are kept as Y, and rotated onto the newest as closely as
they go. Plain projection would add an error that is odd in time, and acts as friction.
"""

import numpy as np

from dcdft.arrays import Array
from dcdft.scf.dense import adjoint, eigh

_EMPTY_WEIGHT = 1e-3  # so that empty bands are carried along too


def amplitudes(occupations: Array, like: Array) -> Array:
    """√f, in the precision of `like`."""
    return np.sqrt(occupations + _EMPTY_WEIGHT).astype(like.real.dtype)


def alignment(overlap: Array) -> Array:
    """The polar factor of Y_past† Y_newest. Directions that the two do not share are left short."""
    shares, directions = eigh(adjoint(overlap) @ overlap)
    return overlap @ (directions / np.sqrt(np.maximum(shares, 0.5 * _EMPTY_WEIGHT**2))) @ adjoint(directions)
