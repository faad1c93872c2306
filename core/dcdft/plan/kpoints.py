"""The k-points and spins that a calculation solves for."""

from collections import Counter
from itertools import product

import numpy as np

from dcdft.base.arrays import Shape
from dcdft.errors import InputError
from dcdft.model.occupations import Channel

_MOST_KPOINTS = 100_000


def channels_for(
    mesh: Shape, spins: int, periodic: tuple[bool, ...], counts: Shape, shift: tuple[bool, ...] = (False,) * 3
) -> list[Channel]:
    """A mesh through Γ, or half a step off it along the axes that `shift` marks, with each pair k, -k merged."""
    for axis in (axis for axis in range(3) if counts[axis] > 1 or not periodic[axis]):
        cause = f"axis {axis + 1} is {'divided into domains' if periodic[axis] else 'not periodic'}"
        if mesh[axis] > 1:
            raise InputError(f"dft.kpoints: {cause}, so it takes one k-point. Set that entry to 1.")
        if shift[axis]:
            raise InputError(f"dft.kpoint_shift: {cause}, so it takes Γ alone. Set that entry to false.")
    if np.prod(mesh, dtype=float) > _MOST_KPOINTS:
        raise InputError(
            f"dft.kpoints = {list(mesh)} is over the limit of {_MOST_KPOINTS:,} k-points. Use a coarser mesh."
        )

    def opposite(point: Shape) -> Shape:
        return tuple((-i - half) % n for i, half, n in zip(point, shift, mesh, strict=True))

    multiplicities = Counter(min(point, opposite(point)) for point in product(*map(range, mesh)))
    fractions = (np.array(list(multiplicities)) + np.array(shift) / 2) / mesh
    kpoints = list(zip(0.5 - (0.5 - fractions) % 1, multiplicities.values(), strict=True))
    unit = 2 / spins / float(np.prod(mesh))
    return [Channel(spin, kpoint, count * unit) for spin in range(spins) for kpoint, count in kpoints]
