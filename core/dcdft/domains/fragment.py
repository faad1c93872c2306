"""One domain's own Kohn-Sham problem."""

from dataclasses import dataclass

import numpy as np

from dcdft.arrays import Array
from dcdft.domains.partition import Domain
from dcdft.grids.blocks import column_dots, map_blocks, real_type, weighted_squares
from dcdft.grids.kinetic import Term, apply_term, kinetic_virial
from dcdft.parallel.communicator import SERIAL, Communicator, assign_by_cost
from dcdft.plan import Plan
from dcdft.scf.bands import Bands
from dcdft.scf.dense import gram
from dcdft.scf.hamiltonian import Hamiltonian
from dcdft.scf.occupations import Channel
from dcdft.terms.exchange import compress_exchange, exchange_kernel
from dcdft.terms.ions import Ions
from dcdft.terms.xc import EXACT_EXCHANGE_SHARE


def domain_owners(plan: Plan, ranks: int) -> list[int]:
    domains = plan.partition.domains
    return assign_by_cost([float(d.box.grid.size * plan.starting_bands(i)) for i, d in enumerate(domains)], ranks)


@dataclass(eq=False)
class Fragment:
    """The orbitals of one domain in one channel."""

    index: int  # of the domain
    number: int  # of the channel
    domain: Domain
    channel: Channel
    bands: Bands
    exchange_energy: float = 0.0  # under the domain's weight

    @classmethod
    def start(
        cls, plan: Plan, ions: Ions, index: int, number: int, team: Communicator = SERIAL, count: int = 0
    ) -> "Fragment":
        """The ranks of `team` share the work on its bands."""
        domain, channel = plan.partition.domains[index], plan.channels[number]
        hamiltonian = Hamiltonian(domain.box, ions, channel.kpoint, plan.dtype_at(channel.kpoint), team)
        occupied = plan.occupied_bands(index, channel.spin)
        bands = Bands(hamiltonian, count or plan.starting_bands(index), occupied, plan.settings.scf.eigensolver)
        return cls(index, number, domain, channel, bands)

    @property
    def filled(self) -> Array:
        """Electrons in each band."""
        return self.channel.weight * self.bands.occupations

    def weighted(self) -> Array:
        """p_α ψ, (points, bands)."""
        vectors = self.bands.vectors
        return vectors * self.domain.weight.astype(real_type(vectors.dtype)).reshape(-1, 1)

    def density(self) -> Array:
        grid = self.bands.hamiltonian.box.grid
        return weighted_squares(self.bands.vectors, self.filled / grid.dv).reshape(grid.shape)

    def forces(self, whole: bool, virial: bool) -> Array:
        """-∂/∂R Σ f D Re⟨pψ|β⟩⟨β|ψ⟩, which is Eq. 23 of Shimojo et al. (2008); and the virial. p = 1 if `whole`."""
        hamiltonian, vectors = self.bands.hamiltonian, self.bands.vectors
        projectors, grid, weighted = hamiltonian.projectors, hamiltonian.box.grid, vectors if whole else self.weighted()
        forces = projectors.forces(weighted, projectors.overlaps(vectors) * self.filled, virial)
        forces += forces if whole else projectors.forces(vectors, projectors.overlaps(weighted) * self.filled, virial)

        def expectation(term: Term) -> float:
            def of_block(block: Array, columns: slice) -> Array:
                applied = apply_term(term, block.reshape(*grid.shape, -1)).reshape(block.shape)
                return (
                    column_dots(weighted[:, columns], applied[:, : columns.stop - columns.start]) @ self.filled[columns]
                )

            return float(np.sum(map_blocks(of_block, vectors)))

        if virial:
            forces[-3:] += kinetic_virial(grid, self.channel.kpoint, expectation)
        return forces

    def update_exchange(self, plan: Plan) -> None:
        """Rebuild the exact-exchange operator from the present orbitals. E_x = ½ Σ f ⟨p ψ|V_x|ψ⟩."""
        bands, kernel = self.bands, exchange_kernel(self.bands.hamiltonian.box.grid, plan.exchange_cutoff)
        occupations = bands.occupations[: bands.vectors.shape[1]]
        bands.hamiltonian.exchange = compress_exchange(
            kernel, bands.vectors, occupations, EXACT_EXCHANGE_SHARE[plan.xc]
        )
        products = gram(self.weighted(), bands.hamiltonian.exchange) * gram(bands.vectors, bands.hamiltonian.exchange)
        self.exchange_energy = -0.5 * self.channel.weight * float(occupations @ np.sum(products, axis=1))
