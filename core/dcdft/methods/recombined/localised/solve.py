"""Solves a recombined basis in O(N) where there is a gap, and watches that gap."""

from dataclasses import replace

import numpy as np

from dcdft.base.arrays import Array, Tree
from dcdft.base.units import BOHR, HARTREE
from dcdft.methods.recombined.basis.functions import Basis
from dcdft.methods.recombined.basis.schedule import Pace, Phase, Schedule
from dcdft.methods.recombined.localised.channel import LocalisedChannel
from dcdft.methods.recombined.localised.gauge import NotLocalised
from dcdft.methods.recombined.localised.phases import berry_phase
from dcdft.methods.recombined.localised.space import Space
from dcdft.methods.recombined.solve import ForcesOf, Outcome, Solve, SolveError
from dcdft.plan.choices import Plan
from dcdft.plan.dense_phase import allows_dense_phase
from dcdft.plan.memory_check import fits_in_memory
from dcdft.terms.ions import Ions

# Per state, a last step is short enough below the first, or the second times the SCF's tolerance.
_SETTLED_STEP, _SETTLED_IN_TOLERANCES = 3e-4, 1.5

# Where more states than this will reach each domain, they reach a core less for the first few steps of enrichment.
_COSTLY_STATES, _ROUGH_STEPS = 400, 4

# The gap is judged once the density is roughly right, or has had its time to become so.
_JUDGED_RESIDUAL, _JUDGED_AFTER = 0.02, 8
_NARROWEST_GAP = 0.2 / HARTREE
_FULLEST_EMPTY_LEVEL = 0.1  # its occupation under the smearing that was asked for
_MOST_EXCITED = 0.01  # electrons that this smearing would move across the gap in any one domain

# The truncation's error.
_WITH_FURTHER_LAYERS = 1.2  # over the energy that one step in the next layer of domains would gain
_FORCE_PER_ENERGY = 3.0 * BOHR * HARTREE**0.5  # and per root of the gap: 3/Å at 1 eV
_SHARE_OF_PROMISE = 0.35


