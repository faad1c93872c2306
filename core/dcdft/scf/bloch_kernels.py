"""The compiled parts of bloch_solver.py. Arrays are complex bands seen as real ones, in whole blocks."""

import numpy as np
from numba import njit

from dcdft.base.arrays import Array
from dcdft.base.compiling import kernel
from dcdft.linalg.blocks import block_dots, three_dots
from dcdft.linalg.lanes import LANES, load, store, times_i, zeros

WIDTH = LANES // 2  # complex bands in a block
_SUMMED_ROWS = 128  # in the orbitals' own precision, before the sum goes on in float64
_TINY = 1e-60
# The rows of a descent's `state`, which has a column for each band of the block.
LEVEL, NORM, GAIN, CONTINUES = range(4)


@njit(_nrt=False)
def _add_overlaps(left: Array, blocks: int, right: Array, block: int, totals: Array, partial: Array) -> None:
    """totals[:blocks × WIDTH] += (the first blocks of left)† (one block of right)."""
    stride = right.shape[1] // LANES
    for start in range(0, len(left), _SUMMED_ROWS):
        for group in range(blocks):
            a = b = c = d = e = f = g = h = zeros(left)
            for row in range(start, min(start + _SUMMED_ROWS, len(left))):
                value, x = load(right, row * stride + block), left[np.uint64(row), np.uint64(group * LANES) :]
                turned = 0.0 - times_i(value)
                a = a + x[0] * value + x[1] * turned
                b = b + x[2] * value + x[3] * turned
                c = c + x[4] * value + x[5] * turned
                d = d + x[6] * value + x[7] * turned
                e = e + x[8] * value + x[9] * turned
                f = f + x[10] * value + x[11] * turned
                g = g + x[12] * value + x[13] * turned
                h = h + x[14] * value + x[15] * turned
            for band, sums in enumerate((a, b, c, d, e, f, g, h)):
                store(partial, band, sums)
            for band in range(WIDTH):
                for lane in range(LANES):
                    totals[group * WIDTH + band, lane] += partial[band, lane]


@njit(_nrt=False)
def _subtract_product(block: Array, vectors: Array, factors: Array) -> None:
    """block -= vectors[:, :len(factors)] @ factors, where each odd row of `factors` is i times the one before."""
    last = len(block) - 1
    for row in range(0, len(block), 6):
        u, v, w = vectors[row], vectors[min(row + 1, last)], vectors[min(row + 2, last)]
        x, y, z = vectors[min(row + 3, last)], vectors[min(row + 4, last)], vectors[min(row + 5, last)]
        a = b = c = d = e = f = zeros(block)
        for column in range(np.uint64(len(factors))):
            factor = load(factors, column)
            a += u[column] * factor
            b += v[column] * factor
            c += w[column] * factor
            d += x[column] * factor
            e += y[column] * factor
            f += z[column] * factor
        for offset, value in enumerate((a, b, c, d, e, f)):
            if row + offset <= last:
                store(block, row + offset, load(block, row + offset) - value)


@njit
def _as_factors(coefficients: Array, like: Array) -> Array:
    factors = np.empty((2 * len(coefficients), LANES), like.dtype)
    for row in range(len(coefficients)):
        for lane in range(LANES):
            factors[2 * row, lane] = coefficients[row, lane]
        store(factors, 2 * row + 1, times_i(load(factors, 2 * row)))
    return factors


@njit(inline="always")
def _of_band(sums: Array, band: int) -> float:
    """From a sum for each lane."""
    return sums[2 * band] + sums[2 * band + 1]


@kernel()
def upper_overlaps(left: Array, right: Array) -> Array:
    """left† right as (blocks of right, bands, LANES), without the blocks below the diagonal."""
    blocks = right.shape[1] // LANES
    totals, partial = np.zeros((blocks, blocks * WIDTH, LANES)), np.empty((WIDTH, LANES), left.dtype)
    for block in range(blocks):
        _add_overlaps(left, block + 1, right, block, totals[block], partial)
    return totals


