"""The energy surface for geometries that another program chooses: ASE, or a driver on a socket."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.parallel.communicator import Communicator
from dcdft.drivers.engine import Engine
from dcdft.drivers.surfaces import make_surface
from dcdft.drivers.time_steps import TimeSteps
from dcdft.errors import InputError, warn
from dcdft.model.neighbours import shortest_images
from dcdft.model.surface import Point
from dcdft.plan.choices import Plan
from dcdft.plan.memory_check import require_memory
from dcdft.result import Result
from dcdft.scf.loop import Iteration


class Follower:
    """Takes any sequence of geometries, and predicts the orbitals wherever they are time steps of one trajectory.

    A plan for dynamics keeps past orbitals, and converges its basis further. If the plan is not one, that cost is
    put off until a trajectory has been recognised. The domains and tiles then stay as they are, since others would
    make the energy jump. Every method is collective over ranks.
    """

    def __init__(
        self, plan: Plan, comm: Communicator, on_iteration: Callable[[Iteration], None] = lambda _: None
    ) -> None:
        self._on_iteration = on_iteration
        self._surface = make_surface(plan, comm, on_iteration)
        self._system = plan.whole
        self._steps = TimeSteps(self._system.cell, may_strain=all(self._system.periodic))
        self._may_replan = not plan.dynamics
        self._wants_stress = False
        self._point: Point | None = None  # the last one, unless its SCF failed
        self.predicted_from = 0  # past steps that the last geometry's starting guess was made of

    @property
    def engine(self) -> Engine:
        return self._surface.engine

    @property
    def result(self) -> Result:
        return self._surface.last_result()

    @property
    def in_dynamics(self) -> bool:
        return self._steps.look_like_dynamics

    def want_stress(self) -> None:
        self._surface.want_stress()
        self._wants_stress = True

    def add_observables(self) -> Result:
        """The result, with charges, moments, dipole and work function."""
        return self._surface.last_result(observables=True)

    def __call__(self, positions: Array, cell: Array) -> Point:
        """Atoms may have been wrapped into the cell. The same geometry again costs no SCF, and is no time step."""
        last, self._point = self._point, None
        if last and np.array_equal(positions, last.positions) and np.array_equal(cell, last.cell):
            self._surface.result = replace(self.result, iterations=0)
            self._point = self._surface.with_stress(last) if self._wants_stress and last.stress is None else last
            return self._point
        unwrapped = self._unwrapped(positions, cell)
        self._system = replace(self._system, positions=unwrapped, cell=cell)
        usable = self._steps.add(unwrapped, cell)
        if self._may_replan and self.in_dynamics:
            self._replan_for_dynamics()
        self.predicted_from = self._surface.keep_newest(usable)
        self._point = replace(self._surface(unwrapped, cell), positions=positions.copy(), cell=cell.copy())
        return self._point

    def _unwrapped(self, positions: Array, cell: Array) -> Array:
        """Each atom's periodic image that is nearest to where it was."""
        before = self._system
        carried = before.positions @ np.linalg.solve(before.cell, cell) if all(before.periodic) else before.positions
        moves = positions - carried
        return positions + (shortest_images(moves, cell, before.periodic) - moves)

    def _replan_for_dynamics(self) -> None:
        """The orbitals start afresh. The density carries over, and with it the magnetic state."""
        self._may_replan = False
        plan, comm = self.engine.first_plan.for_dynamics(), self.engine.comm
        if not _fits_in_memory(plan, comm):
            warn(
                "The geometries look like MD, but there is too little memory to keep past orbitals and predict "
                "the next. Steps will be slower. Lower md.extrapolation, or raise run.memory."
            )
            return
        bonding = self._surface.newest_bonding
        del self._surface  # frees the old orbitals before the new ones are made
        self._surface = make_surface(plan, comm, self._on_iteration)
        self._surface.first_bonding = bonding
        if self._wants_stress:
            self._surface.want_stress()


def _fits_in_memory(plan: Plan, comm: Communicator) -> bool:
    """The same answer on every rank, though their machines may differ."""
    try:
        require_memory(plan, comm.size)
        fits = True
    except InputError:
        fits = False
    return all(comm.gather_all(fits))
