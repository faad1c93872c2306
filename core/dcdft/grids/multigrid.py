"""Multigrid for (-∇² + shift) u = f, and the O(N) Poisson solver built on it."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from dcdft.arrays import Array
from dcdft.errors import ConvergenceError
from dcdft.grids.grid import Grid
from dcdft.grids.stencils import laplacian

_COARSEST = 4  # points along an axis
_JACOBI_DAMPING = 0.8


class Multigrid:
    """A symmetric V-cycle with second-order differences. Any point count coarsens, by linear interpolation."""

    def __init__(self, grid: Grid, shift: float = 0.0, dtype: type = np.float64) -> None:
        self._levels = []
        shape, metric = np.array(grid.shape), np.diag(grid.metric).copy()
        while True:
            matrix = _second_order(shape, metric, grid.periodic) + shift * sparse.identity(shape.prod())
            if (shape <= _COARSEST).all():
                break
            # Point smoothers fail on stretched grids, so only the finer axes are coarsened.
            can_halve = shape > _COARSEST
            coarse = np.where(can_halve & (metric > 0.4 * metric[can_halve].max()), (shape + 1) // 2, shape)
            x, y, z = map(_interpolation, shape, coarse, grid.periodic)
            prolong = sparse.kron(sparse.kron(x, y), z, format="csr")
            restrict = (prolong.T * (coarse.prod() / shape.prod())).tocsr()
            step = float(_JACOBI_DAMPING / matrix.diagonal().max())
            self._levels.append((matrix.tocsr().astype(dtype), step, restrict.astype(dtype), prolong.astype(dtype)))
            shape, metric = coarse, metric * (coarse / shape) ** 2
        self._coarsest: Array = np.linalg.pinv(matrix.toarray(), 1e-10, hermitian=True).astype(dtype)

    def __call__(self, source: Array, level: int = 0) -> Array:
        """An approximate solution for a source (points,) or (points, columns)."""
        if level == len(self._levels):
            return self._coarsest @ source
        matrix, step, restrict, prolong = self._levels[level]
        solution = step * source
        solution += prolong @ self(restrict @ (source - matrix @ solution), level + 1)
        return solution + step * (source - matrix @ solution)


def _second_order(shape: Array, metric: Array, periodic: tuple[bool, ...]) -> sparse.spmatrix:
    def axis(a: int) -> sparse.spmatrix:
        n = int(shape[a])
        forward = sparse.eye(n, k=1) + periodic[a] * sparse.eye(n, k=1 - n)
        return metric[a] * (2 * sparse.identity(n) - forward - forward.T)

    return sparse.kronsum(sparse.kronsum(axis(2), axis(1)), axis(0))


def _interpolation(fine: int, coarse: int, periodic: bool) -> sparse.spmatrix:
    rows = np.arange(fine)
    position = rows * coarse / fine if periodic else (rows + 1) * (coarse + 1) / (fine + 1) - 1
    left = np.floor(position).astype(int)
    columns = np.concatenate([left, left + 1])
    weights = np.concatenate([1 - (position - left), position - left])
    weights *= periodic | ((columns >= 0) & (columns < coarse))
    matrix = sparse.csr_matrix((weights, (np.tile(rows, 2), columns % coarse)), shape=(fine, coarse))
    matrix.eliminate_zeros()
    return matrix


class MultigridPoisson:
    """Conjugate gradients on the high-order Laplacian of a periodic cell, preconditioned by a V-cycle."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        size = (grid.size, grid.size)
        self._operator = LinearOperator(size, lambda v: -laplacian(grid, v.reshape(grid.shape)).ravel(), dtype=float)
        self._cycle = LinearOperator(size, Multigrid(grid), dtype=float)
        self._last = np.zeros(grid.size)

    def __call__(self, charge: Array) -> Array:
        source = 4 * np.pi * (charge - charge.mean()).ravel()
        solution, failed = cg(self._operator, source, self._last, rtol=1e-9, maxiter=200, M=self._cycle)
        if failed:
            raise ConvergenceError('The multigrid Poisson solver did not converge. Set dft.poisson = "fft".')
        self._last = solution - solution.mean()
        return self._last.reshape(self.grid.shape)
