"""The kinetic operator -½∇² on blocks of bands, fused with a local potential, and its approximate inverse."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numba import njit
from numpy.typing import DTypeLike

from dcdft.base.arrays import Array
from dcdft.base.compiling import kernel
from dcdft.grids.fourier import PlaneWaves
from dcdft.grids.grid import Grid
from dcdft.grids.preconditioner import ByLocalFilter, ByPlaneWaves, Preconditioner
from dcdft.grids.stencils import along_axis, axis_matrix, derivative_weights, padded_planes
from dcdft.linalg.blocks import as_real, empty_block, per_lane, real_type
from dcdft.linalg.lanes import LANES, load, prefetch, store, times_i, zeros
from dcdft.linalg.register_tile import HAS_AVX512

# One term of a separable operator: a matrix, dense or sparse, for each axis it acts on.
Separable = dict[int, Any]
_LINES_AT_ONCE, _PLANES_AHEAD = 14, 3
_POINTS_AT_ONCE = 4 if HAS_AVX512 else 2  # that the registers hold; the compiler drops the sums that are not stored
TYPICAL_KINETIC_ENERGY = 1.0  # hartree, of a valence state; the preconditioner levels off below it
_SMALL_CELL = 64  # points along an axis, on average, up to which the exact preconditioner pays at a k-point


def second_derivatives(grid: Grid, kpoint: Array) -> dict[tuple[int, int], Separable]:
    """-½ ∂_a ∂_b by grid index, for a ≤ b, as products of sparse matrices by axis. Those with a = b come first."""

    def matrix(axis: int, derivative: int) -> Any:
        weights = derivative_weights(derivative, grid.order // 2)
        return axis_matrix(weights, grid.shape[axis], grid.periodic[axis], kpoint[axis])

    terms = {(axis, axis): {axis: -0.5 * matrix(axis, 2)} for axis in range(3)}
    return terms | {(a, b): {a: -0.5 * matrix(a, 1), b: matrix(b, 1)} for a, b in ((0, 1), (0, 2), (1, 2))}


def kinetic_terms(grid: Grid, kpoint: Array) -> list[Separable]:
    """-½∇² = Σ g_ab (-½ ∂_a ∂_b), without the terms that vanish."""
    terms = second_derivatives(grid, kpoint).items()
    scaled = [(grid.metric[a, b] * (1 if a == b else 2), a, term) for (a, b), term in terms]
    return [term | {a: factor * term[a]} for factor, a, term in scaled if abs(factor) > 2e-9 * grid.metric.max()]


def _derivative_symbols(grid: Grid, angles: list[Array]) -> dict[tuple[int, int], Array]:
    """What the `second_derivatives` multiply plane waves by, given their phases per step along each axis."""
    reach = grid.order // 2
    steps = [np.outer(each, np.arange(-reach, reach + 1)) for each in angles]
    # ∂ gives i × first, and ∂² gives -second.
    first = np.ix_(*(np.sin(each) @ derivative_weights(1, reach) for each in steps))
    second = np.ix_(*(-np.cos(each) @ derivative_weights(2, reach) for each in steps))
    return {(a, b): (second[a] if a == b else first[a] * first[b]) / 2 for a in range(3) for b in range(a, 3)}


def kinetic_symbol(grid: Grid, angles: list[Array]) -> Array:
    """The same for the sum of the `kinetic_terms`."""
    symbols = _derivative_symbols(grid, angles).items()
    return sum((grid.metric[a, b] * (1 if a == b else 2) * symbol for (a, b), symbol in symbols), np.zeros(()))


def kinetic_virial(grid: Grid, kpoint: Array, expectation: Callable[[Separable], float]) -> Array:
    """-∂T/∂ε (3, 3), given the states' expectation value of any separable term."""
    by_index = np.zeros((3, 3))
    for (a, b), term in second_derivatives(grid, kpoint).items():
        by_index[a, b] = by_index[b, a] = expectation(term)
    return 2 * grid.to_index @ by_index @ grid.to_index.T


def dense_term(term: Separable) -> Separable:
    return {axis: matrix.toarray() for axis, matrix in term.items()}


def apply_term(term: Separable, values: Array, add_to: Array | None = None) -> Array:
    """One dense separable term on (nx, ny, nz, bands). The result may be added to a contiguous array."""
    for number, (axis, matrix) in enumerate(term.items(), 1):
        values = along_axis(matrix.astype(values.dtype), values, axis, add_to if number == len(term) else None)
    return values


