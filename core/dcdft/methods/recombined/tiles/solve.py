"""Solves a recombined basis in O(N), by dividing once more: a wide buffer is cheap with so few functions per atom.

Each tile of domains is diagonalised with the domains around it, and one Fermi level joins the tiles, as in Yang,
Phys. Rev. Lett. 66, 1438 (1991). The density matrix is the sum of the tiles' parts.
"""

from dataclasses import replace

import numpy as np

from dcdft.base.arrays import Array
from dcdft.methods.domain_matrix import DomainMatrix
from dcdft.methods.level_range import LevelRange
from dcdft.methods.recombined.basis.enrichment import Resize
from dcdft.methods.recombined.basis.functions import Basis
from dcdft.methods.recombined.basis.schedule import SHAPING_STEPS, Pace, Phase, Schedule
from dcdft.methods.recombined.levels import MOST_ENRICHMENTS, Eigenstates, LevelSolve
from dcdft.methods.recombined.solve import ForcesOf, Outcome, SolveError
from dcdft.methods.recombined.tiles.channel import TiledChannel
from dcdft.methods.recombined.tiles.error import sampled_change
from dcdft.plan.choices import Plan
from dcdft.plan.memory_check import fits_in_memory
from dcdft.terms.ions import Ions

_WITH_FURTHER_LAYERS = 1.4  # one widening removes from half to all of the forces' error, as the gap is narrow or wide
_LEVELS_UP_TO = 8000  # basis functions; finding all levels takes cubic time
_SETTLED_PER_ELECTRON = 0.1  # of the allowance: a last step that gains less ends the enrichment for empty states


class TiledSolve(LevelSolve[TiledChannel]):
    kind = TiledChannel
    # A solve costs more than a step here. Tiles disagree about their borders, so the gains have a floor.
    pace = Pace(following=(2, 2, 1), largest_lag=4.0, settled_residual=0.02, can_be_stationary=False)

    def __init__(self, plan: Plan, bases: list[Basis]) -> None:
        super().__init__(plan, bases)
        self._error: SolveError | None = None  # of the last solve, once it is known

    def __call__(self, ions: Ions, tolerance: float) -> Outcome:
        self._error = None
        return super().__call__(ions, tolerance)

    def choose_effort(self, schedule: Schedule, residual: float) -> bool:
        """A narrower buffer serves while a new basis takes shape."""
        is_final, was_rough = schedule.phase is Phase.FIXED, self.parts[0].rough
        is_first = schedule.from_scratch and not schedule.steps
        shaping = schedule.steps < SHAPING_STEPS or residual > self.pace.settled_residual
        for part in self.parts:
            part.rough = (is_first or was_rough) and shaping and not is_final
        return was_rough and not self.parts[0].rough

    def error(self, forces_of: ForcesOf) -> SolveError:
        if self._error is None:
            energy, scale, forces = 0.0, 0.0, np.zeros_like(self.plan.system.positions)
            for part in self.parts:
                if np.isfinite(fermi_level := self.fermi_level_of(part)):
                    change = sampled_change(part, fermi_level)
                    energy, scale = energy + part.channel.weight * change.scale * change.energy, change.scale
                    forces += forces_of(part, change.density_matrix)
            force = _WITH_FURTHER_LAYERS * float(np.sqrt(scale * np.mean(forces**2)))
            self._error = SolveError(energy, force, "Widen domains.tile_buffer")
        return self._error

    def widen(self, forces_of: ForcesOf) -> bool:
        """A buffer that was not asked for gets another layer, if there is memory for that."""
        if self.plan.settings.domains.tile_buffer or self.error(forces_of).force <= self.plan.accuracy.dc_force_error:
            return False
        wider = self.parts[0].tiling.widened()
        plan = replace(self.plan, tiles=wider.counts, tile_buffer=wider.buffer)
        if self.comm.total(not fits_in_memory(plan, self.comm.size)):
            return False
        for part in self.parts:
            part.set_tiling(wider)
        return True

    def levels(self, thorough: bool) -> tuple[list[Array], list[Array]] | None:
        if not thorough or max(part.basis.size for part in self.parts) > _LEVELS_UP_TO:
            return None
        levels = [_whole_matrix(part.basis).levels() for part in self.parts]
        capacities = [np.full(len(row), part.channel.weight) for row, part in zip(levels, self.parts, strict=True)]
        occupations = self.plan.occupier(levels, capacities, [part.channel.spin for part in self.parts]).occupations
        count = max(self.plan.starting_bands(None), *(int((row > 1e-6).sum()) + 1 for row in occupations))
        return [row[:count] for row in levels], [row[:count] for row in occupations]

    def eigenstates(self, part: TiledChannel, ions: Ions, allowance: float, fermi_level: float) -> Eigenstates:
        """The basis is enriched tile by tile, and then solved whole."""
        wanted = LevelRange(self.plan, fermi_level)
        part.highest = wanted.window[1] if wanted.is_window(part.basis.size) else wanted.high
        for _ in range(MOST_ENRICHMENTS):
            part.solve_unfilled(ions)
            gains = part.enrich(allowance, Resize.GROW, part.weighted(lambda each: each.wanted_below(part.highest)))
            if not gains.added and gains.step < _SETTLED_PER_ELECTRON * allowance * self.plan.electrons:
                break
        return Eigenstates(*wanted.solve(_whole_matrix(part.basis)))


def _whole_matrix(basis: Basis) -> DomainMatrix:
    return DomainMatrix(basis.halves(), basis.ownership, basis.dtype)
