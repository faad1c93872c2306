"""The band energy of localised states Φ, and its minimum.

With the overlap 1 + Δ = ΦᵀΦ and A = ΦᵀHΦ, the band energy is Tr[(1 + Δ)⁻¹ A]. The states are kept so nearly
orthonormal that three terms Q = 1 - Δ + Δ² of the inverse are enough, by minimising

    F = Tr[Q A] + λ Tr Δ².

Its derivative by H is the density matrix K = Φ Q Φᵀ, so forces that follow from K are exact. Without the last term,
the energy would not notice the states becoming dependent. Compare Mauri, Galli and Car, Phys. Rev. B 47, 9973 (1993).

Mixing neighbouring states changes F only through their tails, so F alone would take hundreds of steps to settle those
mixtures, and a trajectory would feel them lag. Each step therefore also turns the states towards their most compact
form. Where the two balance, the states follow from the geometry alone. F is then stationary but for the tails.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.parallel.threads import parallel_map
from dcdft.methods.recombined.localised.gauge import homeward_angles, orthonormalised
from dcdft.methods.recombined.localised.space import Space
from dcdft.methods.recombined.localised.sparse import Sparse, combination

_STIFFNESS = 0.2  # λ in hartree, which makes an overlap about as dear as a mixture with the empty states
_LEAST_CURVATURE = 0.4  # hartree, that the preconditioner assumes
_STEP = 0.7  # of the preconditioned gradient
_LONGEST_STEP = 0.15  # in any coefficient
_LARGEST_OVERLAP = 0.03  # in Δ, beyond which the states are made orthonormal again
_STEPS_TO_ANSWER = 3
_REMEMBERED_STEPS, _RIDGE = 4, 1e-4


class Point:
    """Some states in a Hamiltonian whose levels are measured from `zero`. Products are made when first needed."""

    def __init__(self, space: Space, hamiltonian: Sparse, zero: float, states: Sparse) -> None:
        self.space, self.hamiltonian, self.zero, self.states = space, hamiltonian, zero, states

    def centre(self) -> None:
        """Move the zero to the states' mean level, where the truncated products lose the least. Changes H in place."""
        space, homes = self.space, self.states.column_sizes
        shift = self.transposed.times(self.images, space.own).trace() / homes.sum()
        self.images.add_product(self.states, Sparse.zeros(space.own, homes, homes, space.dtype).shifted(-shift))
        self.hamiltonian, self.zero = self.hamiltonian.shifted(-shift), self.zero + shift

    def carried_over(self, states: Sparse, same_overlap: bool = True) -> "Point":
        """All but the same states, in another basis. It has only the matrices between them, and no Hamiltonian."""
        point = Point.__new__(Point)
        point.space, point.zero, point.states = self.space, self.zero, states
        point.couplings = self.couplings
        if same_overlap:
            point.inverse = self.inverse
        return point

    @cached_property
    def transposed(self) -> Sparse:
        return self.states.transposed()

    @cached_property
    def excess(self) -> Sparse:
        """Δ."""
        return self.transposed.symmetric_times(self.states, self.space.wide).shifted(-1)

    @cached_property
    def images(self) -> Sparse:
        return self.hamiltonian.times(self.states, self.space.wide)

    @cached_property
    def couplings(self) -> Sparse:
        """A."""
        return self.transposed.symmetric_times(self.images, self.space.wide)

    @cached_property
    def inverse(self) -> Sparse:
        """Q."""
        return (self.excess.symmetric_times(self.excess, self.space.wide) - self.excess).shifted(1)

    @cached_property
    def _mixed(self) -> Sparse:
        """ΔA."""
        return self.excess.times(self.couplings, self.space.wide)

    @cached_property
    def energy(self) -> float:
        excess, couplings = self.excess, self.couplings
        return couplings.trace() - excess.dot(couplings) + excess.dot(self._mixed) + _STIFFNESS * excess.dot(excess)

    def gradient(self, wide: bool = False) -> Sparse:
        """Half of ∂F/∂Φ, times the overlap, to first order in Δ: on the states' own domains, or the `wide` pattern."""
        multipliers = combination((-1, 1, 2 * _STIFFNESS), (self.couplings, self._mixed, self.excess))
        images = self.images * 1 if wide else self.space.on_pattern(self.images, self.space.reach)
        return images.add_product(self.states, multipliers)


