"""The eigensolver of correction.py and descent.py, made cheaper for a small crystal's many k-points.

In a periodic cell the preconditioner is exactly (T + s)⁻¹, so a step d = (T + s)⁻¹ r has T d = r - s d for free. H is
carried along with every vector, and a step takes one transform to plane waves and back where it would take two. That
needs d as it is, and not made orthogonal to the other bands. Instead, a penalty lifts those above the band in hand.
"""

import numpy as np
from scipy.linalg.lapack import zhegv

from dcdft.base.arrays import Array
from dcdft.base.parallel.threads import parallel_map
from dcdft.grids.kinetic import TYPICAL_KINETIC_ENERGY
from dcdft.linalg.blocks import aligned_empty, as_real
from dcdft.linalg.eigensolvers import rayleigh_ritz
from dcdft.plan.band_counts import MOST_CRYSTAL_BANDS
from dcdft.scf import bloch_kernels as kernels
from dcdft.scf.bloch_kernels import GAIN, LEVEL, NORM, WIDTH
from dcdft.scf.correction import Goal
from dcdft.scf.hamiltonian import Hamiltonian
from dcdft.scf.parts import Nonlocal

_MOST_PASSES = 6
_MOST_STEPS = 7
_MOST_GAIN = 100  # by which one pass is trusted to lower an error, as the other bands move too
_LIFT = 0.5  # hartree: the other bands are put so far above the one in hand, where the preconditioner suits them
_CLOSE_ABOVE = 0.05  # hartree; a block of bands that starts higher above this one needs no penalty
_EMPTY = 1e-6  # a band's weight
_LARGEST_COEFFICIENT = 10  # in a Rayleigh-Ritz step; a larger one says that the vectors are nearly dependent
_RESIDUAL, _SEARCH, _DIRECTION, _KINETIC, _IMAGE, _CORRECTION, _APPLIED = range(7)  # blocks of a descent's `work`


def suits(hamiltonian: Hamiltonian, bands: int) -> bool:
    """Its steps apply T, v and the projectors themselves, so it declines a Hamiltonian with anything else."""
    alone, known = hamiltonian.ranks.size == 1, hamiltonian.parts.keys() == {Nonlocal}
    at_kpoint = hamiltonian.dtype.kind == "c" and hamiltonian.kinetic.is_inverted_exactly
    return alone and known and not hamiltonian.weighted_kinetic and at_kpoint and bands <= MOST_CRYSTAL_BANDS


def corrected_at_kpoint(hamiltonian: Hamiltonian, vectors: Array, goal: Goal, mixed: bool) -> tuple[Array, Array, bool]:
    """What `correction.corrected` does, for a goal without fixed steps."""
    count = vectors.shape[1]
    if mixed:
        vectors = rayleigh_ritz(hamiltonian, vectors, count)[1]
    vectors = _in_whole_blocks(vectors)
    applied = hamiltonian.apply_alone(vectors)
    couplings = _upper_overlaps(vectors, applied)
    couplings = np.where(np.tri(len(couplings), dtype=bool), couplings.conj().T, couplings)
    for number in range(_MOST_PASSES):
        vectors, reached = _one_pass(hamiltonian, vectors, applied, couplings, goal)
        matrices = (_upper_overlaps(vectors, other)[:count, :count] for other in (applied, vectors))
        levels, rotation, failed = zhegv(*matrices, uplo="U")
        if failed or not abs(rotation).max() < _LARGEST_COEFFICIENT:
            return *rayleigh_ritz(hamiltonian, np.ascontiguousarray(vectors[:, :count]), count), False
        padded = np.zeros(couplings.shape, vectors.dtype)
        padded[:count, :count] = rotation
        if reached or number == _MOST_PASSES - 1:
            break
        vectors, applied = _rotated(vectors, padded), _rotated(applied, padded)
        couplings = np.zeros(couplings.shape, complex)
        couplings[:count, :count] = np.diag(levels)
    return levels, _rotated(vectors, padded[:, :count]), reached


