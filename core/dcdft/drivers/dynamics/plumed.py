"""A bias from PLUMED. Rank 0 asks it, and tells the others."""

import json
import os
import pickle
import re
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from contextlib import closing, suppress
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from dcdft.base.arrays import Array, Tree
from dcdft.base.parallel.communicator import SERIAL, Communicator
from dcdft.base.units import AMU, ATOMIC_TIME, BOHR, BOLTZMANN
from dcdft.drivers.dynamics.plumed_files import INPUT, LOG, Marks, copy_input, marks_of, rewind
from dcdft.errors import InputError, StepFailed, warn
from dcdft.io.files import reporting_write_errors
from dcdft.model.settings import MdSettings
from dcdft.model.surface import Point
from dcdft.model.system import System

_KILOJOULES_PER_MOLE = 2625.4996394799  # in a hartree
_OPEN_LENGTH = 1e4  # bohr. PLUMED's box repeats along all axes or none, so an open one is made too long to matter.


class BiasFailed(StepFailed):
    """The surface has taken the step, but the bias could not."""


def check_plumed(system: System, md: MdSettings) -> None:
    """Have PLUMED read its input and find one bias, in a scratch folder."""
    with tempfile.TemporaryDirectory() as scratch, closing(Plumed(system, md, Path(scratch), SERIAL)) as trial:
        trial.start()
        try:
            trial(Point(system.positions, system.cell, 0.0, 0 * system.positions))
        except BiasFailed as error:
            raise InputError(str(error)) from None


class Plumed:
    """Each call is the next time step. Its `work` is what the bias has gained meanwhile at the last positions."""

    def __init__(self, system: System, md: MdSettings, folder: Path, comm: Communicator) -> None:
        assert md.plumed is not None
        self._system, self._md, self._source, self._folder, self._comm = system, md, Path(md.plumed), folder, comm
        self._process: subprocess.Popen[bytes] | None = None
        self._step, self._last_bias = 0, 0.0
        self._last: Point | None = None
        self._marks: Marks = {}
        self._repeats_a_step = self.asks_to_stop = False

    def start(self, step: int = 0, saved: Mapping[str, Any] | None = None) -> None:
        """The first call will be for this step, which a `saved` bias has seen already. Only rank 0 can fail."""
        self._step = step
        if self._comm.rank:
            return
        if not find_spec("plumed"):
            raise InputError("md.plumed needs PLUMED's Python package. Install dcdft with the extra 'plumed'.")
        if saved:
            self._marks = json.loads(saved["files"])
            for path in rewind(self._folder, self._marks):  # the steps after the checkpoint will be done again
                warn(
                    f"{path}: has been rewritten since the checkpoint, and is left as it is. If PLUMED reads its bias "
                    "from that file, the bias is not that of the checkpoint's step."
                )
        with reporting_write_errors(self._folder):
            is_new = copy_input(self._source, self._folder)
            self._repeats_a_step = bool(saved) and not is_new
            kernel = os.environ.get("PLUMED_KERNEL", "")
            with (self._folder / LOG).open("ab") as log:
                self._process = subprocess.Popen(
                    # -P, or the script would take this very module for PLUMED's package.
                    [sys.executable, "-P", Path(__file__).with_name("plumed_process.py")],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=log,
                    cwd=self._folder,
                    env=os.environ | ({"PLUMED_KERNEL": os.path.abspath(kernel)} if os.path.isfile(kernel) else {}),
                )
        try:
            self._ask(self._settings(restarts=bool(saved)), (self._system.masses / AMU).tolist())
        except BiasFailed as error:
            if "PLUMED_KERNEL" in str(error) or (kernel and os.path.basename(kernel) in str(error)):
                raise InputError(
                    "md.plumed: PLUMED's kernel cannot be loaded. Install PLUMED, for example from conda-forge, and "
                    f"set PLUMED_KERNEL to the path of its libplumedKernel.so. {error}"
                ) from None
            raise InputError(str(error)) from None

    def _settings(self, restarts: bool) -> list[tuple[str, Any]]:
        md = self._md
        is_steady = md.ensemble != "nve" and md.final_temperature is None and not md.schedule
        return [
            ("setMDEngine", "dcdft"),
            ("setMDEnergyUnits", _KILOJOULES_PER_MOLE),
            ("setMDLengthUnits", BOHR / 10),
            ("setMDTimeUnits", ATOMIC_TIME / 1000),
            ("setNatoms", len(self._system)),
            ("setTimestep", md.timestep / ATOMIC_TIME),
            *([("setKbT", BOLTZMANN * md.temperature)] if is_steady else []),
            ("setRestart", int(restarts)),
            ("setPlumedDat", INPUT),
        ]

    def _ask(self, *request: Any) -> Any:
        process = self._process
        assert process and process.stdin and process.stdout, "start first"
        try:
            pickle.dump(request, process.stdin)
            process.stdin.flush()
            result, failure = pickle.load(process.stdout)
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            ending = (self._folder / LOG).read_text(errors="replace").splitlines()[-3:]
            result, failure = None, f"its process has ended with status {process.wait()}, after: {' '.join(ending)}"
        if failure:
            lines = [
                line.strip() for line in failure.splitlines() if not re.match(r"\s*(\(.*:\d+\)|\+\+\+ PLUMED|$)", line)
            ]
            raise BiasFailed(f"{self._source}: PLUMED says: {' '.join(lines or [failure])}")
        return result

    def _box(self, cell: Array) -> Array:
        periodic = np.array(self._system.periodic)
        if not periodic.any():
            return np.zeros((3, 3))
        box = cell.copy()
        box[~periodic] = _OPEN_LENGTH * np.linalg.svd(cell[periodic])[2][periodic.sum() :]
        return box

    def _evaluate(self, point: Point, is_step: bool) -> tuple[float, Array, Array, bool]:
        """A bias on the energy scales the forces and the stress, so PLUMED is given those that there are."""
        by_strain = np.zeros((3, 3)) if point.stress is None else point.volume * point.stress
        geometry = point.positions, self._box(point.cell)
        bias, forces, with_bias, stops = self._ask(
            self._step, is_step, point.energy, *geometry, point.forces, by_strain
        )
        return bias, forces - point.forces, by_strain - with_bias, stops

    def _take_step(self, point: Point) -> tuple[float, float, Array, Array, bool]:
        work = self._evaluate(self._last, is_step=False)[0] - self._last_bias if self._last else 0.0
        found = self._evaluate(point, is_step=True)
        if self._repeats_a_step:  # PLUMED adds no hill at its first step, but it writes that step's lines again
            rewind(self._folder, self._marks)
        self._last, self._last_bias, self._repeats_a_step = point, found[0], False
        self._marks = marks_of(self._folder)
        return work, *found

    def __call__(self, point: Point) -> Point:
        found: Any = None
        if self._comm.rank == 0:
            try:
                found = self._take_step(point)
            except BiasFailed as error:
                found = error
        if isinstance(found := self._comm.broadcast(found), BiasFailed):
            raise found
        work, bias, forces, virial, self.asks_to_stop = found
        self._step += 1
        return replace(point.plus(bias, forces, virial), work=point.work + work)

    def to_tree(self) -> Tree:
        """As of the last call; right on rank 0."""
        return {"files": json.dumps(self._marks)}

    def close(self) -> None:
        if self._process:
            with suppress(BrokenPipeError):
                self._process.communicate()
            self._process = None
