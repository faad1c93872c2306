"""What neb and vibrations share: teams of ranks, and checkpoints between any two geometries."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from dcdft.base.arrays import Tree
from dcdft.drivers.batch import Batch, Task
from dcdft.drivers.restart import saved_settings
from dcdft.drivers.restart_rules import Effect
from dcdft.errors import InputError, StepFailed
from dcdft.io.checkpoint import open_checkpoint
from dcdft.plan.choices import Plan
from dcdft.plan.teams import in_teams
from dcdft.scf.loop import Iteration
from dcdft_cli.output.failures import Shared, together
from dcdft_cli.runs.ground_state import show_iteration
from dcdft_cli.runs.job import Job
from dcdft_cli.runs.moving import require_movable


def prepare_batch(job: Job, adapt: Callable[[Plan], tuple[Plan, int]], keeps_each: bool) -> None:
    """`adapt` checks the command's own input on rank 0, and gives its plan and its number of geometries."""

    def read_plan() -> Plan:
        plan = job.read_plan()
        if plan.embedding:
            raise InputError(f"dcdft {job.command} does not work with [embed]. Take that table out of the input.")
        require_movable(plan)
        return in_teams(*adapt(plan), keeps_each, *job.ranks_to_plan_for)

    job.prepare(read_plan)
    if job.plan.teams > 1:
        job.progress.say(f"The ranks form {job.plan.teams} teams, which solve one geometry each at a time.")


class BatchRun:
    """`progress` gives the command's own part of a checkpoint, and the task whose electrons analyses are to find."""

    def __init__(self, job: Job, progress: Callable[[], tuple[Tree, int]]) -> None:
        self.job, self._progress = job, progress
        self.batch = Batch(job.plan, job.comm, self._on_iteration)

    def resume(self, slots: int, load: Callable[[Mapping[str, Any]], None] = lambda _: None) -> set[Effect]:
        """Load the checkpoint, if there is one. Returns the effects of what has changed in the input since."""
        job, effects = self.job, set()
        if job.resume_from:
            with open_checkpoint(job.resume_from, verify=False) as saved:
                self.batch.load(saved, slots)
                load(saved[job.command])
                effects = {change.effect for change in job.changes_since(saved_settings(saved["plan"]), job.plan)}
        if Effect.NEW_ENERGY in effects:
            self.batch.answers.clear()
        job.interrupts.catch()
        return effects

    def _on_iteration(self, step: Iteration) -> None:
        job = self.job
        if not self.batch.answers:
            show_iteration(job, step)
        # Several teams meet only between geometries.
        if job.plan.teams == 1 and not step.converged and (signal := job.poll()[0]):
            self.save()
            job.stop(signal)

    def solve(self, tasks: Sequence[Task], on_progress: Callable[[], None] = lambda: None) -> None:
        for _ in self.batch.solve(tasks):
            on_progress()
            if self.batch.lacking(tasks):
                self.pause()

    def pause(self, must_save: bool = False, may_stop: bool = True) -> None:
        """Write a checkpoint if one is due, and stop if a signal has come."""
        signal, due = self.job.poll()
        if signal or due or must_save:
            self.save()
        if signal and may_stop:
            self.job.stop(signal)

    def save(self) -> None:
        own, foremost = self._progress()
        with self.batch.timer("checkpoint"):
            self.job.save(self.batch.save(foremost), {self.job.command: own})

    def write(self, write_files: Callable[[], None]) -> None:
        """On rank 0, into the output folder. Collective."""
        with together(self.job.comm):
            self.job.output.require_held()
            if self.job.comm.rank == 0:
                write_files()

    @contextmanager
    def saving_on_failure(self, finish: Callable[[], None]) -> Iterator[None]:
        """If a geometry fails, keep all that was found before."""
        try:
            yield
        except StepFailed as error:
            self.save()
            finish()
            raise Shared from error
