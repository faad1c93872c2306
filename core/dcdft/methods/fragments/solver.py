"""Plain and lean divide-and-conquer DFT. Conventional DFT is the case of one domain.

Shimojo, Kalia, Nakano and Vashishta, Phys. Rev. B 77, 085103 (2008);
Shimojo et al., J. Chem. Phys. 140, 18A529 (2014), for the boundary potential.
"""

from collections.abc import Callable, Iterator, Mapping
from itertools import groupby
from typing import Any

import numpy as np

from dcdft.base.arrays import Array, Tree
from dcdft.base.parallel.communicator import Communicator
from dcdft.base.parallel.threads import parallel_map
from dcdft.grids.region import Region
from dcdft.linalg.alignment import REVERSIBLE_FROM
from dcdft.linalg.blocks import column_dots
from dcdft.linalg.spread import respread
from dcdft.methods.fragments.fragment import Fragment
from dcdft.methods.fragments.starting import start_in_turn
from dcdft.methods.ownership import ChannelOwnership, Ownership
from dcdft.model.forces import Forces
from dcdft.model.occupations import Filling
from dcdft.plan.choices import Plan
from dcdft.plan.eigensolver_choice import STEP_WITH_WIDE_GAP, STEP_WITHOUT_WIDE_GAP
from dcdft.scf.bands import TOP_OCCUPATION
from dcdft.scf.correction import well_separated
from dcdft.scf.loop import DensitySolver, Solution, Value
from dcdft.symmetry.fields import FieldAverage
from dcdft.symmetry.reduction import Reduction
from dcdft.symmetry.site_matrices import SiteAverage
from dcdft.terms.ions import Ions
from dcdft.terms.projectors import Piece, forces_of
from dcdft.terms.term import Density, Potential

# Excess densities join the mixed vector scaled by this, so that many buffers do not outweigh the density.
_PRIVATE_SCALE = 0.3
# The eigensolver's steps in each iteration of a time step, where there is a wide gap. In the first, the potential is
# not yet worth more than one. Should the SCF need still more iterations, they solve to a tolerance again.
_FIXED_STEPS = 1, 2, 2
_FIXED_STEPS_RESPONSE = 0.8  # measured in water: so few steps leave a fifth of the orbitals' answer to the next solve
_UNFOLDED_TOLERANCE = 1e-3  # of the orbitals that symmetry had spared; whoever needs them goes on from there


def _as_it_is(values: Array) -> Array:
    return values


def _by_box_and_spin(fragments: list[Fragment]) -> list[list[Fragment]]:
    """Groups of fragments that have one potential."""
    return [list(group) for _, group in groupby(fragments, lambda fragment: (fragment.index, fragment.channel.spin))]


