"""Hides the grid's shortest waves from a meta-GGA, where they would stall the SCF.

The two terms of τ - |∇n|²/8n see those waves differently. Where the density is thin, a ripple in the orbitals changes
that small difference by more than its size, and the potential answers with another ripple. Both n and τ are therefore
blended into their smooth parts, f → f + u (Sf - f), with u = n₀² / (n₀² + (Sn)²).

On a skewed grid, the cross terms of T change sign abruptly at the shortest waves, which has that effect at any density.
So there a much steeper filter comes first, and acts everywhere.
"""

from functools import lru_cache
from math import comb

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.parallel.mesh import Mesh
from dcdft.grids.axis_operator import AxisOperator
from dcdft.grids.grid import Grid
from dcdft.grids.stencils import axis_matrix

_THIN = 5e-3  # n₀, in electrons per bohr³
# Along each axis, a filter keeps 1 - sin(kh/2) to twice such a power, and so leaves a decaying tail as it is.
_REACH, _STEEP_REACH = 3, 24
# Skewed cells are told by their higher order. A run keeps that, so its energy does not jump when a right angle gives.
_HIGHEST_RECTANGULAR_ORDER = 32


@lru_cache(maxsize=16)
def _along_axis(mesh: Mesh, axis: int, length: int, periodic: bool, reach: int) -> AxisOperator:
    weights = [(k == 0) - (-1) ** k * comb(2 * reach, reach + k) / 4**reach for k in range(-reach, reach + 1)]
    return AxisOperator(axis_matrix(np.array(weights), length, periodic), mesh, axis)


class SmoothedFields:
    """`density` and `tau` are the blended ones. All fields are (spins, nx, ny, nz)."""

    def __init__(self, grid: Grid, density: Array, tau: Array) -> None:
        self._grid, thin = grid, _THIN / len(density)
        density, tau = self._if_skewed(density), self._if_skewed(tau)
        smooth = self._smooth(density)
        self._changes = smooth - density, self._smooth(tau) - tau
        self._share = thin**2 / (thin**2 + smooth**2)
        self._share_slope = -2 / thin**2 * smooth * self._share**2
        self.density, self.tau = density + self._share * self._changes[0], tau + self._share * self._changes[1]

    def _smooth(self, fields: Array, reach: int = _REACH) -> Array:
        """S, which is its own transpose."""
        grid = self._grid
        for axis in range(3):
            fields = _along_axis(grid.mesh, axis, grid.shape[axis], grid.periodic[axis], reach)(fields)
        return fields

    def _if_skewed(self, fields: Array) -> Array:
        return self._smooth(fields, _STEEP_REACH) if self._grid.order > _HIGHEST_RECTANGULAR_ORDER else fields

    def derivatives(self, by_density: Array, by_tau: Array) -> tuple[Array, Array]:
        """Those of an energy by the original n and τ, from those by the blended ones."""
        share, by_share = self._share, by_density * self._changes[0] + by_tau * self._changes[1]
        by_density = (1 - share) * by_density + self._smooth(share * by_density + self._share_slope * by_share)
        return self._if_skewed(by_density), self._if_skewed((1 - share) * by_tau + self._smooth(share * by_tau))
