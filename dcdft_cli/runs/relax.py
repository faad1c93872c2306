"""The work of dcdft relax."""

from functools import partial

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.units import BOHR, FORCE, HARTREE
from dcdft.drivers.dynamics.relax import Relaxation
from dcdft.drivers.embedding.coupled import Coupled
from dcdft.errors import ConvergenceError
from dcdft.io.files import write_text
from dcdft.io.trajectory import format_point
from dcdft.model.surface import Point
from dcdft.plan.choices import Plan
from dcdft_cli.output.failures import Shared
from dcdft_cli.output.report import format_atoms, format_timings, table
from dcdft_cli.runs.job import Job
from dcdft_cli.runs.moving import Moving, require_movable


def run_relax(job: Job) -> None:
    def read_plan() -> Plan:
        plan = job.read_plan()
        require_movable(plan)
        if plan.settings.relax.cell != "fixed":
            plan.check_stress("relax.cell")
        return plan

    job.prepare(read_plan)
    settings = job.plan.settings.relax
    moving = Moving(job, 1, lambda: relaxation.to_tree())
    surface = moving.surface

    def evaluate(positions: Array, cell: Array) -> Point:
        if isinstance(surface, Coupled):
            nested = relaxation.nested
            start = np.where(nested, relaxation.points[-1].positions, positions) if relaxation.points else positions
            positions = surface.relax_classical(start, nested, 0.05 * settings.max_force / FORCE)
        # Every rank runs the optimiser; rank 0's positions settle any difference in rounding.
        return surface(*job.comm.broadcast((positions, cell)))

    relaxation: Relaxation = Relaxation(job.plan.whole, settings, evaluate)
    if settings.cell != "fixed":
        surface.engine.want_stress()
    moving.resume(relaxation.load)
    if isinstance(surface, Coupled):  # after the checkpoint, which saves matching the host crystal again
        relaxation.nested = job.plan.whole.movable & surface.purely_classical()[:, None]

    def write_frame() -> None:
        moving.write_frame(relaxation.points[-1], None, {"step": len(relaxation.points) - 1})

    with moving.saving_on_failure(partial(_finish, job, moving, relaxation)):
        if relaxation.points:
            write_frame()
        for point in relaxation.run():
            step, force = len(relaxation.points) - 1, relaxation.largest_force(point)
            line = f"relax {step:4d}  energy {point.energy * HARTREE:17.6f} eV  largest force {force:9.5f} eV/A"
            line += f"  stress {relaxation.largest_stress(point):8.3f} GPa" if settings.cell != "fixed" else ""
            job.progress.step(line, f"Relax to {settings.max_force:g} eV/A", settings.max_force / (force + 1e-12))
            moving.finished(step, relaxation.converged or step >= settings.steps, write_frame)
    _finish(job, moving, relaxation)
    if not relaxation.converged:
        raise Shared from ConvergenceError(
            f"The structure has not relaxed in {settings.steps} steps. Raise relax.steps, and continue with --restart."
        )


def _finish(job: Job, moving: Moving, relaxation: Relaxation) -> None:
    system, points, timings = job.plan.whole, relaxation.points, job.timings(moving.surface.engine.timer.seconds)
    results = moving.results | {"converged": relaxation.converged, "timings": timings}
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
        parts = [parts[0] + "\n" + table(rows), *format_atoms(system.symbols, results)]
        if job.comm.rank == 0:
            write_text(job.folder / "relaxed.xyz", format_point(system, points[-1], None, {}))
    job.finish(results, "\n\n".join([*parts, format_timings(timings)]))