class LocalisedSolve(Solve[LocalisedChannel]):
    kind = LocalisedChannel
    pace = Pace(
        following=(2, 1),
        leading=(0, 2),
        when_far_behind=Pace(following=(2, 2, 2, 2, 1), leading=(0, 2, 4, 6, 8)),
    )

    def __init__(self, plan: Plan, bases: list[Basis]) -> None:
        super().__init__(plan, bases)
        self._schedule, self._residual = Schedule(), np.inf
        self._is_on_trial = False  # whether the radius has yet to be found wide enough
        self._next_radius: float | None = None
        if max(plan.full_bands) * len(self._space.reach.steps) > _COSTLY_STATES * len(plan.partition):
            self._set_radius(plan.state_radius - plan.partition.longest_core)

    @property
    def _space(self) -> Space:
        return self.parts[0].space

    @property
    def _is_rough(self) -> bool:
        return self._space.radius < self.plan.state_radius

    def _set_radius(self, radius: float) -> None:
        for part in self.parts:
            part.set_radius(radius)

    def choose_effort(self, schedule: Schedule, residual: float) -> bool:
        """A shorter radius serves while a new basis takes shape. The full one is put to the test early on."""
        self._schedule, self._residual = schedule, residual
        if self._is_rough and (schedule.steps >= _ROUGH_STEPS or schedule.phase is not Phase.SHAPING):
            self._next_radius, self._is_on_trial = self.plan.state_radius, True
        radius, self._next_radius = self._next_radius, None
        if radius:
            self._set_radius(radius)
        return radius is not None

    def __call__(self, ions: Ions, tolerance: float) -> Outcome:
        schedule = self._schedule
        is_new = schedule.phase is Phase.SHAPING and not self.parts[0].past
        settled = max(_SETTLED_STEP, _SETTLED_IN_TOLERANCES * self.plan.tolerance, tolerance)
        last_step = max([part.solve(tolerance, settled, is_new, schedule.phase is Phase.FIXED) for part in self.parts])
        pools = [[part] for part in self.parts] if len(self.plan.occupier.electrons) > 1 else [self.parts]
        fermi_levels = [float(np.mean(_gap_edges(pool))) for pool in pools]
        if not self._is_rough and (self._residual < _JUDGED_RESIDUAL or schedule.steps >= _JUDGED_AFTER):
            for pool in pools:
                self._require_gap(pool)
            if self._is_on_trial:
                self._next_radius = self._wider_radius() if schedule.phase is not Phase.FIXED else None
                self._is_on_trial = self._next_radius is not None
        energy = sum(part.band_energy() for part in self.parts)
        return Outcome(energy, 0.0, fermi_levels, 0.0, last_step < settled)

    def _require_gap(self, pool: list[LocalisedChannel]) -> None:
        """Every state is taken as full or empty, which must be nearly so among channels with one Fermi level."""
        (full, empty), occupier = _gap_edges(pool), self.plan.occupier
        gap = max(empty - full, 0) * HARTREE
        if empty - full < _NARROWEST_GAP:
            raise NotLocalised(f"the gap is only {gap:.2f} eV")
        if occupier.smearing == "none":
            return
        excited = 0.0
        for part in pool:
            assert part.edges is not None
            levels = np.append(part.edges.full_levels, part.edges.empty_levels)
            filled = abs(occupier.smear(abs(levels - (full + empty) / 2))[0])
            weights = np.hstack([part.edges.full, part.edges.empty]) ** 2 @ filled * part.channel.weight / 2
            in_domains = part.space.by_domain(weights, part.states.row_sizes).values()
            excited = max(excited, self.comm.largest(max(map(np.sum, in_domains))))
        if excited > _MOST_EXCITED or abs(occupier.smear(np.array((empty - full) / 2))[0]) > _FULLEST_EMPTY_LEVEL:
            raise NotLocalised(f"the smearing partly fills levels across a gap of {gap:.2f} eV")

    def error(self, forces_of: ForcesOf) -> SolveError:
        return self._truncation_error()

    def _truncation_error(self) -> SolveError:
        """Both errors are of second order in the tails that are cut off, so the forces' is in proportion."""
        energy = 0.0
        for part in self.parts:
            gradient = part.point.gradient(wide=True).scaled(~part.space.wide.among(part.space.reach))
            energy += part.channel.weight * _WITH_FURTHER_LAYERS * gradient.dot(part.precondition(gradient))
        gap = min(empty - full for full, empty in (_gap_edges([part]) for part in self.parts))
        force = _FORCE_PER_ENERGY * np.sqrt(max(gap, _NARROWEST_GAP)) * energy / len(self.plan.system)
        return SolveError(energy, float(force), "Raise domains.state_radius")

    def _wider_radius(self) -> float | None:
        """If a default one has broken the promise on forces in the last solve, and there is memory for more."""
        space = self._space
        if self.plan.settings.domains.state_radius or space.reach.is_complete:
            return None
        if self._truncation_error().force <= _SHARE_OF_PROMISE * self.plan.accuracy.dc_force_error:
            return None
        radius = space.radius + space.partition.longest_core / 3
        if self.comm.total(not fits_in_memory(replace(self.plan, state_radius=radius), self.comm.size)):
            return None
        return radius

    def widen(self, forces_of: ForcesOf) -> bool:
        if radius := self._wider_radius():
            self._set_radius(radius)
        return radius is not None

    def electron_phases(self, axes: list[int]) -> Array | None:
        dense = allows_dense_phase(self.plan)
        phases = [sum(part.channel.weight * berry_phase(part, axis, dense) for part in self.parts) for axis in axes]
        return None if np.isnan(phases).any() else np.array(phases)

    def results(self) -> Tree:
        return {"state_radius": self._space.radius * BOHR}


def _gap_edges(parts: list[LocalisedChannel]) -> tuple[float, float]:
    """The highest full level and the lowest empty one."""
    edges = [part.edges for part in parts if part.edges]
    return max(each.full_levels[0] for each in edges), min(each.empty_levels[0] for each in edges)
