"""The eigenstates of the whole system in one channel's basis.

If every rank owns a domain, each holds the rows of H and of the states on its own domains, and those of the states on
their neighbours. With more ranks than that, every rank holds all, and works on some of the bands.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from dcdft.base.arrays import Array, Tree
from dcdft.base.parallel.communicator import SERIAL
from dcdft.linalg.alignment import amplitudes
from dcdft.linalg.block_matrix import BlockMatrix, DomainOperator, row_slices
from dcdft.linalg.dense import adjoint
from dcdft.linalg.eigensolvers import chebyshev, rayleigh_ritz, starting_states
from dcdft.linalg.projected_matrix import DomainProjectors, ProjectedMatrix
from dcdft.linalg.spread import Spread, respread
from dcdft.methods.ownership import Halo, Value
from dcdft.methods.recombined.basis.functions import Basis, Coefficients, Columns
from dcdft.methods.recombined.basis.past import PastStep
from dcdft.methods.recombined.basis.prediction import align_together, predict_states
from dcdft.methods.recombined.basis.starting import ORBITAL_REACH
from dcdft.methods.recombined.basis.target import Target
from dcdft.methods.recombined.levels import BasisStates, LevelChannel
from dcdft.methods.spread_matrix import SharedProjectors, SpreadMatrix
from dcdft.plan.choices import Plan
from dcdft.scf.bands import TOP_OCCUPATION, atomic_orbitals, residual_targets
from dcdft.terms.ions import Ions


class WholeChannel(LevelChannel):
    def __init__(self, plan: Plan, number: int, basis: Basis) -> None:
        super().__init__(plan, number, basis)
        ownership, comm = self.ownership, self.ownership.comm
        self._is_spread = ownership.is_spread
        self.halo = Halo(ownership, self._near() if self._is_spread else range(len(plan.partition)))
        occupied = plan.occupied_bands(None, self.channel.spin)
        occupations = np.clip(occupied - np.arange(plan.starting_bands(None)), 0, 1)
        self.states = BasisStates(ownership.mine, {}, np.zeros(0), occupations, comm if self._is_spread else SERIAL)
        self.groups = [self.states]
        self.vectors = np.zeros((0, 0), self.basis.dtype)  # (functions, bands), on the domains that this rank holds
        self.slices: dict[int, slice] = {}  # the rows of each of those
        self._mixed = False  # whether the vectors span the right space without being its eigenvectors

    def _near(self) -> set[int]:
        """The domains that H joins to this rank's, or would under any strain."""
        basis, mine = self.basis, self.ownership.mine
        stencil = np.full(3, basis.folding.partition.grid.order // 2)
        return {j for i in mine for j in basis.coupled(i).union(basis.folding.around(i, stencil))}

    def _held(self, mine: dict[int, Value]) -> dict[int, Value]:
        """From values for this rank's domains to those for all on which it holds the vectors."""
        return mine if self._is_spread else self.halo(mine)

    def _all_sizes(self) -> dict[int, int]:
        """The number of functions of every domain."""
        sizes = self.ownership.of_all({i: self.basis.functions[i].shape[1] for i in self.ownership.mine})
        return dict(enumerate(sizes.tolist()))

    def _set_vectors(self, vectors: Array, slices: dict[int, slice]) -> None:
        self.vectors, self.slices, self.has_states = vectors, slices, True
        self.states.rows = {i: vectors[rows] for i, rows in slices.items()}
        if self._is_spread:
            self.halo = Halo(self.ownership, self._near())
            self.states.rows = self.halo(self.states.rows)

    def weighted(self, weigh: Callable[[BasisStates], Array]) -> Target:
        self._set_vectors(self.vectors, self.slices)  # atoms that have moved may join other domains
        return super().weighted(weigh)

    def _carry_over(self, maps: dict[int, Array]) -> None:
        self._set_rows({i: (matrix @ self.states.rows[i]).astype(self.basis.dtype) for i, matrix in maps.items()})

    def _set_rows(self, rows: Coefficients) -> None:
        """From those on this rank's domains."""
        rows = self._held(rows)
        self._set_vectors(np.vstack(list(rows.values())), row_slices({i: len(part) for i, part in rows.items()}))

    def _atomic_guess(self, ions: Ions) -> Array:
        """The atomic orbitals' coefficients."""
        basis, firsts = self.basis, np.cumsum([0] + [len(kind.orbitals) for kind in ions.species])

        def rows(i: int) -> Array:
            box, guess = basis.folding.patch(i).box, np.zeros((basis.functions[i].shape[1], firsts[-1]), basis.dtype)
            atoms = ions.near(box, ORBITAL_REACH)
            columns = [column for atom in atoms for column in range(firsts[atom], firsts[atom + 1])]
            guess[:, columns] = adjoint(basis.functions[i]) @ atomic_orbitals(
                box, ions, atoms, basis.kpoint, basis.dtype
            )
            return guess

        return np.vstack(list(self._held(self.ownership.each(rows, self.ownership.owned)).values()))

    def _matrix(self) -> DomainOperator:
        basis, ownership = self.basis, self.ownership
        apart = basis.projectors_add_many_blocks()
        halves = self._held(basis.halves(projectors=not apart))
        projectors = self._held(self._domain_projectors()) if apart else None
        if self._is_spread:
            shared = SharedProjectors(projectors, ownership, self._near()) if projectors else None
            return SpreadMatrix(halves, ownership, self._all_sizes(), shared)
        if projectors:
            return ProjectedMatrix(halves, projectors, ownership.comm)
        return BlockMatrix(halves, ownership.comm)

    def _domain_projectors(self) -> dict[int, DomainProjectors]:
        basis = self.basis
        overlaps = basis.fetch_overlaps()

        def of_domain(i: int) -> DomainProjectors:
            coupled = np.ascontiguousarray(adjoint(basis.projectors.on[i].coupled(overlaps[i])))
            return DomainProjectors(basis.projectors.on[i].rows, overlaps[i], coupled)

        return self.ownership.each(of_domain)

    def solve(self, ions: Ions, tolerance: float, weights: Array | None = None) -> bool:
        """`weights` say how much each band matters; by default, its occupation does."""
        matrix = self._matrix()
        states, vectors = self.states, self.vectors
        states.occupations = states.occupations[: matrix.size]
        count = len(states.occupations)
        if not vectors.size:
            states.levels, vectors = starting_states(matrix, self._atomic_guess(ions), count)
        elif vectors.shape[1] != count or self._mixed:
            self._mixed = False
            states.levels, vectors = rayleigh_ritz(matrix, vectors, count)
        floor = 3 * float(np.finfo(matrix.dtype).eps) * matrix.upper_bound()
        weights = states.occupations if weights is None else weights[:count]
        states.levels, vectors, reached = chebyshev(
            matrix, vectors, residual_targets(weights, states.levels, tolerance, floor)
        )
        self._set_vectors(vectors, matrix.slices)
        return reached

    def shares(self) -> list[Array]:
        return [np.full(len(self.states.levels), float(self.ownership.comm.rank == 0))]

    def fill(self, occupations: list[Array]) -> bool:
        self.states.occupations = self.ownership.comm.broadcast(occupations[0])
        return bool(self.states.occupations[-1] > TOP_OCCUPATION) and self.grow()

    def density_matrix(self) -> Columns:
        return self.states.density_matrix

    def grow(self, count: int = 0) -> bool:
        """Ask for more bands at the next solve. False if the basis has no more."""
        present = len(self.states.occupations)
        count = min(count or int(1.08 * present) + 4, self.basis.size)
        self.states.occupations = np.pad(self.states.occupations, (0, max(count - present, 0)))
        return count > present

    def present(self) -> PastStep:
        scales, mine = amplitudes(self.states.occupations, self.vectors), self.ownership.mine
        return PastStep({i: self.basis.functions[i] for i in mine}, {i: self.states.rows[i] * scales for i in mine})

    def predict(self, weights: list[float], floor: float) -> None:
        self._set_rows(predict_states(self.basis, self.past, weights, align_together, floor))
        norms = np.linalg.norm(self.vectors, axis=0)
        if self._is_spread:
            norms = np.sqrt(self.ownership.comm.sum(norms**2))
        self._set_vectors(np.divide(self.vectors, norms, out=self.vectors), self.slices)
        count, states, self._mixed = self.vectors.shape[1], self.states, True
        states.levels, states.occupations = states.levels[:count], states.occupations[:count]

    def to_tree(self) -> Tree:
        tree = {"vectors": self.vectors, "levels": self.states.levels, "occupations": self.states.occupations}
        if not (self._is_spread and self.has_states):
            return tree
        # A checkpoint takes one range of rows from each rank, and a rank's domains need not follow each other.
        places = row_slices(self._all_sizes())
        spread = Spread(self.ownership.comm, self.basis.size)
        mine = respread([(places[i], self.vectors[rows]) for i, rows in self.slices.items()], spread)
        return tree | {"vectors": spread.to_save(mine)}

    def load(self, tree: Any, domain_trees: Any) -> None:
        places, dtype = row_slices(self._all_sizes()), self.basis.dtype
        if self._is_spread:
            self._set_rows({i: tree.rows("vectors", places[i]).astype(dtype) for i in self.ownership.mine})
        else:
            self._set_vectors(tree["vectors"].astype(dtype), places)
        self.states.levels, self.states.occupations = tree["levels"], tree["occupations"]
