"""The kinetic operator -½∇² on blocks of bands, fused with a local potential, and its approximate inverse."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numba import njit
from numpy.typing import DTypeLike

from dcdft.arrays import Array
from dcdft.compiling import kernel
from dcdft.grids.blocks import as_real, empty_block, real_type
from dcdft.grids.grid import Grid
from dcdft.grids.lanes import add, load, multiply_add, store, times_i, zeros
from dcdft.grids.stencils import along_axes, along_axis, axis_matrix, derivative_weights, padded_planes

# One term of a separable operator: a matrix, dense or sparse, for each axis it acts on.
Term = dict[int, Any]


def second_derivatives(grid: Grid, kpoint: Array) -> dict[tuple[int, int], Term]:
    """-½ ∂_a ∂_b by grid index, for a ≤ b, as products of sparse matrices by axis. Those with a = b come first."""

    def matrix(axis: int, derivative: int) -> Any:
        weights = derivative_weights(derivative, grid.order // 2)
        return axis_matrix(weights, grid.shape[axis], grid.periodic[axis], kpoint[axis])

    terms = {(axis, axis): {axis: -0.5 * matrix(axis, 2)} for axis in range(3)}
    return terms | {(a, b): {a: -0.5 * matrix(a, 1), b: matrix(b, 1)} for a, b in ((0, 1), (0, 2), (1, 2))}


def kinetic_terms(grid: Grid, kpoint: Array) -> list[Term]:
    """-½∇² = Σ g_ab (-½ ∂_a ∂_b), without the terms that vanish."""
    terms = second_derivatives(grid, kpoint).items()
    scaled = [(grid.metric[a, b] * (1 if a == b else 2), a, term) for (a, b), term in terms]
    return [term | {a: factor * term[a]} for factor, a, term in scaled if abs(factor) > 2e-9 * grid.metric.max()]


def kinetic_virial(grid: Grid, kpoint: Array, expectation: Callable[[Term], float]) -> Array:
    """-∂T/∂ε (3, 3), given the states' expectation value of any separable term."""
    by_index = np.zeros((3, 3))
    for (a, b), term in second_derivatives(grid, kpoint).items():
        by_index[a, b] = by_index[b, a] = expectation(term)
    return 2 * grid.to_index @ by_index @ grid.to_index.T


def dense_term(term: Term) -> Term:
    return {axis: matrix.toarray() for axis, matrix in term.items()}


def apply_term(term: Term, values: Array) -> Array:
    """One dense separable term on (nx, ny, nz, bands)."""
    for axis, matrix in term.items():
        values = along_axis(matrix.astype(values.dtype), values, axis)
    return values


class KineticInverse:
    """(T + shift)⁻¹ for T a sum of one Hermitian matrix per axis, by diagonalising each of them."""

    def __init__(self, matrices: list[Array], shift: float, dtype: DTypeLike) -> None:
        levels, vectors = zip(*map(np.linalg.eigh, matrices), strict=True)
        self._backward = [np.ascontiguousarray(v, dtype) for v in vectors]
        self._forward = [np.ascontiguousarray(v.conj().T) for v in self._backward]
        self._factors = np.reciprocal(sum(np.ix_(*levels)) + shift)[..., None].astype(real_type(dtype))

    def __call__(self, vectors: Array) -> Array:
        """Apply to (points, bands)."""
        spectrum = along_axes(self._forward, vectors.reshape(*self._factors.shape[:3], -1))
        spectrum *= self._factors
        return along_axes(self._backward, spectrum).reshape(vectors.shape)


@njit(inline="always")
def _add_line(
    source: Array, out: Array, line: Array, start: int, stride: int, planes: Array, phases: Array, weights: Array,
    scale: float,
) -> None:  # fmt: skip
    """out += scale × the off-centre part of the stencil, along one line.

    `planes` lists the line with its halo. `phases` are the halo's Bloch factors, if they are not all 1.
    """
    reach = len(weights)
    length = len(planes) - 2 * reach
    # The copy brings the line into the first-level cache, where each point is then read 2·reach times.
    for i in range(len(planes)):
        store(line, i, load(source, start + stride * planes[i]) if planes[i] >= 0 else zeros(source))
    for i in range(len(phases)):
        place = i if i < reach else length + i
        value = load(line, place)
        turned = multiply_add(phases[i].imag, times_i(value), zeros(source))
        store(line, place, multiply_add(phases[i].real, value, turned))
    for first in range(0, length, 4):
        a = b = c = d = zeros(source)
        for k in range(np.uint64(reach)):
            low, high, weight = first + np.int64(k), first + 2 * reach - np.int64(k), weights[k]
            a = multiply_add(weight, add(load(line, low), load(line, high)), a)
            b = multiply_add(weight, add(load(line, low + 1), load(line, high + 1)), b)
            c = multiply_add(weight, add(load(line, low + 2), load(line, high + 2)), c)
            d = multiply_add(weight, add(load(line, low + 3), load(line, high + 3)), d)
        row = start + stride * first
        store(out, row, multiply_add(scale, a, load(out, row)))
        if first + 1 < length:
            store(out, row + stride, multiply_add(scale, b, load(out, row + stride)))
        if first + 2 < length:
            store(out, row + 2 * stride, multiply_add(scale, c, load(out, row + 2 * stride)))
        if first + 3 < length:
            store(out, row + 3 * stride, multiply_add(scale, d, load(out, row + 3 * stride)))


