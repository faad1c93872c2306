"""What every calculation does around its physics: input, output folder, checkpoints and results."""

import json
import os
import socket
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path

from dcdft import __version__
from dcdft.base.arrays import Tree
from dcdft.base.parallel.communicator import Communicator
from dcdft.base.parallel.threads import blas_threads, thread_count
from dcdft.base.text import STANDARD_INPUT
from dcdft.drivers.embedding.regions import plan_from_input
from dcdft.drivers.restart import continued_plan, plan_record
from dcdft.errors import InputError
from dcdft.io.checkpoint import (
    is_checkpoint,
    open_checkpoint,
    previous_path,
    usable_checkpoint,
    verifying_together,
    write_checkpoint,
)
from dcdft.io.files import write_text
from dcdft.io.folder_lock import locked
from dcdft.io.inputs import read_settings
from dcdft.model.settings import Settings
from dcdft.plan.choices import Plan
from dcdft.plan.library_advice import gth_note
from dcdft.plan.memory import estimate_memory, peak_memory
from dcdft.plan.memory_check import require_memory
from dcdft_cli.options import Options
from dcdft_cli.output.failures import reporting_failures, together
from dcdft_cli.output.progress import Progress
from dcdft_cli.output.regions import describe_regions
from dcdft_cli.output.report import describe_plan, format_plan
from dcdft_cli.runs.allocator import keep_freed_memory
from dcdft_cli.runs.collector import resume_collector
from dcdft_cli.runs.interrupts import Interrupts, describe_signal

_OUTPUTS = ("results.json", "report.txt", "checkpoint.h5", "checkpoint.previous.h5", "trajectory.xyz", "relaxed.xyz")


