"""The plane waves of the Berry phase, between the functions of a real basis."""

import numpy as np

from dcdft.base.arrays import Array
from dcdft.methods.berry_phase import plane_waves
from dcdft.methods.recombined.basis.borders import Beyond, each_with_borders
from dcdft.methods.recombined.basis.folding import Zone
from dcdft.methods.recombined.basis.functions import Basis


def wave_halves(basis: Basis, axis: int) -> dict[int, dict[int, Array]]:
    """This rank's rows of blocks (4, functions, functions) of h, where h + hᵀ is the matrix of a wave. Collective.

    The folding along the other axes is orthogonal, so a wave joins a core only to its neighbours along its own axis.
    """
    patch, waves = basis.folding.patch, plane_waves(basis.folding.partition.grid.shape[axis])

    def is_along(zone: Zone) -> bool:
        return zone.is_first and not np.delete(zone.offset, axis).any()

    def by_plane(values: Array) -> Array:
        return np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1, values.shape[3])

    zones = {i: list(filter(is_along, patch(i).zones)) for i in basis.ownership.mine}

    def row(i: int, beyond: Beyond) -> dict[int, Array]:
        halves = {}
        for zone in zones[i]:
            factors = waves[:, patch(i).support[axis]] @ zone.weights[axis].T * (1 if any(zone.offset) else 0.5)
            products = by_plane(basis.shaped(i)[zone.here]).swapaxes(1, 2) @ by_plane(beyond(zone))
            halves[zone.other] = np.tensordot(factors.astype(basis.dtype), products, 1)
        return halves

    return each_with_borders(basis.ownership, basis.shaped, zones, row)
