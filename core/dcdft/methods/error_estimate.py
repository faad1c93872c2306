"""What dividing space has added to a run's energy and forces."""

import math
from dataclasses import dataclass

import numpy as np

from dcdft.base.units import BOHR, FORCE, HARTREE
from dcdft.errors import warn
from dcdft.methods.fragments.solver import FragmentSolver
from dcdft.methods.recombined.basis import starting
from dcdft.methods.recombined.basis.enrichment import Resize
from dcdft.methods.recombined.solver import RecombinedSolver
from dcdft.plan.choices import Plan
from dcdft.plan.division import as_recombined
from dcdft.scf.loop import Electrons, Iteration, potential_energy

# The forces' error is of first order in the orbitals', and the energy's of second: ΔF² = stiffness × ΔE per atom.
# This is for a basis that is stationary, and is fitted to silicon and water.
_STIFFNESS = 0.05 * BOHR**2 / HARTREE

# Plain and lean DC recombine their orbitals for the estimate.
_MOST_ELECTRONS = 4000  # as that takes cubic time
_TOLERANCE = 1e-3  # residual norm of the states
_SETTLED_GAIN = 0.02  # of the allowed basis error: a solve that gains less is the last
_MOST_SOLVES = 12  # each leaves about a third of the error of the one before


@dataclass(frozen=True)
class DivisionError:
    """Against conventional DFT on the same grid."""

    energy: float  # eV per atom
    force: float  # eV/Å, the root mean square of the components


def estimate_error(plan: Plan, solver: Electrons, last: Iteration) -> DivisionError | None:
    """None if it would cost too much. Warns then, and if it is more than the accuracy promises. Collective."""
    atoms = len(plan.system)
    if isinstance(solver, RecombinedSolver):
        missing, of_solve = solver.missing_energy() / atoms, solver.basis_solve.error(solver.screened_forces)
        basis_force = math.hypot(math.sqrt(_STIFFNESS * missing), solver.lag_force())
        energy, force = missing + of_solve.energy / atoms, math.hypot(basis_force, of_solve.force)
        size = missing + abs(of_solve.energy) / atoms  # the two may cancel in the energy, but not in the forces
        from_solve = of_solve.force > basis_force
        if size > plan.accuracy.dc_error:
            from_solve = abs(of_solve.energy) / atoms > missing
        remedy = of_solve.remedy if from_solve else "Lower domains.basis_error"
    elif isinstance(solver, FragmentSolver) and not plan.functional.is_hybrid and plan.electrons <= _MOST_ELECTRONS:
        energy = _excess_band_energy(solver, last) / atoms
        size, force = abs(energy), math.sqrt(_STIFFNESS * abs(energy))
        remedy = 'Widen domains.buffer, or use domains.method = "recombined"'
    else:
        warn(f"The error of {plan.method} DC is not estimated for this run. Test it with a wider domains.buffer.")
        return None
    _warn_beyond_promise(plan, size, force, remedy)
    return DivisionError(energy * HARTREE, force * FORCE)


def _excess_band_energy(divided: FragmentSolver, last: Iteration) -> float:
    """Σ fε - TS of the domains, less that of the undivided system in the same potential, from their orbitals."""
    potential, solution = last.state.potential, last.solution
    whole = RecombinedSolver(as_recombined(divided.plan), divided.ions, divided.comm)
    whole.set_potential(potential)
    for part in whole.parts:
        fragments = (fragment for fragment in divided.fragments if fragment.number == part.number)
        part.basis.set_functions({each.index: starting.from_fragment(part.basis, each) for each in fragments})
    _settled_free_energy(whole)
    for part in whole.parts:
        part.enrich(whole.allowance, Resize.GROW)  # shedding would add an error that is not the run's
    of_domains = sum(solution.energies.values()) + potential_energy(divided.ions.grid, solution.density, potential)
    return of_domains - _settled_free_energy(whole) + whole.missing_energy()


def _settled_free_energy(solver: RecombinedSolver) -> float:
    """Σ fε - TS in the present basis and potential.

    One solve is not enough where bands are partly filled: those that start from noise reach the Fermi level
    only over several, and a band is solved tightly only once it is known to hold electrons.
    """
    energy = np.inf
    for _ in range(_MOST_SOLVES):
        outcome = solver.basis_solve(solver.ions, _TOLERANCE)
        before, energy = energy, outcome.band_energy + outcome.entropy_term
        if before - energy < _SETTLED_GAIN * solver.allowance * solver.plan.electrons:
            break
    return energy


def _warn_beyond_promise(plan: Plan, energy: float, force: float, remedy: str) -> None:
    promises = (
        (energy, plan.accuracy.dc_error, 1e3 * HARTREE, "meV/atom"),
        (force, plan.accuracy.dc_force_error, 1e3 * FORCE, "meV/Å in the forces"),
    )
    for found, allowed, scale, unit in promises:
        if found > allowed:
            warn(
                f"Dividing the system adds an error of about {scale * found:.0f} {unit}, more than the "
                f"{scale * allowed:.0f} that {plan.settings.dft.accuracy} accuracy promises. {remedy}."
            )
            return