class Job:
    def __init__(self, command: str, options: Options, comm: Communicator, warnings: list[str]) -> None:
        self.command, self.options, self.comm, self._warnings = command, options, comm, warnings
        self.interrupts = Interrupts(comm)
        name = "dcdft" if options.input == STANDARD_INPUT else options.input.stem
        self.folder = options.output or Path(f"{name}.out")
        self.resume_from: Path | None = None
        self.progress = Progress(comm.rank == 0)
        self.plan: Plan
        self._settings: Settings | None = None
        self.summary: Tree = {}
        self.starting_memory = peak_memory()
        self._lock: ExitStack | None = None  # on rank 0, while it holds the output folder

    @property
    def checkpoint(self) -> Path:
        return self.folder / "checkpoint.h5"

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.interrupts.started

    def prepare(self, read_plan: Callable[[], Plan] | None = None) -> None:
        """Read and check everything, on rank 0, then claim the output folder. A dry run ends here."""
        comm, plan = self.comm, None
        with together(comm), verifying_together(comm):
            if comm.rank == 0:
                if self.folder.is_dir() and not self.options.dry_run:
                    self._lock_folder()  # before anything in it is read
                plan = (read_plan or self.read_plan)()
                if not self.resume_from and (note := gth_note(plan)):
                    self.progress.say(f"note: {note}")
        plan, self.resume_from = comm.broadcast((plan, self.resume_from))
        assert plan is not None
        self.plan, memory = plan, estimate_memory(plan, comm.size)
        self.summary = describe_plan(plan, comm.size, thread_count(), memory)
        if self.options.dry_run:
            self.print(self.summary, format_plan(self.summary))
            sys.exit(0)
        ranks_here = comm.gather_all(socket.gethostname()).count(socket.gethostname())
        with together(comm):
            require_memory(plan, comm.size, ranks_here)
        with together(comm):
            if comm.rank == 0:
                self._claim_folder()
        self.progress.say(format_plan(self.summary))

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
        return plan

    def resumed(self, plan: Plan) -> Plan:
        """The plan of the output folder's checkpoint, if it is of the same calculation."""
        self.resume_from = usable_checkpoint(self.checkpoint, self.comm)
        with open_checkpoint(self.resume_from, verify=False) as saved:
            if saved["command"] != self.command:
                raise InputError(f"{self.resume_from}: written by 'dcdft {saved['command']}'. Use that command, or -o.")
            return continued_plan(saved["plan"], plan, str(self.resume_from))

    def read_plan(self) -> Plan:
        options = self.options
        if options.restart and options.overwrite:
            raise InputError("--restart continues a run and --overwrite replaces it. Give one of them.")
        plan = self.fresh_plan()
        if not options.restart:
            if not (options.overwrite or options.dry_run):
                self.refuse_to_overwrite()
            return plan
        if self.checkpoint.exists() or previous_path(self.checkpoint).exists():
            return self.resumed(plan)
        if not self.folder.is_dir() or any((self.folder / name).exists() for name in _OUTPUTS):
            raise InputError(f"{self.checkpoint}: no checkpoint to restart from. Check -o, or leave out --restart.")
        self.progress.say(f"{self.folder} has no checkpoint yet, so the run starts from the beginning.")
        return plan

    def refuse_to_overwrite(self) -> None:
        if found := [name for name in _OUTPUTS if (self.folder / name).exists()]:
            raise InputError(
                f"{self.folder} holds an earlier run ({found[0]}). Continue it with --restart, "
                "replace it with --overwrite, or choose another folder with -o."
            )

    @contextmanager
    def _writing_folder(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"{self.folder}: cannot write there ({error.strerror}). Choose another with -o."
            ) from error

    def _lock_folder(self) -> None:
        self._lock = ExitStack()
        with self._writing_folder():
            self.folder.mkdir(parents=True, exist_ok=True)
            if not os.access(self.folder, os.W_OK):
                raise PermissionError(13, "Permission denied")
            self._lock.enter_context(locked(self.folder))

    def _claim_folder(self) -> None:
        if self._lock is None:
            self._lock_folder()
            if not self.options.overwrite:
                self.refuse_to_overwrite()  # another run may have come and gone while this one was planned
        with self._writing_folder():
            for name in _OUTPUTS if self.options.overwrite and not self.resume_from else ():
                (self.folder / name).unlink(missing_ok=True)
            if self.resume_from == previous_path(self.checkpoint):
                self.checkpoint.unlink(missing_ok=True)  # a damaged file must not become the fallback

    def close(self) -> None:
        self.progress.close()
        if self._lock:
            self._lock.close()

    def poll(self) -> tuple[int, bool]:
        """The signal to stop for, or 0, and whether a checkpoint is due."""
        return self.interrupts.poll(self.plan.settings.run)

    def save(self, pieces: Iterable[tuple[str, Tree | None]], common: Tree | None = None) -> None:
        """Write each rank's pieces, and at the top of the file what all have in `common`. Collective."""
        if self.comm.rank == 0:
            header = {"command": self.command, "plan": plan_record(self.plan)} | (common or {})
            pieces = chain([("/", header)], pieces)
        with together(self.comm):
            write_checkpoint(self.checkpoint, pieces, self.comm)
        self.interrupts.last_checkpoint = time.monotonic()

    def stop(self, number: int) -> None:
        self.progress.say(f"Stopped by {describe_signal(number)}. Continue from {self.checkpoint} with --restart.")
        self.comm.gather_all(None)
        sys.exit(128 + number)

    def timings(self, parts: dict[str, float]) -> dict[str, float]:
        return parts | {"total": self.elapsed}

    def finish(self, results: Tree, report: str) -> None:
        """Write results.json and report.txt, and print one of them."""
        results = results | {"plan": self.summary, "warnings": self._warnings, "dcdft_version": __version__}
        report = "\n\n".join([format_plan(self.summary), report, *(f"warning: {w}" for w in self._warnings)])
        if self.plan.embedding and "forces" in results:
            results, report = describe_regions(self.plan, results, report, self.folder if self.comm.rank == 0 else None)
        self.progress.close()
        try:
            with together(self.comm):
                if self.comm.rank == 0:
                    write_text(self.folder / "results.json", json.dumps(results) + "\n")
                    write_text(self.folder / "report.txt", report + "\n")
        finally:
            self.print(results, report)

    def print(self, results: Tree, report: str) -> None:
        if self.comm.rank == 0:
            print(json.dumps(results) if self.options.as_json else report, flush=True)


@contextmanager
def running(command: str, options: Options) -> Iterator[Job]:
    keep_freed_memory()
    resume_collector()
    with reporting_failures() as (comm, warnings), blas_threads(1):
        job = Job(command, options, comm, warnings)
        try:
            yield job
        finally:
            job.close()
