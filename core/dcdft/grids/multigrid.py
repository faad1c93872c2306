"""Multigrid for -∇²u = f, and the O(N) Poisson solver built on it. Ranks talk to their neighbours alone."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dcdft.base.arrays import Array, Shape
from dcdft.errors import ConvergenceError
from dcdft.grids.axis_operator import AxisOperator
from dcdft.grids.conjugate_gradients import conjugate_gradients
from dcdft.grids.grid import Grid
from dcdft.grids.stencils import axis_matrix, laplacian

_COARSEST = 4  # points along an axis
_JACOBI_DAMPING = 0.8


@dataclass(frozen=True, eq=False)
class _Level:
    terms: list[AxisOperator]  # their sum is the operator
    step: float
    restrict: list[AxisOperator]
    prolong: list[AxisOperator]

    def residual(self, source: Array, solution: Array) -> Array:
        return source - sum(term(solution) for term in self.terms)


def _in_turn(operators: list[AxisOperator], values: Array) -> Array:
    for operator in operators:
        values = operator(values)
    return values


class Multigrid:
    """A symmetric V-cycle with second-order differences. Any point count coarsens, by linear interpolation."""

    def __init__(self, grid: Grid) -> None:
        self._levels, self._mesh = [], grid.mesh
        shape, metric = np.array(grid.shape), np.diag(grid.metric).copy()
        while True:
            x, y, z = terms = [
                axis_matrix(g * np.array([-1, 2, -1]), n, periodic)
                for g, n, periodic in zip(metric, shape, grid.periodic, strict=True)
            ]
            if (shape <= _COARSEST).all():
                break
            # Point smoothers fail on stretched grids, so only the finer axes are coarsened.
            can_halve = shape > _COARSEST
            halved = np.flatnonzero(can_halve & (metric > 0.4 * metric[can_halve].max())).tolist()
            level = _Level(
                [AxisOperator(term, grid.mesh, axis) for axis, term in enumerate(terms)],
                float(_JACOBI_DAMPING / (2 * metric.sum())), [], [],
            )  # fmt: skip
            for axis in halved:
                fine, coarse = shape[axis], (shape[axis] + 1) // 2
                prolong = _interpolation(fine, coarse, grid.periodic[axis])
                level.prolong.append(AxisOperator(prolong, grid.mesh, axis))
                level.restrict.append(AxisOperator(prolong.T * (coarse / fine), grid.mesh, axis))
                shape[axis], metric[axis] = coarse, metric[axis] * (coarse / fine) ** 2
            self._levels.append(level)
        self._shape: Shape = tuple(shape.tolist())
        self._coarsest = np.linalg.pinv(sparse.kronsum(sparse.kronsum(z, y), x).toarray(), 1e-10, hermitian=True)

    def __call__(self, source: Array, depth: int = 0) -> Array:
        """An approximate solution, for sources (..., nx, ny, nz)."""
        if depth == len(self._levels):
            block = (slice(None),) * (source.ndim - 3) + self._mesh.block(self._shape)
            whole = np.zeros(source.shape[:-3] + self._shape)
            whole[block] = source
            solution = self._mesh.comm.sum(whole).reshape(-1, len(self._coarsest)) @ self._coarsest
            return solution.reshape(whole.shape)[block].astype(source.dtype)
        level = self._levels[depth]
        solution = level.step * source
        solution += _in_turn(level.prolong, self(_in_turn(level.restrict, level.residual(source, solution)), depth + 1))
        return solution + level.step * level.residual(source, solution)


def _interpolation(fine: int, coarse: int, periodic: bool) -> sparse.sparray:
    rows = np.arange(fine)
    position = rows * coarse / fine if periodic else (rows + 1) * (coarse + 1) / (fine + 1) - 1
    left = np.floor(position).astype(int)
    columns = np.concatenate([left, left + 1])
    weights = np.concatenate([1 - (position - left), position - left])
    weights *= periodic | ((columns >= 0) & (columns < coarse))
    return sparse.csr_array((weights, (np.tile(rows, 2), columns % coarse)), shape=(fine, coarse))


class MultigridPoisson:
    """Conjugate gradients on the high-order Laplacian of a periodic cell, preconditioned by a V-cycle."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self._cycle, self._last = grid, Multigrid(grid), np.zeros(grid.block_shape)

    def _precondition(self, residual: Array) -> tuple[Array, Array]:
        guess = self._cycle(residual)
        return guess, -laplacian(self.grid, guess)

    def __call__(self, charge: Array) -> Array:
        grid = self.grid
        source = 4 * np.pi * (charge - grid.mean(charge))
        residual, aim = source + laplacian(grid, self._last), 1e-18 * grid.dot(source, source)
        change, reached = conjugate_gradients(grid, self._precondition, residual, aim, 200)
        if not reached:
            raise ConvergenceError('The multigrid Poisson solver did not converge. Set dft.poisson = "fft".')
        self._last = self._last + change - grid.mean(change)
        return self._last
