"""The Kohn-Sham Hamiltonian of one box, spin and k-point."""

from typing import Protocol

import numpy as np
from numpy.typing import DTypeLike

from dcdft.arrays import Array
from dcdft.grids.blocks import column_dots, empty_block, map_blocks
from dcdft.grids.grid import Box
from dcdft.grids.kinetic import Kinetic
from dcdft.scf.dense import adjoint
from dcdft.terms.ions import Ions
from dcdft.terms.projectors import Projectors


class Operator(Protocol):
    """What the eigensolvers need of a Hermitian operator."""

    def __call__(self, vectors: Array, /) -> Array:
        """H on (size, bands)."""

    def precondition(self, residuals: Array, /) -> Array: ...


class Hamiltonian:
    """H = -½∇² + v(r) + Σ |β⟩ D ⟨β| - Σ |ξ⟩⟨ξ|. The last term is compressed exact exchange, if there is any."""

    def __init__(self, box: Box, ions: Ions, kpoint: Array, dtype: DTypeLike) -> None:
        self.box, self.kpoint, self.dtype = box, kpoint, np.dtype(dtype)
        self.kinetic = Kinetic(box.grid, kpoint, dtype)
        self.exchange: Array | None = None  # ξ, (points, rank)
        self._diagonal = np.zeros(0)
        self.move(ions)

    def move(self, ions: Ions) -> None:
        self.projectors = Projectors(self.box, ions, self.kpoint, self.dtype)
        self._bound: tuple[float, Array] | None = None

    def set_potential(self, potential: Array) -> None:
        self._diagonal = self.kinetic.diagonal(potential)

    def step(self, block: Array, out: Array, scale: float = 1.0, shift: float = 0.0, keep: float = 0.0) -> Array:
        """out ← scale (H - shift) block + keep · out, for one block."""
        self.kinetic.apply(block, out, self._diagonal, scale, shift, keep)
        self.projectors.apply(block, out, scale)
        if self.exchange is not None:
            out -= self.exchange @ (scale * (adjoint(self.exchange) @ block))
        return out

    def __call__(self, vectors: Array) -> Array:
        out = np.empty(vectors.shape, self.dtype)
        map_blocks(lambda block, _: self.step(block, empty_block(len(block), self.dtype)), vectors, out)
        return out

    def precondition(self, residuals: Array) -> Array:
        out = np.empty_like(residuals)
        map_blocks(lambda block, _: self.kinetic.inverse(block), residuals, out)
        return out

    def upper_bound(self) -> float:
        """A number just above the highest eigenvalue: one Lanczos estimate, plus the potential's rise since."""
        if self._bound is None:
            self._bound = self._lanczos_top(), self._diagonal
        top, diagonal = self._bound
        return top + max(float((self._diagonal - diagonal).max()), 0.0)

    def _lanczos_top(self, steps: int = 10) -> float:
        # The lanes of one block serve as a single long vector. Alternating signs start it near the top.
        grid = self.box.grid
        current, previous = empty_block(grid.size, self.dtype), empty_block(grid.size, self.dtype)
        signs = (-1) ** sum(np.ix_(*map(np.arange, grid.shape))).reshape(-1, 1)
        current[:] = np.random.default_rng(0).random(current.shape, np.float32)
        current *= signs.astype(np.float32)
        current /= float(np.sqrt(column_dots(current, current).sum()))
        matrix, norm = np.zeros((steps + 1, steps + 1)), 0.0
        for i in range(steps):
            self.step(current, previous, keep=-norm)
            matrix[i, i] = column_dots(current, previous).sum()
            previous -= float(matrix[i, i]) * current
            matrix[i + 1, i] = norm = float(np.sqrt(column_dots(previous, previous).sum()))
            previous /= norm
            current, previous = previous, current
        levels, vectors = np.linalg.eigh(matrix[:steps, :steps])
        return float(levels[-1] + norm * abs(vectors[-1, -1]) + 0.03 * abs(levels[-1]))
