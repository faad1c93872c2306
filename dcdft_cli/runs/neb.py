"""The work of dcdft neb."""

from dataclasses import replace

import numpy as np

from dcdft.base.arrays import Array, Tree
from dcdft.base.units import BOHR, FORCE, HARTREE
from dcdft.drivers.batch import Task
from dcdft.drivers.paths.band import Band, has_barrier
from dcdft.drivers.paths.first_path import distances_along, first_path
from dcdft.drivers.restart_rules import Effect
from dcdft.errors import ConvergenceError, InputError, warn
from dcdft.io.checkpoint import open_checkpoint
from dcdft.io.files import write_text
from dcdft.io.trajectory import format_point
from dcdft.model.surface import Point
from dcdft.plan.builder import planned_again
from dcdft.plan.choices import Plan
from dcdft_cli.output.failures import Shared
from dcdft_cli.output.paths import format_path, plot_path
from dcdft_cli.runs.batch import BatchRun, prepare_batch
from dcdft_cli.runs.job import Job

_SAME_PATH = 1e-3 / BOHR
_RELAXED_BELOW = 0.1  # eV/Å; the ends may have been relaxed in other boxes, and so on other grids


def run_neb(job: Job) -> None:
    prepare_batch(job, lambda plan: (_with_path(job, plan), plan.settings.neb.images), keeps_each=True)
    settings, first = job.plan.settings.neb, job.plan.visited
    assert first is not None
    run = BatchRun(job, lambda: (band.to_tree() | {"first_path": first}, band.highest))

    def solve(path: Array) -> list[Point]:
        # Every rank runs the optimiser; rank 0's positions settle any difference in rounding.
        run.solve(_tasks(job.comm.broadcast(path)))
        return [run.batch.answers[number].point for number in range(len(path))]

    band: Band = Band(job.plan.system, settings, first, solve)
    if effects := run.resume(settings.images, band.load):
        band.start_anew(solve_again=Effect.NEW_ENERGY in effects)
    with run.saving_on_failure(lambda: _finish(run, band)):
        for points in band.run():
            _warn_of_ends(job.plan, points)
            barrier, force = (max(point.energy for point in points) - points[0].energy) * HARTREE, band.largest_force
            line = f"neb {band.steps:4d}  barrier {barrier:10.4f} eV  largest force {force:9.5f} eV/A"
            job.progress.step(line, f"Path to {settings.max_force:g} eV/A", settings.max_force / (force + 1e-12))
            every = job.plan.settings.run.checkpoint_steps
            must_save = band.finished or band.steps == 0 or bool(every and band.steps % every == 0)
            run.pause(must_save, may_stop=not band.finished)
            run.write(lambda: _write_images(job, band))
    _warn_of_ends(job.plan, band.points)
    if band.converged and not has_barrier(band.points):
        warn("No image lies above both ends, so no saddle point was found. Raise neb.images, or relax the ends.")
    _finish(run, band)
    if not band.converged:
        raise Shared from ConvergenceError(
            f"The path has not converged in {settings.steps} steps. Raise neb.steps, and continue with --restart."
        )


def _with_path(job: Job, plan: Plan) -> Plan:
    """All images share one grid, whose open axes leave room around the whole path."""
    path = first_path(plan.settings, plan.system)
    if not job.resume_from:
        plan = replace(plan, visited=path)
        return plan if all(plan.system.periodic) else planned_again(plan, plan.settings, dynamics=False)
    with open_checkpoint(job.resume_from, verify=False) as saved:
        before = saved["neb"]["first_path"]
    # An interpolation may differ between versions of ASE, and is not needed again.
    compared = slice(None) if plan.settings.neb.via else slice(-1, None)
    if abs(path - before)[compared].max() > _SAME_PATH:
        raise InputError(
            f"{job.resume_from}: cannot restart, as neb.final or neb.via now gives another path. "
            "Restore the input, or start afresh in another folder."
        )
    return replace(plan, visited=before)


def _tasks(path: Array) -> list[Task]:
    """Each end is solved once, and first, in the orbitals that its neighbour then takes over."""
    last = len(path) - 1
    ends = [Task(0, "The first end", path[0], 0), Task(last, "The last end", path[last], last - 2)]
    return ends + [Task(number, f"Image {number}", path[number], number - 1) for number in range(1, last)]


def _warn_of_ends(plan: Plan, points: list[Point]) -> None:
    for key, end in ("system.structure", points[0]), ("neb.final", points[-1]):
        force = np.linalg.norm(plan.system.free_part(end.forces), axis=1).max() * FORCE
        if force > max(_RELAXED_BELOW, plan.settings.neb.max_force):
            warn(
                f"{key} is not relaxed: an atom feels {force:.2f} eV/Å. The ends do not move, so the barrier is not "
                "measured from a minimum. Run 'dcdft relax' on it first."
            )


def _write_images(job: Job, band: Band) -> None:
    frames = [format_point(job.plan.system, point, None, {}) for point in band.points]
    write_text(job.folder / "trajectory.xyz", "".join(frames))
    write_text(job.folder / "saddle.xyz", frames[band.highest])


def _finish(run: BatchRun, band: Band) -> None:
    job, points = run.job, band.points
    results: Tree = {"converged": band.converged}
    if points:
        path, energies = np.array([each.positions for each in points]), [each.energy * HARTREE for each in points]
        highest = run.batch.answers.get(band.highest)
        if highest and np.array_equal(highest.point.positions, path[band.highest]):  # a later step may have failed
            results = highest.results | results
        results |= {
            "barrier": max(energies) - energies[0],
            "reverse_barrier": max(energies) - energies[-1],
            "energies": energies,
            "distances": (distances_along(path) * BOHR).tolist(),
            "highest_image": band.highest,
            "positions": (path[band.highest] * BOHR).tolist(),
            "steps": band.steps,
        }
        if np.isfinite(band.largest_force):
            results["max_force"] = band.largest_force
        run.write(lambda: _write_images(job, band))
        run.write(lambda: plot_path(points, job.folder / "path.png"))
    job.finish(results, format_path(results), run.batch.seconds)