class Preconditioner:
    """(h - ε)⁻¹, with h the levels of each domain's own block of H, and ε those among the states of each home."""

    def __init__(self, point: Point) -> None:
        space, rows = point.space, range(len(point.space.ownership.mine))

        def diagonalised(matrix: Sparse) -> tuple[tuple[Array, ...], Sparse]:
            levels, vectors = zip(*parallel_map(lambda row: np.linalg.eigh(matrix.own_block(row)), rows), strict=True)
            return levels, space.block_diagonal(vectors)

        self._space = space
        self._own_levels, self._functions = diagonalised(point.hamiltonian)
        state_levels, self._mixtures = diagonalised(point.couplings)
        self._state_levels = space.wide.halo(dict(zip(space.ownership.mine, state_levels, strict=True)))
        self._to_functions, self._from_mixtures = self._functions.transposed(), self._mixtures.transposed()

    def __call__(self, gradient: Sparse) -> Sparse:
        pattern = gradient.pattern
        step = self._to_functions.times(gradient, pattern).times(self._mixtures, pattern)

        def divide(row: int) -> None:
            homes = pattern.columns[pattern.of_row(row)].tolist()
            levels = self._own_levels[row], np.concatenate([self._state_levels[j] for j in homes])
            gaps = np.subtract.outer(*levels, dtype=step.values.dtype)
            step.strip(row)[...] /= np.maximum(gaps, _LEAST_CURVATURE, out=gaps)

        parallel_map(divide, range(len(pattern.mine)))
        return self._functions.times(step, pattern).times(self._from_mixtures, pattern)

    def at_level(self, vectors: Array, level: float) -> Array:
        """For (functions, count) that are not localised."""
        gaps = np.maximum(np.concatenate(self._own_levels) - level, _LEAST_CURVATURE)[:, None]
        return self._space.applied([self._functions], self._space.applied([self._to_functions], vectors) / gaps)


def _kept_orthonormal(space: Space, hamiltonian: Sparse, zero: float, states: Sparse) -> Point:
    point = Point(space, hamiltonian, zero, states)
    if point.excess.largest() < _LARGEST_OVERLAP:
        return point
    return Point(space, hamiltonian, zero, orthonormalised(space, states))


@dataclass(frozen=True)
class Effort:
    steps: int
    enough: float = 0.0  # the square of a step that makes it the last
    soon_enough: float = 0.0  # and one that does so once the states have had time to answer a new potential
    # Predicted states lag only in how they mix, and that lag is odd in time. It must not set the length of the steps.
    is_predicted: bool = False
    is_final: bool = True  # if not, the energy and the couplings are those from before the last step, which is quicker


def minimise(
    space: Space, hamiltonian: Sparse, zero: float, states: Sparse, effort: Effort
) -> tuple[Point, Preconditioner, float]:
    """Also returns the square of the last step. Changes the `zero` from which `hamiltonian` is measured.

    The steps are mixed as by Anderson, J. ACM 12, 547 (1965). The result is a smooth function of the start.
    """
    point = _kept_orthonormal(space, hamiltonian, zero, states)
    point.centre()
    precondition, zero, products, square = Preconditioner(point), point.zero, np.zeros((0, 0)), 0.0
    past: list[tuple[Sparse, Sparse]] = []  # each step, and where it leads
    for number in range(1, effort.steps + 1):
        downhill = precondition(point.gradient()) * -_STEP
        step = (downhill * 1).add_product(point.states, homeward_angles(space, point.states, point.transposed))
        past = [*past, (downhill if effort.is_predicted else step, point.states + step)][-_REMEMBERED_STEPS:]
        products = np.pad(products, (0, 1))[-len(past) :, -len(past) :]
        products[-1] = products[:, -1] = [past[-1][0].dot(earlier) for earlier, _ in past]
        weights = np.linalg.solve(products + np.diag(_RIDGE * products.diagonal() + 1e-30), np.ones(len(past)))
        move = combination([-1, *weights / weights.sum()], [point.states, *(end for _, end in past)])
        states = combination((min(1, _LONGEST_STEP / (move.largest() + 1e-30)), 1), (move, point.states))
        square, before = min(downhill.dot(downhill), step.dot(step)), (point.energy, point.couplings)
        del point  # before the next is allocated
        point = _kept_orthonormal(space, hamiltonian, zero, states)
        if square < effort.enough or (number >= _STEPS_TO_ANSWER and square < effort.soon_enough):
            break
    if not effort.is_final:
        point.energy, point.couplings = before
    return point, precondition, square
