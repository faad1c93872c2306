"""Plain and lean divide-and-conquer DFT. Conventional DFT is the case of one domain.

Shimojo, Kalia, Nakano and Vashishta, Phys. Rev. B 77, 085103 (2008);
Shimojo et al., J. Chem. Phys. 140, 18A529 (2014), for the boundary potential.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dcdft.arrays import Array, Tree
from dcdft.domains.fragment import Fragment, domain_owners
from dcdft.grids.blocks import column_dots
from dcdft.parallel.communicator import SERIAL, Communicator
from dcdft.parallel.threads import parallel_map
from dcdft.plan import Plan
from dcdft.scf.bands import TOP_OCCUPATION
from dcdft.scf.loop import DensitySolver, Solution
from dcdft.scf.occupations import Filling
from dcdft.terms.ions import Ions

# Excess densities join the mixed vector scaled by this, so that many buffers do not outweigh the density.
_PRIVATE_SCALE = 0.3


class DividedSolver(DensitySolver):
    """Solves each domain in the global potential, fills all to one Fermi level, and sums p_α ρ_α."""

    def __init__(self, plan: Plan, ions: Ions, comm: Communicator) -> None:
        self.plan, self.ions = plan, ions
        domains = plan.partition.domains
        self._whole, self._lean = len(domains) == 1, plan.method == "lean"
        # Ranks take a share of the domains; or, if there is only one, a share of its bands.
        self.comm, self._team = (SERIAL, comm) if self._whole else (comm, SERIAL)
        self.owners = domain_owners(plan, self.comm.size)
        self._mine = [i for i, owner in enumerate(self.owners) if owner == self.comm.rank]
        jobs = [(i, number) for i in self._mine for number in range(len(plan.channels))]
        self.fragments = parallel_map(lambda job: Fragment.start(plan, ions, job[0], job[1], self._team), jobs)
        ends = np.cumsum([0] + [plan.spins * domains[i].box.grid.size * self._lean for i in self._mine])
        self._private_slices = dict(zip(self._mine, map(slice, ends, ends[1:]), strict=True))
        self.private = np.zeros(ends[-1])
        self._past_private: list[Array] = []
        self._exchange_due_at, self._exchange_is_new = np.inf, False

    def each(self, function: Any, fragments: list[Fragment] | None = None) -> list[Any]:
        """function(fragment) for this rank's fragments. A team must call MPI from one thread, in one order."""
        fragments = self.fragments if fragments is None else fragments
        return list(map(function, fragments)) if self._team.size > 1 else parallel_map(function, fragments)

    def move(self, ions: Ions) -> None:
        self.ions, self._exchange_due_at, self._exchange_is_new = ions, np.inf, False
        self.each(lambda fragment: fragment.bands.hamiltonian.move(ions))

    def remember(self, steps: int) -> None:
        self._past_private = [self.private.copy(), *self._past_private][:steps]
        for fragment in self.fragments:
            fragment.bands.remember(steps)

    def predict(self, weights: list[float]) -> None:
        self.private = np.dot(weights, self._past_private[: len(weights)])
        self.each(lambda fragment: fragment.bands.predict(weights))

    def _private_part(self, values: Array, index: int) -> Array:
        shape = self.plan.partition.domains[index].box.grid.shape
        return values[self._private_slices[index]].reshape(self.plan.spins, *shape)

    def _potential(self, potential: Array, fragment: Fragment) -> Array:
        """The global potential in the domain, plus v_bc = (ρ_α - ρ)/ξ."""
        local = fragment.domain.box.take(potential[fragment.channel.spin])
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

    def solve(self, potential: Array, orbital_tolerance: float, residual: float) -> Solution:
        for fragment in self.fragments:
            fragment.bands.hamiltonian.set_potential(self._potential(potential, fragment))
        hybrid = self.plan.xc == "pbe0"
        fresh_exchange = hybrid and self._refresh_exchange(residual)
        filling, shares, reached = self._solve_and_fill(orbital_tolerance)
        grid, density, private, band_energy = self.ions.grid, np.zeros_like(potential), np.zeros_like(self.private), 0.0
        for fragment, local in zip(self.fragments, self.each(Fragment.density), strict=True):
            weighted = fragment.domain.weight * local
            fragment.domain.box.add(density[fragment.channel.spin], weighted)
            band_energy += float((fragment.filled * shares[fragment]) @ fragment.bands.levels)
            band_energy -= grid.dot(weighted, self._potential(potential, fragment))
            if self._lean:
                self._private_part(private, fragment.index)[fragment.channel.spin] += _PRIVATE_SCALE * local
        density, error = self.comm.sum(density), 0.0
        for index in self._mine if self._lean else []:
            domain, part = self.plan.partition.domains[index], self._private_part(private, index)
            part -= _PRIVATE_SCALE * domain.box.take(density)
            error += grid.dot(abs(part - self._private_part(self.private, index)), domain.weight)
        exchange = self.comm.total(sum(fragment.exchange_energy for fragment in self.fragments))
        energies = {
            "kinetic_and_nonlocal": self.comm.total(band_energy) - 2 * exchange,
            "entropy": filling.entropy_term,
        }
        return Solution(
            density=density,
            energies=energies | ({"exact_exchange": exchange} if hybrid else {}),
            fermi_level=filling.fermi_level,
            density_of_states=filling.density_of_states,
            settled=reached and fresh_exchange == hybrid,
            shifted=fresh_exchange,
            private=private,
            private_error=self.comm.total(error) / _PRIVATE_SCALE,
        )

    def _solve_and_fill(self, tolerance: float) -> tuple[Filling, dict[Fragment, Array], bool]:
        """Solve every fragment, and again, with more bands, those whose top band turns out occupied."""
        shares = {}  # ⟨ψ|p_α|ψ⟩ of each band

        def improve(fragment: Fragment) -> bool:
            reached, vectors = fragment.bands.improve(self.ions, tolerance), fragment.bands.vectors
            shares[fragment] = np.ones(vectors.shape[1]) if self._whole else column_dots(fragment.weighted(), vectors)
            return reached

        pending, reached = self.fragments, True
        while True:
            reached &= all(self.each(improve, pending))
            rows = [(f.bands.levels, f.channel.weight * shares[f], f.channel.spin) for f in self.fragments]
            gathered = self.comm.gather_all(rows)
            levels, capacities, spins = zip(*(row for part in gathered for row in part), strict=True)
            filling = self.plan.occupier(list(levels), list(capacities), list(spins))
            first = sum(map(len, gathered[: self.comm.rank]))
            for fragment, occupations in zip(self.fragments, filling.occupations[first:], strict=False):
                fragment.bands.occupations = occupations
            pending = [f for f in self.fragments if f.bands.occupations[-1] > TOP_OCCUPATION and f.bands.grow()]
            if not self.comm.total(len(pending)):
                return filling, shares, not self.comm.total(not reached)

    def forces(self, virial: bool) -> Array:
        parts = self.each(lambda fragment: fragment.forces(self._whole, virial))
        return self.comm.sum(sum(parts, np.zeros((len(self.ions.positions) + 3, 3))))

    def states(self) -> tuple[list[Array], list[Array]] | None:
        bands = [fragment.bands for fragment in self.fragments]
        return ([b.levels for b in bands], [b.occupations for b in bands]) if self._whole else None

    def save(self) -> Iterator[tuple[str, Tree | None]]:
        fragments = {(f.index, f.number): f for f in self.fragments}
        for index, owner in enumerate(self.owners):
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
        for index in self._mine if self._lean else []:
            for values, excess in zip(
                (self.private, *self._past_private), saved[f"domain_{index}"]["excess_densities"], strict=True
            ):
                self._private_part(values, index)[:] = _PRIVATE_SCALE * excess
