"""Pairs of atoms within a distance, in O(N), for a cell of any shape and size."""

from itertools import product

import numpy as np
from scipy.spatial import KDTree

from dcdft.base.arrays import Array

_SAME_PLACE = 1e-9  # bohr


def periodic_images(
    positions: Array, cell: Array, periodic: tuple[bool, ...], reach: float
) -> tuple[Array, Array, Array]:
    """The atoms wrapped into the cell; all their images within `reach` of the cell; and the atom of each image."""
    vectors = cell[list(periodic)]
    dual = np.linalg.pinv(vectors) if len(vectors) else np.zeros((3, 0))
    wrapped = positions - np.floor(positions @ dual) @ vectors
    fractions = wrapped @ dual
    margins = reach * np.linalg.norm(dual, axis=0)  # the reach, as a fraction of each period
    images, atoms = [], []
    for shift in product(*(range(-n, n + 1) for n in np.ceil(margins).astype(int))):
        near = np.flatnonzero((abs(fractions + shift - 0.5) <= 0.5 + margins).all(axis=1))
        images.append(wrapped[near] + np.array(shift) @ vectors)
        atoms.append(near)
    return wrapped, np.concatenate(images), np.concatenate(atoms)


def shortest_images(vectors: Array, cell: Array, periodic: tuple[bool, ...]) -> Array:
    """Each vector (n, 3), moved by whole periods to within half a cell of zero."""
    periods = cell[list(periodic)]
    return vectors - np.round(vectors @ np.linalg.pinv(periods)) @ periods if any(periodic) else vectors


def neighbour_pairs(
    positions: Array, cell: Array, periodic: tuple[bool, ...], cutoff: float
) -> tuple[Array, Array, Array]:
    """Atoms i and j, and the vector from i to j (pairs, 3), for every ordered pair within the cutoff."""
    wrapped, images, atoms = periodic_images(positions, cell, periodic, cutoff)
    pairs = KDTree(wrapped).sparse_distance_matrix(KDTree(images), cutoff, output_type="ndarray")
    is_itself = (pairs["i"] == atoms[pairs["j"]]) & (pairs["v"] <= _SAME_PLACE)
    pairs = pairs[~is_itself]
    first, image = pairs["i"], pairs["j"]
    return first, atoms[image], images[image] - wrapped[first]


def nearest_neighbours(positions: Array, cell: Array, periodic: tuple[bool, ...], reach: float) -> tuple[Array, Array]:
    """Each atom's distance to its nearest neighbour (inf beyond `reach`), and that neighbour."""
    wrapped, images, atoms = periodic_images(positions, cell, periodic, reach)
    distances, found = KDTree(images).query(wrapped, 2, distance_upper_bound=reach)
    found = np.append(atoms, 0)[found]  # the tree marks a missing neighbour by an index beyond its last
    # The nearest is the atom itself, unless another lies in the very same place.
    itself_first = found[:, 0] == np.arange(len(positions))
    return distances[:, 1], np.where(itself_first, found[:, 1], found[:, 0])
