"""The work of dcdft relax."""

import warnings
from functools import partial

import numpy as np

from dcdft.base.arrays import Array, Tree
from dcdft.base.units import BOHR, FORCE, HARTREE
from dcdft.drivers.dynamics.relax import Relaxation
from dcdft.drivers.dynamics.saddles import MOST_ATOMS, looks_symmetric, way_down
from dcdft.drivers.dynamics.steering import Steering
from dcdft.drivers.embedding.coupled import Coupled
from dcdft.errors import ConvergenceError, StepFailed, warn
from dcdft.io.files import write_text
from dcdft.io.trajectory import format_point
from dcdft.model.settings import Settings
from dcdft.model.surface import Point
from dcdft.plan.choices import Plan
from dcdft_cli.output.failures import Shared, together
from dcdft_cli.output.report import format_atoms, table
from dcdft_cli.runs.job import Job
from dcdft_cli.runs.moving import SMALLEST_JUMP, Moving, require_movable

_MOVED = 1e-3 / BOHR


def run_relax(job: Job) -> None:
    def read_plan() -> Plan:
        plan = job.read_plan()
        require_movable(plan, "" if plan.settings.relax.cell == "fixed" else "relax.cell")
        if plan.settings.relax.cell != "fixed":
            plan.check_stress("relax.cell")
        if not job.resume_from:
            Steering(plan.whole, plan.settings).check_start()
        return plan

    job.prepare(read_plan)
    settings = job.plan.settings.relax
    moving = Moving(job, lambda: relaxation.to_tree())
    surface = moving.surface

    def evaluate(positions: Array, cell: Array) -> Point:
        if isinstance(surface, Coupled):
            nested = relaxation.nested
            start = np.where(nested, relaxation.points[-1].positions, positions) if relaxation.points else positions
            positions = surface.relax_classical(start, nested, 0.05 * settings.max_force / FORCE)
        # Every rank runs the optimiser; rank 0's positions settle any difference in rounding.
        return surface(*job.comm.broadcast((positions, cell)))

    def frame(under: Settings) -> str:
        points = relaxation.points
        return moving.format_frame(under, points[-1], None, {"step": len(points) - 1}) if points else ""

    relaxation: Relaxation = Relaxation(job.plan.whole, settings, moving.steering.around(evaluate))
    if settings.cell != "fixed":
        surface.want_stress()
    moving.resume(relaxation.load, frame)
    if isinstance(surface, Coupled):  # after the checkpoint, which saves matching the host crystal again
        relaxation.nested = job.plan.whole.movable & (surface.purely_classical() & ~moving.steering.atoms)[:, None]

    if relaxation.points:
        _continue(moving, relaxation)
    with moving.saving_on_failure(partial(_finish, job, moving, relaxation)):
        for point in relaxation.run():
            step, force = len(relaxation.points) - 1, relaxation.largest_force(point)
            line = f"relax {step:4d}  energy {point.energy * HARTREE:17.6f} eV  largest force {force:9.5f} eV/A"
            line += f"  stress {relaxation.largest_stress(point):8.3f} GPa" if settings.cell != "fixed" else ""
            job.progress.step(line, f"Relax to {settings.max_force:g} eV/A", settings.max_force / (force + 1e-12))
            moving.finished(step, relaxation.converged or step >= settings.steps, frame)
    if relaxation.converged:
        _warn_of_saddle(moving, relaxation)
    _finish(job, moving, relaxation)
    if not relaxation.converged:
        raise Shared from ConvergenceError(
            f"The structure has not relaxed in {settings.steps} steps. Raise relax.steps, and continue with --restart."
        )


def _continue(moving: Moving, relaxation: Relaxation) -> None:
    """Bring the checkpoint's last point under this run's settings."""
    saved = relaxation.points[-1]
    lacks_stress = relaxation.settings.cell != "fixed" and saved.stress is None
    solves_again = moving.has_new_energy or moving.other_build or lacks_stress
    relaxation.points[-1] = moving.steering.biased(moving.solved_again(saved, is_last=True) if solves_again else saved)
    if moving.changes or abs(relaxation.points[-1].energy - saved.energy) > SMALLEST_JUMP * len(saved.positions):
        relaxation.start_anew()
    if solves_again:
        moving.save()  # there may be no further step to do so


def _warn_of_saddle(moving: Moving, relaxation: Relaxation) -> None:
    """After the last checkpoint, so that this holds the electrons of the relaxed structure."""
    job, first, last = moving.job, relaxation.points[0], relaxation.points[-1]
    system, remedy = job.plan.whole, "Displace the atoms a little, and relax again."
    if len(job.plan.reduction.operations) > 1:  # a probe would need every k-point
        moves = last.positions @ np.linalg.solve(last.cell, first.cell) if all(system.periodic) else last.positions
        if abs(moves - first.positions).max() > _MOVED:
            job.progress.say(f"note: the atoms have kept their symmetry, which may hide a lower structure. {remedy}")
        return
    if moving.steering.atoms.any():  # the probes take the surface to be the same wherever the atoms are turned
        return
    if len(system) > MOST_ATOMS or not job.comm.broadcast(looks_symmetric(system, last)):
        return
    job.progress.say("The structure is symmetric. Looking for a way down that breaks the symmetry")
    try:
        with warnings.catch_warnings(action="ignore"):  # they would be of geometries that are no result
            found = way_down(system, last, lambda *geometry: moving.aside(*job.comm.broadcast(geometry)))
    except StepFailed:
        message = f"The structure is symmetric, and the test for a saddle point found no forces. {remedy}"
    else:
        if found is None:
            return
        displacement, gain = found
        atom = int(np.linalg.norm(displacement, axis=1).argmax())
        vector = ", ".join(f"{x:.2f}" for x in displacement[atom] * BOHR)
        message = (
            f"The structure is a saddle point, not a minimum: its symmetry has held it there. The energy falls by "
            f"{gain * HARTREE:.3f} eV along a mode that moves atom {atom + 1} most, by ({vector}) Å. {remedy}"
        )
    warn(message)


def _finish(job: Job, moving: Moving, relaxation: Relaxation) -> None:
    system, points = job.plan.whole, relaxation.points
    results: Tree = {"converged": relaxation.converged}
    parts = ["Relaxation " + ("converged" if relaxation.converged else "NOT CONVERGED")]
    if points:
        positions, energies = points[-1].positions * BOHR, [point.energy * HARTREE for point in points]
        force = relaxation.largest_force(points[-1])
        results |= {"steps": len(points) - 1, "positions": positions.tolist(), "energies": energies, "max_force": force}
        results["cell"] = (points[-1].cell * BOHR).tolist()
        rows = {
            "steps": f"{len(points) - 1}",
            "free energy": f"{energies[-1]:.6f} eV, {energies[-1] - energies[0]:+.6f} from the start",
            "largest force": f"{force:.5f} eV/A",
        }
        parts = [parts[0] + "\n" + table(rows), *format_atoms(system.symbols, moving.results)]
        with together(job.comm):
            job.output.require_held()
            if job.comm.rank == 0:
                write_text(job.folder / "relaxed.xyz", format_point(system, points[-1], None, {}))
    moving.finish(results, parts)
