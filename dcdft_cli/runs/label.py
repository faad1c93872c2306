"""The work of dcdft label."""

import json
import zlib
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from dcdft.base.arrays import Tree
from dcdft.base.units import HARTREE
from dcdft.drivers.labelling import Label, Labeller
from dcdft.drivers.restart import saved_settings
from dcdft.drivers.restart_rules import Effect
from dcdft.errors import ConvergenceError, InputError, warn
from dcdft.io.checkpoint import is_checkpoint, open_checkpoint
from dcdft.io.files import write_text
from dcdft.io.structure_files.formats import frames_of
from dcdft.io.structures import read_frame, system_from_file, warn_of_remarks
from dcdft.io.trajectory import format_labelled
from dcdft.model.settings import LISTS, EmbedSettings, Settings
from dcdft.model.system import System
from dcdft.plan.choices import Plan
from dcdft.plan.discretisation import Discretisation
from dcdft.plan.many_frames import Planner
from dcdft.plan.teams import in_teams
from dcdft.scf.loop import Iteration
from dcdft_cli.output.failures import Shared, together
from dcdft_cli.output.progress import clock_time
from dcdft_cli.output.report import table
from dcdft_cli.runs.job import Job

_COPIED = ("config_type", "config_weight", "head")  # of a frame's keys: those that steer a fit
_MOST_LISTED = 20  # failures, in the report


@dataclass
class _Frames:
    """All by the frame's number in the file."""

    systems: dict[int, System] = field(default_factory=dict)
    tags: dict[int, Tree] = field(default_factory=dict)
    failures: dict[int, str] = field(default_factory=dict)
    labelled: dict[int, Tree] = field(default_factory=dict)  # each one's `text`, `energy`, record and `checksum`


def _checksum(system: System) -> int:
    words = system.symbols, system.periodic, system.charge, system.magnetization
    numbers = np.hstack([system.positions.ravel(), system.cell.ravel(), system.moments])
    return zlib.crc32(repr(words).encode() + numbers.astype("<f4").tobytes())


def _read_frames(settings: Settings) -> _Frames:
    """A frame that makes no sense has failed. A file that cannot be read is bad input."""
    section, found = settings.system.model_copy(update={"velocities": "none"}), _Frames()
    frames = frames_of(Path(section.structure or "")) if section.frame is None else [read_frame(section)]
    for number, frame in enumerate(frames):
        found.tags[number] = {key: frame.info[key] for key in _COPIED if key in frame.info}
        try:
            found.systems[number] = system_from_file(frame, section)
            warn_of_remarks(frame, settings)
        except InputError as error:
            found.failures[number] = str(error)
    if not found.systems:
        raise InputError(found.failures.get(0, f"{section.structure}: has no frame. Check the file."))
    return found


def _largest_plan(planner: Planner, systems: list[System]) -> Plan:
    """It stands for all in the estimates. If no composition can be planned, the fault lies with the input."""
    by_size = sorted(systems, key=lambda each: (len(each), abs(np.linalg.det(each.cell))))
    refusals = []
    for system in sorted({each.formula: each for each in by_size}.values(), key=len, reverse=True):
        try:
            return planner.plan(system)
        except InputError as error:
            refusals.append(error)
    raise refusals[0]


