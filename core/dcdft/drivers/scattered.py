"""DFT for geometries of one system that may lie any number of time steps apart."""

from dataclasses import replace

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.parallel.communicator import Communicator
from dcdft.base.units import BOHR
from dcdft.drivers.surfaces import make_surface
from dcdft.model.surface import Point
from dcdft.plan.choices import Plan
from dcdft.scf.loop import OnIteration

# Once an atom has moved farther, the old orbitals and bonds are in the wrong places, so the free atoms' are taken.
REUSE_WITHIN = 0.3 / BOHR


class Scattered:
    """`surface` is replaced whenever its electrons have become useless. Every method is collective."""

    def __init__(self, plan: Plan, comm: Communicator, on_iteration: OnIteration) -> None:
        self._plan, self._comm, self._on_iteration = plan, comm, on_iteration
        self.surface = make_surface(plan, comm, on_iteration)
        self.gives_stress = plan.settings.dft.stress

    def want_stress(self) -> None:
        self.surface.want_stress()
        self.gives_stress = True

    def __call__(self, positions: Array, cell: Array, follows: bool) -> Point:
        """`follows` says that the last geometry is one time step before this one."""
        if follows:
            return self.surface(positions, cell)
        moves = _carried(positions, cell, self.surface.engine.plan.system.cell) - self.surface.engine.positions
        if np.linalg.norm(moves, axis=1).max() > REUSE_WITHIN:
            self._start_afresh(_carried(positions, cell, self._plan.system.cell))
        self.surface.keep_newest(1)
        point = self.surface(positions, cell)
        self.surface.keep_newest(1)
        return point

    def _start_afresh(self, positions: Array) -> None:
        self._plan.check_clearance(positions)
        seconds = self.surface.timer.seconds
        del self.surface  # there may be no memory for two
        plan = replace(self._plan, system=replace(self._plan.system, positions=positions))
        self.surface = make_surface(plan, self._comm, self._on_iteration)
        spent = self.surface.timer.seconds
        spent |= {name: before + spent.get(name, 0.0) for name, before in seconds.items()}
        if self.gives_stress:
            self.surface.want_stress()


def _carried(positions: Array, cell: Array, new_cell: Array) -> Array:
    """By the strain from one cell to the other."""
    return positions if np.array_equal(cell, new_cell) else positions @ np.linalg.solve(cell, new_cell)
