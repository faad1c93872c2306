"""Semilocal exchange and correlation, E = ∫ e(n + n_core), on a grid that may be twice as fine as the orbitals'."""

from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from dcdft.base.arrays import Array
from dcdft.grids.stencils import index_derivative, laplacian
from dcdft.model.forces import Forces
from dcdft.terms.term import Contribution, Density, Term
from dcdft.xc.semilocal import Semilocal


class ExchangeCorrelation(Term):
    name = "exchange_correlation"

    @cached_property
    def _semilocal(self) -> Semilocal:
        return Semilocal(self.tools.refinement.fine, self.problem.functional)

    @cached_property
    def _core_fields(self) -> list[Array]:
        """The cores' density, and their τ if the functional uses it."""
        fine = self.tools.refinement.fine
        return [self.ions.core_density(fine), *([self.ions.core_tau(fine)] if self.problem.functional.uses_tau else [])]

    def _with_core(self, density: Density) -> Array:
        """Each spin's density on the fine grid, plus its share of the core's, in a new array; and then any τ."""
        spins, valence = len(density.on_grid), [density.on_grid]
        if self.problem.functional.uses_tau:
            valence.append(density.kinetic + self._quarter_laplacian(density.on_grid))
        fine = np.empty((len(valence), spins, *self._core_fields[0].shape))
        for of_core, of_valence, out in zip(self._core_fields, valence, fine, strict=True):
            np.multiply(of_core, 1 / spins, out=out)
            self.tools.refinement.add_up(of_valence, out)
        return fine.reshape(len(valence) * spins, *fine.shape[2:])

    def _quarter_laplacian(self, fields: Array) -> Array:
        """It is its own transpose."""
        return np.array([laplacian(self.ions.grid, field) for field in fields]) / 4

    def evaluate(self, density: Density) -> Contribution:
        energy, fine_potential = self._semilocal(self._with_core(density), overwrite=True)
        potential = self.tools.refinement.down(fine_potential)
        if not self.problem.functional.uses_tau:
            return Contribution(energy, on_grid=potential, details=fine_potential)
        by_density, mu = np.split(potential, 2)
        return Contribution(
            energy, on_grid=by_density + self._quarter_laplacian(mu), details=fine_potential, kinetic=mu
        )

    def forces(self, density: Density, contribution: Contribution, virial: bool) -> Forces:
        grid, fine_grid, mu = self.ions.grid, self.tools.refinement.fine, contribution.kinetic
        by_density, by_tau = np.split(contribution.details, [len(density.on_grid)])
        forces = self.ions.forces_from(lambda species: species.core_density, by_density.mean(axis=0), fine_grid)
        if mu is not None:
            forces += self.ions.forces_from(lambda species: species.core_tau, by_tau.mean(axis=0), fine_grid)
        forces = forces.summed(grid.mesh.comm)
        if virial:
            assert contribution.on_grid is not None
            # The volume grows, and the valence density falls in proportion.
            from_volume = contribution.energy - grid.dot(contribution.on_grid, density.on_grid)
            forces.virial -= from_volume * np.eye(3)
            forces.virial -= self._semilocal.gradient_strain_derivative(self._with_core(density))
            if mu is not None:
                forces.virial += self._tau_virial(density, mu)
        return forces

    def _tau_virial(self, density: Density, mu: Array) -> Array:
        """From the volume in t, and the metric in ∇²n. What strain does to T within t is left to the solver."""
        grid, by_index = self.ions.grid, np.zeros((3, 3))
        for n, weight in zip(density.on_grid, mu, strict=True):
            for a, b in combinations_with_replacement(range(3), 2):
                second = (
                    index_derivative(grid, n, a, 2)
                    if a == b
                    else index_derivative(grid, index_derivative(grid, n, a), b)
                )
                by_index[a, b] = by_index[b, a] = by_index[a, b] + grid.dot(weight, second)
        return grid.dot(mu, density.kinetic) * np.eye(3) + grid.to_index @ by_index @ grid.to_index.T / 2