class _Run:
    def __init__(self, job: Job) -> None:
        self.job, self.frames = job, _Frames()
        self.planner: Planner

    def _fresh_plan(self) -> Plan:
        if is_checkpoint(path := self.job.options.input):
            raise InputError(f"{path}: a checkpoint is not an input. Give the input file, with --restart.")
        settings = self.job.settings()
        if settings.embed != EmbedSettings():
            raise InputError("dcdft label does not work with [embed]. Take that table out of the input.")
        for name in (name for name in LISTS if getattr(settings, name)):
            warn(f"[[{name}]] act only in dynamics and relaxation, so this run goes on without them.")
        self.frames = _read_frames(settings)
        systems = list(self.frames.systems.values())
        self.planner = Planner.for_all(settings, systems)
        return _largest_plan(self.planner, systems)

    def _read_plan(self) -> Plan:
        job = self.job
        plan = job.read_plan(self._fresh_plan)
        if job.resume_from:
            self._resume(job.resume_from, plan)
        return in_teams(plan, max(len(self._lacking()), 1), False, *job.ranks_to_plan_for)

    def _resume(self, path: Path, plan: Plan) -> None:
        """Frames that failed are tried again."""
        frames = self.frames
        with open_checkpoint(path, verify=False) as saved:
            record, before = json.loads(saved["label"]["record"].tobytes()), saved_settings(saved["plan"])
        frames.labelled = {int(number): entry for number, entry in record["labelled"].items()}
        changes = [c for c in self.job.changes_since(before, plan) if c.effect is Effect.NEW_ENERGY]
        faults = [str(change) for change in changes if change.section == "dft"] + [
            f"frame {number} has changed"
            for number, entry in frames.labelled.items()
            if number not in frames.systems or _checksum(frames.systems[number]) != entry["checksum"]
        ]
        if faults:
            raise InputError(
                f"{path}: cannot restart, as the labels would not be alike: {faults[0]}. Restore the input, or start "
                "afresh in another folder."
            )
        self.planner = replace(self.planner, like=Discretisation.from_dict(record["discretisation"]))

    def _lacking(self) -> dict[int, System]:
        return {number: each for number, each in self.frames.systems.items() if number not in self.frames.labelled}

    def run(self) -> None:
        job = self.job
        job.prepare(self._read_plan)
        found = job.comm.broadcast((self.frames, self.planner) if job.comm.rank == 0 else None)
        assert found is not None
        self.frames, self.planner = found
        frames, lacking, every = self.frames, self._lacking(), job.plan.settings.run.checkpoint_steps
        job.summary["discretisation"] = self.planner.like.to_dict()  # for dft.match: that of all frames, not of one
        job.progress.say(f"That is the largest of {len(frames.tags)} frames, of which {len(lacking)} are to be solved.")
        for number, reason in frames.failures.items():
            job.progress.say(f"frame {number} FAILED: {reason}")
        labeller = Labeller(self.planner, job.plan.teams, job.comm, job.ranks_here, self._on_iteration)
        job.interrupts.catch()
        started, done = job.elapsed, 0
        for turn, outcomes in enumerate(labeller.label(lacking), 1):
            done += len(outcomes)
            for number, outcome in outcomes.items():
                self._record(number, outcome, done / len(lacking), job.elapsed - started)
            signal, due = job.poll()
            if done < len(lacking) and (signal or due or turn == 1 or (every and turn % every == 0)):
                self._save()
                if signal:
                    job.stop(signal)
        self._save()
        self._finish(labeller.seconds)

    def _on_iteration(self, step: Iteration) -> None:
        job = self.job
        # Several teams meet only between frames.
        if job.plan.teams == 1 and not step.converged and (signal := job.poll()[0]):
            self._save()
            job.stop(signal)

    def _record(self, number: int, outcome: Label | str, share: float, seconds: float) -> None:
        frames, left = self.frames, clock_time(seconds * (1 - share) / share)
        system = frames.systems[number]
        if isinstance(outcome, str):
            frames.failures[number], line = outcome, f"frame {number} FAILED: {outcome}"
        else:
            info, energy = {"frame": number} | frames.tags[number] | outcome.record, outcome.point.energy * HARTREE
            text = format_labelled(outcome.system, outcome.point, info)
            frames.labelled[number] = {"text": text, "energy": energy, "checksum": _checksum(system), **outcome.record}
            line = (
                f"frame {number:6d}  {system.formula:<16} energy {energy:15.5f} eV  "
                f"{outcome.record['iterations']:2d} scf  {len(frames.labelled)}/{len(frames.tags)} done  {left} left"
            )
        self.job.progress.step(line, f"Labelling, {left} left", share)

    def _save(self) -> None:
        job, labelled = self.job, self.frames.labelled
        record = json.dumps({"labelled": labelled, "discretisation": self.planner.like.to_dict()})
        job.save([("electrons", {})], {"label": {"record": np.frombuffer(record.encode(), np.uint8)}})
        with together(job.comm):
            if job.comm.rank == 0:
                write_text(job.folder / "labelled.xyz", "".join(labelled[each]["text"] for each in sorted(labelled)))

    def _finish(self, seconds: dict[str, float]) -> None:
        job, frames = self.job, self.frames
        failed, count, entries = sorted(frames.failures), len(frames.tags), frames.labelled.values()
        results: Tree = {"converged": not failed, "frames": count, "failed_frames": failed}
        results["failures"] = [frames.failures[number] for number in failed]
        for key, name in {"energies": "energy", "residuals": "residual", "scf_iterations": "iterations"}.items():
            results[key] = [frames.labelled.get(number, {}).get(name) for number in range(count)]
        largest = {key: max((each[key] for each in entries), default=0.0) for key in ("residual", "dc_force_error")}
        rows = {
            "frames": f"{len(entries)} of {count}, in {job.folder / 'labelled.xyz'}",
            "largest residual": f"{largest['residual']:.1e}",
            "force error of dividing": f"up to {largest['dc_force_error']:.4f} eV/A" * bool(largest["dc_force_error"]),
        }
        parts = ["Labelled\n" + table(rows)]
        if failed:
            lines = [f"  frame {number}: {frames.failures[number]}" for number in failed[:_MOST_LISTED]]
            parts.append("\n".join(["FAILED, and left out", *lines, *["  ..."] * (len(failed) > _MOST_LISTED)]))
        job.finish(results | {"resources": job.resources({})}, parts, seconds)
        if failed:
            raise Shared from ConvergenceError(
                f"{len(failed)} of {count} frames gave no result, and are left out. results.json lists them with "
                "the reasons. --restart tries only those again."
            )


def run_label(job: Job) -> None:
    _Run(job).run()