def _in_whole_blocks(vectors: Array) -> Array:
    points, count = vectors.shape
    if count % WIDTH == 0:
        return np.ascontiguousarray(vectors)
    padded = aligned_empty((points, -(-count // WIDTH) * WIDTH), vectors.dtype)
    padded[:, :count], padded[:, count:] = vectors, 0
    return padded


def _rotated(vectors: Array, rotation: Array) -> Array:
    return np.matmul(vectors, rotation, out=aligned_empty((len(vectors), rotation.shape[1]), vectors.dtype))


def _upper_overlaps(left: Array, right: Array) -> Array:
    """left† right, of which only the upper triangle is right."""
    by_block = kernels.upper_overlaps(as_real(left), as_real(right)).view(complex)
    return by_block.transpose(1, 0, 2).reshape(left.shape[1], -1)


def _one_pass(
    hamiltonian: Hamiltonian, vectors: Array, applied: Array, couplings: Array, goal: Goal
) -> tuple[Array, bool]:
    """Ψ + δ, and whether all targets were met. `applied` = HΨ follows in place. `couplings` is Ψ† H Ψ."""
    count, levels = len(goal.targets), couplings.diagonal().real.copy()
    levels[count:] = levels[:count].max()
    squared_targets = np.full(len(levels), np.inf)
    squared_targets[:count] = goal.targets**2
    moved = aligned_empty(vectors.shape, vectors.dtype)
    real_vectors, real_applied = as_real(vectors), as_real(applied)

    def correct(block: int) -> bool:
        bands = slice(block * WIDTH, (block + 1) * WIDTH)
        work = aligned_empty(((_APPLIED + 1) * len(vectors), WIDTH), vectors.dtype).reshape(-1, len(vectors), WIDTH)
        work[_CORRECTION:] = 0
        real_work, columns = as_real(work), as_real(np.ascontiguousarray(couplings[:, bands]))
        squares = kernels.start_descent(real_vectors, real_applied, block, columns, real_work[_RESIDUAL])
        # ⟨r|P|r⟩ is at most this. Occupied bands step in any case, or the density would not answer the potential.
        met = bool((squares.reshape(WIDTH, 2).sum(axis=1) / TYPICAL_KINETIC_ENERGY <= squared_targets[bands]).all())
        if not met or goal.weights[bands].max() > _EMPTY:
            met = _descent(hamiltonian, real_vectors, work, levels, bands, squared_targets[bands])
        kernels.add_block(as_real(moved), real_vectors, block, real_work[_CORRECTION])
        kernels.add_block(real_applied, real_applied, block, real_work[_APPLIED])
        return met

    return moved, all(parallel_map(correct, range(len(levels) // WIDTH)))


def _descent(
    hamiltonian: Hamiltonian, real_vectors: Array, work: Array, levels: Array, bands: slice, squared_targets: Array
) -> bool:
    """Conjugate gradients for one block, from its residual. Returns whether the targets are met."""
    lifted = bands.stop
    if lifted < len(levels) and levels[lifted] - levels[lifted - 1] < _CLOSE_ABOVE:
        lifted += WIDTH
    penalties = np.maximum(levels[bands] + _LIFT - levels[:lifted, None], 0)
    state, real_work = np.zeros((4, WIDTH)), as_real(work)
    state[LEVEL], state[NORM] = levels[bands], 1
    excesses = []
    for step in range(_MOST_STEPS):
        hamiltonian.kinetic.preconditioner(work[_RESIDUAL], work[_SEARCH])
        kernels.new_direction(real_work, hamiltonian.local_potential, TYPICAL_KINETIC_ENERGY, state, step == 0)
        excesses.append((state[GAIN] / (squared_targets * state[NORM])).max())
        hamiltonian.projectors.apply(work[_DIRECTION], work[_IMAGE], 1.0)
        kernels.descend(real_work, real_vectors, penalties, state, excesses[-1] <= 1)
        if excesses[-1] <= 1:
            return bool(excesses[0] <= _MOST_GAIN**2)
    return False
