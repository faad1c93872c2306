"""Forces for the replicas of one system that an outside driver moves: beads, images or walkers."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.parallel.communicator import Communicator
from dcdft.base.units import BOHR
from dcdft.drivers.engine import Engine
from dcdft.drivers.follower import Follower
from dcdft.errors import DcdftWarning, InputError
from dcdft.io.ipi_socket import Request
from dcdft.model.surface import Point
from dcdft.model.system import check_distances
from dcdft.plan.choices import Plan
from dcdft.scf.loop import Iteration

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

    def __init__(
        self, plan: Plan, comm: Communicator, capacity: int, on_iteration: Callable[[Iteration], None]
    ) -> None:
        self._plan, self._comm, self._capacity, self._on_iteration = plan, comm, capacity, on_iteration
        self._gives_stress = gives_stress(plan)
        self._by_number: dict[int, Follower] = {}
        self.followers: list[Follower] = []

    def solve(self, request: Request) -> tuple[Follower, Point]:
        """Raises InputError if the geometry does not belong to the input's system. Collective."""
        if not (np.isfinite(request.positions).all() and np.isfinite(request.cell).all()):
            raise InputError("The driver sent a position or a cell that is not finite. See its output.")
        cell = self._checked_cell(request.cell)
        if request.replica not in self._by_number:
            check_distances(replace(self._plan.whole, positions=request.positions, cell=cell), "The driver's geometry")
            self._by_number[request.replica] = self._next_follower()
        follower = self._by_number[request.replica]
        return follower, follower(request.positions, cell)

    def _next_follower(self) -> Follower:
        if len(self.followers) < self._capacity:
            self.followers.append(Follower(Engine(self._plan, self._comm), self._on_iteration))
            if self._gives_stress:
                self.followers[-1].want_stress()
        else:
            message = (
                f"Memory holds the orbitals of only {self._capacity} of the driver's replicas. The others share one "
                "set, so their steps are slower. Start more clients on other machines, or raise run.memory."
            )
            warnings.warn(message, DcdftWarning, stacklevel=2)
        return self.followers[-1]

    def _checked_cell(self, cell: Array) -> Array:
        """The driver's cell, or the input's if they are the same. Vectors along open axes do not count."""
        system = self._plan.whole
        ours, theirs = system.cell[list(system.periodic)], cell[list(system.periodic)]
        if abs(theirs - ours).max(initial=0) <= _SAME_CELL * abs(ours).max(initial=0):
            return system.cell
        found = f"The driver's cell is {_in_angstrom(theirs)}, but the input's is {_in_angstrom(ours)}."
        if not self._gives_stress:
            raise InputError(
                f"{found} This calculation gives no stress, so its cell cannot change. "
                "Give both the same cell vectors, and keep them fixed."
            )
        stretches = np.linalg.svd(np.linalg.solve(ours, theirs), compute_uv=False)
        if abs(stretches - 1).max() > _LARGEST_STRAIN:
            raise InputError(f"{found} Check the driver's units, or start again from its present structure.")
        return cell


def _in_angstrom(vectors: Array) -> str:
    return f"{(vectors * BOHR).round(4).tolist()} Å"
