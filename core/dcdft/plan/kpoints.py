"""The k-points and spins that a calculation solves for."""

from itertools import product

import numpy as np

from dcdft.base.arrays import Shape
from dcdft.errors import InputError
from dcdft.model.occupations import Channel


def channels_for(mesh: Shape, spins: int, periodic: tuple[bool, ...], counts: Shape) -> list[Channel]:
    """A Γ-centred mesh, with each pair k, -k merged."""
    for axis in range(3):
        if mesh[axis] > 1 and (counts[axis] > 1 or not periodic[axis]):
            kind = "divided into domains" if periodic[axis] else "not periodic"
            raise InputError(f"dft.kpoints: axis {axis + 1} is {kind}, so it takes one k-point. Set that entry to 1.")
    if np.prod(mesh, dtype=float) > 1e5:
        raise InputError(f"dft.kpoints = {list(mesh)} is over the limit of 100,000 k-points. Use a coarser mesh.")
    multiplicity: dict[Shape, int] = {}
    for point in product(*map(range, mesh)):
        key = min(point, tuple(-i % n for i, n in zip(point, mesh, strict=True)))
        multiplicity[key] = multiplicity.get(key, 0) + 1
    unit = 2 / spins / float(np.prod(mesh))
    kpoints = [(0.5 - (0.5 - np.divide(point, mesh)) % 1, count) for point, count in multiplicity.items()]
    return [Channel(spin, kpoint, count * unit) for spin in range(spins) for kpoint, count in kpoints]
