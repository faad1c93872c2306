"""Improves a basis by the residuals of the states it carries, and estimates what it still misses.

With the coefficients C of the states fixed, the energy is quadratic in a domain's functions. In its
natural orbitals, the eigenvectors of K = C f C† with occupations λ, the gradient for function i is λ_i
times the residual Hψ - εψ of the combination ψ of states that has unit amplitude on it. One step
moves every function against its preconditioned residual. At the fixed point the basis is variational,
so there are no Pulay forces.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from dcdft.base.arrays import Array
from dcdft.linalg.blocks import column_dots, real_type
from dcdft.linalg.dense import adjoint, hermitian_gram, orthonormaliser, wide_type, with_set_phases
from dcdft.linalg.products import inner_products, product
from dcdft.methods.ownership import Halo
from dcdft.methods.recombined.basis.borders import Beyond
from dcdft.methods.recombined.basis.functions import Basis
from dcdft.methods.recombined.states import BasisStates
from dcdft.plan.band_counts import PROBES

_FEWEST_FUNCTIONS = 8
_DAMPING = 0.9  # all domains step at once, each blind to the others' steps
_LONGEST_STEP = 3.0  # a nearly empty function may be asked to move by many times its length; replacing it is enough
# Of the basis's energy scale. A step that lowers the level would be unbounded, so it counts as lying this far above.
_LEAST_CURVATURE = 0.4
_EVEN_SHARE = 0.1  # of the allowance, which goes by volume and not by content, so that vacuum need not be perfect
_NOISE = 1e-6  # of a domain's allowance: the occupation below which a function's residual means nothing

_ALL_LATER_GAINS = 1.3  # over this step's, as they fall about threefold each
_GROWTH = 0.25  # the error falls by a factor e for this share of further functions
_FEWEST_ADDED, _OVERSHOOT = 4, 1.2
_SHEDS_BELOW = 0.7  # of its allowance
_COST_OF_SHEDDING = 2.0  # hartree per unit of occupation, with a margin

_RANK_CUT = 1e-5
_WELL_CONDITIONED = 3  # orthonormalising is repeated if it magnifies rounding errors by more than this


class Resize(Enum):
    """What may become of the number of functions."""

    KEEP = auto()
    GROW = auto()
    GROW_OR_SHED = auto()


@dataclass(frozen=True)
class Gains:
    step: float  # the estimated fall in Σ weights × level
    added: int  # functions


@dataclass(frozen=True, eq=False)
class _Weighted:
    """The states that stand for some domains."""

    states: BasisStates
    weights: Array  # (states,)
    probes: Array  # (states, probes): combinations of them


@dataclass(frozen=True, eq=False)
class _Corrections:
    """For some combinations ψ of the states, on one core."""

    directions: Array  # (core points, count), outside the basis
    lengths: Array  # (count,): the best step is -lengths × directions
    norms: Array  # of the directions
    gains: Array  # the energy that it gains


class Enrichment:
    """For states in the basis's present potential. weigh(states) says how much each of them matters."""

    def __init__(
        self, basis: Basis, groups: list[BasisStates], weigh: Callable[[BasisStates], Array], halo: Halo,
        resize: Resize = Resize.GROW, seed: int = 0,
    ) -> None:  # fmt: skip
        self.basis, self._ownership, self._resize = basis, basis.ownership, resize
        self._probes = 0 if resize is Resize.KEEP else PROBES
        noise = halo(self._ownership.each(lambda i: self._noise(i, seed)))
        self._weighted: dict[int, _Weighted] = {}
        sums = np.zeros(2)
        for states in groups:
            weights = weigh(states)
            # Random sums of the states, Σ_n √w_n ξ_n ψ_n. With ξ from noise on the grid, phases do not matter.
            probes = np.sqrt(weights)[:, None] * states.overlaps(noise)
            self._weighted |= dict.fromkeys(states.domains, _Weighted(states, weights, probes))
            counted = weights * states.shares(states.domains if self._ownership.owned else [])
            sums += counted.sum(), counted @ states.levels
        weight, energy = self._ownership.comm.sum(sums)
        self._mean_weight, self._mean_level = weight / len(self._ownership.owners), energy / max(weight, 1e-30)

    def _noise(self, i: int, seed: int) -> Array:
        functions = self.basis.functions[i]
        signs = np.random.default_rng([seed, i]).integers(0, 2, (len(functions), self._probes), np.int8) * 2 - 1
        return inner_products(functions, signs.astype(functions.dtype))

    def _corrections(self, i: int, beyond: Beyond, combinations: Array, levels: Array) -> _Corrections:
        """For ψ = states @ combinations. A team shares out the columns."""
        team = self._ownership.team
        if team.size == 1:
            return self._own_corrections(i, beyond, combinations, levels)
        mine = team.share(len(levels))
        part = self._own_corrections(i, beyond, combinations[:, mine], levels[mine]) if len(levels[mine]) else None
        parts = [vars(each).values() for each in team.gather_all(part) if each is not None]
        return _Corrections(*map(np.hstack, zip(*parts, strict=True)))

    def _own_corrections(self, i: int, beyond: Beyond, combinations: Array, levels: Array) -> _Corrections:
        basis, functions, shift = self.basis, self.basis.functions[i], self.basis.energy_scale
        coefficients = self._weighted[i].states.combined(combinations.astype(basis.dtype), basis.coupled(i))
        values = product(functions, coefficients[i])
        residuals = basis.apply(i, values, coefficients, beyond)
        product(functions, -inner_products(functions, residuals), residuals, add=True)
        directions = basis.preconditioner(i)(residuals)
        slopes, inside = column_dots(directions, residuals), inner_products(functions, directions)
        product(functions, -inside, directions, add=True)
        squares = column_dots(directions, directions) + 1e-300
        # The preconditioner is the inverse of T + shift, so that needs no further application.
        shifted_kinetic = slopes + column_dots(inside, basis.own_kinetic_matrix(i) @ inside)
        shifted_kinetic += shift * column_dots(inside, inside)
        curvatures = shifted_kinetic + basis.potential_energies(i, directions)
        curvatures = np.maximum(curvatures - (shift + levels) * squares, _LEAST_CURVATURE * shift * squares)
        lengths = slopes / curvatures
        return _Corrections(directions, lengths, np.sqrt(squares) + 1e-30, slopes * lengths)

    def missing_energy(self) -> float:
        """Second-order estimate, Σ_n w_n ⟨r_n|(H - ε)⁻¹|r_n⟩, from the residuals on the full grid."""
        levels = np.full(self._probes, self._mean_level)

        def missing(i: int, beyond: Beyond) -> float:
            return float(self._corrections(i, beyond, self._weighted[i].probes, levels).gains.mean())

        return self._ownership.total(self.basis.each_applying(missing))

    def step(self, allowance: float) -> tuple[dict[int, Array], Gains]:
        """Update the basis. Returns each domain's matrix that turns the states' coefficients into the improved ones'.

        `allowance` is the energy that may be missing per unit of weight. A domain that misses more than
        its share takes in the residuals of the random sums; one that misses less sheds idle functions.
        """
        results = self.basis.each_applying(lambda i, beyond: self._step(i, beyond, allowance))
        self.basis.set_functions({i: result[0] for i, result in results.items()})
        step, added = self._ownership.comm.sum(sum((results[i][2] for i in self._ownership.owned), np.zeros(2)))
        return {i: result[1] for i, result in results.items()}, Gains(float(step), int(added))

    def _step(self, i: int, beyond: Beyond, allowance: float) -> tuple[Array, Array, Array]:
        """Domain i's new functions, its matrix for the coefficients, and its part of the Gains."""
        weighted, dtype = self._weighted[i], self.basis.dtype
        rows, weights = weighted.states.rows[i].astype(wide_type(dtype)), weighted.weights
        # A team must agree on every sign and phase.
        occupations, natural = self._ownership.team.broadcast(tuple(np.linalg.eigh((rows * weights) @ adjoint(rows))))
        occupations, natural, count = np.maximum(occupations[::-1], 0), with_set_phases(natural[:, ::-1]), len(rows)
        share = allowance * ((1 - _EVEN_SHARE) * occupations.sum() + _EVEN_SHARE * self._mean_weight)
        rows, floored = adjoint(natural) @ rows, occupations + _NOISE * share
        # Combinations of unit weight, each with a level of its own. Only for those are the best steps independent.
        whitened = rows / np.sqrt(floored)[:, None]
        energies = (whitened * (weights * weighted.states.levels)) @ adjoint(whitened)
        energies += np.diag((1 - occupations / floored) * self._mean_level)
        levels, turn = self._ownership.team.broadcast(tuple(np.linalg.eigh(energies)))
        combinations = np.hstack([adjoint(whitened * weights) @ turn, weighted.probes])
        found = self._corrections(i, beyond, combinations, np.append(levels, np.full(self._probes, self._mean_level)))
        gain = float(found.gains[:count].sum())
        size = self._new_size(i, occupations, gain, found.gains[count:], share)
        kept = min(size, count)
        # The first columns move natural orbitals. The random sums' corrections join as new functions.
        steps = np.zeros((len(found.lengths), size), turn.dtype)
        steps[:count, :kept] = (-_DAMPING * found.lengths[:count, None] * adjoint(turn) / np.sqrt(floored))[:, :kept]
        steps[count:, kept:] = np.eye(self._probes, size - kept) / found.norms[count:, None]
        moved = product(found.directions, steps)
        moved *= np.minimum(1, _LONGEST_STEP / np.sqrt(column_dots(moved, moved) + 1e-60)).astype(real_type(dtype))
        product(self.basis.functions[i], np.pad(natural[:, :kept], ((0, 0), (0, size - kept))), moved, add=True)
        functions, transfer = orthonormalise(moved)
        return functions, transfer[:, :kept] @ adjoint(natural[:, :kept]), np.array([gain, size - kept])

    def _new_size(self, i: int, occupations: Array, gain: float, probe_gains: Array, share: float) -> int:
        """For a domain that may miss `share`, and whose present step will gain `gain`."""
        count = len(occupations)
        if self._resize is Resize.KEEP:
            return count
        missing = float(probe_gains.mean())
        lasting = missing - _ALL_LATER_GAINS * gain
        if lasting > share:
            wanted = _FEWEST_ADDED + _GROWTH * count * np.log(_OVERSHOOT * lasting / share)
            room = len(self.basis.functions[i]) // 2 - count
            return count + max(int(min(wanted, self._probes, room)), 0)
        if self._resize is Resize.GROW_OR_SHED and missing < _SHEDS_BELOW * share:
            costs = _COST_OF_SHEDDING * np.cumsum(occupations[::-1])
            idle = int((costs < _SHEDS_BELOW * share - missing).sum())
            return max(count - idle, min(count, _FEWEST_FUNCTIONS))
        return count


def orthonormalise(functions: Array) -> tuple[Array, Array]:
    """Orthonormal functions Q, and R with functions = Q R. Twice if need be, as the basis must be exact to rounding."""
    functions, transfer = np.ascontiguousarray(functions), np.eye(functions.shape[1])
    for _ in range(3):
        overlap = hermitian_gram(functions, functions)
        rotation = orthonormaliser(overlap, _RANK_CUT)
        functions, transfer = product(functions, rotation), adjoint(rotation) @ overlap @ transfer
        magnification = np.linalg.norm(rotation * np.sqrt(overlap.diagonal().real)[:, None], axis=0)
        if (magnification < _WELL_CONDITIONED).all():
            break
    return functions, transfer
