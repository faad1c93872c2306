"""One domain's own Kohn-Sham problem."""

from dataclasses import dataclass

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.parallel.communicator import SERIAL, Communicator
from dcdft.base.units import BOHR
from dcdft.grids.kinetic import Separable, apply_term, dense_term, kinetic_virial
from dcdft.grids.weighted_kinetic import kinetic_density
from dcdft.linalg.blocks import column_blocks, column_dots, map_blocks, real_type, weighted_squares
from dcdft.linalg.dense import gram
from dcdft.model.occupations import Channel
from dcdft.plan.choices import Plan
from dcdft.plan.partition import Domain
from dcdft.scf.bands import Bands
from dcdft.scf.hamiltonian import Hamiltonian
from dcdft.scf.parts import Exchange
from dcdft.scf.residual_forces import residual_force_density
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
    is_whole: bool  # whether the domain is the whole system, so that p_α = 1
    exchange_energy: float = 0.0  # under the domain's weight

    @classmethod
    def start(
        cls, plan: Plan, ions: Ions, index: int, number: int, team: Communicator = SERIAL, count: int = 0
    ) -> "Fragment":
        """The ranks of `team` share the work on its bands. Of an undivided system, they share the memory too."""
        domain, channel = plan.partition.domains[index], plan.channels[number]
        dtype, is_whole = plan.dtype_at(channel.kpoint), len(plan.partition) == 1
        hamiltonian = Hamiltonian(domain.box, ions, channel.kpoint, dtype, team, by_rows=is_whole)
        occupied = plan.occupied_bands(index, channel.spin)
        bands = Bands(hamiltonian, count or plan.starting_bands(index), occupied, plan.eigensolver)
        return cls(index, number, domain, channel, bands, is_whole)

    @property
    def filled(self) -> Array:
        """Electrons in each band."""
        return self.channel.weight * self.bands.occupations

    def weighted(self, vectors: Array) -> Array:
        """p_α ψ, (points, bands)."""
        return vectors * self.domain.weight.astype(real_type(vectors.dtype)).reshape(-1, 1)

    def shares(self) -> Array:
        """⟨ψ|p_α|ψ⟩ of each band."""
        vectors = self.bands.vectors
        return np.ones(vectors.shape[1]) if self.is_whole else column_dots(self.weighted(vectors), vectors)

    def density(self) -> Array:
        hamiltonian, vectors = self.bands.hamiltonian, self.bands.vectors
        grid, team = hamiltonian.box.grid, hamiltonian.team
        density, rows = np.empty(len(vectors)), team.share(len(vectors))
        density[rows] = weighted_squares(vectors[rows], self.filled / grid.dv)
        team.join_rows(density)
        return hamiltonian.spread.whole(density).reshape(grid.shape)

    def kinetic_density(self) -> Array:
        """Of an undivided system: see Density.kinetic. Collective over its team, and whole on each rank."""
        hamiltonian = self.bands.hamiltonian
        return hamiltonian.spread.comm.sum(kinetic_density(hamiltonian.kinetic, *self._whole_orbitals()))

    def _whole_orbitals(self) -> tuple[Array, Array]:
        """Orbitals on all points, and the electrons in each: a share of the bands if they are spread, and else all."""
        bands, vectors = self.bands.hamiltonian.spread.by_bands(self.bands.vectors)
        return vectors, self.filled[bands]

    def pieces(self) -> list[Piece]:
        """Its part Σ f (|pψ⟩⟨ψ| + |ψ⟩⟨pψ|)/2 of the density matrix.

        The forces that follow are Eq. 23 of Shimojo et al. (2008).
        """
        vectors, filled = self._whole_orbitals()
        if not vectors.size:  # there are more ranks than bands
            return []
        projectors, team = self.bands.hamiltonian.projectors, self.bands.hamiltonian.team
        bands = team.share(vectors.shape[1])

        def piece(left: Array, right: Array, share: float) -> Piece:
            mine = projectors.overlaps(right[:, bands]) * filled[bands] if bands.stop > bands.start else None
            partners = np.hstack([part for part in team.gather_all(mine) if part is not None])
            return Piece(projectors, self.channel.spin, left, share * partners, team)

        if self.is_whole:
            return [piece(vectors, vectors, 1.0)]
        weighted = self.weighted(vectors)
        return [piece(weighted, vectors, 0.5), piece(vectors, weighted, 0.5)]

    def residual_force_density(self) -> Array:
        """Of an undivided system: see scf.residual_forces. Collective over its team, and whole on each rank."""
        hamiltonian = self.bands.hamiltonian
        bands, vectors = hamiltonian.spread.by_bands(self.bands.vectors)
        mine = residual_force_density(hamiltonian, vectors, self.bands.levels[bands], self.filled[bands])
        return hamiltonian.spread.comm.sum(mine)

    def kinetic_virial(self) -> Array:
        """This rank's part of -∂/∂ε Σ f ⟨pψ|T|ψ⟩, or of the same with 1 + μ for p."""
        hamiltonian, (vectors, filled) = self.bands.hamiltonian, self._whole_orbitals()
        grid, team = hamiltonian.box.grid, hamiltonian.team
        weighted = vectors if self.is_whole else self.weighted(vectors)
        if meta := hamiltonian.weighted_kinetic:
            weighted = weighted * (1 + meta.mu).astype(real_type(vectors.dtype)).reshape(-1, 1)
        elif self.is_whole and hamiltonian.ranks.size == 1 and self.channel.kpoint.any():  # the faster way for those
            return hamiltonian.kinetic.virial(vectors, filled)
        my_blocks = column_blocks(vectors.shape[1], hamiltonian.width)[team.rank :: team.size]

        def expectation(term: Separable) -> float:
            dense = dense_term(term)

            def of_block(block: Array, columns: slice) -> Array:
                applied = apply_term(dense, block.reshape(*grid.shape, -1)).reshape(block.shape)
                dots = column_dots(weighted[:, columns], applied[:, : columns.stop - columns.start])
                return dots @ filled[columns]

            return float(np.sum(map_blocks(of_block, vectors, my_blocks)))

        return kinetic_virial(grid, self.channel.kpoint, expectation)

    def update_exchange(self, plan: Plan) -> None:
        """Rebuild the exact-exchange operator from the present orbitals. E_x = ½ Σ f ⟨p ψ|V_x|ψ⟩."""
        bands, functional, requested = self.bands, plan.functional, plan.settings.dft.exchange_cutoff
        cutoff = requested / BOHR if requested else plan.partition.buffer or None
        kernel = exchange_kernel(bands.hamiltonian.box.grid, cutoff, functional.screening)
        bands.sort_out()
        occupations = bands.occupations[: bands.vectors.shape[1]]
        vectors = bands.hamiltonian.spread.whole(bands.vectors)  # every rank builds the whole operator
        exchange = compress_exchange(kernel, vectors, occupations, functional.exact_exchange)
        bands.hamiltonian.parts[Exchange] = Exchange(exchange)
        products = gram(self.weighted(vectors), exchange) * gram(vectors, exchange)
        self.exchange_energy = -0.5 * self.channel.weight * float(occupations @ np.sum(products, axis=1))
