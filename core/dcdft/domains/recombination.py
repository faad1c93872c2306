"""The states of the whole system in a basis of domain functions, for one spin and k-point."""

import numpy as np

from dcdft.arrays import Array
from dcdft.domains.basis import Basis
from dcdft.domains.enrichment import Enrichment, Gains, orthonormalise
from dcdft.domains.folding import Folding
from dcdft.domains.fragment import Fragment
from dcdft.domains.prediction import PastStep, predict_states
from dcdft.grids.kinetic import kinetic_virial
from dcdft.parallel.communicator import Communicator
from dcdft.plan import Plan
from dcdft.scf.alignment import amplitudes
from dcdft.scf.bands import atomic_orbitals, guard_bands, residual_targets
from dcdft.scf.dense import adjoint, gram
from dcdft.scf.eigensolvers import chebyshev, rayleigh_ritz
from dcdft.terms.ions import Ions

_EMPTY_WEIGHT = 0.01  # of the lowest empty states in shaping the basis, so that none is shut out of being filled
_SMALLEST_SHARE = 1e-5  # of a combination of domain orbitals on the core


class Recombination:
    def __init__(self, plan: Plan, number: int, folding: Folding, owners: list[int], comm: Communicator) -> None:
        self.number, self.channel = number, plan.channels[number]
        self.basis = Basis(folding, self.channel.kpoint, plan.dtype_at(self.channel.kpoint), owners, comm)
        self.vectors = np.zeros((0, 0), self.basis.dtype)  # (functions, bands)
        self.levels = np.zeros(0)
        self.past: list[PastStep] = []  # newest first
        self._mixed = False  # whether the vectors span the right space without being its eigenvectors
        occupied = plan.occupied_bands(None, self.channel.spin)
        self.occupations = np.clip(occupied - np.arange(plan.starting_bands(None)), 0, 1)

    def functions_from(self, fragment: Fragment) -> Array:
        """An orthonormal basis for what a domain's orbitals span, once weighted and folded onto its core."""
        folded = self.basis.patches[fragment.index].fold(fragment.domain.box, fragment.bands.vectors)
        shares, directions = np.linalg.eigh(gram(folded, folded))
        kept = slice(-min(max(int((shares > _SMALLEST_SHARE).sum()), 1), len(folded) // 2), None)
        return orthonormalise(folded @ (directions[:, kept] / np.sqrt(shares[kept])).astype(folded.dtype))[0]

    def _atomic_guess(self, ions: Ions) -> Array:
        """The atomic orbitals' coefficients."""
        basis, firsts = self.basis, np.cumsum([0] + [len(kind.orbitals) for kind in ions.species])
        guess, slices = np.zeros((sum(basis.sizes), firsts[-1]), basis.dtype), basis.slices

        def fill(i: int) -> None:
            atoms = ions.near(basis.patches[i].box, 3.5)
            columns = [column for atom in atoms for column in range(firsts[atom], firsts[atom + 1])]
            orbitals = atomic_orbitals(basis.patches[i].box, ions, atoms, basis.kpoint, basis.dtype)
            guess[slices[i], columns] = adjoint(basis.functions[i]) @ orbitals

        basis.each(fill)
        return basis.comm.sum(guess)

    def solve(self, ions: Ions, tolerance: float, weights: Array | None = None) -> bool:
        """Solve in the basis's present potential. `weights` say how much each band matters; by default, occupations."""
        matrix = self.basis.matrix()
        self.occupations = self.occupations[: matrix.size]
        count = len(self.occupations)
        if self.vectors.shape[1] != count or self._mixed:
            self._mixed = False
            guess = self.vectors if self.vectors.size else self._atomic_guess(ions)
            self.levels, self.vectors = rayleigh_ritz(matrix, guess, count)
        floor = 3 * float(np.finfo(matrix.dtype).eps) * matrix.upper_bound()
        targets = residual_targets(
            self.occupations if weights is None else weights[:count], self.levels, tolerance, floor
        )
        self.levels, self.vectors, reached = chebyshev(matrix, self.vectors, targets)
        return reached

    def grow(self, count: int = 0) -> bool:
        """Ask for more bands at the next solve. False if the basis has no more."""
        present = len(self.occupations)
        count = min(count or int(1.08 * present) + 4, sum(self.basis.sizes))
        self.occupations = np.pad(self.occupations, (0, max(count - present, 0)))
        return count > present

    def _importance(self) -> Array:
        return np.maximum(self.occupations, _EMPTY_WEIGHT * ~guard_bands(self.occupations))

    def present(self) -> PastStep:
        basis, slices = self.basis, self.basis.slices
        scales = amplitudes(self.occupations, self.vectors)
        return PastStep(
            {i: basis.functions[i] for i in basis.mine}, {i: self.vectors[slices[i]] * scales for i in basis.mine}
        )

    def predict(self, weights: list[float], allowance: float) -> None:
        count = max(self.basis.comm.gather_all(max((rows.shape[1] for rows in self.past[0].rows.values()), default=0)))
        self.levels, self.occupations = self.levels[:count], self.occupations[:count]
        self.vectors = predict_states(self.basis, self.past[: len(weights)], weights, count, 1e-3 * allowance)
        self.vectors /= np.linalg.norm(self.vectors, axis=0)
        self._mixed = True

    def enrich(self, allowance: float, shrink: bool, weights: Array | None = None) -> Gains:
        weights = self._importance() if weights is None else weights
        # New noise whenever the size has changed, so that new directions turn up.
        enrichment = Enrichment(self.basis, self.vectors, self.levels, weights, seed=sum(self.basis.sizes))
        self.vectors, gains = enrichment.step(allowance, shrink)
        return gains

    def missing_energy(self) -> float:
        return (
            self.channel.weight * Enrichment(self.basis, self.vectors, self.levels, self.occupations).missing_energy()
        )

    def forces(self, ions: Ions, virial: bool) -> Array:
        """This rank's part. The basis does not move with the atoms, so only the projectors' slopes enter."""
        basis, slices = self.basis, self.basis.slices
        projections = (basis.projections(self.vectors) * (self.channel.weight * self.occupations)).astype(basis.dtype)

        def part(i: int) -> Array:
            partners = projections[basis.projectors[i].rows] @ adjoint(self.vectors[slices[i]])
            return 2 * basis.projectors[i].forces(basis.functions[i], partners, virial)

        forces = sum(basis.each(part).values(), np.zeros((len(ions.positions) + 3, 3)))
        if virial:
            weights = self.channel.weight * self.occupations
            forces[-3:] += kinetic_virial(
                ions.grid, basis.kpoint, lambda term: basis.expectation(term, self.vectors, weights)
            )
        return forces