@njit(inline="always")
def _add_lines(
    source: Array, out: Array, lines: Array, start: int, count: int, stride: int, planes: Array, phases: Array,
    weights: Array, scale: float,
) -> None:  # fmt: skip
    """out += scale × the off-centre part of the stencil, along `count` lines that lie side by side in memory.

    `planes` lists a line with its halo. `phases` are the halo's Bloch factors, if they are not all 1.
    """
    reach = len(weights)
    length = len(planes) - 2 * reach
    # The copy brings the lines into cache, where each point is then read several times.
    for i in range(len(planes)):
        later = start + stride * planes[min(i + _PLANES_AHEAD, len(planes) - 1)]
        for j in range(count):
            if count > 1:
                prefetch(source, (later + j) * LANES)
                prefetch(out, (later + j) * LANES)
            store(lines, i * count + j, load(source, start + stride * planes[i] + j) if planes[i] >= 0 else zeros(out))
    for i in range(len(phases)):
        for j in range(count):
            place = (i if i < reach else length + i) * count + j
            value = load(lines, place)
            store(lines, place, phases[i].real * value + phases[i].imag * times_i(value))
    for first in range(0, length, _POINTS_AT_ONCE):
        for j in range(count):
            # Adjacent points' neighbours at one distance are nearly those at the next, so they are handed on.
            a = b = c = d = zeros(source)
            low, high = first * count + j, (first + 2 * reach) * count + j
            low_a, low_b, low_c = load(lines, low), load(lines, low + count), load(lines, low + 2 * count)
            high_b, high_c = load(lines, high + count), load(lines, high + 2 * count)
            high_d, low = load(lines, high + 3 * count), low + 3 * count
            for k in range(np.uint64(reach)):
                low_d, high_a, weight = load(lines, low), load(lines, high), weights[k]
                a += weight * (low_a + high_a)
                b += weight * (low_b + high_b)
                c += weight * (low_c + high_c)
                d += weight * (low_d + high_d)
                low_a, low_b, low_c, low = low_b, low_c, low_d, low + count
                high_b, high_c, high_d, high = high_a, high_b, high_c, high - count
            row = start + stride * first + j
            store(out, row, load(out, row) + scale * a)
            if first + 1 < length:
                store(out, row + stride, load(out, row + stride) + scale * b)
            if _POINTS_AT_ONCE > 2 and first + 2 < length:
                store(out, row + 2 * stride, load(out, row + 2 * stride) + scale * c)
            if _POINTS_AT_ONCE > 3 and first + 3 < length:
                store(out, row + 3 * stride, load(out, row + 3 * stride) + scale * d)


@kernel()
def _stencil(
    source: Array, out: Array, lines: Array, diagonal: Array, scale: float, shifts: Array, keep: float,
    planes: tuple[Array, ...], phases: tuple[Array, ...], weights: Array,
) -> None:  # fmt: skip
    nx, ny, nz = diagonal.shape
    along_x, along_y, along_z, shift = weights[0], weights[1], weights[2], load(shifts, 0)
    for x in range(nx):
        for y in range(ny):
            start = (x * ny + y) * nz
            for z in range(nz):
                prefetch(source, (start + nz + z) * LANES)
                prefetch(out, (start + nz + z) * LANES)
                kept = keep * load(out, start + z) if keep else zeros(source)
                store(out, start + z, scale * (diagonal[x, y, z] - shift) * load(source, start + z) + kept)
            _add_lines(source, out, lines, start, 1, 1, planes[2], phases[2], along_z, scale)
        for z in range(nz):
            _add_lines(source, out, lines, x * ny * nz + z, 1, nz, planes[1], phases[1], along_y, scale)
    # Points along x lie a whole plane apart, and memory is slow to hand them out one by one.
    for start in range(0, ny * nz, _LINES_AT_ONCE):
        count = min(_LINES_AT_ONCE, ny * nz - start)
        _add_lines(source, out, lines, start, count, ny * nz, planes[0], phases[0], along_x, scale)


