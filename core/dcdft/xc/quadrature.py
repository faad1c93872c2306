"""Where exchange and correlation are integrated: on a finer grid near the atoms, and on the plain one in the vacuum.

With a weight w that falls from 1 to 0 along each open axis, E = ∫ w e + ∫ (1 - w) e. The second integrand is smooth.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import erfc

from dcdft.base.arrays import Array
from dcdft.grids.grid import Grid
from dcdft.grids.refinement import Refinement
from dcdft.xc.functionals import Functional

_ROUGH_WITHIN = 2.5  # bohr from a nucleus
# In steps of the plain grid, which sums such a fall to within 1e-6. The weight has fallen to 1e-7 at the patch's edge.
_WIDTH, _TO_HALF, _TO_EDGE = 1.2, 3.6, 8
_LARGEST_SHARE = 0.7  # of the volume; a larger patch saves too little


@dataclass(frozen=True, eq=False)
class Patch:
    refinement: Refinement
    origin: Array  # of its grid, from the plain grid's first point
    weights: Array | None = None  # on this rank's block of its grid


def patches(grid: Grid, refinement: Refinement, positions: Array, functional: Functional) -> list[Patch]:
    """Those whose integrals add up to the whole."""
    whole = [Patch(refinement, np.zeros(3))]
    # A meta-GGA switches between its limits even in the tails, where the plain grid would change its potential.
    if all(grid.periodic) or refinement.fine.shape == grid.shape or functional.uses_tau:
        return whole
    indices, rough = positions @ grid.to_index, _ROUGH_WITHIN / grid.plane_spacings
    lows, highs = np.floor(indices.min(axis=0) - rough), np.ceil(indices.max(axis=0) + rough)
    ratios = np.divide(refinement.fine.shape, grid.shape)
    lows, highs = np.where(grid.periodic, -np.inf, lows), np.where(grid.periodic, np.inf, highs)
    starts = np.maximum((lows - _TO_EDGE) * ratios, 0).astype(int)
    stops = np.minimum((highs + _TO_EDGE) * ratios + 1, refinement.fine.shape).astype(int)
    if np.prod(stops - starts) > _LARGEST_SHARE * refinement.fine.size:
        return whole

    def weights(points: list[Array]) -> Array:
        """At the points with these indices on the plain grid."""
        beyond = (np.maximum(low - at, at - high) for at, low, high in zip(points, lows, highs, strict=True))
        return np.einsum("i,j,k->ijk", *(erfc((distance - _TO_HALF) / _WIDTH) / 2 for distance in beyond))

    near = refinement.cropped(starts, stops)
    plain, fine = ([np.arange(part.start, part.stop) for part in each.block] for each in (grid, near.fine))
    fine = [(start + own) / ratio for own, start, ratio in zip(fine, starts, ratios, strict=True)]
    return [
        Patch(near, starts @ near.fine.steps, weights(fine)),
        Patch(Refinement(grid, grid.shape), np.zeros(3), 1 - weights(plain)),
    ]
