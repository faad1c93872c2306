"""Directions along which atoms may not move.

An atom's constraint is a subspace, which the sum Σ n nᵀ over its blocked directions n spans. Constraints
combine by adding these matrices. Those along x, y and z are then kept as flags, and the others as vectors.
"""

from itertools import product

import numpy as np

from dcdft.base.arrays import Array
from dcdft.model.neighbours import shortest_images

_NEGLIGIBLE = 1e-6


def nearest_images(vectors: Array, cell: Array, periodic: tuple[bool, ...]) -> Array:
    """The shortest periodic image of each vector (n, 3). In a skewed cell it may lie over half a cell from zero."""
    shifts = np.array(list(product(*((0, -1, 1) if repeats else (0,) for repeats in periodic)))) @ cell
    images = shortest_images(vectors, cell, periodic)[:, None] + shifts
    return images[np.arange(len(vectors)), (images**2).sum(axis=2).argmin(axis=1)]


def blocking(directions: Array) -> Array:
    """Σ n nᵀ (..., 3, 3), over directions (..., count, 3) of any length. Zero vectors count for nothing."""
    lengths = np.linalg.norm(directions, axis=-1, keepdims=True)
    unit = directions / np.where(lengths > 0, lengths, 1)
    return np.swapaxes(unit, -1, -2) @ unit


def blocking_of_flags(movable: Array, cell: Array | None = None) -> Array:
    """For flags (..., 3) that free an atom along x, y and z, or else along the vectors of `cell`.

    Fractional coordinate i is constant as long as the atom does not move along reciprocal vector i.
    """
    normals = np.eye(3) if cell is None else np.linalg.pinv(cell).T
    return blocking(~movable[..., None] * normals)


def split_constraints(blocked: Array) -> tuple[Array, Array | None]:
    """`System.movable` and `System.fixed_directions`, from each atom's Σ n nᵀ (atoms, 3, 3)."""
    weights, vectors = np.linalg.eigh(blocked)
    directions = np.swapaxes(vectors, 1, 2) * (weights > _NEGLIGIBLE)[:, :, None]
    projectors = blocking(directions)
    oblique = abs(projectors * (1 - np.eye(3))).max(axis=(1, 2)) > _NEGLIGIBLE
    movable = (np.diagonal(projectors, axis1=1, axis2=2) < 0.5) | oblique[:, None]
    # An oblique constraint has at most two directions, and eigh puts them last.
    return movable, directions[:, :0:-1] * oblique[:, None, None] if oblique.any() else None


def strained_directions(directions: Array, old_cell: Array, new_cell: Array) -> Array:
    """Orthonormal directions (atoms, 2, 3) that hold the same fractional coordinates in another cell."""
    carried = directions @ np.linalg.solve(new_cell, old_cell).T
    orthonormal = np.linalg.qr(np.swapaxes(carried, 1, 2))[0]
    return np.swapaxes(orthonormal, 1, 2) * directions.any(axis=2, keepdims=True)
