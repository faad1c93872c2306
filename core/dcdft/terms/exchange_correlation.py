"""Semilocal exchange and correlation, E = ∫ e(n + n_core), on a grid that may be twice as fine as the orbitals'.

For a meta-GGA, e also depends on τ + τ_core.
"""

from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from dcdft.base.arrays import Array
from dcdft.grids.weighted_kinetic import quarter_laplacian, quarter_laplacian_virial
from dcdft.model.forces import Forces
from dcdft.terms.ions import Ions
from dcdft.terms.term import Contribution, Density, Term
from dcdft.xc.functionals import Functional
from dcdft.xc.quadrature import Patch, patches
from dcdft.xc.semilocal import Semilocal
from dcdft.xc.smoothing import SmoothedFields


class _OnPatch:
    """One patch's part. `valence` lists the density and any τ, each (spins, nx, ny, nz) on the plain grid."""

    def __init__(self, patch: Patch, ions: Ions, functional: Functional, precision: DTypeLike) -> None:
        self._refinement, self._grid, self._precision = patch.refinement, patch.refinement.fine, np.dtype(precision)
        self._semilocal = Semilocal(self._grid, functional, patch.weights)
        self._ions = ions if patch.weights is None else Ions(self._grid, ions.positions - patch.origin, ions.species)
        self._cores = [self._ions.core_density(self._grid).astype(precision, copy=False)]
        if functional.uses_tau:
            self._cores.append(self._ions.core_tau(self._grid))

    def _with_core(self, valence: list[Array]) -> Array:
        """Each spin's density on the patch, plus its share of the core's, in a new array; and then any τ."""
        spins = len(valence[0])
        fine = np.empty((len(valence), spins, *self._grid.block_shape), self._precision)
        for of_core, of_valence, out in zip(self._cores, valence, fine, strict=True):
            np.multiply(of_core, 1 / spins, out=out)
            self._refinement.add_up(of_valence.astype(self._precision, copy=False), out)
        return fine.reshape(len(valence) * spins, *fine.shape[2:])

    def evaluate(self, valence: list[Array]) -> tuple[float, Array, Array]:
        """The energy, and its derivatives on the patch and on the plain grid."""
        energy, on_patch = self._semilocal(self._with_core(valence), overwrite=True)
        return energy, on_patch, self._refinement.down(on_patch).astype(float, copy=False)

    def core_forces(self, on_patch: Array) -> Forces:
        """This rank's part."""
        by_density, *by_tau = (each.mean(axis=0, dtype=float) for each in np.split(on_patch, len(self._cores)))
        forces = self._ions.forces_from(lambda species: species.core_density, by_density, self._grid)
        if by_tau:
            forces += self._ions.forces_from(lambda species: species.core_tau, by_tau[0], self._grid)
        return forces

    def gradient_strain_derivative(self, valence: list[Array]) -> Array:
        return self._semilocal.gradient_strain_derivative(self._with_core(valence))


def _valence(density: Density, smoothed: SmoothedFields | None) -> list[Array]:
    return [smoothed.density, smoothed.tau] if smoothed else [density.on_grid]


class ExchangeCorrelation(Term):
    name = "exchange_correlation"

    @cached_property
    def _parts(self) -> list[_OnPatch]:
        ions, functional = self.ions, self.problem.functional
        found = patches(ions.grid, self.tools.refinement, ions.positions, functional)
        # A fine grid's time goes into moving memory. A meta-GGA rests on a small difference, and needs all digits.
        is_single = self.problem.settings.dft.precision == "single" and not functional.uses_tau
        precision = np.float32 if is_single and self.tools.refinement.fine.shape != ions.grid.shape else np.float64
        return [_OnPatch(patch, ions, functional, precision) for patch in found]

    def _smoothed(self, density: Density) -> SmoothedFields | None:
        """n and τ as a meta-GGA sees them."""
        if not self.problem.functional.uses_tau:
            return None
        grid = self.ions.grid
        return SmoothedFields(grid, density.on_grid, density.kinetic + quarter_laplacian(grid, density.on_grid))

    def evaluate(self, density: Density) -> Contribution:
        smoothed = self._smoothed(density)
        valence = _valence(density, smoothed)
        energies, on_patches, potentials = zip(*(part.evaluate(valence) for part in self._parts), strict=True)
        potential, mu = sum(potentials[1:], potentials[0]), None
        if smoothed:
            potential, mu = smoothed.derivatives(*np.split(potential, 2))
            potential += quarter_laplacian(self.ions.grid, mu)
        return Contribution(sum(energies), on_grid=potential, details=on_patches, kinetic=mu)

    def forces(self, density: Density, contribution: Contribution, virial: bool) -> Forces:
        grid, mu, forces = self.ions.grid, contribution.kinetic, Forces.zeros(len(self.ions.positions))
        for part, on_patch in zip(self._parts, contribution.details, strict=True):
            forces += part.core_forces(on_patch)
        forces = forces.summed(grid.mesh.comm)
        if virial:
            assert contribution.on_grid is not None
            # The volume grows, and the valence density falls in proportion.
            from_volume = contribution.energy - grid.dot(contribution.on_grid, density.on_grid)
            forces.virial -= from_volume * np.eye(3)
            valence = _valence(density, self._smoothed(density))
            forces.virial -= sum(part.gradient_strain_derivative(valence) for part in self._parts)
            if mu is not None:
                # What strain does to T within t is left to the solver.
                forces.virial += grid.dot(mu, density.kinetic) * np.eye(3)
                forces.virial += quarter_laplacian_virial(grid, mu, density.on_grid)
        return forces
