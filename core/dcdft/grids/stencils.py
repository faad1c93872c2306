"""Central finite differences: weights, matrices along one axis, gradient and divergence."""

from functools import cache, lru_cache
from math import factorial, prod

import numpy as np
from scipy import sparse

from dcdft.base.arrays import Array
from dcdft.base.parallel.mesh import Mesh
from dcdft.grids.axis_operator import AxisOperator
from dcdft.grids.grid import Grid
from dcdft.linalg.products import stacked

FIELD_REACH = 12  # points to each side: densities are twice as rough as orbitals, and there are few of them


@cache
def derivative_weights(derivative: int, reach: int) -> Array:
    """Weights at offsets -reach..reach of the first or second derivative, of order 2·reach, for unit spacing."""
    offsets = np.arange(1, reach + 1)
    ratios = [factorial(reach) ** 2 / (factorial(reach - k) * factorial(reach + k)) for k in offsets]
    right = derivative * (-1.0) ** (offsets + 1) * np.array(ratios) / offsets**derivative
    if derivative == 1:
        return np.concatenate([-right[::-1], [0], right])
    return np.concatenate([right[::-1], [-2 * right.sum()], right])


def axis_matrix(weights: Array, length: int, periodic: bool, twist: float = 0.0) -> sparse.csr_array:
    """A stencil as a (length, length) matrix, for functions with f(i + length) = exp(2πi·twist) f(i)."""
    rows = np.arange(length).repeat(len(weights))
    cells, columns = np.divmod(rows + np.tile(np.arange(len(weights)) - len(weights) // 2, length), length)
    values = np.tile(weights, length) * (periodic | (cells == 0)) * (np.exp(2j * np.pi * twist * cells) if twist else 1)
    return sparse.csr_array((values, (rows, columns)), (length, length))


def along_axis(matrix: Array, values: Array, axis: int, add_to: Array | None = None) -> Array:
    """Apply a matrix (m, n) to one axis, of length n, of an array.

    The result may be added to a contiguous array, or to some planes of one along that axis.
    """
    before, after = values.shape[:axis], values.shape[axis + 1 :]
    if not after and add_to is None:
        return values @ matrix.T
    stack = values.reshape(prod(before), values.shape[axis], prod(after))
    out = None if add_to is None else add_to.reshape(len(stack), len(matrix), stack.shape[2])
    return stacked(matrix, stack, out, add=out is not None).reshape(*before, len(matrix), *after)


def along_axes(matrices: list[Array], values: Array) -> Array:
    """Apply one matrix to each of the leading axes."""
    for axis, matrix in enumerate(matrices):
        values = along_axis(matrix, values, axis)
    return values


def padded_planes(length: int, periodic: bool, reach: int) -> Array:
    """The plane at each of the positions -reach..length + reach; -1 beyond a wall."""
    planes = np.arange(-reach, length + reach)
    return planes % length if periodic else np.where((planes >= 0) & (planes < length), planes, -1)


@lru_cache(maxsize=32)
def _derivative(mesh: Mesh, axis: int, length: int, periodic: bool, derivative: int) -> AxisOperator:
    return AxisOperator(axis_matrix(derivative_weights(derivative, FIELD_REACH), length, periodic), mesh, axis)


def index_derivative(grid: Grid, field: Array, axis: int, derivative: int = 1) -> Array:
    """Derivative of a field (nx, ny, nz) by the grid index along one axis."""
    return _derivative(grid.mesh, axis, grid.shape[axis], grid.periodic[axis], derivative)(field)


def index_gradient(grid: Grid, field: Array, out: Array | None = None) -> Array:
    """(3, nx, ny, nz)."""
    out = np.empty((3, *field.shape), field.dtype) if out is None else out
    for axis in range(3):
        _derivative(grid.mesh, axis, grid.shape[axis], grid.periodic[axis], 1)(field, out[axis])
    return out


def subtract_divergence(grid: Grid, components: Array, field: Array) -> None:
    """field -= Σ_a ∂_a components[a], which is to add the transpose of `index_gradient`, exactly."""
    for axis in range(3):
        _derivative(grid.mesh, axis, grid.shape[axis], grid.periodic[axis], 1)(components[axis], field, -1)


def laplacian(grid: Grid, field: Array) -> Array:
    result = sum((grid.metric[a, a] * index_derivative(grid, field, a, 2) for a in range(3)), np.zeros_like(field))
    if not grid.orthogonal:
        for a, b in (0, 1), (0, 2), (1, 2):
            result += 2 * grid.metric[a, b] * index_derivative(grid, index_derivative(grid, field, a), b)
    return result
