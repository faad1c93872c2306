"""The eigensolver for fine grids: each band is corrected on its own, and one Rayleigh-Ritz step sorts them out.

With orthonormal bands Ψ, the part of their residuals that no rotation among them can remove is R = (1 - ΨΨ†) HΨ.
descent.py turns that into corrections. The number of its steps hardly depends on the grid's spacing, where a
Chebyshev filter's degree grows as the inverse.
"""

from dataclasses import dataclass

import numpy as np

from dcdft.base.arrays import Array
from dcdft.linalg import subspace
from dcdft.linalg.blocks import column_blocks
from dcdft.linalg.dense import add_product, for_each_chunk, gram, hermitian_gram
from dcdft.linalg.eigensolvers import rayleigh_ritz, ritz_with_residuals
from dcdft.scf.descent import Descent
from dcdft.scf.hamiltonian import Hamiltonian

_MOST_PASSES = 6
# A band is exposed, and needs orthogonal steps, if its gap to the empty bands is under this share of its height
# above the lowest.
_SAFE_GAP = 0.125
_WEAK_ANSWER = 50  # with the lowest gap in place of Penn's mean one, water has about 20, and diamond 90
_EMPTY = 1e-4  # a band's weight


@dataclass(frozen=True, eq=False)
class Goal:
    """What is wanted of the bands."""

    targets: Array  # for √⟨r|P|r⟩, with P the preconditioner: about the root of the energy that a band can still gain
    weights: Array  # 1 for a full band, and 0 for an empty one
    # If not zero, one pass of so many steps: the result is then a smooth function of the start, as a trajectory needs.
    # Empty bands take only one. This is for bands that are `well_separated`.
    fixed_steps: int = 0


def _exposed(levels: Array, weights: Array) -> Array:
    lowest_empty = levels[min(int((weights > 0.5).sum()), len(levels) - 1)]
    return lowest_empty - levels <= _SAFE_GAP * (levels - levels[0])


def well_separated(levels: Array, weights: Array, mean_density: float) -> bool:
    """Whether the gap is so wide that a step or two gain much in every band that holds electrons.

    The density must also answer only weakly to the potential, or the SCF would magnify what those steps leave.
    Penn's model puts that answer at (plasma frequency / gap)²: Phys. Rev. 128, 2093 (1962).
    """
    filled = weights > _EMPTY
    if filled.all() or (_exposed(levels, weights) & filled).any():
        return False
    gap = levels[~filled].min() - levels[filled].max(initial=-np.inf)
    return bool(4 * np.pi * mean_density < _WEAK_ANSWER * gap**2)


def corrected(
    hamiltonian: Hamiltonian, levels: Array, vectors: Array, goal: Goal, mixed: bool = False
) -> tuple[Array, Array, bool]:
    """Improve `vectors` (points, bands), and return what the other eigensolvers do.

    They must be orthonormal, and roughly eigenvectors with these `levels`, unless they are said to be `mixed`.
    """
    team, count, width = hamiltonian.team, vectors.shape[1], hamiltonian.width
    blocks = [team.share(-(-count // width), rank) for rank in range(team.size)]
    shares = [slice(min(part.start * width, count), min(part.stop * width, count)) for part in blocks]
    mine = shares[team.rank]
    for _ in range(1 if goal.fixed_steps else _MOST_PASSES):
        if mixed and team.size == 1 and (found := ritz_with_residuals(hamiltonian, vectors)):
            levels, residuals = found
            del found
        else:
            if mixed:
                levels, vectors = rayleigh_ritz(hamiltonian, vectors, count)
            levels, residuals = _residuals(hamiltonian, levels, vectors, mine)
        met = _into_corrections(hamiltonian, levels, vectors, mine, residuals, goal)
        for rank, columns in enumerate(shares):
            _add(vectors[:, columns], team.broadcast(residuals, rank))
        del residuals
        (levels, vectors), mixed = rayleigh_ritz(hamiltonian, vectors, count), False
        if reached := not hamiltonian.ranks.total(not met):
            break
    return levels, vectors, reached


def _add(target: Array, values: Array) -> None:
    for_each_chunk(lambda rows: np.add(target[rows], values[rows], out=target[rows]), len(target))


def _residuals(hamiltonian: Hamiltonian, levels: Array, vectors: Array, bands: slice) -> tuple[Array, Array]:
    """⟨ψ|H|ψ⟩ of all bands, given their rough levels, and R (points, bands) of this rank's."""
    residuals, changes = hamiltonian.apply_alone(vectors[:, bands], levels[bands]), np.zeros(len(levels))
    comm, count = hamiltonian.spread.comm, residuals.shape[1]
    for panel in column_blocks(count, subspace.PRODUCT_PANEL) if subspace.is_large(count, comm) else [slice(0, count)]:
        part = residuals[:, panel]
        couplings = comm.sum((hermitian_gram if part.shape == vectors.shape else gram)(vectors, part))
        add_product(part, vectors, -couplings)
        changes[bands][panel] = couplings[bands][panel].diagonal().real
    return levels + hamiltonian.team.sum(changes), residuals


def _into_corrections(
    hamiltonian: Hamiltonian, levels: Array, vectors: Array, bands: slice, residuals: Array, goal: Goal
) -> bool:
    """Replace the residuals of some bands by their corrections. Returns whether they all met their targets."""
    exposed, outcomes = _exposed(levels, goal.weights), []

    def correct(residual: Array, columns: slice) -> Array:
        chosen = slice(bands.start + columns.start, bands.start + columns.stop)
        padding = 0, hamiltonian.width - len(levels[chosen])
        padded = np.pad(levels[chosen], padding), np.pad(goal.targets[chosen], padding, constant_values=np.inf)
        descent = Descent(hamiltonian, vectors, residual, *padded, projects=bool(exposed[chosen].any()))
        steps = goal.fixed_steps if (goal.weights[chosen] > _EMPTY).any() else 1
        outcomes.append(descent.run_fixed(steps) if goal.fixed_steps else descent.run())
        return descent.correction

    # With a fixed number of steps, only the exposed bands are projected, and those are the highest.
    first_projected = int(exposed[bands].argmax()) if goal.fixed_steps and exposed[bands].any() else 0
    hamiltonian.spread.transform_beside(correct, residuals, vectors, first_projected)
    return all(outcomes)
