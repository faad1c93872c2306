"""Plain and lean divide-and-conquer DFT. Conventional DFT is the case of one domain.

Shimojo, Kalia, Nakano and Vashishta, Phys. Rev. B 77, 085103 (2008);
Shimojo et al., J. Chem. Phys. 140, 18A529 (2014), for the boundary potential.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcdft.arrays import Array, Tree
from dcdft.domains.partition import Domain
from dcdft.grids.blocks import real_type, weighted_squares
from dcdft.parallel.communicator import Communicator, assign_by_cost
from dcdft.parallel.threads import parallel_map
from dcdft.plan import Plan
from dcdft.scf.bands import TOP_OCCUPATION, Bands
from dcdft.scf.hamiltonian import Hamiltonian
from dcdft.scf.loop import DensitySolver, Solution
from dcdft.scf.occupations import Channel, Filling
from dcdft.terms.ions import Ions

# Boundary potentials join the mixed vector scaled by this, so that many buffers do not outweigh the density.
_PRIVATE_SCALE = 0.3


@dataclass(eq=False)
class Fragment:
    """The orbitals of one domain in one channel."""

    index: int  # of the domain
    number: int  # of the channel
    domain: Domain
    channel: Channel
    bands: Bands
    shares: Array  # ⟨ψ|p_α|ψ⟩ of each band

    @classmethod
    def start(cls, plan: Plan, ions: Ions, index: int, number: int, count: int = 0) -> "Fragment":
        domain, channel = plan.partition.domains[index], plan.channels[number]
        hamiltonian = Hamiltonian(domain.box, ions, channel.kpoint, plan.dtype_at(channel.kpoint))
        occupied, scf = plan.occupied_bands(index, channel.spin), plan.settings.scf
        bands = Bands(hamiltonian, count or plan.starting_bands(index), occupied, scf.eigensolver, [scf.seed, index])
        return cls(index, number, domain, channel, bands, np.zeros(0))

    @property
    def filled(self) -> Array:
        """Electrons in each band."""
        return self.channel.weight * self.bands.occupations

    def density(self) -> Array:
        grid = self.domain.box.grid
        return weighted_squares(self.bands.vectors, self.filled / grid.dv).reshape(grid.shape)


class DividedSolver(DensitySolver):
    """Solves each domain in the global potential, fills all to one Fermi level, and sums p_α ρ_α."""

    def __init__(self, plan: Plan, ions: Ions, comm: Communicator) -> None:
        self.plan, self.ions, self.comm = plan, ions, comm
        domains = plan.partition.domains
        self._whole = len(domains) == 1
        costs = [domain.box.grid.size * plan.starting_bands(i) for i, domain in enumerate(domains)]
        self.owners = assign_by_cost([float(cost) for cost in costs], comm.size)
        self._mine = [i for i, owner in enumerate(self.owners) if owner == comm.rank]
        jobs = [(i, number) for i in self._mine for number in range(len(plan.channels))]
        self.fragments = parallel_map(lambda job: Fragment.start(plan, ions, *job), jobs)
        self._lean = plan.method == "lean"
        sizes = [plan.spins * domains[i].box.grid.size * self._lean for i in self._mine]
        self._private_slices = dict(zip(self._mine, map(slice, np.cumsum([0, *sizes]), np.cumsum(sizes)), strict=False))
        self.private = np.zeros(sum(sizes))

    def move(self, ions: Ions) -> None:
        self.ions = ions
        parallel_map(lambda fragment: fragment.bands.hamiltonian.move(ions), self.fragments)

    def _private_part(self, values: Array, index: int) -> Array:
        return values[self._private_slices[index]].reshape(self.plan.spins, *self.plan.partition.domains[index].box.grid.shape)

    def _potential(self, potential: Array, fragment: Fragment) -> Array:
        """The global potential in the domain, plus v_bc = (ρ_α - ρ)/ξ."""
        local = fragment.domain.box.take(potential[fragment.channel.spin])
        if self._lean:
            excess = self._private_part(self.private, fragment.index)[fragment.channel.spin] / _PRIVATE_SCALE
            local += self.plan.spins * excess / self.plan.settings.domains.xi
        return local

    def set_potential(self, potential: Array) -> None:
        for fragment in self.fragments:
            fragment.bands.hamiltonian.set_potential(self._potential(potential, fragment))

    def solve(self, potential: Array, orbital_tolerance: float, residual: float) -> Solution:
        self.set_potential(potential)
        filling, reached = self._solve_and_fill(orbital_tolerance)
        grid, domains = self.plan.grid, self.plan.partition.domains
        density, private, band_energy = np.zeros_like(potential), np.zeros_like(self.private), 0.0
        for fragment, local in zip(self.fragments, parallel_map(Fragment.density, self.fragments), strict=True):
            weighted = fragment.domain.weight * local
            fragment.domain.box.add(density[fragment.channel.spin], weighted)
            band_energy += (fragment.filled * fragment.shares) @ fragment.bands.levels
            band_energy -= grid.dot(weighted, self._potential(potential, fragment))
            if self._lean:
                self._private_part(private, fragment.index)[fragment.channel.spin] += _PRIVATE_SCALE * local
        density, error = self.comm.sum(density), 0.0
        for index in self._mine if self._lean else []:
            part = self._private_part(private, index)
            part -= _PRIVATE_SCALE * domains[index].box.take(density)
            error += grid.dot(abs(part - self._private_part(self.private, index)), domains[index].weight)
        return Solution(
            density=density,
            energies={"kinetic_and_nonlocal": self.comm.total(band_energy), "entropy": filling.entropy_term},
            fermi_level=filling.fermi_level,
            # Domains trade charge through the common Fermi level, so even an insulator screens like a metal.
            density_of_states=filling.density_of_states if self._whole else np.inf,
            settled=reached,
            private=private,
            private_error=self.comm.total(error) / _PRIVATE_SCALE,
        )

    def _solve_and_fill(self, tolerance: float) -> tuple[Filling, bool]:
        """Solve every fragment, and again, with more bands, those whose top band turns out occupied."""

        def improve(fragment: Fragment) -> bool:
            reached = fragment.bands.improve(self.ions, tolerance)
            vectors = fragment.bands.vectors
            weight = fragment.domain.weight.astype(real_type(vectors.dtype)).ravel()
            fragment.shares = np.ones(vectors.shape[1]) if self._whole else (weight @ abs(vectors) ** 2).astype(float)
            return reached

        pending, reached = self.fragments, True
        while True:
            reached &= all(parallel_map(improve, pending))
            rows = [(f.bands.levels, f.channel.weight * f.shares, f.channel.spin) for f in self.fragments]
            gathered = self.comm.gather_all(rows)
            filling = self.plan.occupier(*map(list, zip(*(row for part in gathered for row in part), strict=True)))
            first = sum(map(len, gathered[: self.comm.rank]))
            for fragment, occupations in zip(self.fragments, filling.occupations[first:], strict=False):
                fragment.bands.occupations = occupations
            pending = [f for f in self.fragments if f.bands.occupations[-1] > TOP_OCCUPATION and f.bands.grow()]
            if not self.comm.total(len(pending)):
                return filling, not self.comm.total(not reached)

    def forces(self) -> Array:
        """-∂/∂R Σ f D Re⟨pψ|β⟩⟨β|ψ⟩: Eq. 23 of the 2008 paper."""

        def of(fragment: Fragment) -> Array:
            projectors, vectors = fragment.bands.hamiltonian.projectors, fragment.bands.vectors
            partners = projectors.overlaps(vectors) * fragment.filled
            if self._whole:
                return 2 * projectors.forces(vectors, partners)
            weighted = vectors * fragment.domain.weight.astype(real_type(vectors.dtype)).reshape(-1, 1)
            weighted_partners = projectors.overlaps(weighted) * fragment.filled
            return projectors.forces(weighted, partners) + projectors.forces(vectors, weighted_partners)

        return self.comm.sum(sum(parallel_map(of, self.fragments), np.zeros_like(self.ions.positions)))

    def states(self) -> tuple[list[Array], list[Array]] | None:
        if not self._whole:
            return None
        bands = [fragment.bands for fragment in self.fragments]
        return self.comm.broadcast(([b.levels for b in bands], [b.occupations for b in bands]))

    def save(self) -> Iterator[tuple[str, Tree | None]]:
        fragments = {(f.index, f.number): f for f in self.fragments}
        for index, owner in enumerate(self.owners):
            tree = None
            if owner == self.comm.rank:
                tree = {f"channel_{n}": fragments[index, n].bands.to_tree() for n in range(len(self.plan.channels))}
                if self._lean:
                    tree["boundary"] = {"excess_density": self._private_part(self.private, index) / _PRIVATE_SCALE}
            yield f"domain_{index}", self.comm.to_root(tree, owner)

    def load(self, saved: Mapping[str, Any]) -> None:
        for fragment in self.fragments:
            tree = saved[f"domain_{fragment.index}"]
            fragment.bands.load(tree[f"channel_{fragment.number}"])
            if self._lean:
                self._private_part(self.private, fragment.index)[:] = _PRIVATE_SCALE * tree["boundary"]["excess_density"]
