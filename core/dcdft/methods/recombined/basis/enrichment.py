"""Improves a basis by the residuals of the states it carries, and estimates what it still misses.

With the density matrix K fixed, the energy is quadratic in a domain's functions. The gradient for a combination x of
them is the residual Hψ - εψ of ψ = Kx, the combination of states that x carries. One step moves every function
against the preconditioned residuals. At the fixed point the basis is variational, so there are no Pulay forces.
"""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from dcdft.base.arrays import Array
from dcdft.linalg.blocks import aligned_empty, column_dots, real_type
from dcdft.linalg.dense import adjoint, hermitian_gram, orthonormaliser, with_set_phases
from dcdft.linalg.lanes import LANES
from dcdft.linalg.products import inner_products, product
from dcdft.methods.recombined.basis.borders import Beyond
from dcdft.methods.recombined.basis.functions import Basis, Coefficients
from dcdft.methods.recombined.basis.target import Target
from dcdft.plan.band_counts import PROBES, in_whole_registers, rounded_up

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

_LEADING_OCCUPATION = 2e-3  # fuller functions have all but a hundredth of what a prediction misses

_RANK_CUT = 1e-5
_WELL_CONDITIONED = 3  # orthonormalising is repeated if it magnifies rounding errors by more than this


class Resize(Enum):
    """What may become of the number of functions."""

    LEADING = auto()  # it stays, and only the fullest functions move
    KEEP = auto()
    GROW = auto()
    GROW_OR_SHED = auto()


@dataclass(frozen=True)
class Gains:
    step: float  # the estimated fall in Σ weights × level
    added: int  # functions


@dataclass(frozen=True, eq=False)
class _Corrections:
    """For some combinations ψ of the states, on one core."""

    directions: Array  # (core points, count), outside the basis
    lengths: Array  # (count,): the best step is -lengths × directions
    norms: Array  # of the directions
    gains: Array  # the energy that it gains


