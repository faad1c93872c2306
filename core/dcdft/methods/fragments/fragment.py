"""One domain's own Kohn-Sham problem."""

from dataclasses import dataclass

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.parallel.communicator import SERIAL, Communicator
from dcdft.grids.kinetic import Separable, apply_term, dense_term, kinetic_virial
from dcdft.linalg.blocks import column_blocks, column_dots, map_blocks, real_type, weighted_squares
from dcdft.linalg.dense import gram
from dcdft.model.occupations import Channel
from dcdft.plan.choices import Plan
from dcdft.plan.partition import Domain
from dcdft.scf.bands import Bands
from dcdft.scf.hamiltonian import Hamiltonian
from dcdft.terms.exact_exchange import compress_exchange, exchange_kernel
from dcdft.terms.ions import Ions
from dcdft.terms.projectors import Piece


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
        bands = Bands(hamiltonian, count or plan.starting_bands(index), occupied, plan.eigensolver)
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
        grid, team = self.bands.hamiltonian.box.grid, self.bands.hamiltonian.team
        density, rows = np.empty(grid.size), team.share(grid.size)
        density[rows] = weighted_squares(self.bands.vectors[rows], self.filled / grid.dv)
        team.join_rows(density)
        return density.reshape(grid.shape)

    def pieces(self, whole: bool) -> list[Piece]:
        """Its part Σ f (|pψ⟩⟨ψ| + |ψ⟩⟨pψ|)/2 of the density matrix, with p = 1 if it is the `whole` system.

        The forces that follow are Eq. 23 of Shimojo et al. (2008).
        """
        hamiltonian, vectors = self.bands.hamiltonian, self.bands.vectors
        projectors, team = hamiltonian.projectors, hamiltonian.team
        bands = team.share(vectors.shape[1])

        def piece(left: Array, right: Array, share: float) -> Piece:
            mine = projectors.overlaps(right[:, bands]) * self.filled[bands] if bands.stop > bands.start else None
            partners = np.hstack([part for part in team.gather_all(mine) if part is not None])
            return Piece(projectors, self.channel.spin, left, share * partners, team)

        if whole:
            return [piece(vectors, vectors, 1.0)]
        weighted = self.weighted()
        return [piece(weighted, vectors, 0.5), piece(vectors, weighted, 0.5)]

    def kinetic_virial(self, whole: bool) -> Array:
        """This rank's part of -∂/∂ε Σ f ⟨pψ|T|ψ⟩."""
        hamiltonian, vectors = self.bands.hamiltonian, self.bands.vectors
        grid, team, weighted = hamiltonian.box.grid, hamiltonian.team, vectors if whole else self.weighted()
        my_blocks = column_blocks(vectors.shape[1], hamiltonian.width)[team.rank :: team.size]

        def expectation(term: Separable) -> float:
            dense = dense_term(term)

            def of_block(block: Array, columns: slice) -> Array:
                applied = apply_term(dense, block.reshape(*grid.shape, -1)).reshape(block.shape)
                dots = column_dots(weighted[:, columns], applied[:, : columns.stop - columns.start])
                return dots @ self.filled[columns]

            return float(np.sum(map_blocks(of_block, vectors, my_blocks)))

        return kinetic_virial(grid, self.channel.kpoint, expectation)

    def update_exchange(self, plan: Plan) -> None:
        """Rebuild the exact-exchange operator from the present orbitals. E_x = ½ Σ f ⟨p ψ|V_x|ψ⟩."""
        bands, functional = self.bands, plan.functional
        kernel = exchange_kernel(bands.hamiltonian.box.grid, plan.exchange_cutoff, functional.screening)
        bands.sort_out()
        occupations = bands.occupations[: bands.vectors.shape[1]]
        bands.hamiltonian.exchange = compress_exchange(kernel, bands.vectors, occupations, functional.exact_exchange)
        products = gram(self.weighted(), bands.hamiltonian.exchange) * gram(bands.vectors, bands.hamiltonian.exchange)
        self.exchange_energy = -0.5 * self.channel.weight * float(occupations @ np.sum(products, axis=1))