class Kinetic:
    """-½∇² for Bloch functions at one k-point (in units of the reciprocal cell).

    An orthogonal grid goes through the compiled stencil, and a skewed one through plane waves. Both give the sum of
    the `kinetic_terms`, to rounding error.
    """

    def __init__(self, grid: Grid, kpoint: Array, dtype: DTypeLike) -> None:
        self.grid, self.dtype = grid, np.dtype(dtype)
        self._kpoint = kpoint
        self._preconditioners: dict[float, Preconditioner] = {}  # by shift
        reach = grid.order // 2
        weights = np.outer(-0.5 * np.diag(grid.metric), derivative_weights(2, reach))
        self._weights = np.ascontiguousarray(weights[:, :reach], real_type(dtype))
        # From the rounded weights, so that a constant still has no kinetic energy.
        self._centre = -2 * float(self._weights.sum(dtype=float)) if grid.orthogonal else 0.0
        self._planes = tuple(padded_planes(grid.shape[axis], grid.periodic[axis], reach) for axis in range(3))
        cells = (np.r_[-reach:0, length : length + reach] // length for length in grid.shape)
        self._phases = tuple(np.exp(2j * np.pi * k * (n if k else n[:0])) for k, n in zip(kpoint, cells, strict=True))

    @cached_property
    def _waves(self) -> PlaneWaves:
        return PlaneWaves(self.grid, self._kpoint, self.dtype)

    @cached_property
    def _symbol(self) -> Array:
        return self._waves.prepared(kinetic_symbol(self.grid, self._waves.angles))

    def diagonal(self, potential: Array) -> Array:
        """A potential (nx, ny, nz) in the form that `apply` takes."""
        return np.ascontiguousarray(potential + self._centre, real_type(self.dtype))

    def apply(self, block: Array, out: Array, diagonal: Array, scale: float, shift: Array | float, keep: float) -> None:
        """out ← scale (T + v - shift) block + keep · out. Each column may have its own shift."""
        if not self.grid.orthogonal:
            self._waves.apply(self._symbol, block, out, diagonal, scale, shift, keep)
            return
        lines = empty_block((max(map(len, self._planes)) + 3) * _LINES_AT_ONCE, real_type(self.dtype))
        lines.fill(0)
        tables = self._planes, self._phases, self._weights
        _stencil(as_real(block), as_real(out), lines, diagonal, scale, per_lane(shift, self.dtype), keep, *tables)

    def virial(self, vectors: Array, weights: Array) -> Array:
        """`kinetic_virial` for Σ weights |ψ⟩⟨ψ|, by way of the bands' spectrum. The grid must be periodic."""
        spectrum, by_index = self._waves.spectrum(vectors, weights), np.zeros((3, 3))
        for (a, b), symbol in _derivative_symbols(self.grid, self._waves.angles).items():
            by_index[a, b] = by_index[b, a] = (symbol * spectrum).sum()
        return 2 * self.grid.to_index @ by_index @ self.grid.to_index.T

    @cached_property
    def rounding_error(self) -> float:
        """The residual norm below which the precision cannot go."""
        return 4 * float(np.trace(self.grid.metric) * np.finfo(real_type(self.dtype)).eps)

    @cached_property
    def is_inverted_exactly(self) -> bool:
        """Whether the `preconditioner` is exact."""
        small_crystal = bool(self._kpoint.any()) and sum(self.grid.shape) <= 3 * _SMALL_CELL
        return all(self.grid.periodic) and (small_crystal or not self.grid.orthogonal)

    @property
    def preconditioner(self) -> Preconditioner:
        """That for the TYPICAL_KINETIC_ENERGY."""
        return self.preconditioner_for(TYPICAL_KINETIC_ENERGY)

    def preconditioner_for(self, shift: float) -> Preconditioner:
        """Each is kept for later."""
        if shift not in self._preconditioners:
            self._preconditioners[shift] = self._new_preconditioner(shift)
        return self._preconditioners[shift]

    def _new_preconditioner(self, shift: float) -> Preconditioner:
        grid = self.grid
        if self.is_inverted_exactly or not grid.orthogonal:
            return ByPlaneWaves(self._waves, 1 / (kinetic_symbol(grid, self._waves.angles) + shift))
        matrices = [term[axis].toarray() for axis, term in enumerate(kinetic_terms(grid, self._kpoint))]
        return ByLocalFilter(grid, self._kpoint, matrices, shift, self.dtype)
