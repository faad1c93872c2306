"""What every calculation does around its physics: input, output folder, checkpoints and results."""

import json
import socket
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path

from dcdft import __version__
from dcdft.base.arrays import Tree
from dcdft.base.parallel.communicator import Communicator
from dcdft.base.parallel.limits import machine_memory
from dcdft.base.parallel.threads import as_one_of, blas_threads, thread_count
from dcdft.base.text import STANDARD_INPUT
from dcdft.drivers.planning import plan_from_input
from dcdft.drivers.restart import continued_plan, plan_record, saved_settings
from dcdft.drivers.restart_rules import Change, Effect, changes
from dcdft.errors import ConvergenceError, InputError, warn
from dcdft.io.checkpoint import (
    is_checkpoint,
    open_checkpoint,
    previous_path,
    usable_checkpoint,
    verifying_together,
    write_checkpoint,
)
from dcdft.io.files import write_text
from dcdft.io.inputs import is_path, read_settings
from dcdft.model.settings import LISTS, Settings
from dcdft.plan.choices import Plan
from dcdft.plan.library_advice import gth_note
from dcdft.plan.memory import estimate_memory, peak_memory
from dcdft.plan.memory_check import require_memory
from dcdft_cli.options import Options
from dcdft_cli.output.failures import Shared, reporting_failures, together
from dcdft_cli.output.progress import Progress
from dcdft_cli.output.regions import describe_regions
from dcdft_cli.output.report import describe_plan, format_plan, format_timings
from dcdft_cli.runs.allocator import keep_freed_memory
from dcdft_cli.runs.collector import resume_collector
from dcdft_cli.runs.folder import OutputFolder
from dcdft_cli.runs.interrupts import Interrupts, describe_signal
from dcdft_cli.runs.status import StatusFile

_STEERED = "md", "relax"  # the commands in which the lists of tables act


