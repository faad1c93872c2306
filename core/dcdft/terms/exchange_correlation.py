"""Semilocal exchange and correlation, E = ∫ e(n + n_core), on a grid that may be twice as fine as the orbitals'.

For a meta-GGA, e also depends on τ + τ_core.
"""

from functools import cached_property

import numpy as np

from dcdft.base.arrays import Array
from dcdft.grids.weighted_kinetic import quarter_laplacian, quarter_laplacian_virial
from dcdft.model.forces import Forces
from dcdft.terms.term import Contribution, Density, Term
from dcdft.xc.semilocal import Semilocal
from dcdft.xc.smoothing import SmoothedFields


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

    def _smoothed(self, density: Density) -> SmoothedFields | None:
        """n and τ as a meta-GGA sees them."""
        if not self.problem.functional.uses_tau:
            return None
        grid = self.ions.grid
        return SmoothedFields(grid, density.on_grid, density.kinetic + quarter_laplacian(grid, density.on_grid))

    def _with_core(self, density: Density, smoothed: SmoothedFields | None) -> Array:
        """Each spin's density on the fine grid, plus its share of the core's, in a new array; and then any τ."""
        spins, valence = len(density.on_grid), [smoothed.density, smoothed.tau] if smoothed else [density.on_grid]
        fine = np.empty((len(valence), spins, *self._core_fields[0].shape))
        for of_core, of_valence, out in zip(self._core_fields, valence, fine, strict=True):
            np.multiply(of_core, 1 / spins, out=out)
            self.tools.refinement.add_up(of_valence, out)
        return fine.reshape(len(valence) * spins, *fine.shape[2:])

    def evaluate(self, density: Density) -> Contribution:
        smoothed = self._smoothed(density)
        energy, fine_potential = self._semilocal(self._with_core(density, smoothed), overwrite=True)
        potential, mu = self.tools.refinement.down(fine_potential), None
        if smoothed:
            potential, mu = smoothed.derivatives(*np.split(potential, 2))
            potential += quarter_laplacian(self.ions.grid, mu)
        return Contribution(energy, on_grid=potential, details=fine_potential, kinetic=mu)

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
            fields = self._with_core(density, self._smoothed(density))
            forces.virial -= self._semilocal.gradient_strain_derivative(fields)
            if mu is not None:
                # What strain does to T within t is left to the solver.
                forces.virial += grid.dot(mu, density.kinetic) * np.eye(3)
                forces.virial += quarter_laplacian_virial(grid, mu, density.on_grid)
        return forces
