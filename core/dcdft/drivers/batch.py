"""Many geometries of one system, solved side by side by teams of ranks."""

import json
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any

from dcdft.base.arrays import Array, Tree
from dcdft.base.parallel.communicator import Communicator
from dcdft.base.timing import Timer
from dcdft.drivers.born_oppenheimer import BornOppenheimer
from dcdft.drivers.surfaces import make_surface
from dcdft.errors import DcdftWarning, StepFailed, warn
from dcdft.model.surface import Point
from dcdft.plan.choices import Plan
from dcdft.scf.loop import OnIteration

_SAME_PLACE = 1e-9  # bohr


@dataclass(frozen=True, eq=False)
class Task:
    number: int  # under which its answer is kept
    name: str  # for messages
    positions: Array
    slot: int  # the set of orbitals that it starts from, and leaves its own in


@dataclass(frozen=True, eq=False)
class Answer:
    point: Point
    results: Tree  # of its SCF, in user units
    slot: int


class Batch:
    """Slot n belongs to team n mod `plan.teams`. Every rank has all `answers`, and every method is collective."""

    def __init__(self, plan: Plan, comm: Communicator, on_iteration: OnIteration = lambda _: None) -> None:
        self._plan, self._comm, self._on_iteration = plan, comm, on_iteration
        teams = tuple(rank * plan.teams // comm.size for rank in range(comm.size))
        self._team, self._team_comm = teams[comm.rank], comm.split(teams)
        self._surfaces: dict[int, BornOppenheimer] = {}  # by slot
        self._holds: dict[int, int] = {}  # by slot, the task whose converged electrons it has
        self.answers: dict[int, Answer] = {}  # the last one for each task's number
        self.timer = Timer()  # of this rank's team

    def lacking(self, tasks: Sequence[Task]) -> list[Task]:
        def is_answered(task: Task) -> bool:
            known = self.answers.get(task.number)
            return known is not None and bool(abs(known.point.positions - task.positions).max() < _SAME_PLACE)

        return [task for task in tasks if not is_answered(task)]

    def solve(self, tasks: Sequence[Task]) -> Iterator[None]:
        """Yields each time that every team has answered one more. If one fails, all raise StepFailed."""
        teams, lacking = self._plan.teams, self.lacking(tasks)
        queues = ([task for task in lacking if task.slot % teams == team] for team in range(teams))
        for turn in zip_longest(*queues):
            started = list(filter(None, turn))
            for task in started:
                self._holds.pop(task.slot, None)
            mine = turn[self._team]
            found = self._attempt(mine) if mine else None
            reports = filter(None, self._comm.gather_all(found if self._team_comm.rank == 0 else None))
            failures = []
            for task, (outcome, warned) in zip(started, reports, strict=True):
                for message in warned:
                    warn(message)
                if isinstance(outcome, StepFailed):
                    failures.append(type(outcome)(f"{task.name}: {outcome}"))
                else:
                    self.answers[task.number], self._holds[task.slot] = outcome, task.number
            if failures:
                raise failures[0]
            yield

    def _attempt(self, task: Task) -> tuple[Answer | StepFailed, list[str]]:
        """With its warnings, since only the first rank would show them."""
        outcome: Answer | StepFailed
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DcdftWarning)
            try:
                surface = self._surface(task.slot, task.positions)
                point = surface(task.positions, self._plan.system.cell)
                outcome = Answer(point, surface.last_result(observables=True).to_dict(), task.slot)
            except StepFailed as error:
                outcome = error
        return outcome, [str(each.message) for each in caught]

    def _surface(self, slot: int, positions: Array) -> BornOppenheimer:
        """A new one takes its first orbitals from atoms at these positions."""
        if slot not in self._surfaces:
            self._plan.check_clearance(positions)
            plan = replace(self._plan, system=replace(self._plan.system, positions=positions))
            self._surfaces[slot] = make_surface(plan, self._team_comm, self._on_iteration)
        return self._surfaces[slot]

    @property
    def seconds(self) -> dict[str, float]:
        """Of the parts of this team's work."""
        total: dict[str, float] = {}
        for timer in (*(surface.timer for surface in self._surfaces.values()), self.timer):
            for name, seconds in timer.seconds.items():
                total[name] = total.get(name, 0.0) + seconds
        return total

    def save(self, foremost: int) -> Iterator[tuple[str, Tree | None]]:
        """Pieces of a checkpoint. The electrons of the `foremost` task lie where those of a single SCF would."""
        answer = self.answers.get(foremost)
        front = answer.slot if answer else 0
        for slot, surface in self._surfaces.items():
            for name, tree in surface.save():
                yield (name if slot == front else f"batch/slots/{slot}/{name}"), tree
        if self._comm.rank > 0:
            return
        if answer and self._holds.get(front) == foremost:
            yield "/", {"results": json.dumps(answer.results)}
        yield "electrons", {}  # a reader may look there before any exist
        yield "batch", {"front": front, "holds": json.dumps(self._holds), "slots": {}, "answers": {}}
        for number, each in self.answers.items():
            tree = {"point": each.point.to_tree(), "results": json.dumps(each.results), "slot": each.slot}
            yield f"batch/answers/{number}", tree

    def load(self, saved: Mapping[str, Any], slots: int) -> None:
        """From a whole checkpoint, which any number of teams may have written. Only the first `slots` are needed."""
        batch = saved["batch"]
        groups = {int(slot): group for slot, group in batch["slots"].items()} | {batch["front"]: saved}
        groups = {slot: group for slot, group in groups.items() if slot < slots and "extrapolation" in group}
        for slot, group in groups.items():
            if slot % self._plan.teams == self._team:
                parts = {name: group[name] for name in ("electrons", "extrapolation")}
                self._surface(slot, parts["electrons"]["positions"]).load(parts | {"plan": saved["plan"]})
        self._holds = {int(slot): task for slot, task in json.loads(batch["holds"]).items() if int(slot) in groups}
        for number, group in batch["answers"].items():
            point = Point.from_tree(group["point"])
            self.answers[int(number)] = Answer(point, json.loads(group["results"]), group["slot"])
