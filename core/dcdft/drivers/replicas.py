"""Forces for the replicas of one system that an outside driver moves: beads, images or walkers."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from scipy.linalg import orthogonal_procrustes
from scipy.spatial.transform import Rotation

from dcdft.base.arrays import Array
from dcdft.base.parallel.communicator import Communicator
from dcdft.base.units import BOHR
from dcdft.drivers.follower import Follower
from dcdft.errors import InputError, warn
from dcdft.io.ipi_socket import Request
from dcdft.model.surface import Point
from dcdft.model.system import System, check_distances
from dcdft.plan.choices import Plan
from dcdft.result import Result
from dcdft.scf.loop import OnIteration

_Found = TypeVar("_Found", Point, Result)
_SAME_CELL = 1e-5  # relative; programs round their files and their value of the bohr differently
_LARGEST_STRAIN = 0.2  # beyond which the input's grid cannot be meant for the driver's cell


def gives_stress(plan: Plan) -> bool:
    """The protocol cannot ask for the stress, so it is always sent, unless there is none or the input declines it."""
    dft = plan.settings.dft
    if plan.embedding or ("stress" in dft.model_fields_set and not dft.stress):
        return False
    try:
        plan.check_stress("The driver")
    except InputError:
        return False
    return True


class Replicas:
    """Each replica has its own orbitals and their history. Those beyond `capacity` share the last one's."""

    def __init__(self, plan: Plan, comm: Communicator, capacity: int, on_iteration: OnIteration) -> None:
        self._plan, self._comm, self._capacity, self._on_iteration = plan, comm, capacity, on_iteration
        self._gives_stress = gives_stress(plan)
        self._by_number: dict[int, Follower] = {}
        self.followers: list[Follower] = []
        self._turn = np.eye(3)  # takes the last request's row vectors to the input's axes

    def solve(self, request: Request) -> tuple[Follower, Point]:
        """The point is in the driver's axes. Raises InputError if the geometry does not fit the input. Collective."""
        if not (np.isfinite(request.positions).all() and np.isfinite(request.cell).all()):
            raise InputError("The driver sent a position or a cell that is not finite. See its output.")
        turn = self._turn = _turn_onto(self._plan.whole, request.cell)
        positions, cell = request.positions @ turn, self._checked_cell(request.cell, turn)
        try:
            check_distances(replace(self._plan.whole, positions=positions, cell=cell), "The driver's geometry")
        except InputError as error:
            advice = " If the driver's dynamics led there, shorten its time step." if self.followers else ""
            raise InputError(f"{error}{advice}") from None
        if request.replica not in self._by_number:
            self._by_number[request.replica] = self._next_follower()
        follower = self._by_number[request.replica]
        point = follower(positions, cell)
        return follower, replace(self.turned_back(point), positions=request.positions, cell=cell @ turn.T)

    def turned_back(self, found: _Found) -> _Found:
        """With the forces, stress and dipoles of the last request in the driver's axes."""
        back = self._turn.T
        turned: dict[str, Any] = {"forces": found.forces @ back}
        if found.stress is not None:
            turned["stress"] = back.T @ found.stress @ back
        for name in "dipole", "cell_dipole":
            if (dipole := getattr(found, name, None)) is not None:
                turned[name] = dipole @ back
        return replace(found, **turned)

    def _next_follower(self) -> Follower:
        if len(self.followers) < self._capacity:
            self.followers.append(Follower(self._plan, self._comm, self._on_iteration))
            if self._gives_stress:
                self.followers[-1].want_stress()
        else:
            warn(
                f"Memory holds the orbitals of only {self._capacity} of the driver's replicas. The others share one "
                "set, so their steps are slower. Start more clients on other machines, or raise run.memory."
            )
        return self.followers[-1]

    def _checked_cell(self, cell: Array, turn: Array) -> Array:
        """The driver's cell when turned, or the input's if they are the same. Vectors along open axes do not count."""
        system = self._plan.whole
        ours, theirs = system.cell[list(system.periodic)], cell[list(system.periodic)]
        if _are_same(ours, theirs @ turn):
            return system.cell
        found = f"The driver's cell is {_in_angstrom(theirs)}, but the input's is {_in_angstrom(ours)}."
        if not self._gives_stress:
            raise InputError(
                f"{found} This calculation gives no stress, so its cell cannot change. "
                "Give both the same lengths and angles, and keep them fixed."
            )
        stretches = np.linalg.svd(np.linalg.solve(ours, theirs), compute_uv=False)
        if abs(stretches - 1).max() > _LARGEST_STRAIN:
            raise InputError(f"{found} Check the driver's units, or start again from its present structure.")
        return cell @ turn


def _are_same(ours: Array, theirs: Array) -> bool:
    return bool(abs(theirs - ours).max(initial=0) <= _SAME_CELL * abs(ours).max(initial=0))


def _turn_onto(system: System, cell: Array) -> Array:
    """The orthogonal matrix Q for which `cell @ Q` comes nearest to the system's cell."""
    ours, theirs = system.cell[list(system.periodic)], cell[list(system.periodic)]
    if _are_same(ours, theirs) or np.linalg.matrix_rank(theirs) < len(ours):
        return np.eye(3)
    whole = orthogonal_procrustes(cell, system.cell)[0]
    # A wire's one period leaves a turn about it open, which the other vectors settle if the driver has kept them.
    if all(system.periodic) or (np.linalg.matrix_rank(system.cell) == 3 and _are_same(system.cell, cell @ whole)):
        return whole
    return Rotation.align_vectors(ours, theirs)[0].as_matrix().T


def _in_angstrom(vectors: Array) -> str:
    return f"{(vectors * BOHR).round(4).tolist()} Å"
