"""The SCF step of recombined DC in tiles: where it departs from that of a basis solved whole."""

from dataclasses import replace

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.parallel.communicator import Communicator
from dcdft.base.parallel.threads import blas_threads, free_threads
from dcdft.base.units import HARTREE
from dcdft.linalg.block_matrix import Halves, dense_matrix
from dcdft.linalg.lapack import lowest_eigenstates
from dcdft.methods.ownership import Halo
from dcdft.methods.recombined.schedule import SHAPING_STEPS
from dcdft.methods.recombined.solver import SETTLED_RESIDUAL, RecombinedSolver
from dcdft.methods.recombined.tile_channel import TiledChannel
from dcdft.methods.recombined.tile_forces import short_ranged_forces
from dcdft.model.forces import Forces
from dcdft.plan.choices import Plan
from dcdft.terms.ions import Ions

_SETTLED_GAIN = 0.1  # of the allowed basis error
_SETTLED_RESIDUAL = 2 * SETTLED_RESIDUAL
_STALLED = 0.6  # of the last step's gain
_SMEARING = 0.2 / HARTREE  # Gaussian, in place of none: a buffer's edge has states in any gap, which would flip
_LEVELS_UP_TO = 8000  # basis functions; finding all levels takes cubic time


class TiledSolver(RecombinedSolver[TiledChannel]):
    kind = TiledChannel

    def __init__(self, plan: Plan, ions: Ions, comm: Communicator) -> None:
        super().__init__(plan, ions, comm)
        self._last_step = np.inf
        if plan.occupier.smearing == "none":
            self._occupier = replace(plan.occupier, smearing="gaussian", width=_SMEARING)

    def _has_settled(self, step: float, residual: float) -> bool:
        # Tiles disagree a little about their borders, and further steps would only chase that.
        comparable = self._schedule.steps > (SHAPING_STEPS if self._schedule.from_scratch else 0)
        stalled, self._last_step = comparable and step > _STALLED * self._last_step, step
        return (stalled or step < _SETTLED_GAIN * self.allowance * self.plan.electrons) and residual < _SETTLED_RESIDUAL

    def _choose_effort(self, starting: bool, residual: float) -> bool:
        """A narrower buffer serves while a new basis takes shape."""
        was_rough, shaping = self.parts[0].rough, self._schedule.steps < SHAPING_STEPS or residual > _SETTLED_RESIDUAL
        for part in self.parts:
            part.rough = (starting or was_rough) and shaping and not self._basis_is_fixed
        return was_rough and not self.parts[0].rough

    def tile_error(self) -> float:
        """How far solving tile by tile raises the energy, estimated from a few tiles with a wider buffer."""
        levels = self._filling.fermi_levels
        pairs = ((part, levels[part.channel.spin % len(levels)]) for part in self.parts)
        return sum(part.buffer_error(self._occupier, level) for part, level in pairs if np.isfinite(level))

    def forces(self, virial: bool) -> Forces:
        """The tiles' forces hold those of the screened potentials, so the global density's share is taken out."""
        ions = self.ions
        # The virial belongs to no atom, so it comes from the shared density matrix.
        forces = super().forces(virial) if virial else Forces.zeros(len(ions.positions))
        mine = [part.channel.weight * short_ranged_forces(part.basis, part.groups, ions) for part in self.parts]
        screened = ions.forces_from(lambda species: species.screened, self._density.on_grid.sum(axis=0))
        forces.on_atoms = self.comm.sum(np.sum(mine, axis=0)) - screened.summed(ions.grid.mesh.comm).on_atoms
        return forces

    def whole_matrix(self, part: TiledChannel, everywhere: bool = True) -> Halves:
        """On every rank, or on the first alone."""
        wanted = range(len(self.plan.partition)) if everywhere or self.comm.rank == 0 else []
        return Halo(self.ownership, wanted)(part.basis.halves())

    def states(self, thorough: bool = True) -> tuple[list[Array], list[Array]] | None:
        if not thorough or max(part.basis.size for part in self.parts) > _LEVELS_UP_TO:
            return None
        levels = []
        for part in self.parts:
            found = np.zeros(0)
            if halves := self.whole_matrix(part, everywhere=False):
                with blas_threads(free_threads()):
                    found = lowest_eigenstates(dense_matrix(halves, dict.fromkeys(halves))[0], 0)[0]
            levels.append(self.comm.broadcast(found))
        capacities = [np.full(len(row), part.channel.weight) for row, part in zip(levels, self.parts, strict=True)]
        occupations = self.plan.occupier(levels, capacities, [part.channel.spin for part in self.parts]).occupations
        count = max(self.plan.starting_bands(None), *(int((row > 1e-6).sum()) + 1 for row in occupations))
        return [row[:count] for row in levels], [row[:count] for row in occupations]