@kernel()
def start_descent(vectors: Array, applied: Array, block: int, couplings: Array, residual: Array) -> Array:
    """residual ← one block of HΨ - Ψ couplings. Returns the sum of squares in each lane."""
    stride = applied.shape[1] // LANES
    for row in range(len(residual)):
        store(residual, row, load(applied, row * stride + block))
    _subtract_product(residual, vectors, _as_factors(couplings, vectors))
    return block_dots(residual, residual)


@kernel()
def new_direction(work: Array, potential: Array, shift: float, state: Array, first: bool) -> None:
    """From the residual r and z = (T + shift)⁻¹ r: the conjugate direction d, (T + shift) d, and (T + v) d."""
    residual, search, direction, kinetic, image = work[0], work[1], work[2], work[3], work[4]
    gains, scratch = block_dots(residual, search), np.zeros((1, LANES), work.dtype)
    for band in range(WIDTH):
        share = state[CONTINUES, band] * abs(_of_band(gains, band)) / (state[GAIN, band] + _TINY)
        scratch[0, 2 * band] = scratch[0, 2 * band + 1] = share
        state[GAIN, band] = abs(_of_band(gains, band))
    kept = load(scratch, 0)
    for row in range(len(residual)):
        step, shifted = load(search, row), load(residual, row)
        if not first:
            step, shifted = step + kept * load(direction, row), shifted + kept * load(kinetic, row)
        store(direction, row, step)
        store(kinetic, row, shifted)
        store(image, row, shifted + (potential[row] - shift) * step)


@njit(inline="always")
def _line_minimum(state: Array, band: int, curvature: float, overlap: float, square: float) -> tuple[float, float]:
    """The step's length, and the change of the level. See Descent._step."""
    slope, norm = state[GAIN, band], state[NORM, band]
    a, b, c = slope * square - curvature * overlap, curvature * norm, slope * norm
    best = 2 * c / (b + np.sqrt(max(b * b + 4 * a * c, 0.0)) + _TINY)
    longest = 1 / np.sqrt(square + _TINY)  # a turn by 45°
    state[CONTINUES, band] = 1.0 if 0 <= best <= longest else 0.0
    length = best if state[CONTINUES, band] else longest
    state[NORM, band] = norm + length * (length * square - 2 * overlap)
    return length, length * (length * curvature - 2 * slope) / state[NORM, band]


@kernel()
def descend(work: Array, vectors: Array, penalties: Array, state: Array, last: bool) -> None:
    """Step along the direction, whose image under H is complete. The `last` step leaves the residual unfinished."""
    residual, direction, image, correction, applied = work[0], work[2], work[4], work[5], work[6]
    dots, partial = three_dots(direction, image, correction), np.empty((WIDTH, LANES), work.dtype)
    along_bands = np.zeros((len(penalties), LANES))
    _add_overlaps(vectors, len(penalties) // WIDTH, direction, np.int64(0), along_bands, partial)
    for band in range(WIDTH):
        level, real, imaginary = state[LEVEL, band], 2 * band, 2 * band + 1
        overlap, square = _of_band(dots[1], band), _of_band(dots[2], band)
        curvature = _of_band(dots[0], band) - level * square
        for other in range(len(penalties)):
            curvature += penalties[other, band] * (along_bands[other, real] ** 2 + along_bands[other, imaginary] ** 2)
        length, change = _line_minimum(state, band, curvature, overlap, square)
        state[LEVEL, band] += change
        for lane in real, imaginary:
            partial[0, lane], partial[1, lane], partial[2, lane] = length, level, change
            for other in range(len(penalties)):
                along_bands[other, lane] *= length * penalties[other, band]
    lengths, levels, changes = load(partial, 0), load(partial, 1), load(partial, 2)
    for row in range(len(residual)):
        step, step_image = lengths * load(direction, row), lengths * load(image, row)
        moved = load(correction, row) - step
        store(correction, row, moved)
        store(applied, row, load(applied, row) - step_image)
        store(residual, row, load(residual, row) - step_image + levels * step - changes * moved)
    if not last:
        _subtract_product(residual, vectors, _as_factors(along_bands, vectors))


@kernel()
def add_block(target: Array, source: Array, block: int, change: Array) -> None:
    """One block of target ← that of source + change."""
    stride = source.shape[1] // LANES
    for row in range(len(change)):
        store(target, row * stride + block, load(source, row * stride + block) + load(change, row))
