"""Improves a basis by the residuals of the states it carries, and estimates what it still misses.

With the coefficients C of the states fixed, the energy is quadratic in a domain's functions. In its
natural orbitals, the eigenvectors of K = C f C† with occupations λ, the gradient for function i is λ_i
times the residual Hψ - εψ of the combination ψ of states that has unit amplitude on it. One step
moves every function against its preconditioned residual. At the fixed point the basis is variational,
so there are no Pulay forces.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dcdft.base.arrays import Array
from dcdft.linalg.blocks import column_dots, real_type
from dcdft.linalg.dense import adjoint, gram, orthonormaliser, wide_type
from dcdft.methods.ownership import Halo
from dcdft.methods.recombined.basis import Basis, Coefficients
from dcdft.methods.recombined.states import BasisStates

_PROBES = 32
_GROWTH = 0.25  # the error falls by a factor e for this share of further functions
_DAMPING = 0.9  # all domains step at once, each blind to the others' steps
FEWEST_FUNCTIONS = 8


@dataclass(frozen=True)
class Gains:
    step: float  # the estimated fall in Σ weights × level
    added: int  # functions


class Enrichment:
    """For states in the basis's present potential. weigh(states) says how much each of them matters."""

    def __init__(
        self, basis: Basis, groups: list[BasisStates], weigh: Callable[[BasisStates], Array], halo: Halo, seed: int = 0
    ) -> None:
        self.basis, self._ownership = basis, basis.ownership
        basis.fetch_overlaps()
        noise = halo(self._ownership.each(lambda i: self._noise(i, seed)))
        self._states: dict[int, tuple[BasisStates, Array, Array]] = {}
        sums = np.zeros(2)
        for states in groups:
            weights = weigh(states)
            # Random sums of the states, Σ_n √w_n ξ_n ψ_n. With ξ from noise on the grid, phases do not matter.
            probes = np.sqrt(weights)[:, None] * sum(adjoint(rows) @ noise[j] for j, rows in states.rows.items())
            self._states |= dict.fromkeys(states.domains, (states, weights, probes))
            counted = weights * states.shares(states.domains if self._ownership.owned else [])
            sums += counted.sum(), counted @ states.levels
        weight, energy = self._ownership.comm.sum(sums)
        self._mean_weight, self._mean_level = weight / len(self._ownership.owners), energy / max(weight, 1e-30)

    def _noise(self, i: int, seed: int) -> Array:
        functions = self.basis.functions[i]
        signs = np.random.default_rng([seed, i]).integers(0, 2, (len(functions), _PROBES), np.int8) * 2 - 1
        return adjoint(functions) @ signs.astype(functions.dtype)

    def _corrections(self, i: int, combinations: Array, levels: Array) -> tuple[Array, Array]:
        """For ψ = states @ combinations: the step outside the basis on core i, and the energy that each gains."""
        team = self._ownership.team
        if team.size == 1:
            return self._own_corrections(i, combinations, levels)
        mine = team.share(len(levels))
        part = self._own_corrections(i, combinations[:, mine], levels[mine]) if mine.stop > mine.start else None
        steps, gains = zip(*filter(None, team.gather_all(part)), strict=True)
        return np.hstack(steps), np.hstack(gains)

    def _own_corrections(self, i: int, combinations: Array, levels: Array) -> tuple[Array, Array]:
        basis, functions = self.basis, self.basis.functions[i]
        residuals = basis.apply(i, self._states[i][0].combined(combinations.astype(basis.dtype), basis.coupled(i)))
        residuals -= functions @ (adjoint(functions) @ residuals)
        steps = basis.kinetic.inverse(i)(residuals)
        steps -= functions @ (adjoint(functions) @ steps)
        slopes, norms = column_dots(steps, residuals), column_dots(steps, steps) + 1e-300
        # A step that lowers the level would be unbounded: treat it as lying just above.
        curvatures = np.maximum(column_dots(steps, basis.apply_own(i, steps)) - levels * norms, 0.2 * norms)
        steps *= (-slopes / curvatures).astype(real_type(basis.dtype))
        return steps, slopes**2 / curvatures

    def missing_energy(self) -> float:
        """Second-order estimate, Σ_n w_n ⟨r_n|(H - ε)⁻¹|r_n⟩, from the residuals on the full grid."""
        levels = np.full(_PROBES, self._mean_level)
        return self._ownership.total(
            self._ownership.each(lambda i: self._corrections(i, self._states[i][2], levels)[1].mean())
        )

    def step(self, allowance: float, shrink: bool = True) -> tuple[Coefficients, Gains]:
        """Update the basis, and return the improved states' coefficients in it.

        `allowance` is the energy that may be missing per unit of weight. A domain that misses more than
        its share takes in the residuals of the random sums; one that misses less sheds idle functions.
        """
        results = self._ownership.each(lambda i: self._step(i, allowance, shrink))
        self.basis.set_functions({i: result[0] for i, result in results.items()})
        step, added = self._ownership.comm.sum(sum((results[i][2] for i in self._ownership.owned), np.zeros(2)))
        return {i: result[1] for i, result in results.items()}, Gains(float(step), int(added))

    def _step(self, i: int, allowance: float, shrink: bool) -> tuple[Array, Array, Array]:
        functions, (states, weights, probes) = self.basis.functions[i], self._states[i]
        rows = states.rows[i].astype(wide_type(functions.dtype))
        # A team must agree on every sign and phase.
        occupations, natural = self._ownership.team.broadcast(tuple(np.linalg.eigh((rows * weights) @ adjoint(rows))))
        occupations, natural = np.maximum(occupations[::-1], 0), natural[:, ::-1]
        # Mostly by content, but a little for every domain, so that vacuum is not asked to be perfect.
        share = allowance * (0.9 * occupations.sum() + 0.1 * self._mean_weight)
        rows, floored = adjoint(natural) @ rows, occupations + 1e-6 * share
        combinations = np.hstack([adjoint(rows * weights) / floored, probes])
        levels = np.append(abs(rows) ** 2 @ (weights * states.levels) / floored, np.full(_PROBES, self._mean_level))
        steps, gains = self._corrections(i, combinations, levels)
        count = len(occupations)
        gain, missing = float(gains[:count] @ floored), float(gains[count:].mean())
        # What later steps will not recover: their gains fall about threefold each.
        lasting, kept, added = missing - 1.3 * gain, count, 0
        if lasting > share:
            added = int(min(4 + _GROWTH * count * np.log(1.2 * lasting / share), _PROBES, len(functions) // 2 - count))
        elif shrink and missing < 0.7 * share:
            # Dropping a function costs its occupation times an energy of about a hartree.
            idle = int((np.cumsum(occupations[::-1]) < 0.5 * (0.7 * share - missing)).sum())
            kept = max(count - idle, min(count, FEWEST_FUNCTIONS))
        # A nearly empty function may be asked to move by many times its length; replacing it is enough.
        lengths = np.sqrt(column_dots(steps, steps)) + 1e-30
        steps *= np.append(np.minimum(_DAMPING, 3 / lengths[:count]), 1 / lengths[count:]).astype(
            real_type(steps.dtype)
        )
        moved = np.hstack([steps[:, :kept], steps[:, count : count + max(added, 0)]])
        moved[:, :kept] += functions @ natural[:, :kept].astype(functions.dtype)
        functions, transfer = orthonormalise(moved)
        return functions, (transfer[:, :kept] @ rows[:kept]).astype(functions.dtype), np.array([gain, max(added, 0)])


def orthonormalise(functions: Array) -> tuple[Array, Array]:
    """Orthonormal functions Q, and R with functions = Q R. Twice if need be, as the basis must be exact to rounding."""
    transfer = np.eye(functions.shape[1])
    for _ in range(3):
        overlap = gram(functions, functions)
        rotation = orthonormaliser(overlap, 1e-5)
        functions, transfer = functions @ rotation.astype(functions.dtype), adjoint(rotation) @ overlap @ transfer
        if (np.linalg.norm(rotation * np.sqrt(overlap.diagonal().real)[:, None], axis=0) < 3).all():
            break
    return functions, transfer
