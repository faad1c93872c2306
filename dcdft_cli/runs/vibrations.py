"""The work of dcdft vibrations."""

from dataclasses import replace

import numpy as np

from dcdft.base.arrays import Array, Tree
from dcdft.base.units import BOHR, FORCE
from dcdft.drivers.batch import Answer, Task
from dcdft.drivers.vibrations import UNDISPLACED, Vibrations
from dcdft.errors import warn
from dcdft.plan.choices import Plan
from dcdft_cli.output.modes import describe_modes, format_modes, plot_spectrum, write_modes
from dcdft_cli.runs.batch import BatchRun, prepare_batch
from dcdft_cli.runs.job import Job

_AT_REST_BELOW = 0.1  # eV/Å


def _vibrations_of(plan: Plan) -> Vibrations:
    valences = np.array([plan.pseudopotentials[symbol].valence for symbol in plan.system.symbols])
    settings = plan.settings
    return Vibrations(plan.system, settings.vibrations, valences, plan.grid.steps, any(settings.dft.electric_field))


def run_vibrations(job: Job) -> None:
    def adapt(plan: Plan) -> tuple[Plan, int]:
        return replace(plan, for_curvature=True), len(_vibrations_of(plan).geometries()) + 1

    prepare_batch(job, adapt, keeps_each=False)
    plan, vibrations = job.plan, _vibrations_of(job.plan)
    run = BatchRun(job, lambda: ({}, UNDISPLACED))
    batch, displaced = run.batch, vibrations.geometries()
    run.resume(plan.teams)
    # The structure itself comes last, so that the checkpoint ends with its electrons.
    geometries = enumerate((displaced | {UNDISPLACED: plan.system.positions}).items())
    tasks = [Task(number, f"Geometry {n + 1}", positions, n % plan.teams) for n, (number, positions) in geometries]

    def warn_of_forces() -> None:
        """The mean over the first two geometries stands for the undisplaced forces, so the warning comes early."""
        if not batch.lacking(tasks[:2]):
            _check_at_rest(vibrations, np.mean([batch.answers[task.number].point.forces for task in tasks[:2]], axis=0))

    def show_progress() -> None:
        done = len(tasks) - len(batch.lacking(tasks))
        job.progress.step(f"geometry {done:4d} of {len(tasks)}  {job.elapsed:7.1f} s", "Vibrations", done / len(tasks))
        warn_of_forces()
        if (every := plan.settings.run.checkpoint_steps) and done % every < plan.teams:
            run.save()

    failed = {"converged": False}, ["Vibrations NOT CONVERGED"]
    with run.saving_on_failure(lambda: job.finish(*failed, batch.seconds)):
        run.solve(tasks, show_progress)
    run.save()
    warn_of_forces()
    answers = {number: batch.answers[number] for number in displaced}
    dipoles, axes = _dipoles(plan, answers)
    modes = vibrations.modes({number: each.point.forces for number, each in answers.items()}, dipoles)
    results: Tree = batch.answers[UNDISPLACED].results | describe_modes(modes)
    if axes:
        results["infrared_axes"] = axes
    run.write(lambda: write_modes(plan.system, modes, job.folder))
    run.write(lambda: plot_spectrum(results, job.folder / "spectrum.png"))
    job.finish(results, format_modes(results, plan.system.symbols), batch.seconds)


def _check_at_rest(vibrations: Vibrations, forces: Array) -> None:
    squares = np.zeros(len(forces))
    for (atom, _), direction in vibrations.coordinates.items():
        squares[atom] += (forces[atom] @ direction * FORCE) ** 2
    if squares.max() > _AT_REST_BELOW**2:
        warn(
            f"The structure is not at rest: atom {squares.argmax() + 1} feels {np.sqrt(squares.max()):.2f} eV/Å, so "
            "these are not its harmonic frequencies. Run 'dcdft relax' first."
        )


def _dipoles(plan: Plan, answers: dict[int, Answer]) -> tuple[dict[int, Array] | None, list[int]]:
    """That of the whole cell if every geometry has one, and else its open part; and the axes that it covers."""
    open_axes = [axis for axis, periodic in enumerate(plan.system.periodic, 1) if not periodic]
    for key, axes in ("cell_dipole", [1, 2, 3]), ("dipole", open_axes):
        if all(key in each.results for each in answers.values()):
            return {number: np.array(each.results[key]) / BOHR for number, each in answers.items()}, axes
    return None, []
