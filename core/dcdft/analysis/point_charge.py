"""A periodic array of point charges in a uniform background, screened by a dielectric tensor. In atomic units.

In the coordinates ε^(-1/2) r the medium is a vacuum, and the charge is 1/√det ε, so Ewald's usual sums serve any ε.
"""

import numpy as np
from ase.geometry import minkowski_reduce
from scipy.special import erfc

from dcdft.base.arrays import Array

_REACH = 5.0  # of both sums, whose terms have then fallen by exp(-25)
_AT_THE_CHARGE = 1e-8  # bohr
_ROUNDING = 1e-3  # of a tensor's largest element


def dielectric_tensor(numbers: list[float]) -> Array:
    """(3, 3) from one number, the diagonal, xx yy zz yz xz xy, or three rows. Raises ValueError if it is none."""
    if len(numbers) not in (1, 3, 6, 9) or not np.isfinite(numbers).all():
        raise ValueError("give one number, the three of the diagonal, xx yy zz yz xz xy, or all nine")
    if len(numbers) == 6:
        numbers = [numbers[i] for i in (0, 5, 4, 5, 1, 3, 4, 3, 2)]
    tensor = np.reshape(numbers, (3, 3)) if len(numbers) == 9 else np.eye(3) * numbers
    if abs(tensor - tensor.T).max() > _ROUNDING * abs(tensor).max():
        raise ValueError("the tensor is not symmetric. Give its rows along x, y and z")
    tensor = (tensor + tensor.T) / 2
    if (least := np.linalg.eigvalsh(tensor)[0]) < 1 - _ROUNDING:
        raise ValueError(f"a principal value is {least:.3g}, but no medium screens less than the vacuum's 1")
    return tensor


def screened_potential(cell: Array, dielectric: Array, points: Array) -> Array:
    """At points (n, 3), of unit charges at the origin and its images. Its mean over the cell is zero.

    At a charge itself, it is the potential of the images and the background alone.
    """
    values, axes = np.linalg.eigh(dielectric)
    to_vacuum = axes / np.sqrt(values)
    cell = np.array(minkowski_reduce(cell @ to_vacuum)[0])
    fractions = points @ to_vacuum @ np.linalg.inv(cell)
    points, volume = (fractions - fractions.round()) @ cell, abs(np.linalg.det(cell))
    split = np.sqrt(np.pi) / volume ** (1 / 3)  # gives the two sums about as many terms
    potential = np.full(len(points), -np.pi / (volume * split**2))
    for image in _lattice_within(cell, _REACH / split + np.linalg.norm(points, axis=1).max()):
        r = np.linalg.norm(points - image, axis=1)
        potential += np.where(r > _AT_THE_CHARGE, erfc(split * r) / r.clip(_AT_THE_CHARGE), -2 * split / np.sqrt(np.pi))
    for wave in _lattice_within(2 * np.pi * np.linalg.inv(cell).T, 2 * split * _REACH):
        if square := wave @ wave:
            potential += 4 * np.pi / volume * np.exp(-square / (4 * split**2)) / square * np.cos(points @ wave)
    return potential / np.sqrt(values.prod())


def image_energy(cell: Array, dielectric: Array) -> float:
    """What its images and the background add to the energy of a unit charge: -α/2εL, with Madelung's constant α."""
    return float(screened_potential(cell, dielectric, np.zeros((1, 3)))[0]) / 2


def _lattice_within(cell: Array, radius: float) -> Array:
    counts = (radius * np.linalg.norm(np.linalg.inv(cell), axis=0)).astype(int)
    vectors = (np.indices(2 * counts + 1).reshape(3, -1).T - counts) @ cell
    return vectors[np.linalg.norm(vectors, axis=1) <= radius]
