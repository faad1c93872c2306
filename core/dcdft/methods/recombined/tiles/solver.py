"""The SCF step of recombined DC in tiles: where it departs from that of a basis solved whole."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.parallel.communicator import Communicator
from dcdft.base.units import BOHR, HARTREE
from dcdft.errors import DcdftWarning
from dcdft.methods.domain_matrix import DomainMatrix
from dcdft.methods.recombined.basis.schedule import SHAPING_STEPS, Phase, Schedule, has_stalled
from dcdft.methods.recombined.solver import SETTLED_RESIDUAL, RecombinedSolver
from dcdft.methods.recombined.tiles.error import sampled_change
from dcdft.methods.recombined.tiles.solve import TiledChannel
from dcdft.plan.choices import Plan
from dcdft.plan.division import promised_force_error
from dcdft.plan.memory_check import fits_in_memory
from dcdft.scf.loop import Solution
from dcdft.terms.ions import Ions
from dcdft.terms.term import Potential

_SETTLED_RESIDUAL = 2 * SETTLED_RESIDUAL
# A basis that could still gain E per atom is taken to have errors of √(stiffness × E) in its forces.
_STIFFNESS = BOHR**2 / HARTREE  # 1 eV/Å²
_SHARE_OF_FORCE_ERROR = 0.25  # that those may take
_WITH_FURTHER_LAYERS = 1.4  # one widening removes from half to all of the forces' error, as the gap is narrow or wide
_METALLIC = 0.005  # of the electrons, within the smearing's width of μ; aluminium has five times as many
_LEVELS_UP_TO = 8000  # basis functions; finding all levels takes cubic time


class TiledSolver(RecombinedSolver[TiledChannel]):
    kind, can_be_stationary = TiledChannel, False
    # A solve costs more than a step here. Tiles disagree about their borders, so the gains have a floor.
    following, largest_lag = (2, 2, 1), 4.0

    def __init__(self, plan: Plan, ions: Ions, comm: Communicator) -> None:
        super().__init__(plan, ions, comm)
        self._error: tuple[float, float] | None = None  # what `tile_error` found at this geometry
        # A buffer that was not asked for is put to the test once, as soon as the first basis is final.
        self._on_trial = plan.settings.domains.tile_buffer is None

    def move(self, ions: Ions) -> None:
        self._error = None
        super().move(ions)

    def load(self, saved: Mapping[str, Any]) -> None:
        super().load(saved)
        self._on_trial &= not self.parts[0].past

    def solve(self, potential: Potential, orbital_tolerance: float, residual: float) -> Solution:
        widened = self._on_trial and self._basis_is_fixed and self.parts[0].has_states and self._widen_if_need_be()
        solution = super().solve(potential, orbital_tolerance, residual)
        if self.plan.has_gapped_tiles and self._basis_is_fixed:
            self._warn_of_a_metal(solution.density_of_states)
        return replace(solution, settled=solution.settled and not self._on_trial, shifted=solution.shifted or widened)

    def _warn_of_a_metal(self, density_of_states: float) -> None:
        if density_of_states * self._occupier.width > _METALLIC * self.plan.electrons:
            warnings.warn(
                'dft.smearing = "none" makes tiles rely on a gap, but there is none. '
                "The energy and forces are less accurate than estimated. Choose a smearing.",
                DcdftWarning,
                stacklevel=2,
            )

    def _widen_if_need_be(self) -> bool:
        """Add a layer to the buffers, if they break the promise on forces and there is memory for that."""
        wider = self.parts[0].tiling.widened()
        plan = replace(self.plan, tiles=wider.counts, tile_buffer=wider.buffer)
        too_narrow = self.tile_error()[1] > promised_force_error(self.plan)
        self._on_trial = too_narrow and not self.comm.total(not fits_in_memory(plan, self.comm.size))
        if self._on_trial:
            # The basis suits the states of the narrow buffers, so it must settle again.
            self._error, self._schedule = None, Schedule.for_moved_atoms()
            for part in self.parts:
                part.set_tiling(wider)
        return self._on_trial

    @property
    def _steps_per_solve(self) -> int:
        """A solve with the full buffer costs several steps. Other tiles' errors grow if a step follows unchecked."""
        part = self.parts[0]
        is_dear = part.gapped and not part.rough and self._schedule.phase is Phase.REFINING
        return 2 if is_dear else super()._steps_per_solve

    def _has_settled(self, step: float, residual: float) -> bool:
        return (step < self._negligible_gain or has_stalled(self._gains)) and residual < _SETTLED_RESIDUAL

    @property
    def _negligible_gain(self) -> float:
        """Iterations are dear, so the basis is only as stationary as the promise on forces calls for."""
        for_forces = (_SHARE_OF_FORCE_ERROR * promised_force_error(self.plan)) ** 2 / _STIFFNESS * len(self.plan.system)
        usual = super()._negligible_gain
        return usual if self.plan.dynamics or self.plan.settings.domains.basis_error else max(usual, for_forces)

    def _choose_effort(self, is_first: bool, residual: float) -> bool:
        """A narrower buffer serves while a new basis takes shape."""
        was_rough, shaping = self.parts[0].rough, self._schedule.steps < SHAPING_STEPS or residual > _SETTLED_RESIDUAL
        for part in self.parts:
            part.rough = (is_first or was_rough) and shaping and not self._basis_is_fixed
        return was_rough and not self.parts[0].rough

    def tile_error(self) -> tuple[float, float]:
        """How far tiling raises the energy, and the root mean square that it adds to the forces' components."""
        self._error = self._error or self._estimate_tile_error()
        return self._error

    def _estimate_tile_error(self) -> tuple[float, float]:
        energy, scale, forces = 0.0, 0.0, np.zeros_like(self.ions.positions)
        for part in self.parts:
            if np.isfinite(fermi_level := self.fermi_level_of(part)):
                change = sampled_change(part, fermi_level)
                energy, scale = energy + part.channel.weight * change.scale * change.energy, change.scale
                forces += self.screened_forces(part, change.density_matrix)
        return energy, _WITH_FURTHER_LAYERS * float(np.sqrt(scale * np.mean(forces**2)))

    def whole_matrix(self, part: TiledChannel) -> DomainMatrix:
        return DomainMatrix(part.basis.halves(), self.ownership, part.basis.dtype)

    def states(self, thorough: bool = True) -> tuple[list[Array], list[Array]] | None:
        if not thorough or max(part.basis.size for part in self.parts) > _LEVELS_UP_TO:
            return None
        levels = [self.whole_matrix(part).levels() for part in self.parts]
        capacities = [np.full(len(row), part.channel.weight) for row, part in zip(levels, self.parts, strict=True)]
        occupations = self.plan.occupier(levels, capacities, [part.channel.spin for part in self.parts]).occupations
        count = max(self.plan.starting_bands(None), *(int((row > 1e-6).sum()) + 1 for row in occupations))
        return [row[:count] for row in levels], [row[:count] for row in occupations]