class FragmentSolver(DensitySolver):
    """Solves each domain in the global potential, fills all to one Fermi level, and sums p_α ρ_α.

    Of an undivided system it solves only the channels that its `reduction` leaves, and a rank holds only its share
    of them, and of those only its share of the grid points. `unfold` gives every rank its points of all channels.
    """

    def __init__(self, plan: Plan, ions: Ions, comm: Communicator) -> None:
        self.plan, self.ions, self.comm, self.ownership = plan, ions, comm, Ownership(plan, comm)
        domains, owned, self._team = plan.partition.domains, self.ownership.owned, self.ownership.team
        self._whole, self._lean = len(domains) == 1, plan.method == "lean"
        self.fragments: list[Fragment] = []
        unmoved = np.array_equal(ions.positions, plan.system.positions - plan.origin)
        self._lay_out(plan.reduction if unmoved else plan.reduction_for(ions.grid, ions.positions))
        ends = np.cumsum([0] + [plan.spins * domains[i].box.grid.size * self._lean for i in owned])
        self._private_slices = dict(zip(owned, map(slice, ends, ends[1:]), strict=True))
        self.private = np.zeros(ends[-1])
        self._past_private: list[Array] = []
        self._exchange_due_at, self._exchange_is_new = np.inf, False
        self._fixed_steps: list[int] = []  # for the next solves; see scf.correction.Goal

    def _lay_out(self, reduction: Reduction, one_team: bool = False) -> None:
        """Set up this rank's fragments. Those that it already has keep their orbitals."""
        plan, ions, team_before = self.plan, self.ions, self._team
        self.reduction, numbers = reduction, list(reduction.solved)
        if self._whole:
            channels = ChannelOwnership(numbers, self.comm, one_team)
            self._team, numbers = channels.team, channels.mine
        kept = {(f.index, f.number): f for f in self.fragments if self._team is team_before}

        def fragment_for(job: tuple[int, int]) -> Fragment:
            fragment = kept.get(job) or Fragment.start(plan, ions, *job, self._team)
            fragment.channel = reduction.solved[fragment.number]
            return fragment

        self.fragments = parallel_map(fragment_for, [(i, number) for i in self.ownership.mine for number in numbers])
        self._owned = self.fragments if self._team.rank == 0 else []
        boxes = {fragment.index: fragment.domain.box.planes for fragment in self._owned}
        self._region = Region(ions.grid, boxes.values(), self.comm)
        self._set_up_averages()

    def _set_up_averages(self) -> None:
        operations = self.reduction.operations
        symmetric = len(operations) > 1
        # Only a team's leader holds fields, and it holds them whole.
        whole_fields = symmetric and bool(self._owned)
        self._average_field = FieldAverage(operations, self.ions.grid, self.plan.spins) if whole_fields else _as_it_is
        self._average_sites = SiteAverage(operations, self.ions.sites) if symmetric else _as_it_is

    def unfold(self, potential: Potential) -> None:
        """Give every rank its rows of all the plan's channels, solving in `potential` for those that it lacks."""
        if not self._whole or not self.comm.total(len(self.fragments) < len(self.plan.channels)):
            return
        sources = self.reduction.sources
        held = {f.number: [(f.bands.hamiltonian.spread.rows, f.bands.vectors)] for f in self.fragments}
        mine = {f.number: (f.bands.levels, f.bands.occupations) for f in self._owned}
        solved = {number: state for part in self.comm.gather_all(mine) for number, state in part.items()}
        in_region = self.comm.broadcast(self._average_field(self._region.fetch(potential.on_grid)))
        structure = self.plan.structure(self.ions.grid, self.ions.positions)
        self._lay_out(Reduction.unreduced(structure, self.plan.channels), one_team=True)
        for fragment, source in zip(self.fragments, sources.tolist(), strict=True):
            bands, spin = fragment.bands, fragment.channel.spin
            bands.hamiltonian.set_potential(in_region[spin], potential.on_sites[spin])
            bands.levels, bands.occupations = solved[source]
            if source == fragment.number:
                bands.vectors = respread(held.pop(source, []), bands.hamiltonian.spread)
        lacking = [fragment for fragment in self.fragments if not fragment.bands.vectors.size]
        self._improve_each(lambda fragment: fragment.bands.improve(self.ions, _UNFOLDED_TOLERANCE), lacking)

    def each(self, function: Any, fragments: list[Fragment] | None = None) -> list[Any]:
        """function(fragment) for this rank's fragments. A team must call MPI from one thread, in one order."""
        fragments = self.fragments if fragments is None else fragments
        return list(map(function, fragments)) if self._team.size > 1 else parallel_map(function, fragments)

    def move(self, ions: Ions) -> None:
        self.ions, self._exchange_due_at, self._exchange_is_new = ions, np.inf, False
        self.each(lambda fragment: fragment.bands.hamiltonian.move(ions))
        if self.plan.seeks_symmetry:  # which may have fallen or risen
            self._lay_out(self.plan.reduction_for(ions.grid, ions.positions))

    def _improve_each(self, improve: Callable[[Fragment], bool], fragments: list[Fragment]) -> list[bool]:
        if self._whole and len(fragments) > self.plan.spins and not all(f.bands.vectors.size for f in fragments):
            return start_in_turn(fragments, self.ions, improve, threaded=self._team.size == 1)
        return self.each(improve, fragments)

    def remember(self, steps: int) -> None:
        self._past_private = [self.private.copy(), *self._past_private][:steps]
        if self._whole and self.plan.dynamics:
            self._choose_eigensolver()
            needed = self.comm.largest(max(fragment.bands.needed() for fragment in self.fragments))
            count = max(self.plan.settings.dft.bands or 0, int(needed))
            for fragment in self.fragments:
                fragment.bands.shed(count)
        self.each(lambda fragment: fragment.bands.remember(steps))

    def predict(self, weights: list[float]) -> None:
        if self._lean:
            self.private = np.dot(weights, self._past_private[: len(weights)])
        self.each(lambda fragment: fragment.bands.predict(weights))
        steps_suffice = self._whole and self.plan.dynamics and self._choose_eigensolver()
        self._fixed_steps = list(_FIXED_STEPS) if steps_suffice and len(weights) >= REVERSIBLE_FROM else []

    def _choose_eigensolver(self) -> bool:
        """For the next time step, by the last one's gap. Returns whether a fixed number of its steps will do."""
        density = self.plan.electrons / self.ions.grid.volume
        separated = all(well_separated(f.bands.levels, f.bands.occupations, density) for f in self.fragments)
        wide_gap = not self.comm.total(not separated)
        bands = int(self.comm.largest(max(len(fragment.bands.levels) for fragment in self.fragments)))
        name = self.plan.eigensolver_for(STEP_WITH_WIDE_GAP if wide_gap else STEP_WITHOUT_WIDE_GAP, bands)
        for fragment in self.fragments:
            fragment.bands.eigensolver = name
        # Exact exchange is built from finished orbitals.
        return wide_gap and name == "cg" and not self.plan.functional.is_hybrid

    def _private_part(self, values: Array, index: int) -> Array:
        shape = self.plan.partition.domains[index].box.grid.shape
        return values[self._private_slices[index]].reshape(self.plan.spins, *shape)

    def _potential(self, potential: Array, fragment: Fragment) -> Array:
        """The region's potential in the domain, plus v_bc = (ρ_α - ρ)/ξ."""
        local = potential[fragment.channel.spin][self._region.index(fragment.domain.box.planes)]
        if self._lean:
            excess = self._private_part(self.private, fragment.index)[fragment.channel.spin] / _PRIVATE_SCALE
            local += self.plan.spins * excess / self.plan.settings.domains.xi
        return local

    def _refresh_exchange(self, residual: float) -> bool:
        """Rebuild exact exchange once the SCF has mostly absorbed the last rebuild. Returns whether it did."""
        if self._exchange_is_new:
            self._exchange_due_at = max(0.3 * residual, self.plan.tolerance)
        has_orbitals = self.comm.total(sum(fragment.bands.vectors.size for fragment in self.fragments))
        self._exchange_is_new = bool(has_orbitals) and residual <= self._exchange_due_at
        if self._exchange_is_new:
            self.each(lambda fragment: fragment.update_exchange(self.plan))
        return self._exchange_is_new

    def solve(self, potential: Potential, orbital_tolerance: float, residual: float) -> Solution:
        potential = Potential(potential.on_grid, self._average_sites(potential.on_sites))
        # The density is averaged over the operations, so the energy's derivative by the orbitals is too.
        in_region = self._average_field(self._region.fetch(potential.on_grid))
        for alike in _by_box_and_spin(self.fragments):
            in_box = self._team.broadcast(self._potential(in_region, alike[0]) if self._owned else np.zeros(0))
            for fragment in alike:
                fragment.bands.hamiltonian.set_potential(in_box, potential.on_sites[fragment.channel.spin])
        hybrid = self.plan.functional.is_hybrid
        fresh_exchange = hybrid and self._refresh_exchange(residual)
        fixed_steps = self._fixed_steps.pop(0) if self._fixed_steps else 0
        filling, shares, reached = self._solve_and_fill(orbital_tolerance, fixed_steps)
        on_grid, private, local_energy = self._join_densities(in_region)
        private_error = self._subtract_joined(private, on_grid) if self._lean else 0.0
        density = Density(on_grid, self._average_sites(self.site_density()))
        band_energy = sum(float((f.filled * shares[f]) @ f.bands.levels) for f in self._owned)
        exchange = self.comm.total(sum(fragment.exchange_energy for fragment in self._owned))
        # The levels hold the potential's energy, which the terms count, and exact exchange twice over.
        rest = self.comm.total(band_energy - local_energy) - float(np.vdot(density.on_sites, potential.on_sites))
        energies = {"kinetic_and_nonlocal": rest - 2 * exchange, "entropy": filling.entropy_term}
        return Solution(
            density=density,
            energies=energies | ({"exact_exchange": exchange} if hybrid else {}),
            fermi_levels=filling.fermi_levels,
            density_of_states=filling.density_of_states,
            settled=reached and fresh_exchange == hybrid,
            shifted=fresh_exchange,
            private=private,
            private_error=private_error,
            response=_FIXED_STEPS_RESPONSE if fixed_steps else 1.0,
        )

    def _join_densities(self, potential: Array) -> tuple[Array, Array, float]:
        """Σ p_α ρ_α; each ρ_α in the layout of `private`; and this rank's part of Σ ∫ p_α ρ_α v_α."""
        region, energy = self._region, 0.0
        density, private = region.zeros(self.plan.spins), np.zeros_like(self.private)
        parts = dict(zip(self.fragments, self.each(Fragment.density), strict=True))
        for fragment, *others in _by_box_and_spin(self._owned):
            local = sum((parts[other] for other in others), parts[fragment])
            spin, weighted = fragment.channel.spin, fragment.domain.weight * local
            density[spin][region.index(fragment.domain.box.planes)] += weighted
            energy += self.ions.grid.dv * np.vdot(weighted, self._potential(potential, fragment))
            if self._lean:
                self._private_part(private, fragment.index)[spin] += _PRIVATE_SCALE * local
        return region.collect(self._average_field(density)), private, energy

    def _subtract_joined(self, private: Array, density: Array) -> float:
        """Turn each ρ_α into ρ_α - ρ. Returns the electrons by which that differs from what was assumed."""
        joined, error = self._region.fetch(density), 0.0
        for index in self.ownership.owned:
            domain, excess = self.plan.partition.domains[index], self._private_part(private, index)
            excess -= _PRIVATE_SCALE * joined[self._region.index(domain.box.planes)]
            error += (abs(excess - self._private_part(self.private, index)) * domain.weight).sum()
        return self.ions.grid.dv * self.comm.total(error) / _PRIVATE_SCALE

    def _solve_and_fill(self, tolerance: float, fixed_steps: int) -> tuple[Filling, dict[Fragment, Array], bool]:
        """Solve every fragment, and again, with more bands, those whose top band turns out occupied."""
        shares = {}  # ⟨ψ|p_α|ψ⟩ of each band

        def improve(fragment: Fragment) -> bool:
            reached = fragment.bands.improve(self.ions, tolerance, fixed_steps=fixed_steps)
            vectors = fragment.bands.vectors
            if self._whole:
                shares[fragment] = np.ones(vectors.shape[1])
            else:
                shares[fragment] = column_dots(fragment.weighted(vectors), vectors)
            return reached

        pending, reached = self.fragments, True
        while True:
            reached &= all(self._improve_each(improve, pending))
            filling = self.plan.occupier(
                [fragment.bands.levels for fragment in self._owned],
                [fragment.channel.weight * shares[fragment] for fragment in self._owned],
                [fragment.channel.spin for fragment in self._owned],
                self.comm,
            )
            for fragment, occupations in zip(self.fragments, self._team.broadcast(filling.occupations), strict=True):
                fragment.bands.occupations = occupations
            pending = [f for f in self.fragments if f.bands.occupations[-1] > TOP_OCCUPATION and f.bands.grow()]
            if not self.comm.total(len(pending)):
                return filling, shares, not self.comm.total(not reached)
            fixed_steps, self._fixed_steps = 0, []  # new bands start from noise

    def map_pieces(self, function: Callable[[Piece], Value]) -> list[Value]:
        by_fragment = self.each(lambda fragment: list(map(function, fragment.pieces(self._whole))))
        return [value for values in by_fragment for value in values]

    def forces(self, virial: bool) -> Forces:
        if not self._whole:
            return super().forces(virial)
        total = Forces.zeros(len(self.ions.positions))
        if pieces := self.map_pieces(lambda piece: piece):
            total.add_on(*forces_of(pieces, virial))
        if virial:
            total.virial += self.kinetic_virial()
        return total.summed(self.comm)

    def symmetrised(self, forces: Forces) -> Forces:
        return self.reduction.operations.average_forces(forces)

    def kinetic_virial(self) -> Array:
        def virial(fragment: Fragment) -> Array:
            if self._whole and self._team.size == 1 and fragment.channel.kpoint.any():  # the faster way for those
                return fragment.bands.hamiltonian.kinetic.virial(fragment.bands.vectors, fragment.filled)
            return fragment.kinetic_virial(self._whole)

        return sum(self.each(virial), np.zeros((3, 3)))

    def states(self, thorough: bool = True) -> tuple[list[Array], list[Array]] | None:
        if not self._whole:
            return None
        mine = {fragment.number: (fragment.bands.levels, fragment.bands.occupations) for fragment in self._owned}
        solved = {number: state for part in self.comm.gather_all(mine) for number, state in part.items()}
        unfolded = [solved[source] for source in self.reduction.sources.tolist()]
        return [levels for levels, _ in unfolded], [occupations for _, occupations in unfolded]

    def save(self) -> Iterator[tuple[str, Tree | None]]:
        yield from self._saved_channels() if self._whole else self._saved_domains()
        yield "history", {"steps": len(self._past_private)}

    def _saved_channels(self) -> Iterator[tuple[str, Tree]]:
        """Every rank of a team gives its rows."""
        for fragment in self.fragments:
            yield f"domain_0/channel_{fragment.number}", fragment.bands.to_tree()

    def _saved_domains(self) -> Iterator[tuple[str, Tree]]:
        for fragment in self._owned:
            yield f"domain_{fragment.index}/channel_{fragment.number}", fragment.bands.to_tree()
        for index in self.ownership.owned if self._lean else []:
            parts = [self._private_part(values, index) for values in (self.private, *self._past_private)]
            yield f"domain_{index}", {"excess_densities": np.array(parts) / _PRIVATE_SCALE}

    def load(self, saved: Mapping[str, Any]) -> None:
        self._past_private = [np.zeros_like(self.private) for _ in range(saved["history"]["steps"])]
        for fragment in self.fragments:
            channels, name = saved[f"domain_{fragment.index}"], f"channel_{fragment.number}"
            if name in channels or not self._whole:  # the saved run may have had more symmetry
                fragment.bands.load(channels[name])
        for index in self.ownership.owned if self._lean else []:
            for values, excess in zip(
                (self.private, *self._past_private), saved[f"domain_{index}"]["excess_densities"], strict=True
            ):
                self._private_part(values, index)[:] = _PRIVATE_SCALE * excess
