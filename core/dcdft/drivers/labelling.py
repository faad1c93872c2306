"""The energy, forces and stress of many structures, found side by side by teams of ranks."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.parallel.communicator import Communicator
from dcdft.drivers.born_oppenheimer import BornOppenheimer
from dcdft.drivers.scattered import REUSE_WITHIN
from dcdft.drivers.surfaces import make_surface
from dcdft.errors import DcdftWarning, InputError, StepFailed, warn
from dcdft.model.neighbours import shortest_images
from dcdft.model.surface import Point
from dcdft.model.system import System
from dcdft.plan.many_frames import Planner
from dcdft.plan.memory_check import require_memory
from dcdft.scf.loop import OnIteration

_LONGEST_STRETCH = 8  # of neighbouring frames that one team takes, so that it can reuse their orbitals


@dataclass(frozen=True, eq=False)
class Label:
    system: System  # with the charge and magnetization that were used
    point: Point
    record: dict[str, str | float]  # how it was found, in user units


def _kind(system: System) -> tuple[object, ...]:
    """Structures of one kind can share a plan."""
    electrons = system.charge, str(system.magnetization), system.moments.tobytes()
    return len(system), system.symbols, system.periodic, system.cell.tobytes(), *electrons


class Labeller:
    """Every method is collective."""

    def __init__(
        self, planner: Planner, teams: int, comm: Communicator, ranks_here: int, on_iteration: OnIteration
    ) -> None:
        self._planner, self._teams, self._comm, self._on_iteration = planner, teams, comm, on_iteration
        self._team, self._ranks_here = comm.rank * teams // comm.size, ranks_here
        self._team_comm = comm.split(tuple(rank * teams // comm.size for rank in range(comm.size)))
        self._surface: BornOppenheimer | None = None
        self._planned: System | None = None  # the structure for which the surface was made
        self.seconds: dict[str, float] = {}  # of the parts of this team's work

    def label(self, systems: Mapping[int, System]) -> Iterator[dict[int, Label | str]]:
        """Each time that every team has done one more: by frame, its label or the reason why it has none."""
        # Teams wait for each other, so they get structures of about one size at a time.
        order = sorted(systems, key=lambda number: _kind(systems[number]))
        for start in range(0, len(order), self._teams * _LONGEST_STRETCH):
            stretches = np.array_split(order[start : start + self._teams * _LONGEST_STRETCH], self._teams)
            for turn in zip_longest(*(each.tolist() for each in stretches)):
                mine = turn[self._team]
                report = None if mine is None else (mine, *self._attempt(systems[mine]))
                reports = list(filter(None, self._comm.gather_all(report if self._team_comm.rank == 0 else None)))
                for message in (message for *_, warned in reports for message in warned):
                    warn(message)
                yield {number: outcome for number, outcome, _ in reports}

    def _attempt(self, system: System) -> tuple[Label | str, list[str]]:
        """With its warnings, since only the first rank would show them."""
        outcome: Label | str
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DcdftWarning)
            try:
                outcome = self._from_last(system) or self._afresh(system)
            except (InputError, StepFailed) as error:
                self._surface, outcome = None, str(error)
        return outcome, [str(each.message) for each in caught]

    def _from_last(self, system: System) -> Label | None:
        """From the last structure's electrons, if it is similar and they converge."""
        if self._surface is None or self._planned is None or _kind(system) != _kind(self._planned):
            return None
        # Along an open axis, the box was made for the first structure.
        before = self._surface.engine.positions if all(system.periodic) else self._planned.positions
        moves = shortest_images(system.positions - before, system.cell, system.periodic)
        if np.linalg.norm(moves, axis=1).max() > REUSE_WITHIN:
            return None
        try:
            return self._solve(system, before + moves, is_fresh=False)
        except StepFailed:
            return None

    def _afresh(self, system: System) -> Label:
        self._surface, self._planned = None, system  # there may be no memory for two
        plan, refusal = self._planner.plan(system), None
        try:
            require_memory(replace(plan, teams=self._teams), self._comm.size, self._ranks_here)
        except InputError as error:
            refusal = error
        for found in filter(None, self._team_comm.gather_all(refusal)):  # hosts may differ
            raise found
        self._surface = make_surface(plan, self._team_comm, self._on_iteration)
        return self._solve(system, system.positions, is_fresh=True)

    def _solve(self, system: System, positions: Array, is_fresh: bool) -> Label:
        surface = self._surface
        assert surface is not None
        plan = surface.engine.plan
        point = surface(positions, plan.system.cell)
        result = surface.last_result(complete=not is_fresh)  # a surface's first result is complete
        for name in list(surface.timer.seconds):
            self.seconds[name] = self.seconds.get(name, 0.0) + surface.timer.seconds.pop(name)
        record: dict[str, str | float] = {
            "method": plan.method,
            "xc": plan.functional.name,
            "kpoints": "x".join(map(str, plan.settings.dft.mesh)),
            "iterations": result.iterations,
            "residual": result.residual,
            "dc_error": result.dc_error or 0.0,
            "dc_force_error": result.dc_force_error or 0.0,
        }
        return Label(plan.system, replace(point, positions=system.positions, cell=system.cell), record)
