"""What conventional DFT shares with plain and lean DC: an SCF step on orbitals that lie on the grid."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from dcdft.base.arrays import Array, Tree
from dcdft.base.parallel.communicator import Communicator
from dcdft.base.parallel.threads import parallel_map
from dcdft.grids.region import Region
from dcdft.methods.fragments.fragment import Fragment
from dcdft.methods.ownership import Ownership
from dcdft.model.occupations import Filling
from dcdft.plan.choices import Plan
from dcdft.scf.bands import TOP_OCCUPATION
from dcdft.scf.loop import DensitySolver, Solution, Value
from dcdft.terms.ions import Ions
from dcdft.terms.projectors import Piece
from dcdft.terms.term import Density, Potential

# In tolerances. If the last time step's first residual was larger, this step's first iteration will hardly be its last.
_FAR_FROM_CONVERGED = 1.5


def _by_box_and_spin(fragments: list[Fragment]) -> list[list[Fragment]]:
    """Groups of fragments that have one potential."""
    return [list(group) for _, group in groupby(fragments, lambda fragment: (fragment.index, fragment.channel.spin))]


def unaveraged(values: Array) -> Array:
    return values


class OrbitalSolver(DensitySolver):
    """Solves each fragment in the global potential, fills all to one Fermi level, and sums p_α ρ_α."""

    def __init__(self, plan: Plan, ions: Ions, comm: Communicator) -> None:
        self.plan, self.ions, self.comm, self.ownership = plan, ions, comm, Ownership(plan, comm)
        self._team = self.ownership.team
        self.fragments: list[Fragment] = []
        self._past_private: list[Array] = []
        self._exchange_due_at, self._exchange_is_new = np.inf, False
        self._fixed_steps: list[int] = []  # for the next solves; see scf.correction.Goal
        self._next_may_be_interim = False  # likewise
        self._boldness = 1.0  # as in a Solution
        # Over whatever symmetry has spared some channels.
        self._average_field: Callable[[Array], Array] = unaveraged
        self._average_sites: Callable[[Array], Array] = unaveraged

    def _hold(self, fragments: list[Fragment]) -> None:
        """Take these as this rank's."""
        self.fragments, self._owned = fragments, fragments if self._team.rank == 0 else []
        boxes = {fragment.index: fragment.domain.box.planes for fragment in self._owned}
        self._region = Region(self.ions.grid, boxes.values(), self.comm)

    def each(self, function: Any, fragments: list[Fragment] | None = None) -> list[Any]:
        """function(fragment) for this rank's fragments. A team must call MPI from one thread, in one order."""
        fragments = self.fragments if fragments is None else fragments
        return list(map(function, fragments)) if self._team.size > 1 else parallel_map(function, fragments)

    def move(self, ions: Ions) -> None:
        self.ions, self._exchange_due_at, self._exchange_is_new = ions, np.inf, False
        self.each(lambda fragment: fragment.bands.hamiltonian.move(ions))

    def _improve_each(self, improve: Callable[[Fragment], bool], fragments: list[Fragment]) -> list[bool]:
        return self.each(improve, fragments)

    def remember(self, steps: int) -> None:
        self._past_private = [self.private.copy(), *self._past_private][:steps]
        self.each(lambda fragment: fragment.bands.remember(steps))

    def predict(self, weights: list[float]) -> None:
        if self.private.size:
            self.private = np.dot(weights, self._past_private[: len(weights)])
        self.each(lambda fragment: fragment.bands.predict(weights))

    def _potential(self, potential: Array, fragment: Fragment) -> Array:
        """What a fragment feels of the region's potential."""
        return potential[fragment.channel.spin][self._region.index(fragment.domain.box.planes)]

    def _new_private(self, in_boxes: dict[Fragment, Array], joined: Array) -> tuple[Array, float]:
        """A Solution's `private` and its error, from the density ρ_α of each box and spin, and their weighted sum."""
        return self.private, 0.0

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
        potential, uses_tau = (
            replace(potential, on_sites=self._average_sites(potential.on_sites)),
            self.plan.functional.uses_tau,
        )
        # The density is averaged over the operations, so the energy's derivative by the orbitals is too.
        in_region = self._average_field(self._region.fetch(potential.on_grid))
        mu = self._average_field(self._region.fetch(potential.kinetic)) if uses_tau else None
        for alike in _by_box_and_spin(self.fragments):
            in_box = self._team.broadcast(self._potential(in_region, alike[0]) if self._owned else np.zeros(0))
            spin = alike[0].channel.spin
            mu_in_box = None if mu is None else self._team.broadcast(mu[spin] if self._owned else np.zeros(0))
            for fragment in alike:
                fragment.bands.hamiltonian.set_potential(in_box, potential.on_sites[spin], mu_in_box)
        hybrid = self.plan.functional.is_hybrid
        fresh_exchange = hybrid and self._refresh_exchange(residual)
        fixed_steps = self._fixed_steps.pop(0) if self._fixed_steps else 0
        interim = self._next_may_be_interim and residual > _FAR_FROM_CONVERGED * self.plan.tolerance
        self._next_may_be_interim = False
        filling, shares, reached = self._solve_and_fill(orbital_tolerance, fixed_steps, interim)
        on_grid, in_boxes, local_energy = self._join_densities(in_region)
        private, private_error = self._new_private(in_boxes, on_grid)
        density = Density(on_grid, self._average_sites(self.site_density()))
        band_energy = sum(float((f.filled * shares[f]) @ f.bands.levels) for f in self._owned)
        exchange = self.comm.total(sum(fragment.exchange_energy for fragment in self._owned))
        # The levels hold the potential's energy, which the terms count, and exact exchange twice over.
        rest = self.comm.total(band_energy - local_energy) - float(np.vdot(density.on_sites, potential.on_sites))
        if uses_tau:
            density = replace(density, kinetic=self._kinetic_density())
            rest -= self.ions.grid.dot(density.kinetic, potential.kinetic)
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
            boldness=self._boldness,
        )

    def _join_densities(self, potential: Array) -> tuple[Array, dict[Fragment, Array], float]:
        """Σ p_α ρ_α; each ρ_α, by the first fragment of its box and spin; and this rank's part of Σ ∫ p_α ρ_α v_α."""
        region, density, in_boxes, energy = self._region, self._region.zeros(self.plan.spins), {}, 0.0
        parts = dict(zip(self.fragments, self.each(Fragment.density), strict=True))
        for fragment, *others in _by_box_and_spin(self._owned):
            in_boxes[fragment] = local = sum((parts[other] for other in others), parts[fragment])
            spin, weighted = fragment.channel.spin, fragment.domain.weight * local
            density[spin][region.index(fragment.domain.box.planes)] += weighted
            energy += self.ions.grid.dv * np.vdot(weighted, self._potential(potential, fragment))
        return region.collect(self._average_field(density)), in_boxes, energy

    def _kinetic_density(self) -> Array:
        """Of an undivided system."""
        total = self._region.zeros(self.plan.spins)
        for fragment, part in zip(self._owned, self.each(Fragment.kinetic_density), strict=False):
            total[fragment.channel.spin] += part
        return self._region.collect(self._average_field(total))

    def _solve_and_fill(
        self, tolerance: float, fixed_steps: int, interim: bool
    ) -> tuple[Filling, dict[Fragment, Array], bool]:
        """Solve every fragment, and again, with more bands, those whose top band turns out occupied."""
        shares = {}

        def improve(fragment: Fragment) -> bool:
            reached = fragment.bands.improve(self.ions, tolerance, fixed_steps=fixed_steps, interim=interim)
            shares[fragment] = fragment.shares()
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
            fixed_steps, interim, self._fixed_steps = 0, False, []  # new bands start from noise

    def map_pieces(self, function: Callable[[Piece], Value]) -> list[Value]:
        by_fragment = self.each(lambda fragment: list(map(function, fragment.pieces())))
        return [value for values in by_fragment for value in values]

    def kinetic_virial(self) -> Array:
        return sum(self.each(Fragment.kinetic_virial), np.zeros((3, 3)))

    def save(self) -> Iterator[tuple[str, Tree | None]]:
        """Every rank of a team that shares the grid points gives its rows."""
        for fragment in self.fragments:
            if fragment.is_whole or self._owned:
                yield f"domain_{fragment.index}/channel_{fragment.number}", fragment.bands.to_tree()
        yield "history", {"steps": len(self._past_private)}

    def load(self, saved: Mapping[str, Any]) -> None:
        self._past_private = [np.zeros_like(self.private) for _ in range(saved["history"]["steps"])]
        for fragment in self.fragments:
            channels, name = saved[f"domain_{fragment.index}"], f"channel_{fragment.number}"
            if name in channels or not fragment.is_whole:  # the saved run may have had more symmetry
                fragment.bands.load(channels[name])
