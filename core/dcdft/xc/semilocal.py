"""The semilocal part of a functional, on a grid."""

from dataclasses import dataclass

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.parallel.threads import map_slices
from dcdft.grids.grid import Grid
from dcdft.grids.stencils import index_gradient, subtract_divergence
from dcdft.xc.functionals import Functional

_CHUNK = 2**14  # points whose values stay in cache while they are worked on
_WORK_PER_POINT = 10  # in passes over memory; it decides whether threads pay


@dataclass(frozen=True)
class Semilocal:
    grid: Grid
    functional: Functional
    weights: Array | None = None  # of the energy density, (nx, ny, nz)

    def __call__(self, density: Array, overwrite: bool = False) -> tuple[float, Array]:
        """E = ∫ e(n, |∇n|²) and v = ∂e/∂n - ∇·(∂e/∂∇n), for (spins, nx, ny, nz) with the core density included.

        For a meta-GGA, each spin's τ follows the densities, and each ∂e/∂τ the potentials.
        v is the exact derivative of the discrete energy. With `overwrite`, it takes the density's place.
        A density in single precision gives a potential in the same, but the formulas are evaluated in double.
        """
        density = np.ascontiguousarray(density)
        potential = density if overwrite else np.empty_like(density)
        energy, fluxes = self._evaluate(density, potential)
        if self.functional.uses_gradient:
            for flux, of_spin in zip(fluxes, potential, strict=False):
                subtract_divergence(self.grid, flux.reshape(3, *of_spin.shape), of_spin)
        return energy, potential

    def gradient_strain_derivative(self, density: Array) -> Array:
        """-∫ ∇n ⊗ ∂e/∂∇n: how strain changes E through the gradient alone."""
        grid, by_index = self.grid, np.zeros((3, 3))
        if not self.functional.uses_gradient:
            return by_index
        _, fluxes = self._evaluate(density, np.empty_like(density))
        for of_spin, flux in zip(density, fluxes, strict=False):
            by_index += index_gradient(grid, of_spin).reshape(flux.shape).astype(float) @ flux.T
        return -grid.dv * grid.to_index @ grid.mesh.comm.sum(by_index) @ grid.steps

    def _slopes(self, density: Array) -> Array:
        """The derivatives by grid index, (spins, 3, points); on no points, if the functional does not use them."""
        if self.functional.uses_tau:
            density = density[: len(density) // 2]
        if not self.functional.uses_gradient:
            return np.empty((len(density), 3, 0), density.dtype)
        slopes = np.empty((len(density), 3, *density.shape[1:]), density.dtype)
        for of_spin, out in zip(density, slopes, strict=True):
            index_gradient(self.grid, of_spin, out)
        return slopes.reshape(len(density), 3, density[0].size)

    def _evaluate(self, density: Array, potential: Array) -> tuple[float, Array]:
        """E, and ∂e/∂slopes in the shape of `_slopes`. Stores ∂e/∂n in `potential`."""
        rows, size, slopes = len(density), density[0].size, self._slopes(density)
        density, potential = density.reshape(rows, size), potential.reshape(rows, size)

        def of_chunk(chunk: slice) -> float:
            values, fluxes = (np.array(each[..., chunk], float) for each in (density, slopes))
            energies = self.functional.semilocal(values, fluxes, self.grid.metric, values, slice(0, values.shape[1]))
            if self.weights is not None:
                for each in energies, values, *([fluxes] if fluxes.size else []):
                    each *= self.weights.reshape(-1)[chunk]
            potential[:, chunk], slopes[..., chunk] = values, fluxes
            return energies.sum()

        def energy_of(points: slice) -> float:
            starts = range(points.start, points.stop, _CHUNK)
            return sum(of_chunk(slice(first, min(first + _CHUNK, points.stop))) for first in starts)

        return self.grid.integrate(np.array(map_slices(energy_of, size, _WORK_PER_POINT * size))), slopes
