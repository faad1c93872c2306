"""What dividing space has added to a run's energy."""

import warnings

from dcdft.base.units import HARTREE
from dcdft.errors import DcdftWarning
from dcdft.methods.fragments.solver import FragmentSolver
from dcdft.methods.recombined.solver import RecombinedSolver, WholeSolver
from dcdft.methods.recombined.tile_solver import TiledSolver
from dcdft.plan.choices import Plan
from dcdft.scf.loop import Electrons, Iteration, potential_energy

_ESTIMATE_UP_TO = 4000  # electrons; the estimate for plain and lean DC takes cubic time


def estimate_error(plan: Plan, solver: Electrons, last: Iteration) -> float | None:
    """In eV per atom, or None if that would cost too much. Warns then, and if it is too large. Collective."""
    if isinstance(solver, RecombinedSolver):
        missing, cut_off = solver.missing_energy(), solver.tile_error() if isinstance(solver, TiledSolver) else 0.0
        error = missing + cut_off
        size = missing + abs(cut_off)  # the two may cancel in the energy, but not in the forces
        remedy = "Lower domains.basis_error" if missing > abs(cut_off) else "Widen domains.tile_buffer"
    elif isinstance(solver, FragmentSolver) and not plan.functional.is_hybrid and plan.electrons <= _ESTIMATE_UP_TO:
        potential, remedy = last.state.potential, 'Widen domains.buffer, or use domains.method = "recombined"'
        error = sum(last.solution.energies.values()) + potential_energy(
            solver.ions.grid, last.solution.density, potential
        )
        error -= WholeSolver.band_free_energy(solver, potential)
        size = abs(error)
    else:
        message = f"The error of {plan.method} DC is not estimated for this run. Test it with a wider domains.buffer."
        warnings.warn(message, DcdftWarning, stacklevel=4)
        return None
    error, size = (value * HARTREE / len(plan.system) for value in (error, size))
    if size > (allowed := plan.accuracy.dc_error * HARTREE):
        message = (
            f"Dividing the system adds an error of about {1e3 * size:.0f} meV/atom, more than the "
            f"{1e3 * allowed:.0f} that {plan.settings.dft.accuracy} accuracy promises. {remedy}."
        )
        warnings.warn(message, DcdftWarning, stacklevel=4)
    return error
