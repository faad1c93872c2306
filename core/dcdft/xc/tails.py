"""Hides the grid's shortest waves from a meta-GGA where the density is thin.

There τ - |∇n|²/8n is a small difference of two terms, which see those waves differently. A ripple in the orbitals
changes it by more than its size, and the potential answers with another ripple, so that the SCF stalls. Both n and τ
are therefore blended into their smooth parts, f → f + u (Sf - f), with u = n₀² / (n₀² + (Sn)²).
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
_REACH = 3  # along each axis, S keeps 1 - sin(kh/2) to twice this power, and so leaves a decaying tail as it is


@lru_cache(maxsize=16)
def _smoother(mesh: Mesh, axis: int, length: int, periodic: bool) -> AxisOperator:
    offsets = range(-_REACH, _REACH + 1)
    weights = [(k == 0) - (-1) ** k * comb(2 * _REACH, _REACH + k) / 4**_REACH for k in offsets]
    return AxisOperator(axis_matrix(np.array(weights), length, periodic), mesh, axis)


class SmoothTails:
    """`density` and `tau` are the blended ones. All fields are (spins, nx, ny, nz)."""

    def __init__(self, grid: Grid, density: Array, tau: Array) -> None:
        self._grid, thin = grid, _THIN / len(density)
        smooth = self._smooth(density)
        self._changes = smooth - density, self._smooth(tau) - tau
        self._share = thin**2 / (thin**2 + smooth**2)
        self._share_slope = -2 / thin**2 * smooth * self._share**2
        self.density, self.tau = density + self._share * self._changes[0], tau + self._share * self._changes[1]

    def _smooth(self, fields: Array) -> Array:
        """S, which is its own transpose."""
        grid = self._grid
        for axis in range(3):
            fields = _smoother(grid.mesh, axis, grid.shape[axis], grid.periodic[axis])(fields)
        return fields

    def derivatives(self, by_density: Array, by_tau: Array) -> tuple[Array, Array]:
        """Those of an energy by the original n and τ, from those by the blended ones."""
        share, by_share = self._share, by_density * self._changes[0] + by_tau * self._changes[1]
        return (
            (1 - share) * by_density + self._smooth(share * by_density + self._share_slope * by_share),
            (1 - share) * by_tau + self._smooth(share * by_tau),
        )
