"""What md and relax share: a surface, a trajectory, and checkpoints that can be written in the middle of a step."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from dcdft.base.arrays import Array, Tree
from dcdft.base.units import BOHR, FORCE, HARTREE, STRESS
from dcdft.drivers.born_oppenheimer import BornOppenheimer
from dcdft.drivers.dynamics.steering import Steering
from dcdft.drivers.restart import saved_settings, source_fingerprint
from dcdft.drivers.restart_rules import Change, Effect
from dcdft.drivers.scattered import Scattered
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
from dcdft_cli.runs.interrupts import describe_signal
from dcdft_cli.runs.job import Job
from dcdft_cli.runs.learning import Learning

SMALLEST_JUMP = 1e-4 / HARTREE  # per atom, that is worth a warning. Solving again to the same tolerance gives less.
_UNMOVED = 1e-8  # bohr


def require_movable(plan: Plan, frees_cell: str = "") -> None:
    """`frees_cell` is the key that lets the cell change, if one does."""
    if frees_cell and plan.whole.degrees_of_freedom < 3 * len(plan.whole) and plan.whole.movable.any():
        warn(
            f"{frees_cell} lets the cell change, so the fixed atoms keep their fractional coordinates, and move with "
            "the cell. To hold them in space, keep the cell as it is."
        )
    if not plan.whole.movable.any():
        raise InputError("Every atom is fixed, so nothing can move. Correct system.fixed, or the file's move_mask.")


def check_steering(job: Job, plan: Plan) -> Steering:
    """On rank 0, before any heavy work. A restart checks its own last geometry, in `Moving.continued`."""
    steering = Steering(plan.whole, plan.settings)
    if not job.resume_from:
        steering.check_start()
        _note_moves(job, plan.whole.positions, steering.starting_positions())
    return steering


def _note_moves(job: Job, old: Array, new: Array) -> bool:
    moves = np.linalg.norm(new - old, axis=1)
    if moves.max() > _UNMOVED:
        job.progress.say(f"note: to meet the constraints, atoms are first moved by up to {moves.max() * BOHR:.3g} Å.")
    return bool(moves.max() > _UNMOVED)


class Moving:
    """A checkpoint holds the last finished step, and the trajectory's length before or after that step's frame."""

    def __init__(self, job: Job, progress: Callable[[], Tree]) -> None:
        self.job, self._progress = job, progress
        self.dft = Scattered(job.plan, job.comm, self._on_iteration)
        self.learning: Learning | None = None  # md sets it, before `resume`
        self.steering = Steering(job.plan.whole, job.plan.settings)
        self._saved_steering: Tree = {}
        self._report: Callable[[], None] = lambda: None
        self._stopped: Tree = {}  # what the results say of a signal
        self._result: Result | None = None  # of the last finished step's SCF
        self._saved_results: Tree = {}  # which stand for it after a restart, or after a force field's step
        self.before = job.plan.settings  # those of the checkpoint, on a restart
        self.changes: list[Change] = []  # since then
        self._trajectory = Trajectory(job.folder / "trajectory.xyz")  # rank 0 writes it
        self._frame_pending = self._mid_step = self._is_aside = self.other_build = False

    @property
    def surface(self) -> BornOppenheimer:
        return self.dft.surface

    @property
    def is_by_model(self) -> bool:
        """Whether a force field made the last step, so that the electrons are those of an earlier one."""
        return self.learning is not None and self.learning.learner.made_last_step

    def resume(self, load: Callable[[Mapping[str, Any]], None], frame: Callable[[Settings], str]) -> None:
        """Load the checkpoint, if there is one. `load` gets the command's own part, and `frame` is as in `finished`."""
        job = self.job
        if job.resume_from:
            with open_checkpoint(job.resume_from, verify=False) as saved:
                self.surface.load(saved)
                self.before, written = saved_settings(saved["plan"]), dict(saved["trajectory"])
                self._saved_results = json.loads(saved["step_results"])
                self.other_build = job.comm.broadcast(saved.get("source_fingerprint") != source_fingerprint())
                self._saved_steering = {name: dict(part) for name, part in saved.get("steering", {}).items()}
                load(saved[job.command])
                if self.learning:
                    self.learning.load(saved["learning"])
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

    def continued(self, old: Point, solves_again: bool, is_last: bool) -> Point:
        """The checkpoint's last point, unbiased, as this run has it. `steering` now starts from there."""
        job = self.job
        with together(job.comm):
            self.steering = Steering(job.plan.whole, job.plan.settings, old, self._saved_steering)
            positions = self.steering.starting_positions()
        if _note_moves(job, old.positions, positions):
            point = self._in_place_of_last(positions, old.cell, is_last)
            self.surface.keep_newest(1)
            return point
        return self.solved_again(old, is_last) if solves_again else old.unbiased

    def _in_place_of_last(self, positions: Array, cell: Array, is_last: bool) -> Point:
        if self.learning and self.is_by_model:
            point = self.learning.learner.aside(positions, cell)
            self.take_from_model(point)
            return point
        try:
            point = self.aside(positions, cell)
        except StepFailed as error:
            raise Shared from error
        self._result, self._mid_step = self.surface.last_result(complete=is_last), False
        return point

    def take_from_model(self, point: Point) -> None:
        """Make a force field's point, without any bias, the one that the results describe."""
        results = {"free_energy": point.energy * HARTREE, "forces": (point.forces * FORCE).tolist()}
        stress = {} if point.stress is None else {"stress": (point.stress * STRESS).tolist()}
        self._result, self._saved_results = None, results | stress

    def solved_again(self, old: Point, is_last: bool) -> Point:
        """The checkpoint's geometry, unbiased, as these settings and this dcdft see it. Warns if its energy differs."""
        new = self._in_place_of_last(old.positions, old.cell, is_last)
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
            self._stop(signal)

    def _stop(self, signal: int) -> None:
        self._stopped = {"stopped_by": describe_signal(signal)}
        self._report()
        self.job.stop(signal)

    def save(self) -> None:
        job, trajectory, results = self.job, self._trajectory, json.dumps(self.results)
        with together(job.comm):
            job.output.require_held()
            trajectory.sync()
            if self.learning:
                self.learning.training.sync()
        root: Tree = {
            "step_results": results,
            "results": None if self._mid_step or self.is_by_model else results,
            "source_fingerprint": source_fingerprint(),
            "trajectory": {
                "length": trajectory.length,
                "checksum": trajectory.checksum,
                "frame_pending": int(self._frame_pending),
            },
            "steering": self.steering.to_tree(),
            "learning": self.learning and self.learning.to_tree(),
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
        if not self.is_by_model:
            self._result = self.surface.last_result(has_frame and settings.run.frame_charges, last and step > 0)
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
            self._stop(signal)

    def finish(self, results: Tree, paragraphs: list[str]) -> None:
        """Report the last finished step, with the command's own `results`."""
        seconds = self.surface.timer.seconds | (self.learning.learner.timer.seconds if self.learning else {})
        self.job.finish(self.results | results | self._stopped, paragraphs, seconds)

    @contextmanager
    def saving_on_failure(self, finish: Callable[[], None]) -> Iterator[None]:
        """If a step fails, keep everything up to the step before. From here on, a signal calls `finish` too."""
        self._report = finish
        try:
            yield
        except StepFailed as error:
            self._mid_step = True
            self.save()
            finish()
            raise Shared from error
