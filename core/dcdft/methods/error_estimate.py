"""What dividing space has added to a run's energy and forces."""

import math
import warnings
from dataclasses import dataclass

from dcdft.base.units import BOHR, FORCE, HARTREE
from dcdft.errors import DcdftWarning
from dcdft.methods.fragments.solver import FragmentSolver
from dcdft.methods.recombined.solver import RecombinedSolver, WholeSolver
from dcdft.methods.recombined.tiles.solver import TiledSolver
from dcdft.plan.choices import Plan
from dcdft.plan.division import promised_force_error
from dcdft.scf.loop import Electrons, Iteration, potential_energy

_ESTIMATE_UP_TO = 4000  # electrons; the estimate for plain and lean DC takes cubic time
# The forces' error is of first order in the orbitals', and the energy's of second: ΔF² = stiffness × ΔE per atom.
# It is fitted to silicon and water; docs/domains.md compares it with the true error.
_STIFFNESS = 0.05 * BOHR**2 / HARTREE


@dataclass(frozen=True)
class DivisionError:
    """Against conventional DFT on the same grid."""

    energy: float  # eV per atom
    force: float  # eV/Å, the root mean square of the components


def estimate_error(plan: Plan, solver: Electrons, last: Iteration) -> DivisionError | None:
    """None if it would cost too much. Warns then, and if it is more than the accuracy promises. Collective."""
    atoms = len(plan.system)
    if isinstance(solver, RecombinedSolver):
        missing = solver.missing_energy() / atoms
        tile_energy, tile_force = solver.tile_error() if isinstance(solver, TiledSolver) else (0.0, 0.0)
        basis_force = math.hypot(math.sqrt(_STIFFNESS * missing), solver.lag_force())
        energy, force = missing + tile_energy / atoms, math.hypot(basis_force, tile_force)
        size = missing + abs(tile_energy) / atoms  # the two may cancel in the energy, but not in the forces
        from_tiles = abs(tile_energy) / atoms > missing or tile_force > basis_force
        remedy = "Widen domains.tile_buffer" if from_tiles else "Lower domains.basis_error"
    elif isinstance(solver, FragmentSolver) and not plan.functional.is_hybrid and plan.electrons <= _ESTIMATE_UP_TO:
        energy = _excess_band_energy(solver, last) / atoms
        size, force = abs(energy), math.sqrt(_STIFFNESS * abs(energy))
        remedy = 'Widen domains.buffer, or use domains.method = "recombined"'
    else:
        message = f"The error of {plan.method} DC is not estimated for this run. Test it with a wider domains.buffer."
        warnings.warn(message, DcdftWarning, stacklevel=4)
        return None
    _warn_beyond_promise(plan, size, force, remedy)
    return DivisionError(energy * HARTREE, force * FORCE)


def _excess_band_energy(solver: FragmentSolver, last: Iteration) -> float:
    """Σ fε - TS of the domains, less that of the undivided system in the same potential."""
    potential, solution = last.state.potential, last.solution
    divided = sum(solution.energies.values()) + potential_energy(solver.ions.grid, solution.density, potential)
    return divided - WholeSolver.band_free_energy(solver, potential)


def _warn_beyond_promise(plan: Plan, energy: float, force: float, remedy: str) -> None:
    promises = (
        (energy, plan.accuracy.dc_error, 1e3 * HARTREE, "meV/atom"),
        (force, promised_force_error(plan), 1e3 * FORCE, "meV/Å in the forces"),
    )
    for found, allowed, scale, unit in promises:
        if found > allowed:
            message = (
                f"Dividing the system adds an error of about {scale * found:.0f} {unit}, more than the "
                f"{scale * allowed:.0f} that {plan.settings.dft.accuracy} accuracy promises. {remedy}."
            )
            warnings.warn(message, DcdftWarning, stacklevel=5)
            return