class Enrichment:
    """For a density matrix in the basis's present potential."""

    def __init__(self, basis: Basis, target: Target, resize: Resize = Resize.GROW, seed: int = 0) -> None:
        self.basis, self._target, self._ownership, self._resize = basis, target, basis.ownership, resize
        self._probes = 0 if resize in (Resize.LEADING, Resize.KEEP) else PROBES
        # With noise from the grid, the phases of the functions and the states do not matter.
        self._sums = target.probes(self._ownership.each(lambda i: self._noise(i, seed))) if self._probes else None
        self._own_blocks = self._ownership.each(target.own_blocks)
        traces = (np.trace(self._own_blocks[i], axis1=1, axis2=2).real for i in self._ownership.owned)
        weight, energy = self._ownership.comm.sum(sum(traces, np.zeros(2)))
        self._mean_weight, self._mean_level = weight / len(self._ownership.owners), energy / max(weight, 1e-30)

    def _noise(self, i: int, seed: int) -> Array:
        functions = self.basis.functions[i]
        signs = np.random.default_rng([seed, i]).integers(0, 2, (len(functions), self._probes), np.int8) * 2 - 1
        return inner_products(functions, signs.astype(functions.dtype))

    def _corrections(self, i: int, beyond: Beyond, combinations: Array, levels: Array) -> _Corrections:
        """For ψ = K @ combinations, and then for the random sums. A team shares out the columns."""
        team, near = self._ownership.team, self.basis.coupled(i)
        combinations = combinations.astype(self.basis.dtype)
        coefficients = {j: block @ combinations for j, block in self._target.columns(i, near).items()}
        if self._sums:
            coefficients = {j: np.hstack([coefficients[j], sums]) for j, sums in self._sums(i, near).items()}
        levels = np.append(levels, np.full(self._probes, self._mean_level))
        if team.size == 1:
            return self._own_corrections(i, beyond, coefficients, levels)
        mine = team.share(len(levels))
        coefficients = {j: np.ascontiguousarray(block[:, mine]) for j, block in coefficients.items()}
        part = self._own_corrections(i, beyond, coefficients, levels[mine]) if len(levels[mine]) else None
        parts = [vars(each).values() for each in team.gather_all(part) if each is not None]
        return _Corrections(*map(np.hstack, zip(*parts, strict=True)))

    def _own_corrections(self, i: int, beyond: Beyond, coefficients: Coefficients, levels: Array) -> _Corrections:
        basis, functions, shift = self.basis, self.basis.functions[i], self.basis.energy_scale
        values = product(functions, coefficients[i])
        residuals = basis.apply(i, values, coefficients, beyond)
        product(functions, -inner_products(functions, residuals), residuals, add=True)
        directions = basis.preconditioner(i)(residuals)
        slopes, inside = column_dots(directions, residuals), inner_products(functions, directions)
        product(functions, -inside, directions, add=True)
        # In a vacuum, a direction's square may underflow where its slope does not, which would make the step endless.
        squares = column_dots(directions, directions) + len(directions) * float(np.finfo(directions.dtype).tiny)
        if (own := basis.own_kinetic_matrix(i)) is None:
            kinetic = basis.kinetic_energies(i, directions)
        else:  # the preconditioner is the inverse of T + shift, which spares applying T again
            kinetic = slopes + column_dots(inside, own @ inside) + shift * (column_dots(inside, inside) - squares)
        curvatures = kinetic + basis.potential_energies(i, directions) - levels * squares
        curvatures = np.maximum(curvatures, _LEAST_CURVATURE * shift * squares)
        lengths = slopes / curvatures
        return _Corrections(directions, lengths, np.sqrt(squares) + 1e-30, slopes * lengths)

    def missing_energy(self) -> float:
        """Second-order estimate, Σ_n w_n ⟨r_n|(H - ε)⁻¹|r_n⟩, from the residuals on the full grid."""

        def missing(i: int, beyond: Beyond) -> float:
            none = np.zeros((self.basis.functions[i].shape[1], 0))
            return float(self._corrections(i, beyond, none, np.zeros(0)).gains.mean())

        return self._ownership.total(self.basis.each_applying(missing))

    def step(self, allowance: float) -> tuple[dict[int, Array], Gains]:
        """Update the basis. Returns each domain's matrix that turns the states' coefficients into the improved ones'.

        `allowance` is the energy that may be missing per unit of weight. A domain that misses more than
        its share takes in the residuals of the random sums; one that misses less sheds idle functions.
        """
        results = self.basis.each_applying(lambda i, beyond: self._step(i, beyond, allowance), replaces=True)
        self.basis.set_functions({i: result[0] for i, result in results.items()})
        step, added = self._ownership.comm.sum(sum((results[i][2] for i in self._ownership.owned), np.zeros(2)))
        return {i: result[1] for i, result in results.items()}, Gains(float(step), int(added))

    def _step(self, i: int, beyond: Beyond, allowance: float) -> tuple[Array, Array, Array]:
        """Domain i's new functions, its matrix for the coefficients, and its part of the Gains."""
        (density_block, energy_block), dtype = self._own_blocks[i], self.basis.dtype
        # A team must agree on every sign and phase.
        occupations, natural = self._ownership.team.broadcast(tuple(np.linalg.eigh(density_block)))
        occupations, natural, count = np.maximum(occupations[::-1], 0), with_set_phases(natural[:, ::-1]), len(natural)
        share = allowance * ((1 - _EVEN_SHARE) * occupations.sum() + _EVEN_SHARE * self._mean_weight)
        if self._resize is Resize.LEADING:
            count = leading_count(occupations)
            occupations, natural = occupations[:count], natural[:, :count]
        floored = occupations + _NOISE * share
        # Combinations of unit weight, each with a level of its own. Only for those are the best steps independent.
        whitened = natural / np.sqrt(floored)
        energies = adjoint(whitened) @ energy_block @ whitened + np.diag((1 - occupations / floored) * self._mean_level)
        levels, turn = self._ownership.team.broadcast(tuple(np.linalg.eigh(energies)))
        found = self._corrections(i, beyond, whitened @ turn, levels)
        gain = float(found.gains[:count].sum())
        size = self._new_size(i, occupations, gain, found.gains[count:], share)
        kept = min(size, count)
        # The first columns move natural orbitals. The random sums' corrections join as new functions.
        steps = np.zeros((len(found.lengths), size), turn.dtype)
        steps[:count, :kept] = (-_DAMPING * found.lengths[:count, None] * adjoint(turn) / np.sqrt(floored))[:, :kept]
        steps[count:, kept:] = np.eye(self._probes, size - kept) / found.norms[count:, None]
        moved = product(found.directions, steps)
        if (scales := _LONGEST_STEP / np.sqrt(column_dots(moved, moved) + 1e-60)).min() < 1:
            moved *= np.minimum(1, scales).astype(real_type(dtype))
        if count < len(natural):
            return *_with_some_moved(self.basis.functions[i], natural, moved), np.array([gain, 0])
        product(self.basis.functions[i], np.pad(natural[:, :kept], ((0, 0), (0, size - kept))), moved, add=True)
        functions, transfer = orthonormalise(moved)
        return functions, transfer[:, :kept] @ adjoint(natural[:, :kept]), np.array([gain, size - kept])

    def _new_size(self, i: int, occupations: Array, gain: float, probe_gains: Array, share: float) -> int:
        """For a domain that may miss `share`, and whose present step will gain `gain`."""
        count = len(occupations)
        if not self._probes:
            return count
        missing = float(probe_gains.mean())
        lasting = missing - _ALL_LATER_GAINS * gain
        if lasting > share:
            wanted = _FEWEST_ADDED + _GROWTH * count * np.log(_OVERSHOOT * lasting / share)
            room = len(self.basis.functions[i]) // 2 - count
            most = count + max(min(self._probes, room), 0)
            return min(in_whole_registers(count + int(wanted)), most)
        if self._resize is Resize.GROW_OR_SHED and missing < _SHEDS_BELOW * share:
            costs = _COST_OF_SHEDDING * np.cumsum(occupations[::-1])
            idle = int((costs < _SHEDS_BELOW * share - missing).sum())
            return min(in_whole_registers(max(count - idle, _FEWEST_FUNCTIONS)), count)
        return count


def leading_count(occupations: Array) -> int:
    """How many of a domain's natural orbitals are so full that they have nearly all of its lag."""
    leading = max(int((occupations > _LEADING_OCCUPATION).sum()), 1)
    # A product takes as long for a register that is not full.
    return min(len(occupations), rounded_up(leading, LANES))


def _with_some_moved(functions: Array, combinations: Array, moves: Array) -> tuple[Array, Array]:
    """New functions, and the matrix for the coefficients. The `moves` of the combinations lie outside the basis."""
    squares, axes = np.linalg.eigh(hermitian_gram(moves, moves))
    root, inverse_root = (axes * (1 + squares) ** power @ adjoint(axes) for power in (0.5, -0.5))
    change = product(moves, inverse_root)
    product(functions, combinations @ (inverse_root - np.eye(len(root))), change, add=True)
    transfer = np.eye(len(combinations)) + combinations @ (root - np.eye(len(root))) @ adjoint(combinations)
    moved = aligned_empty(functions.shape, functions.dtype)
    moved[...] = functions
    return product(change, adjoint(combinations), moved, add=True), transfer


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
