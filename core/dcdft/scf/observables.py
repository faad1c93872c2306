"""The results that need no orbitals: charges, moments, dipole, work function and the smearing's error."""

from dataclasses import replace

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.units import BOHR, HARTREE
from dcdft.plan.choices import Plan
from dcdft.result import Result
from dcdft.scf.far_field import dipole, vacuum_levels
from dcdft.scf.loop import Iteration
from dcdft.scf.populations import hirshfeld_populations
from dcdft.terms.electrostatics import Electrostatics
from dcdft.terms.ions import Ions


def smearing_error(smearing: str, entropy_term: float) -> float:
    """F(σ) - F(0), from -TS = σ dF/dσ.

    The free energy departs from its limit as σ² (Gillan, J. Phys.: Condens. Matter 1, 689 (1989)), but as σ³ with
    cold smearing, whose second moment vanishes.
    """
    return entropy_term / (3 if smearing == "marzari-vanderbilt" else 2)


def with_observables(result: Result, plan: Plan, ions: Ions, last: Iteration) -> Result:
    """`result` with those that have a meaning for this system, from its SCF's last iteration. Collective."""
    density = last.solution.density.on_grid
    populations = hirshfeld_populations(ions, density)
    result = replace(result, charges=_for_all_atoms(plan, ions.valences - populations.sum(axis=0)))
    if plan.spins == 2:
        result = replace(result, magnetic_moments=_for_all_atoms(plan, populations[0] - populations[1]))
    if plan.embedding:  # the quantum region's box is no vacuum
        return result
    if (moment := dipole(ions, density.sum(axis=0), plan.origin)) is not None:
        result = replace(result, dipole=moment * BOHR)
    if plan.settings.system.charge or any(plan.settings.dft.electric_field):  # the potential never levels off
        return result
    # The Fermi level was found in the potential of the input density.
    electrostatic = np.asarray(last.state.contributions[Electrostatics.name].on_grid)
    if (levels := vacuum_levels(ions, electrostatic)) is None:
        return result
    return replace(result, vacuum_levels=levels * HARTREE, work_functions=levels * HARTREE - result.fermi_level)


def _for_all_atoms(plan: Plan, values: Array) -> Array:
    """The classical atoms around a quantum region are neutral, and have no moment."""
    if plan.embedding is None:
        return values
    everywhere = np.zeros(len(plan.whole))
    everywhere[plan.embedding.indices] = values
    return everywhere
