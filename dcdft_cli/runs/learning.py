"""What md records and reports of a force field that it learns."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dcdft.base.arrays import Tree
from dcdft.drivers.learning.force_field import ForceField
from dcdft.drivers.learning.learner import Learner, relative_error
from dcdft.drivers.learning.starting import target_error
from dcdft.drivers.scattered import Scattered
from dcdft.errors import warn
from dcdft.io.trajectory import Trajectory, format_labelled
from dcdft.model.surface import Point
from dcdft_cli.output.failures import together
from dcdft_cli.output.report import table
from dcdft_cli.runs.job import Job
from dcdft_cli.runs.series import Series

_FEWEST_TO_JUDGE = 10  # comparisons with DFT in the later half of a run that is still going
_EARLY_MARGIN = 1.5  # times the target; a smaller excess often passes as the run goes on


class Learning:
    def __init__(self, job: Job, dft: Scattered, model: ForceField) -> None:
        self.job, settings = job, job.plan.settings
        self.learner = Learner(job.plan.whole, dft, model, target_error(settings), settings.md.learn_interval, job.comm)
        self.learner.gives_stress = dft.gives_stress
        self.training = Trajectory(job.folder / "training.xyz")  # rank 0 writes it
        self._has_warned = False

    def to_tree(self) -> Tree:
        training = {"length": self.training.length, "checksum": self.training.checksum}
        return self.learner.to_tree() | {"training": training}

    def load(self, saved: Mapping[str, Any]) -> None:
        self.learner.load(saved)
        with together(self.job.comm):
            if self.job.comm.rank == 0:
                self.training.resume(saved["training"]["length"], saved["training"]["checksum"], "")

    def record(self, step: int, point: Point, residual: float | None) -> Tree:
        """Keeps the frame if DFT made it. Returns the step's entries for the series."""
        job, lesson = self.job, self.learner.lesson
        row: Tree = {"force_uncertainties": self.learner.uncertainty}
        if lesson is None:
            return row
        with together(job.comm):
            job.output.require_held()
            if job.comm.rank == 0:
                info = {"step": step, "reason": lesson.reason, "method": job.plan.method, "residual": residual}
                self.training.append(format_labelled(job.plan.whole, point.unbiased, info))
        checked = lesson.error if lesson.reason == "check" else None
        return row | {"rms_forces": lesson.force, "force_errors": lesson.error, "checked_force_errors": checked}

    def warn_if_inaccurate(self, series: Series, is_final: bool) -> None:
        if self._has_warned:
            return
        count, _, share = _later_error(series, "force_errors")
        fewest, margin = (1, 1.0) if is_final else (_FEWEST_TO_JUDGE, _EARLY_MARGIN)
        if count >= fewest and share > margin * self.learner.target:
            self._has_warned = True
            warn(
                f"By step {len(series) - 1}, the force field has not reached its target: its error is {share:.1%} of "
                f"the rms force, not {self.learner.target:.1%}. If a longer run does not lower it, these forces do not "
                "follow from an atom's neighbours alone. Add k-points, raise dft.accuracy or md.learn_cutoff, or turn "
                "md.learn off."
            )

    def results(self, series: Series) -> Tree:
        results: Tree = {"quantum_steps": quantum_steps(series), "target_force_error": self.learner.target}
        for name in "force_error", "checked_force_error":
            count, error, share = _later_error(series, f"{name}s")
            results |= {name: error, f"relative_{name}": share} if count else {}
        return results

    def paragraph(self, series: Series) -> str:
        model, calls = self.learner.model, len(quantum_steps(series))
        rows = {
            "steps by DFT": f"{calls} of {len(series)}, {calls / len(series):.1%}",
            "model": f"{len(model.descriptors)} weights, fitted to {model.frames} frames",
            "target force error": f"{self.learner.target:.1%} of the rms force",
        }
        for title, name in ("error before fitting", "force_errors"), ("where it was sure", "checked_force_errors"):
            count, error, share = _later_error(series, name)
            found = f"{error:.3f} eV/A, {share:.1%}, on {count} frames of the later half"
            rows[title] = found if count else "not measured in the later half"
        rows["last step by"] = "the model" if self.learner.made_last_step else "DFT"
        return "Force field\n" + table(rows)


def quantum_steps(series: Series) -> list[int]:
    return [step for step, force in enumerate(series["rms_forces"]) if force is not None]


def _later_error(series: Series, name: str) -> tuple[int, float, float]:
    """In the later half of the run: how often it was measured, its rms, and that over the rms force."""
    errors, forces = (np.array(series[each][len(series) // 2 :], float) for each in (name, "rms_forces"))
    if not (known := ~np.isnan(errors)).any():
        return 0, 0.0, 0.0
    return int(known.sum()), float(np.sqrt(np.mean(errors[known] ** 2))), relative_error(errors[known], forces[known])
