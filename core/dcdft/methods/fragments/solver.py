"""Plain and lean divide-and-conquer DFT. Conventional DFT is the case of one domain.

Shimojo, Kalia, Nakano and Vashishta, Phys. Rev. B 77, 085103 (2008);
Shimojo et al., J. Chem. Phys. 140, 18A529 (2014), for the boundary potential.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from dcdft.base.arrays import Array, Tree
from dcdft.base.parallel.communicator import Communicator
from dcdft.base.parallel.threads import parallel_map
from dcdft.grids.region import Region
from dcdft.linalg.alignment import REVERSIBLE_FROM
from dcdft.linalg.blocks import column_dots
from dcdft.methods.fragments.fragment import Fragment
from dcdft.methods.ownership import Ownership
from dcdft.model.occupations import Filling
from dcdft.plan.choices import Plan
from dcdft.plan.eigensolver_choice import STEP_WITH_WIDE_GAP, STEP_WITHOUT_WIDE_GAP
from dcdft.scf.bands import TOP_OCCUPATION
from dcdft.scf.correction import well_separated
from dcdft.scf.loop import DensitySolver, Solution, Value
from dcdft.terms.ions import Ions
from dcdft.terms.projectors import Piece
from dcdft.terms.term import Density, Potential

# Excess densities join the mixed vector scaled by this, so that many buffers do not outweigh the density.
_PRIVATE_SCALE = 0.3
# The eigensolver's steps in each iteration of a time step, where there is a wide gap. In the first, the potential is
# not yet worth more than one. Should the SCF need still more iterations, they solve to a tolerance again.
_FIXED_STEPS = 1, 2, 2
_FIXED_STEPS_RESPONSE = 0.8  # measured in water: so few steps leave a fifth of the orbitals' answer to the next solve


class FragmentSolver(DensitySolver):
    """Solves each domain in the global potential, fills all to one Fermi level, and sums p_α ρ_α."""

    def __init__(self, plan: Plan, ions: Ions, comm: Communicator) -> None:
        self.plan, self.ions, self.comm, self.ownership = plan, ions, comm, Ownership(plan, comm)
        domains, owned, self._team = plan.partition.domains, self.ownership.owned, self.ownership.team
        self._whole, self._lean = len(domains) == 1, plan.method == "lean"
        self._region = Region(ions.grid, [domains[i].box.planes for i in owned], comm)
        jobs = [(i, number) for i in self.ownership.mine for number in range(len(plan.channels))]
        self.fragments = parallel_map(lambda job: Fragment.start(plan, ions, job[0], job[1], self._team), jobs)
        self._owned = self.fragments if owned else []
        ends = np.cumsum([0] + [plan.spins * domains[i].box.grid.size * self._lean for i in owned])
        self._private_slices = dict(zip(owned, map(slice, ends, ends[1:]), strict=True))
        self.private = np.zeros(ends[-1])
        self._past_private: list[Array] = []
        self._exchange_due_at, self._exchange_is_new = np.inf, False
        self._fixed_steps: list[int] = []  # for the next solves; see scf.correction.Goal

    def each(self, function: Any, fragments: list[Fragment] | None = None) -> list[Any]:
        """function(fragment) for this rank's fragments. A team must call MPI from one thread, in one order."""
        fragments = self.fragments if fragments is None else fragments
        return list(map(function, fragments)) if self._team.size > 1 else parallel_map(function, fragments)

    def move(self, ions: Ions) -> None:
        self.ions, self._exchange_due_at, self._exchange_is_new = ions, np.inf, False
        self.each(lambda fragment: fragment.bands.hamiltonian.move(ions))

    def remember(self, steps: int) -> None:
        self._past_private = [self.private.copy(), *self._past_private][:steps]
        if self._whole and self.plan.dynamics:
            self._choose_eigensolver()
            count = max(self.plan.settings.dft.bands or 0, *(fragment.bands.needed() for fragment in self.fragments))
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
        wide_gap = all(well_separated(f.bands.levels, f.bands.occupations, density) for f in self.fragments)
        bands = max(len(fragment.bands.levels) for fragment in self.fragments)
        name = self.plan.eigensolver_for(STEP_WITH_WIDE_GAP if wide_gap else STEP_WITHOUT_WIDE_GAP, bands)
        for fragment in self.fragments:
            fragment.bands.eigensolver = name
        return (
            wide_gap and name == "cg" and not self.plan.functional.is_hybrid
        )  # exact exchange is built from finished orbitals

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
        in_region = self._region.fetch(potential.on_grid)
        for fragment in self.fragments:
            in_box = self._team.broadcast(self._potential(in_region, fragment) if self._owned else np.zeros(0))
            fragment.bands.hamiltonian.set_potential(in_box, potential.on_sites[fragment.channel.spin])
        hybrid = self.plan.functional.is_hybrid
        fresh_exchange = hybrid and self._refresh_exchange(residual)
        fixed_steps = self._fixed_steps.pop(0) if self._fixed_steps else 0
        filling, shares, reached = self._solve_and_fill(orbital_tolerance, fixed_steps)
        on_grid, private, local_energy = self._join_densities(in_region)
        private_error = self._subtract_joined(private, on_grid) if self._lean else 0.0
        density = Density(on_grid, self.site_density())
        band_energy = sum(float((f.filled * shares[f]) @ f.bands.levels) for f in self._owned)
        exchange = self.comm.total(sum(fragment.exchange_energy for fragment in self._owned))
        # The levels hold the potential's energy, which the terms count, and exact exchange twice over.
        rest = self.comm.total(band_energy - local_energy) - float(np.vdot(density.on_sites, potential.on_sites))
        energies = {"kinetic_and_nonlocal": rest - 2 * exchange, "entropy": filling.entropy_term}
        return Solution(
            density=density,
            energies=energies | ({"exact_exchange": exchange} if hybrid else {}),
            fermi_level=filling.fermi_level,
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
        for fragment, local in zip(self._owned, self.each(Fragment.density), strict=False):
            spin, weighted = fragment.channel.spin, fragment.domain.weight * local
            density[spin][region.index(fragment.domain.box.planes)] += weighted
            energy += self.ions.grid.dv * np.vdot(weighted, self._potential(potential, fragment))
            if self._lean:
                self._private_part(private, fragment.index)[spin] += _PRIVATE_SCALE * local
        return region.collect(density), private, energy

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
            shares[fragment] = np.ones(vectors.shape[1]) if self._whole else column_dots(fragment.weighted(), vectors)
            return reached

        pending, reached = self.fragments, True
        while True:
            reached &= all(self.each(improve, pending))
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

    def kinetic_virial(self) -> Array:
        return sum(self.each(lambda fragment: fragment.kinetic_virial(self._whole)), np.zeros((3, 3)))

    def states(self, thorough: bool = True) -> tuple[list[Array], list[Array]] | None:
        bands = [fragment.bands for fragment in self.fragments]
        return ([b.levels for b in bands], [b.occupations for b in bands]) if self._whole else None

    def save(self) -> Iterator[tuple[str, Tree | None]]:
        fragments = {(f.index, f.number): f for f in self.fragments}
        for index, owner in enumerate(self.ownership.owners):
            tree: Tree | None = None
            if owner == self.comm.rank:
                tree = {f"channel_{n}": fragments[index, n].bands.to_tree() for n in range(len(self.plan.channels))}
                if self._lean:
                    parts = [self._private_part(values, index) for values in (self.private, *self._past_private)]
                    tree["excess_densities"] = np.array(parts) / _PRIVATE_SCALE
            yield f"domain_{index}", self.comm.to_root(tree, owner)
        yield "history", {"steps": len(self._past_private)}

    def load(self, saved: Mapping[str, Any]) -> None:
        self._past_private = [np.zeros_like(self.private) for _ in range(saved["history"]["steps"])]
        for fragment in self.fragments:
            fragment.bands.load(saved[f"domain_{fragment.index}"][f"channel_{fragment.number}"])
        for index in self.ownership.owned if self._lean else []:
            for values, excess in zip(
                (self.private, *self._past_private), saved[f"domain_{index}"]["excess_densities"], strict=True
            ):
                self._private_part(values, index)[:] = _PRIVATE_SCALE * excess
