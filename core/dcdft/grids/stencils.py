"""Central finite differences: weights, matrices along one axis, gradient and divergence."""

from functools import cache
from math import factorial

import numpy as np
from numba import njit

from dcdft.arrays import Array
from dcdft.grids.grid import Grid
from dcdft.parallel.threads import parallel_map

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


def axis_matrix(weights: Array, length: int, periodic: bool, twist: float = 0.0) -> Array:
    """A stencil as a (length, length) matrix, for functions with f(i + length) = exp(2πi·twist) f(i)."""
    matrix = np.zeros((length, length), complex if twist else float)
    rows = np.arange(length)
    for offset, weight in enumerate(weights, -(len(weights) // 2)):
        cells, columns = np.divmod(rows + offset, length)
        phases = np.exp(2j * np.pi * twist * cells) if twist else 1.0
        matrix[rows, columns] += weight * phases * (periodic | (cells == 0))
    return matrix


def along_axis(matrix: Array, values: Array, axis: int) -> Array:
    """Apply a matrix (m, n) to one axis, of length n, of an array."""
    before, after = values.shape[:axis], values.shape[axis + 1 :]
    if not after:
        return values @ matrix.T
    stacked = values.reshape(int(np.prod(before)), values.shape[axis], int(np.prod(after)))
    return (matrix @ stacked).reshape(*before, len(matrix), *after)


def along_axes(matrices: list[Array], values: Array) -> Array:
    """Apply one matrix to each of the leading axes."""
    for axis, matrix in enumerate(matrices):
        values = along_axis(matrix, values, axis)
    return values


def padded_planes(length: int, periodic: bool, reach: int) -> Array:
    """The plane at each of the positions -reach..length + reach; -1 beyond a wall."""
    planes = np.arange(-reach, length + reach)
    return planes % length if periodic else np.where((planes >= 0) & (planes < length), planes, -1)


@njit(cache=True, nogil=True, fastmath=True)
def _correlate(field: Array, axis: int, weights: Array, planes: Array) -> Array:
    nx, ny, nz = field.shape
    out, line = np.zeros_like(field), np.empty(len(planes))
    for x in range(nx):
        for y in range(ny):
            row = out[x, y]
            for i in range(len(planes) if axis == 2 else 0):
                line[i] = field[x, y, planes[i]] if planes[i] >= 0 else 0.0
            for k, weight in enumerate(weights):
                other = 0 if axis == 2 else planes[k + (y if axis else x)]
                if other >= 0 and weight:
                    source = line[k:] if axis == 2 else field[x, other] if axis else field[other, y]
                    for z in range(nz):
                        row[z] += weight * source[z]
    return out


def index_derivative(grid: Grid, field: Array, axis: int, derivative: int = 1) -> Array:
    """Derivative of a field (nx, ny, nz) by the grid index along one axis."""
    planes = padded_planes(grid.shape[axis], grid.periodic[axis], FIELD_REACH)
    return _correlate(np.ascontiguousarray(field), axis, derivative_weights(derivative, FIELD_REACH), planes)


def index_gradient(grid: Grid, field: Array) -> list[Array]:
    return parallel_map(lambda axis: index_derivative(grid, field, axis), range(3))


def index_divergence(grid: Grid, components: list[Array]) -> Array:
    """Exactly minus the transpose of `index_gradient`."""
    x, y, z = parallel_map(lambda axis: index_derivative(grid, components[axis], axis), range(3))
    return x + y + z


def laplacian(grid: Grid, field: Array) -> Array:
    result = sum(grid.metric[a, a] * index_derivative(grid, field, a, 2) for a in range(3))
    if not grid.orthogonal:
        for a, b in (0, 1), (0, 2), (1, 2):
            result += 2 * grid.metric[a, b] * index_derivative(grid, index_derivative(grid, field, a), b)
    return result