@kernel()
def _stencil(
    source: Array, out: Array, line: Array, diagonal: Array, scale: float, shift: float, keep: float,
    planes: tuple[Array, ...], phases: tuple[Array, ...], weights: Array,
) -> None:  # fmt: skip
    nx, ny, nz = diagonal.shape
    along_x, along_y, along_z = weights[0], weights[1], weights[2]
    for x in range(nx):
        for y in range(ny):
            start = (x * ny + y) * nz
            for z in range(nz):
                kept = multiply_add(keep, load(out, start + z), zeros(source)) if keep else zeros(source)
                store(out, start + z, multiply_add(scale * (diagonal[x, y, z] - shift), load(source, start + z), kept))
            _add_line(source, out, line, start, 1, planes[2], phases[2], along_z, scale)
        for z in range(nz):
            _add_line(source, out, line, x * ny * nz + z, nz, planes[1], phases[1], along_y, scale)
    for start in range(ny * nz):
        _add_line(source, out, line, start, ny * nz, planes[0], phases[0], along_x, scale)


class Kinetic:
    """-½∇² for Bloch functions at one k-point (in units of the reciprocal cell).

    An orthogonal grid goes through the compiled stencil, and a skewed one through matrix products along the axes.
    """

    def __init__(self, grid: Grid, kpoint: Array, dtype: DTypeLike) -> None:
        self.grid, self.dtype = grid, np.dtype(dtype)
        self._kpoint = kpoint
        reach = grid.order // 2
        weights = np.outer(-0.5 * np.diag(grid.metric), derivative_weights(2, reach))
        self._weights = np.ascontiguousarray(weights[:, :reach], real_type(dtype))
        # From the rounded weights, so that a constant still has no kinetic energy.
        self._centre = -2 * float(self._weights.sum(dtype=float)) if grid.orthogonal else 0.0
        self._planes = tuple(padded_planes(grid.shape[axis], grid.periodic[axis], reach) for axis in range(3))
        cells = (np.r_[-reach:0, length : length + reach] // length for length in grid.shape)
        self._phases = tuple(np.exp(2j * np.pi * k * (n if k else n[:0])) for k, n in zip(kpoint, cells, strict=True))

    @cached_property
    def _terms(self) -> list[Term]:
        return list(map(dense_term, kinetic_terms(self.grid, self._kpoint)))

    def diagonal(self, potential: Array) -> Array:
        """A potential (nx, ny, nz) in the form that `apply` takes."""
        return np.ascontiguousarray(potential + self._centre, real_type(self.dtype))

    def apply(self, block: Array, out: Array, diagonal: Array, scale: float, shift: float, keep: float) -> None:
        """out ← scale (T + v - shift) block + keep · out."""
        if self.grid.orthogonal:
            line = empty_block(max(map(len, self._planes)) + 3, real_type(self.dtype))
            line.fill(0)
            tables = self._planes, self._phases, self._weights
            _stencil(as_real(block), as_real(out), line, diagonal, scale, shift, keep, *tables)
            return
        values = block.reshape(*self.grid.shape, -1)
        result = (diagonal - shift)[..., None] * values
        for term in self._terms:
            result += apply_term(term, values)
        result = scale * result.reshape(block.shape)
        out[:] = result + keep * out if keep else result

    @property
    def rounding_error(self) -> float:
        """The residual norm below which the precision cannot go."""
        return 4 * float(np.trace(self.grid.metric) * np.finfo(real_type(self.dtype)).eps)

    @cached_property
    def inverse(self) -> KineticInverse:
        """The preconditioner. Its shift is the kinetic energy of a typical valence state."""
        return KineticInverse([self._terms[axis][axis] for axis in range(3)], 1.0, self.dtype)
