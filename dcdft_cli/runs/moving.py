"""What md and relax share: a surface, a trajectory, and checkpoints that can be written in the middle of a step."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from dcdft.base.arrays import Array, Tree
from dcdft.base.units import HARTREE
from dcdft.drivers.dynamics.steering import Steering
from dcdft.drivers.restart import saved_settings, source_fingerprint
from dcdft.drivers.restart_rules import Change, Effect
from dcdft.drivers.surfaces import make_surface
from dcdft.errors import InputError, StepFailed, warn
from dcdft.io.checkpoint import open_checkpoint
from dcdft.io.trajectory import Trajectory, format_point
from dcdft.model.settings import Settings
from dcdft.model.surface import Point
from dcdft.plan.choices import Plan
from dcdft.result import Result
from dcdft.scf.loop import Iteration
from dcdft_cli.output.failures import Shared, together
from dcdft_cli.runs.ground_state import show_iteration
from dcdft_cli.runs.job import Job

SMALLEST_JUMP = 1e-4 / HARTREE  # per atom, that is worth a warning. Solving again to the same tolerance gives less.


def require_movable(plan: Plan, frees_cell: str = "") -> None:
    """`frees_cell` is the key that lets the cell change, if one does."""
    if frees_cell and plan.whole.degrees_of_freedom < 3 * len(plan.whole) and plan.whole.movable.any():
        warn(
            f"{frees_cell} lets the cell change, so the fixed atoms keep their fractional coordinates, and move with "
            "the cell. To hold them in space, keep the cell as it is."
        )
    if not plan.whole.movable.any():
        raise InputError("Every atom is fixed, so nothing can move. Correct system.fixed, or the file's move_mask.")


class Moving:
    """A checkpoint holds the last finished step, and the trajectory's length before or after that step's frame."""

    def __init__(self, job: Job, progress: Callable[[], Tree]) -> None:
        self.job, self._progress = job, progress
        self.surface = make_surface(job.plan, job.comm, self._on_iteration)
        self.steering = Steering(job.plan.whole, job.plan.settings)
        self._result: Result | None = None  # of the last finished step's SCF
        self._saved_results: Tree = {}  # which stand for it after a restart
        self.before = job.plan.settings  # those of the checkpoint, on a restart
        self.changes: list[Change] = []  # since then
        self._trajectory = Trajectory(job.folder / "trajectory.xyz")  # rank 0 writes it
        self._frame_pending = self._mid_step = self._is_aside = self.other_build = False

    def resume(self, load: Callable[[Mapping[str, Any]], None], frame: Callable[[Settings], str]) -> None:
        """Load the checkpoint, if there is one. `load` gets the command's own part, and `frame` is as in `finished`."""
        job = self.job
        if job.resume_from:
            with open_checkpoint(job.resume_from, verify=False) as saved:
                self.surface.load(saved)
                self.before, written = saved_settings(saved["plan"]), dict(saved["trajectory"])
                self._saved_results = json.loads(saved["step_results"])
                self.other_build = job.comm.broadcast(saved.get("source_fingerprint") != source_fingerprint())
                load(saved[job.command])
            self.changes = job.changes_since(self.before, job.plan)
            with together(job.comm):
                if job.comm.rank == 0:
                    pending = frame(self.before) if written.get("frame_pending", True) else ""
                    self._trajectory.resume(written["length"], written.get("checksum"), pending)
        job.interrupts.catch()

    @property
    def results(self) -> Tree:
        """Of the last finished step. They are listed only when written, since that takes Python through all atoms."""
        return self._result.to_dict() if self._result else self._saved_results

    @property
    def has_new_energy(self) -> bool:
        """Whether the input has changed in a way that may alter the energy of a geometry."""
        return any(change.effect is Effect.NEW_ENERGY for change in self.changes)

    def aside(self, positions: Array, cell: Array) -> Point:
        """Solve a geometry that is no step. If a signal comes meanwhile, the checkpoint stays as it is."""
        self._is_aside = True
        try:
            return self.surface.aside(positions, cell)
        finally:
            self._is_aside = False

    def solved_again(self, old: Point, is_last: bool) -> Point:
        """The checkpoint's geometry, unbiased, as these settings and this dcdft see it. Warns if its energy differs."""
        try:
            new = self.aside(old.positions, old.cell)
        except StepFailed as error:
            raise Shared from error
        self._result, self._mid_step = self.surface.last_result(complete=is_last), False
        if abs(jump := (new.energy - old.unbiased.energy) / len(old.positions)) > SMALLEST_JUMP:
            causes = [f"{c.section}.{c.key} has changed" for c in self.changes if c.effect is Effect.NEW_ENERGY]
            causes += ["another release of dcdft wrote the checkpoint"] * self.other_build
            warn(
                f"The energy of the last geometry jumps by {1e3 * jump * HARTREE:+.3g} meV/atom on this restart, as "
                f"{' and '.join(causes) or 'it is solved again for the stress'}. Earlier energies do not compare with "
                "later ones." + " The jump is kept out of the conserved energy." * (self.job.command == "md")
            )
        return new

    def _on_iteration(self, step: Iteration) -> None:
        self._mid_step = True
        if not (self._result or self._saved_results):
            show_iteration(self.job, step)
        signal, _ = self.job.poll()
        if signal and not step.converged:
            if not self._is_aside:
                self.save()
            self.job.stop(signal)

    def save(self) -> None:
        job, trajectory, results = self.job, self._trajectory, json.dumps(self.results)
        with together(job.comm):
            job.output.require_held()
            trajectory.sync()
        root: Tree = {
            "step_results": results,
            "results": None if self._mid_step else results,
            "source_fingerprint": source_fingerprint(),
            "trajectory": {
                "length": trajectory.length,
                "checksum": trajectory.checksum,
                "frame_pending": int(self._frame_pending),
            },
            job.command: self._progress(),
        }
        with self.surface.timer("checkpoint"):
            job.save(self.surface.save(), root)

    def format_frame(self, settings: Settings, point: Point, velocities: Array | None, info: Tree) -> str:
        results = self.results if settings.run.frame_charges else None
        return format_point(self.job.plan.whole, point, velocities, info, results)

    def finished(self, step: int, last: bool, frame: Callable[[Settings], str], has_frame: bool = True) -> None:
        """Record a step. `frame` gives its text for the trajectory, under some settings, or none.

        The checkpoint comes first, so a trajectory never exists without one.
        """
        job, settings = self.job, self.job.plan.settings
        self._result = self.surface.last_result(has_frame and settings.run.frame_charges, complete=last and step > 0)
        self._mid_step, self._frame_pending = False, has_frame
        (signal, due), every = job.poll(), settings.run.checkpoint_steps
        if signal or due or last or step == 0 or (every and step % every == 0):
            self.save()
        with together(job.comm):
            job.output.require_held()
            if has_frame and job.comm.rank == 0:
                self._trajectory.append(frame(settings))
        self._frame_pending = False
        if signal and not last:
            job.stop(signal)

    def finish(self, results: Tree, paragraphs: list[str]) -> None:
        """Report the last finished step, with the command's own `results`."""
        self.job.finish(self.results | results, paragraphs, self.surface.timer.seconds)

    @contextmanager
    def saving_on_failure(self, finish: Callable[[], None]) -> Iterator[None]:
        """If a step fails, keep everything up to the step before."""
        try:
            yield
        except StepFailed as error:
            self._mid_step = True
            self.save()
            finish()
            raise Shared from error
