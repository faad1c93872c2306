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
from dcdft.linalg.eigensolvers import rayleigh_ritz, ritz_across_gap, ritz_with_residuals
from dcdft.scf.descent import Descent
from dcdft.scf.hamiltonian import Hamiltonian
from dcdft.scf.shell_preconditioner import ShellPreconditioner

_MOST_PASSES = 6
# A band is exposed, and needs orthogonal steps, if its gap to the empty bands is under this share of its height
# above the lowest.
_SAFE_GAP = 0.125
NARROWEST_GAP = 0.02  # hartree, for a fixed number of steps
WIDE_GAP = 0.11  # hartree; for a band that is closer to the empty ones, the free steps are too few
# An exposed band's steps, times the root of its depth. Its slowest error is a part of the lowest empty bands, and the
# prediction of the orbitals is unstable if a time step leaves half of that.
_STEPS_AT_UNIT_DEPTH, _STEPS_WITH_SHELLS = 1.0, 0.65
_EMPTY = 1e-4  # a band's weight


@dataclass(frozen=True, eq=False)
class Goal:
    """What is wanted of the bands."""

    targets: Array  # for √⟨r|P|r⟩, with P the preconditioner: about the root of the energy that a band can still gain
    weights: Array  # 1 for a full band, and 0 for an empty one
    # If not zero, there is one pass, in which bands below a wide gap take so many steps, and any others a number that
    # suits their depth. The result is then a smooth function of the start, as a trajectory needs. The `gap` must be at
    # least the NARROWEST_GAP.
    fixed_steps: int = 0
    shells: ShellPreconditioner | None = None
    # Whether only the density is wanted, as another solve will follow. There must be a WIDE_GAP. The filled bands then
    # keep their old levels, and never count as having met the targets.
    interim: bool = False


def _depths(levels: Array, weights: Array) -> Array:
    """Below the lowest empty band."""
    return levels[min(int((weights > 0.5).sum()), len(levels) - 1)] - levels


def _exposed(levels: Array, goal: Goal) -> Array:
    limits = np.maximum(_SAFE_GAP * (levels - levels[0]), WIDE_GAP if goal.fixed_steps else 0)
    return _depths(levels, goal.weights) <= limits


def gap(levels: Array, weights: Array) -> float:
    """Between the bands that are over half full and the rest. Infinite if there is none of the first kind."""
    return float(_depths(levels, weights)[weights > 0.5].min(initial=np.inf))


def _fixed_steps(levels: Array, goal: Goal) -> Array:
    """For each band. Empty ones take one."""
    depths = np.maximum(_depths(levels, goal.weights), max(gap(levels, goal.weights), NARROWEST_GAP))
    at_unit_depth = _STEPS_WITH_SHELLS if goal.shells else _STEPS_AT_UNIT_DEPTH
    steps = np.maximum(_exposed(levels, goal) * np.rint(at_unit_depth / np.sqrt(depths)), goal.fixed_steps)
    return np.where(goal.weights > _EMPTY, steps, 1).astype(int)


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
        if goal.interim:
            return *ritz_across_gap(hamiltonian, vectors, levels[goal.weights > 0.5]), False
        (levels, vectors), mixed = rayleigh_ritz(hamiltonian, vectors, count), False
        if reached := not hamiltonian.ranks.total(not met):
            break
    return levels, vectors, reached


def _add(target: Array, values: Array) -> None:
    for_each_chunk(lambda rows: np.add(target[rows], values[rows], out=target[rows]), *target.shape)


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
    exposed, depths, steps = _exposed(levels, goal), _depths(levels, goal.weights), _fixed_steps(levels, goal)
    outcomes = []

    def correct(residual: Array, columns: slice) -> Array:
        chosen = slice(bands.start + columns.start, bands.start + columns.stop)
        padding = 0, hamiltonian.width - len(levels[chosen])
        padded = np.pad(levels[chosen], padding), np.pad(goal.targets[chosen], padding, constant_values=np.inf)
        descent = Descent(
            hamiltonian, vectors, residual, *padded, bool(exposed[chosen].any()), depths[chosen], goal.shells
        )
        outcomes.append(descent.run_fixed(steps[chosen].max()) if goal.fixed_steps else descent.run())
        return descent.correction

    # With a fixed number of steps, only the exposed bands are projected, and those are the highest.
    first_projected = int(exposed[bands].argmax()) if goal.fixed_steps and exposed[bands].any() else 0
    hamiltonian.spread.transform_beside(correct, residuals, vectors, first_projected)
    return all(outcomes)
