"""The kinetic energy at each point, t = Σ f Re ψ* Tψ, and the operator whose energy is ∫ (1 + μ) t.

A meta-GGA needs τ = ½ Σ f |∇ψ|², which is t + ¼∇²n. Taken in that way, it needs no operator on the orbitals but T. So
it integrates to the kinetic energy exactly, and sees the shortest waves, whose central first differences vanish.
The ∇² must be T's own. A ripple in ψ then cancels between the two, as it should. With any other, τ answers to ripples
so strongly that the SCF stalls.
"""

from functools import lru_cache
from itertools import combinations_with_replacement

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.compiling import kernel
from dcdft.base.parallel.mesh import Mesh
from dcdft.base.parallel.threads import even_slices, parallel_map
from dcdft.grids.axis_operator import AxisOperator
from dcdft.grids.grid import Grid
from dcdft.grids.kinetic import Kinetic
from dcdft.grids.stencils import axis_matrix, derivative_weights
from dcdft.linalg.blocks import as_real, block_of, block_width, column_blocks, empty_block, empty_like, per_lane
from dcdft.linalg.lanes import LANES, load, store


@kernel()
def _between(
    block: Array, work: Array, out: Array, halves: Array, potential: Array, scale: float, shifts: Array, keep: float
) -> None:
    """out ← scale (m work + (v - shift) block) + keep · out, and then work ← m block, with m = `halves`."""
    shift = load(shifts, 0)
    for row in range(len(block)):
        value = load(block, row)
        result = scale * (halves[row] * load(work, row) + (potential[row] - shift) * value)
        store(out, row, result + keep * load(out, row) if keep else result)
        store(work, row, halves[row] * value)


class WeightedKinetic:
    """½{1 + μ, T} + v, which takes the place of T + v. Both fields are (nx, ny, nz)."""

    def __init__(self, kinetic: Kinetic, mu: Array, potential: Array) -> None:
        self.mu, self._kinetic, self._bare = mu, kinetic, kinetic.diagonal(np.zeros(mu.shape))
        self._halves, self._potential = (each.astype(self._bare.dtype).ravel() for each in ((1 + mu) / 2, potential))

    def apply(self, block: Array, out: Array, scale: float, shift: Array | float, keep: float) -> None:
        """As `Kinetic.apply`."""
        work, shifts = empty_like(block), per_lane(shift, block.dtype)
        self._kinetic.apply(block, work, self._bare, 1.0, 0.0, 0.0)
        blocks = as_real(block), as_real(work), as_real(out)
        _between(*blocks, self._halves, self._potential, float(scale), shifts, float(keep))
        self._kinetic.apply(work, out, self._bare, scale, 0.0, 1.0)


@kernel(fastmath=True)
def _add_products(first: Array, second: Array, weights: Array, out: Array) -> None:
    for row in range(len(out)):
        total = weights[0] * first[row, 0] * second[row, 0]
        for lane in range(1, LANES):
            total += weights[lane] * first[row, lane] * second[row, lane]
        out[row] += total


def kinetic_density(kinetic: Kinetic, vectors: Array, electrons: Array) -> Array:
    """t (nx, ny, nz) of whole orbitals (points, bands), with the electrons in each. Not collective."""
    grid, width = kinetic.grid, block_width(vectors.dtype)
    blocks = [columns for columns in column_blocks(len(electrons), width) if electrons[columns].any()]
    bare, weights = kinetic.diagonal(np.zeros(grid.shape)), np.pad(electrons / grid.dv, (0, width))

    def of_blocks(part: slice) -> Array:
        total, applied = np.zeros(grid.size), empty_block(grid.size, vectors.dtype)
        for columns in blocks[part]:
            block = block_of(vectors, columns)
            kinetic.apply(block, applied, bare, 1.0, 0.0, 0.0)
            _add_products(
                as_real(block), as_real(applied), per_lane(weights[columns.start :][:width], block.dtype), total
            )
        return total

    return sum(parallel_map(of_blocks, even_slices(len(blocks))), np.zeros(grid.size)).reshape(grid.shape)


@lru_cache(maxsize=16)
def _derivative(mesh: Mesh, axis: int, length: int, periodic: bool, derivative: int, order: int) -> AxisOperator:
    return AxisOperator(axis_matrix(derivative_weights(derivative, order // 2), length, periodic), mesh, axis)


def _second_derivative(grid: Grid, field: Array, a: int, b: int) -> Array:
    """By grid index, with the stencils of T."""
    for axis, derivative in {a: 2}.items() if a == b else {a: 1, b: 1}.items():
        field = _derivative(grid.mesh, axis, grid.shape[axis], grid.periodic[axis], derivative, grid.order)(field)
    return field


def quarter_laplacian(grid: Grid, fields: Array) -> Array:
    """¼∇² of (count, nx, ny, nz), which makes τ - t from n. It is its own transpose."""
    result = np.zeros(fields.shape)
    for a, b in combinations_with_replacement(range(3), 2):
        if a == b or not grid.orthogonal:
            for field, out in zip(fields, result, strict=True):
                out += grid.metric[a, b] / (4 if a == b else 2) * _second_derivative(grid, field, a, b)
    return result


def quarter_laplacian_virial(grid: Grid, mu: Array, density: Array) -> Array:
    """-∂/∂ε (3, 3) of ∫ μ ¼∇²n, through the metric alone. Both fields are (spins, nx, ny, nz)."""
    by_index = np.zeros((3, 3))
    for a, b in combinations_with_replacement(range(3), 2):
        second = np.array([_second_derivative(grid, field, a, b) for field in density])
        by_index[a, b] = by_index[b, a] = grid.dot(mu, second)
    return grid.to_index @ by_index @ grid.to_index.T / 2
