"""What md and relax share: a surface, a trajectory, and checkpoints that can be written in the middle of a step."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from dcdft.base.arrays import Array, Tree
from dcdft.drivers.born_oppenheimer import BornOppenheimer
from dcdft.drivers.embedding.coupled import Coupled
from dcdft.drivers.engine import Engine
from dcdft.errors import InputError, StepFailed
from dcdft.io.checkpoint import open_checkpoint
from dcdft.io.trajectory import Trajectory
from dcdft.model.surface import Point
from dcdft.plan.choices import Plan
from dcdft.scf.loop import Iteration
from dcdft_cli.output.failures import Shared, together
from dcdft_cli.runs.ground_state import show_iteration
from dcdft_cli.runs.job import Job


def require_movable(plan: Plan) -> None:
    if not plan.whole.movable.any():
        raise InputError("Every atom is fixed, so nothing can move. Correct system.fixed, or the file's move_mask.")


class Moving:
    """A checkpoint holds the last finished step, and the trajectory's length before that step's frame."""

    def __init__(self, job: Job, history: int, progress: Callable[[], Tree]) -> None:
        self.job, self._progress = job, progress
        self.surface = (Coupled if job.plan.embedding else BornOppenheimer)(
            Engine(job.plan, job.comm), history, self._on_iteration
        )
        self.results: Tree = {}  # of the last finished step's SCF
        self._trajectory: Trajectory | None = None
        self._length_before_frame, self._mid_step = 0, False

    def resume(self, load: Callable[[Mapping[str, Any]], None]) -> None:
        """Load the checkpoint, if there is one; `load` gets the command's own part of it."""
        job = self.job
        if job.resume_from:
            with open_checkpoint(job.resume_from, verify=False) as saved:
                self.surface.load(saved)
                self._length_before_frame = saved["trajectory"]["length"]
                self.results = json.loads(saved["step_results"])
                load(saved[job.command])
        with together(job.comm):
            if job.comm.rank == 0:
                self._trajectory = Trajectory(job.folder / "trajectory.xyz", job.plan.whole, self._length_before_frame)
        job.interrupts.catch()

    def _on_iteration(self, step: Iteration) -> None:
        self._mid_step = True
        if not self.results:
            show_iteration(self.job, step)
        signal, _ = self.job.poll()
        if signal and not step.converged:
            self.save()
            self.job.stop(signal)

    def save(self) -> None:
        if self._trajectory:
            self._trajectory.sync()
        results = json.dumps(self.results)
        root: Tree = {"step_results": results, "results": None if self._mid_step else results}
        root |= {"trajectory": {"length": self._length_before_frame}, self.job.command: self._progress()}
        with self.surface.engine.timer("checkpoint"):
            self.job.save(self.surface.save(), root)

    def write_frame(self, point: Point, velocities: Array | None, info: Tree) -> None:
        if self._trajectory:
            with_charges = self.job.plan.settings.run.frame_charges
            self._trajectory.append(point, velocities, info, self.results if with_charges else None)

    def finished(self, step: int, last: bool, write_frame: Callable[[], None], has_frame: bool = True) -> None:
        """Record a step. The checkpoint comes first, so a trajectory never exists without one."""
        assert self.surface.result is not None
        engine, result = self.surface.engine, self.surface.result
        if last and step:
            result = engine.completed(result)
        elif has_frame and self.job.plan.settings.run.frame_charges:
            result = engine.with_observables(result)
        self.results, self._mid_step = result.to_dict(), False
        if isinstance(self.surface, Coupled):
            self.results["matching"] = self.surface.summary()
        self._length_before_frame = self._trajectory.length if self._trajectory else 0
        (signal, due), every = self.job.poll(), self.job.plan.settings.run.checkpoint_steps
        if signal or due or last or step == 0 or (every and step % every == 0):
            self.save()
        write_frame()
        if signal and not last:
            self.job.stop(signal)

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
