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
_FINE_ENOUGH = 0.4  # an axis is coarsened if its 1/h² exceeds this share of the finest axis's
_RELATIVE_RESIDUAL_SQUARED = 1e-18
_MOST_STEPS = 200


@dataclass(frozen=True, eq=False)
class _Level:
    terms: list[AxisOperator]  # their sum is the operator
    step: float  # of the Jacobi smoother: the damping over the operator's diagonal
    restrict: list[AxisOperator]  # to the next coarser level, one for each axis that is halved
    prolong: list[AxisOperator]  # and back

    def residual(self, source: Array, solution: Array) -> Array:
        return source - sum(term(solution) for term in self.terms)


def _in_turn(operators: list[AxisOperator], values: Array) -> Array:
    for operator in operators:
        values = operator(values)
    return values


class Multigrid:
    """A symmetric V-cycle with second-order differences. Any point count coarsens, by linear interpolation."""

    def __init__(self, grid: Grid) -> None:
        self._mesh = grid.mesh
        self._levels: list[_Level] = []
        shape = np.array(grid.shape)
        metric = np.diag(grid.metric).copy()  # 1/h² along each axis
        while True:
            terms = [
                axis_matrix(g * np.array([-1, 2, -1]), n, periodic)
                for g, n, periodic in zip(metric, shape, grid.periodic, strict=True)
            ]
            if (shape <= _COARSEST).all():
                break
            # Point smoothers fail on stretched grids, so only the finer axes are coarsened.
            can_halve = shape > _COARSEST
            halved = np.flatnonzero(can_halve & (metric > _FINE_ENOUGH * metric[can_halve].max())).tolist()
            operators = [AxisOperator(term, grid.mesh, axis) for axis, term in enumerate(terms)]
            level = _Level(operators, step=float(_JACOBI_DAMPING / (2 * metric.sum())), restrict=[], prolong=[])
            for axis in halved:
                fine, coarse = shape[axis], (shape[axis] + 1) // 2
                prolong = _interpolation(fine, coarse, grid.periodic[axis])
                level.prolong.append(AxisOperator(prolong, grid.mesh, axis))
                level.restrict.append(AxisOperator(prolong.T * (coarse / fine), grid.mesh, axis))
                shape[axis] = coarse
                metric[axis] *= (coarse / fine) ** 2
            self._levels.append(level)
        self._shape: Shape = tuple(shape.tolist())
        x, y, z = terms
        coarsest = sparse.kronsum(sparse.kronsum(z, y), x).toarray()
        self._coarsest_inverse = np.linalg.pinv(coarsest, 1e-10, hermitian=True)  # singular in a periodic cell

    def __call__(self, source: Array, depth: int = 0) -> Array:
        """An approximate solution, for sources (..., nx, ny, nz)."""
        if depth == len(self._levels):
            return self._solve_coarsest(source)
        level = self._levels[depth]
        solution = level.step * source  # one smoothing step from zero
        coarse_source = _in_turn(level.restrict, level.residual(source, solution))
        solution += _in_turn(level.prolong, self(coarse_source, depth + 1))
        return solution + level.step * level.residual(source, solution)

    def _solve_coarsest(self, source: Array) -> Array:
        """Every rank gathers the whole source, solves exactly, and keeps its own block."""
        block: tuple = (..., *self._mesh.block(self._shape))
        whole = np.zeros(source.shape[:-3] + self._shape)
        whole[block] = source
        sources = self._mesh.comm.sum(whole).reshape(-1, len(self._coarsest_inverse))
        solution = sources @ self._coarsest_inverse
        return solution.reshape(whole.shape)[block].astype(source.dtype)


def _interpolation(fine: int, coarse: int, periodic: bool) -> sparse.sparray:
    """Linear interpolation along one axis, (fine, coarse). An open axis has zeros one point beyond each end."""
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
        self.grid = grid
        self._cycle = Multigrid(grid)
        self._last = np.zeros(grid.block_shape)  # each solution starts from the one before

    def _precondition(self, residual: Array) -> tuple[Array, Array]:
        guess = self._cycle(residual)
        return guess, -laplacian(self.grid, guess)

    def __call__(self, charge: Array) -> Array:
        grid = self.grid
        source = 4 * np.pi * (charge - grid.mean(charge))
        residual = source + laplacian(grid, self._last)
        aim = _RELATIVE_RESIDUAL_SQUARED * grid.dot(source, source)
        change, reached = conjugate_gradients(grid, self._precondition, residual, aim, _MOST_STEPS)
        if not reached:
            raise ConvergenceError('The multigrid Poisson solver did not converge. Set dft.poisson = "fft".')
        self._last = self._last + change - grid.mean(change)
        return self._last
