"""Solves a recombined basis for the states of the whole system. Exact, and cubic; every rank holds them all."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dcdft.base.arrays import Array, Tree
from dcdft.linalg.alignment import amplitudes
from dcdft.linalg.block_matrix import BlockMatrix, row_slices
from dcdft.linalg.dense import adjoint
from dcdft.linalg.eigensolvers import chebyshev, rayleigh_ritz
from dcdft.methods.ownership import Halo, Ownership
from dcdft.methods.recombined.basis import Coefficients
from dcdft.methods.recombined.channel import Columns, RecombinedChannel
from dcdft.methods.recombined.folding import Folding
from dcdft.methods.recombined.prediction import PastStep, align_together, predict_states
from dcdft.methods.recombined.projected_matrix import DomainProjectors, ProjectedMatrix
from dcdft.methods.recombined.starting import ORBITAL_REACH
from dcdft.methods.recombined.states import BasisStates
from dcdft.plan.choices import Plan
from dcdft.scf.bands import TOP_OCCUPATION, atomic_orbitals, residual_targets
from dcdft.terms.ions import Ions


class WholeChannel(RecombinedChannel):
    def __init__(self, plan: Plan, number: int, folding: Folding, ownership: Ownership, ions: Ions) -> None:
        super().__init__(plan, number, folding, ownership, ions)
        self.halo = Halo(ownership, range(len(plan.partition)))
        occupied = plan.occupied_bands(None, self.channel.spin)
        occupations = np.clip(occupied - np.arange(plan.starting_bands(None)), 0, 1)
        self.states = BasisStates(ownership.mine, {}, np.zeros(0), occupations)
        self.groups = [self.states]
        self.vectors = np.zeros((0, 0), self.basis.dtype)  # (functions, bands)
        self._mixed = False  # whether the vectors span the right space without being its eigenvectors

    def _set_vectors(self, vectors: Array, slices: dict[int, slice]) -> None:
        self.vectors, self.states.rows = vectors, {i: vectors[rows] for i, rows in slices.items()}
        self.has_states = True

    def _carry_over(self, rows: Coefficients) -> None:
        rows = self.halo(rows)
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

        return np.vstack(list(self.halo(self.ownership.each(rows, self.ownership.owned)).values()))

    def _matrix(self) -> BlockMatrix:
        basis, comm = self.basis, self.ownership.comm
        if not basis.projectors_add_many_blocks():
            return BlockMatrix(self.halo(basis.halves()), comm)
        overlaps = basis.fetch_overlaps()

        def of_domain(i: int) -> DomainProjectors:
            coupled = np.ascontiguousarray(adjoint(basis.projectors[i].coupled(overlaps[i])))
            return DomainProjectors(basis.projectors[i].rows, overlaps[i], coupled)

        projectors = self.halo(self.ownership.each(of_domain))
        return ProjectedMatrix(self.halo(basis.halves(projectors=False)), projectors, comm)

    def solve(self, ions: Ions, tolerance: float, weights: Array | None = None) -> bool:
        """`weights` say how much each band matters; by default, its occupation does."""
        matrix = self._matrix()
        states, vectors = self.states, self.vectors
        states.occupations = states.occupations[: matrix.size]
        count = len(states.occupations)
        if vectors.shape[1] != count or self._mixed:
            self._mixed = False
            states.levels, vectors = rayleigh_ritz(matrix, vectors if vectors.size else self._atomic_guess(ions), count)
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

    def finish(self, fermi_level: float) -> None:
        pass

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

    def predict(self, weights: list[float], allowance: float) -> None:
        self._carry_over(predict_states(self.basis, self.past, weights, align_together, 1e-3 * allowance))
        self.vectors /= np.linalg.norm(self.vectors, axis=0)
        count, states, self._mixed = self.vectors.shape[1], self.states, True
        states.levels, states.occupations = states.levels[:count], states.occupations[:count]

    def to_tree(self) -> Tree:
        return {"vectors": self.vectors, "levels": self.states.levels, "occupations": self.states.occupations}

    def load(self, tree: Mapping[str, Any]) -> None:
        sizes = self.halo({i: self.basis.functions[i].shape[1] for i in self.ownership.mine})
        self._set_vectors(tree["vectors"].astype(self.basis.dtype), row_slices(sizes))
        self.states.levels, self.states.occupations = tree["levels"], tree["occupations"]
