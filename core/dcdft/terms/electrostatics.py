"""The electrostatic energy of electrons and ions together, with the local part of the pseudopotentials.

With ρ the electrons' density less the ions' Gaussian charges, and v the short-ranged rest of the ions' potential,

    E = ½ ∫∫ ρ(r) ρ(r′) / |r - r′| + ∫ n v + (the repulsion of point ions less that of the Gaussians).
"""

import numpy as np

from dcdft.grids.poisson import coulomb_strain_derivative
from dcdft.model.forces import Forces
from dcdft.terms.term import Contribution, Density, Term


class Electrostatics(Term):
    name = "electrostatic"

    def evaluate(self, density: Density) -> Contribution:
        ions, grid, electrons = self.ions, self.ions.grid, density.on_grid.sum(axis=0)
        charge = electrons - ions.charge
        coulomb = self.tools.poisson(charge)
        energy = grid.dot(charge, coulomb) / 2 + grid.dot(electrons, ions.potential) + ions.correction_energy
        return Contribution(energy, on_grid=coulomb + ions.potential)

    def forces(self, density: Density, contribution: Contribution, virial: bool) -> Forces:
        ions, grid, electrons = self.ions, self.ions.grid, density.on_grid.sum(axis=0)
        coulomb = contribution.on_grid - ions.potential
        forces = ions.correction_forces()
        forces -= ions.forces_from(lambda species: species.ion_charge, coulomb)
        forces += ions.forces_from(lambda species: species.short_range, electrons)
        forces = forces.summed(grid.mesh.comm)
        if virial:
            charge = electrons - ions.charge
            # The Gaussians do not thin out as the cell grows, and the mean potential goes as 1/volume.
            from_volume = grid.dot(coulomb, ions.charge) + ions.offset * grid.integrate(charge)
            forces.virial += from_volume * np.eye(3) - coulomb_strain_derivative(grid, charge)
        return forces
