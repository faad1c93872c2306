"""Semilocal exchange and correlation, E = ∫ e(n + n_core), on a grid that may be twice as fine as the orbitals'."""

from functools import cached_property

import numpy as np

from dcdft.base.arrays import Array
from dcdft.model.forces import Forces
from dcdft.terms.term import Contribution, Density, Term
from dcdft.xc.semilocal import Semilocal


class ExchangeCorrelation(Term):
    name = "exchange_correlation"

    @cached_property
    def _semilocal(self) -> Semilocal:
        return Semilocal(self.tools.refinement.fine, self.problem.functional)

    @cached_property
    def _core_density(self) -> Array:
        return self.ions.core_density(self.tools.refinement.fine)

    def _with_core(self, density: Density) -> Array:
        """Each spin's density on the fine grid, plus its share of the core's, in a new array."""
        spins = len(density.on_grid)
        fine = np.empty((spins, *self._core_density.shape))
        np.multiply(self._core_density, 1 / spins, out=fine)
        self.tools.refinement.add_up(density.on_grid, fine)
        return fine

    def evaluate(self, density: Density) -> Contribution:
        energy, fine_potential = self._semilocal(self._with_core(density), overwrite=True)
        return Contribution(energy, on_grid=self.tools.refinement.down(fine_potential), details=fine_potential)

    def forces(self, density: Density, contribution: Contribution, virial: bool) -> Forces:
        grid, fine_grid, fine_potential = self.ions.grid, self.tools.refinement.fine, contribution.details
        forces = self.ions.forces_from(lambda species: species.core_density, fine_potential.mean(axis=0), fine_grid)
        forces = forces.summed(grid.mesh.comm)
        if virial:
            assert contribution.on_grid is not None
            # The volume grows, and the valence density falls in proportion.
            from_volume = contribution.energy - grid.dot(contribution.on_grid, density.on_grid)
            forces.virial -= from_volume * np.eye(3)
            forces.virial -= self._semilocal.gradient_strain_derivative(self._with_core(density))
        return forces