class Job:
    def __init__(self, command: str, options: Options, comm: Communicator, warned: list[str]) -> None:
        self.command, self.options, self.comm, self._warnings = command, options, comm, warned
        self.interrupts = Interrupts(comm)
        name = "dcdft" if options.input == STANDARD_INPUT else options.input.stem
        self.output = OutputFolder(options.output or Path(f"{name}.out"))
        self.resume_from: Path | None = None
        self.status = StatusFile()
        self.progress = Progress(comm.rank == 0, lambda line: self.status.update("line", lambda: {"progress": line}))
        self.plan: Plan
        self._settings: Settings | None = None
        self.summary: Tree = {}
        self.starting_memory = peak_memory()
        self.ranks_here = comm.gather_all(socket.gethostname()).count(socket.gethostname())  # on this rank's machine

    @property
    def folder(self) -> Path:
        return self.output.path

    @property
    def checkpoint(self) -> Path:
        return self.folder / "checkpoint.h5"

    @property
    def has_checkpoint(self) -> bool:
        return self.checkpoint.exists() or previous_path(self.checkpoint).exists()

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.interrupts.started

    @property
    def ranks_to_plan_for(self) -> tuple[int, int]:
        """In all, and on one machine. Those of --ranks need only fit one at a time."""
        return (self.options.ranks, 1) if self.options.ranks else (self.comm.size, self.ranks_here)

    def prepare(self, read_plan: Callable[[], Plan] | None = None) -> None:
        """Read and check everything, on rank 0, then claim the output folder. A dry run ends here."""
        comm, plan = self.comm, None
        with together(comm), verifying_together(comm):
            if self.options.ranks and not self.options.dry_run:
                raise InputError("--ranks only plans, so it needs --dry-run. To run on several ranks, use mpiexec -n.")
            if comm.rank == 0:
                if self.output.exists() and not self.options.dry_run:
                    self.output.lock()  # before anything in it is read
                plan = (read_plan or self.read_plan)()
                if not self.resume_from and (note := gth_note(plan)):
                    self.progress.say(f"note: {note}")
        plan, self.resume_from = comm.broadcast((plan, self.resume_from))
        assert plan is not None
        self.plan = plan
        if self.options.dry_run:
            with as_one_of(ranks := self.options.ranks or comm.size):
                self._describe(ranks)
                if comm.rank == 0:
                    self._say_if_it_fits(ranks)
            self.print(self.summary, format_plan(self.summary))
            sys.exit(0)
        self._describe(comm.size)
        with together(comm):
            require_memory(plan, comm.size, self.ranks_here)
        with together(comm):
            if comm.rank == 0:
                self._claim_folder()
        self.progress.say(format_plan(self.summary))

    def _describe(self, ranks: int) -> None:
        self.summary = describe_plan(self.plan, ranks, thread_count(), estimate_memory(self.plan, ranks))

    def _say_if_it_fits(self, ranks: int) -> None:
        """Ranks that are only planned for may go on any number of machines, so each need only fit by itself."""
        planned, limit = self.options.ranks is not None, self.plan.settings.run.memory
        try:
            require_memory(self.plan, ranks, 1 if planned else self.ranks_here)
        except InputError as refusal:
            alone = f", even if it held only one of the {ranks} ranks" if planned and ranks > 1 else ""
            warn(f"This machine would refuse the run{alone}. {refusal}")
            return
        available = 1e9 * limit if limit else machine_memory()
        if planned and (fitting := int(available / self.summary["memory_per_rank"])) < ranks:
            self.progress.say(
                f"note: a machine with {available / 1e9:.1f} GB has the memory for {fitting} of these ranks, "
                f"so {ranks} ranks need {-(-ranks // fitting)} such machines. run.memory sets another size."
            )

    def settings(self) -> Settings:
        """The input, read once."""
        self._settings = self._settings or read_settings(self.options.input, self.options.overrides)
        return self._settings

    def fresh_plan(self) -> Plan:
        if is_checkpoint(self.options.input):
            raise InputError(
                f"{self.options.input}: a checkpoint is not an input. Give the input file, with --restart."
            )
        plan = plan_from_input(self.settings())
        if plan.embedding and self.command == "scf":
            raise InputError(f"{self.options.input} has an [embed] table. Run it with 'dcdft embed'.")
        for name in LISTS:
            if getattr(plan.settings, name) and self.command not in (*_STEERED, "scf"):
                warn(f"[[{name}]] act only in dynamics and relaxation, so this run goes on without them.")
        return plan

    def resumed(self, plan: Plan) -> Plan:
        """The plan of the output folder's checkpoint, if it is of the same calculation."""
        self.resume_from = usable_checkpoint(self.checkpoint, self.comm)
        with open_checkpoint(self.resume_from, verify=False) as saved:
            if saved["command"] != self.command:
                raise InputError(f"{self.resume_from}: written by 'dcdft {saved['command']}'. Use that command, or -o.")
            plan = continued_plan(saved["plan"], plan, str(self.resume_from), dynamics=self.command == "md")
            before = saved_settings(saved["plan"])
        md = plan.settings.md
        is_new = md.temperature != before.md.temperature and "temperature" in md.model_fields_set
        if self.command == "md" and md.ensemble == "nve" and is_new:
            raise InputError(
                f"{self.resume_from}: md.temperature was {before.md.temperature:g} K, and the atoms keep their "
                'velocities, so a new one would do nothing. Restore it, or set md.ensemble = "nvt".'
            )
        if found := self.changes_since(before, plan):
            self.progress.say(f"note: {'; '.join(map(str, found))}.")
        return plan

    def changes_since(self, before: Settings, plan: Plan) -> list[Change]:
        """Those that alter the energy, or the path of this command's atoms."""
        sections = {self.command, *(LISTS if self.command in _STEERED else ())}
        return [
            change
            for change in changes(before, plan.settings)
            if change.effect is Effect.NEW_ENERGY or (change.effect is Effect.NEW_PATH and change.section in sections)
        ]

    def read_plan(self, fresh_plan: Callable[[], Plan] | None = None) -> Plan:
        options = self.options
        if options.restart and options.overwrite:
            raise InputError("--restart continues a run and --overwrite replaces it. Give one of them.")
        plan = (fresh_plan or self.fresh_plan)()
        if not options.restart:
            if not (options.overwrite or options.dry_run):
                self.output.refuse_to_overwrite()
            return plan
        if self.has_checkpoint:
            return self.resumed(plan)
        if not self.output.exists() or self.output.results():
            raise InputError(f"{self.checkpoint}: no checkpoint to restart from. Check -o, or leave out --restart.")
        self.progress.say(f"{self.folder} has no checkpoint yet, so the run starts from the beginning.")
        return plan

    def _inputs(self) -> list[Path]:
        """The files that the input names, which a restart will read again."""
        tables = self.plan.settings.model_dump(exclude=set(LISTS)).items()
        return [
            Path(name) for section, table in tables for key, name in table.items() if name and is_path(section, key)
        ]

    def _claim_folder(self) -> None:
        output = self.output
        if not output.is_locked:
            output.lock()
            if not self.options.overwrite:
                output.refuse_to_overwrite()  # another run may have come and gone while this one was planned
        resumes_here = self.resume_from and self.resume_from.parent.samefile(self.folder)
        if self.options.overwrite:
            output.remove(output.states() + ([] if resumes_here else output.results()), self._inputs())
        if self.resume_from == previous_path(self.checkpoint):
            output.remove([self.checkpoint], [])  # a damaged file must not become the fallback
        self.status.begin(self.folder, self.command, output.is_still_held)

    def close(self) -> None:
        self.progress.close()
        self.output.unlock()

    def poll(self) -> tuple[int, bool]:
        """The signal to stop for, or 0, and whether a checkpoint is due."""
        return self.interrupts.poll(self.plan.settings.run)

    def require_folder(self) -> None:
        """Before writing to it. Collective."""
        with together(self.comm):
            self.output.require_held()

    def save(self, pieces: Iterable[tuple[str, Tree | None]], common: Tree | None = None) -> None:
        """Write each rank's pieces, and at the top of the file what all have in `common`. Collective."""
        if self.comm.rank == 0:
            header = {"command": self.command, "plan": plan_record(self.plan)} | (common or {})
            pieces = chain([("/", header)], pieces)
        self.require_folder()
        with together(self.comm):
            write_checkpoint(self.checkpoint, pieces, self.comm)
        self.interrupts.last_checkpoint = time.monotonic()

    def stop(self, number: int, advice: str = "") -> None:
        advice = advice or f"Continue from {self.checkpoint}"
        self.progress.say(f"Stopped by {describe_signal(number)}. {advice} with --restart.")
        self.status.set_state("stopped", f"by {describe_signal(number)}")
        self.comm.gather_all(None)
        sys.exit(128 + number)

    def resources(self, mine: Tree) -> Tree:
        """Each rank's memory, and what else each gives, as lists by rank. Collective."""
        ranks = self.comm.gather_all(mine | {"starting_memory": self.starting_memory, "peak_memory": peak_memory()})
        return {name: [rank[name] for rank in ranks] for name in ranks[0]}

    def finish(self, results: Tree, paragraphs: list[str], seconds: dict[str, float]) -> None:
        """Write results.json and report.txt, and print one of them. `seconds` are those of the run's parts."""
        timings = seconds | {"total": self.elapsed}
        results = results | {"timings": timings, "plan": self.summary, "warnings": self._warnings}
        results["dcdft_version"] = __version__
        warned = [f"warning: {text}" for text in self._warnings]
        if "stopped_by" in results:
            paragraphs = [f"STOPPED by {results['stopped_by']}. Continue with --restart.", *paragraphs]
        report = "\n\n".join([format_plan(self.summary), *paragraphs, format_timings(timings), *warned])
        self.progress.close()
        try:
            with together(self.comm):
                self.output.require_held()
                if self.plan.embedding and "forces" in results:
                    folder = self.folder if self.comm.rank == 0 else None
                    results, report = describe_regions(self.plan, results, report, folder)
                if self.comm.rank == 0:
                    write_text(self.folder / "results.json", json.dumps(results) + "\n")
                    write_text(self.folder / "report.txt", report + "\n")
        finally:
            self.print(results, report)

    def print(self, results: Tree, report: str) -> None:
        if self.comm.rank == 0:
            text, encoding = json.dumps(results) if self.options.as_json else report, sys.stdout and sys.stdout.encoding
            print(text.encode(encoding or "utf-8", "backslashreplace").decode(encoding or "utf-8"), flush=True)


@contextmanager
def running(command: str, options: Options) -> Iterator[Job]:
    keep_freed_memory()
    resume_collector()
    with reporting_failures() as (comm, warned), blas_threads(1):
        job = Job(command, options, comm, warned)
        try:
            yield job
        except Exception as error:
            cause = error.__cause__ if isinstance(error, Shared) else error
            job.status.set_state("not converged" if isinstance(cause, ConvergenceError) else "failed", str(cause))
            raise
        else:
            job.status.set_state("finished")
        finally:
            job.close()
