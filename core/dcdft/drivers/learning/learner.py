"""The surface that answers from a force field where that is sure, and elsewhere asks DFT and learns from it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from dcdft.base.arrays import Array, Tree
from dcdft.base.parallel.communicator import SERIAL, Communicator
from dcdft.base.timing import Timer
from dcdft.base.units import BOHR, FORCE, HARTREE
from dcdft.drivers.learning.descriptors import Geometry
from dcdft.drivers.learning.force_field import ForceField, Prediction
from dcdft.model.surface import Point
from dcdft.model.system import System

_REMEMBERED = 10  # comparisons with DFT, by which the uncertainty is calibrated
_LEAST_FORCE = 0.1  # eV/Å. A relative error means nothing where the forces vanish.
# Of the allowed error, which the least certain atom may reach. A typical one has half of that, which adds 7% in
# quadrature. A lower limit spends DFT on frames that are too alike to teach much.
_SHARE = 0.75
_CLOSER = 0.97  # times the shortest distance in the data, below which the model knows no repulsion
_SURPRISE = 2.0  # times the expected error, after which the checks start again from every step


class Teacher(Protocol):
    def __call__(self, positions: Array, cell: Array, follows: bool, /) -> Point:
        """`follows` says that the last geometry it was given is one time step before this one."""


@dataclass(frozen=True)
class Lesson:
    """A step of DFT. The model's error is that before it had seen the frame. In eV/Å, as rms of the components."""

    reason: str  # "start", "close" (atoms), "unsure" or "check"
    force: float
    error: float | None  # an untrained model has none


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


class Learner:
    """Successive calls must be successive time steps. Every method is collective."""

    def __init__(
        self, system: System, teacher: Teacher, model: ForceField, target: float, longest_interval: int,
        comm: Communicator = SERIAL,
    ) -> None:  # fmt: skip
        """`target` is the force error to aim for, over the rms force."""
        self._system, self._teacher, self._comm, self.timer = system, teacher, comm, Timer()
        self.model, self.target, self._longest_interval = model, target, longest_interval
        self.lesson: Lesson | None = None  # of the last step, unless the model made that
        self.uncertainty: float | None = None  # of the last step's least certain force, calibrated, in eV/Å
        self.gives_stress = False
        self._recent = np.zeros((0, 2))  # the rms force, and the observed error over the predicted
        self._interval, self._unchecked = 0, 0  # the model's steps that may pass between two checks, and that have
        self._offset = 0.0  # of the present model's energy from the last point's
        self._has_begun = False

    @property
    def made_last_step(self) -> bool:
        """Whether the model did, and not DFT."""
        return self._unchecked > 0

    @property
    def _calibration(self) -> float:
        """Frames in a row are nearly alike, so a small error on them is no reason to trust the model more."""
        return max(float(np.median(self._recent[:, 1])), 1.0) if len(self._recent) else 1.0

    @property
    def _allowed_error(self) -> float:
        """The target, unless the functions cannot reach it: more DFT would not help then."""
        force = _rms(self._recent[:, 0]) if len(self._recent) else 0.0
        return max(self.target * max(force, _LEAST_FORCE), self._calibration * self.model.noise)

    def _geometry(self, positions: Array, cell: Array) -> Geometry:
        return Geometry(self._system.symbols, positions * BOHR, cell * BOHR, self._system.periodic)

    def _predict(self, positions: Array, cell: Array) -> Prediction:
        with self.timer("force field"):
            return self.model.predict(self._geometry(positions, cell), self._comm)

    def _point(self, positions: Array, cell: Array, found: Prediction, work: float = 0.0) -> Point:
        stress = -found.virial / HARTREE / abs(np.linalg.det(cell)) if self.gives_stress else None
        return Point(positions, cell, found.energy / HARTREE, found.forces / FORCE, stress, work=work)

    def aside(self, positions: Array, cell: Array) -> Point:
        """What the present model gives for a geometry that is no step."""
        return self._point(positions, cell, self._predict(positions, cell))

    def start_from(self, point: Point) -> None:
        """Make this, without its bias, the point that the next step follows."""
        self._offset = self.aside(point.positions, point.cell).energy - point.unbiased.energy

    def _reason_to_ask(self, found: Prediction) -> str:
        if not self._has_begun:
            return "start"
        if (found.closest < _CLOSER * self.model.closest).any():
            return "close"
        if not self._calibration * found.spreads.max() < _SHARE * self._allowed_error:
            return "unsure"
        return "check" if self._unchecked >= self._interval else ""

    def __call__(self, positions: Array, cell: Array) -> Point:
        """The energy jumps whenever the model and DFT take turns. The point has that jump as its `work`."""
        found = self._predict(positions, cell)
        uncertainty = self._calibration * float(found.spreads.max()) if self.model.frames else None
        if not (reason := self._comm.broadcast(self._reason_to_ask(found))):
            work, self._offset = self._offset, 0.0
            self.lesson, self.uncertainty, self._unchecked = None, uncertainty, self._unchecked + 1
            return self._point(positions, cell, found, work)
        # The teacher may fail, or be stopped, so nothing changes before it has answered.
        point = self._teacher(positions, cell, not self.made_last_step)
        work = point.energy - found.energy / HARTREE if self.made_last_step else 0.0
        self.uncertainty = uncertainty
        self._learn(point, found, reason)
        return Point(positions, cell, point.energy, point.forces, point.stress, work=work)

    def _learn(self, point: Point, found: Prediction, reason: str) -> None:
        forces = point.forces * FORCE
        error = _rms(found.forces - forces) if self.model.frames else None
        self.lesson = Lesson(reason, _rms(forces), error)
        if error is not None:
            is_surprise = error > _SURPRISE * self._allowed_error
            self._interval = 0 if is_surprise else min(2 * self._interval + 1, self._longest_interval - 1)
            predicted = np.hypot(self.model.noise, _rms(found.spreads))
            self._recent = np.vstack([self._recent, [self.lesson.force, error / predicted]])[-_REMEMBERED:]
        geometry, energy = self._geometry(point.positions, point.cell), point.energy * HARTREE
        virial = None if point.stress is None else -point.stress * point.volume * HARTREE
        with self.timer("fitting"):
            self.model = self.model.taught(geometry, energy, forces, virial, self._comm)
        self._unchecked, self._has_begun = 0, True
        self.start_from(point)

    def to_tree(self) -> Tree:
        pace = {"interval": self._interval, "unchecked": self._unchecked, "has_begun": int(self._has_begun)}
        return {"model": self.model.to_tree(), "recent": self._recent, **pace}

    def load(self, saved: Mapping[str, Any]) -> None:
        """Then call `start_from`, if the run has taken a step."""
        self.model, self._recent = ForceField.from_tree(saved["model"]), saved["recent"]
        self._interval, self._unchecked = min(saved["interval"], self._longest_interval - 1), saved["unchecked"]
        self._has_begun = bool(saved["has_begun"])


def relative_error(errors: Array, forces: Array) -> float:
    """Of several lessons together."""
    return _rms(errors) / max(_rms(forces), _LEAST_FORCE)
