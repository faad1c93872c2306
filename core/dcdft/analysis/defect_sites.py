"""Which atoms of a defective cell lie on the sites of the perfect crystal, and where the defect is. In bohr."""

from dataclasses import dataclass

import numpy as np
from ase import Atoms
from ase.build import make_supercell
from ase.geometry import find_mic, minkowski_reduce

from dcdft.base.arrays import Array
from dcdft.model.neighbours import neighbour_pairs

_PERIODIC = (True, True, True)
_NEIGHBOURS_WITHIN = 1.5  # times the cube root of the volume per atom; close packing has 1.12


@dataclass(frozen=True, eq=False)
class Pairing:
    atoms: Array  # those of the defective cell that lie on a site of their own element
    partners: Array  # for each of them, the atom of the perfect cell that has that site
    changes: Array  # (n, 3): the empty sites, and the atoms that have no site


def nearest_images(vectors: Array, cell: Array) -> Array:
    """The shortest that differ from (n, 3) by whole cell vectors, however skewed the cell is."""
    return find_mic(vectors, minkowski_reduce(cell)[0])[0]


def pair_with_sites(perfect: Atoms, repeats: Array, defective: Atoms) -> Pairing:
    """`repeats` (3, 3) gives the defective cell's vectors in the perfect one's.

    A site belongs to the nearest atom of its element, if that is within half the distance to the next site.
    """
    perfect = perfect.copy()
    perfect.set_tags(range(len(perfect)))
    sites, cell = make_supercell(perfect, repeats), defective.cell.array
    count, reach = len(sites), _NEIGHBOURS_WITHIN * (sites.get_volume() / len(sites)) ** (1 / 3)
    first, second, vectors = neighbour_pairs(np.vstack([sites.positions, defective.positions]), cell, _PERIODIC, reach)
    distances, numbers = np.linalg.norm(vectors, axis=1), np.append(sites.numbers, defective.numbers)
    to_next_site, among_sites = np.full(len(numbers), reach), (first < count) & (second < count)
    np.minimum.at(to_next_site, first[among_sites], distances[among_sites])
    suits = (first < count) & (second >= count) & (numbers[first] == numbers[second])
    candidates = np.flatnonzero(suits & (distances < to_next_site[first] / 2))
    candidates = candidates[np.argsort(distances[candidates])]
    taken, nearest = np.unique(first[candidates], return_index=True)
    atoms = second[candidates[nearest]] - count
    changes = np.vstack([np.delete(sites.positions, taken, axis=0), np.delete(defective.positions, atoms, axis=0)])
    return Pairing(atoms, sites.get_tags()[taken], changes)


def centre_of(points: Array, cell: Array) -> Array:
    """The mean of points that lie together, perhaps across a face of the cell."""
    return points[0] + nearest_images(points - points[0], cell).mean(axis=0)
