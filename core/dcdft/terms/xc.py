"""The semilocal exchange-correlation term on a grid."""

from dataclasses import dataclass

import numpy as np

from dcdft.arrays import Array
from dcdft.grids.grid import Grid
from dcdft.grids.stencils import index_divergence, index_gradient
from dcdft.parallel.threads import even_slices, parallel_map
from dcdft.terms import functionals

EXACT_EXCHANGE_SHARE = {"lda": 0.0, "pbe": 0.0, "pbe0": 0.25}


@dataclass(frozen=True)
class ExchangeCorrelation:
    grid: Grid
    name: str

    def __call__(self, density: Array) -> tuple[float, Array]:
        """E = ∫ e(n, |∇n|²) and v = ∂e/∂n - ∇·(∂e/∂∇n), for (spins, nx, ny, nz) with the core density included.

        v is the exact derivative of the discrete energy.
        """
        energy, potential, fluxes = self._evaluate(density)
        for spin, flux in enumerate(fluxes):
            potential[spin] -= index_divergence(self.grid, list(flux))
        return energy, potential

    def gradient_strain_derivative(self, density: Array) -> Array:
        """-∫ ∇n ⊗ ∂e/∂∇n: how strain changes E through the gradient alone."""
        grid, by_index = self.grid, np.zeros((3, 3))
        for n, flux in zip(density, self._evaluate(density)[2], strict=False):
            by_index += np.einsum("axyz,bxyz->ab", index_gradient(grid, n), flux)
        return -grid.dv * grid.to_index @ grid.mesh.comm.sum(by_index) @ grid.steps

    def _evaluate(self, density: Array) -> tuple[float, Array, Array]:
        """E, ∂e/∂n, and ∂e/∂(∂_a n) as (spins, 3, nx, ny, nz), which is empty for LDA."""
        grid, spins, size, pbe = self.grid, len(density), density[0].size, self.name != "lda"
        slopes = np.array([index_gradient(grid, n) for n in density]) if pbe else np.zeros(0)
        flat_density, flat_slopes = density.reshape(spins, size), slopes.reshape(spins, 3, size * pbe)
        potential, share = np.empty_like(flat_density), 1 - EXACT_EXCHANGE_SHARE[self.name]

        def evaluate(points: slice) -> float:
            return functionals.evaluate(
                flat_density, flat_slopes, grid.metric, share, potential, points.start, points.stop
            ).sum()

        energy = grid.integrate(np.array(parallel_map(evaluate, even_slices(size))))
        return energy, potential.reshape(density.shape), slopes
