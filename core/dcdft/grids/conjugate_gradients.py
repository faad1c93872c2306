"""Preconditioned conjugate gradients on fields that are spread over ranks, which SciPy's cannot take."""

from collections.abc import Callable

import numpy as np

from dcdft.base.arrays import Array
from dcdft.grids.grid import Grid


def conjugate_gradients(
    grid: Grid, precondition: Callable[[Array], tuple[Array, Array]], residual: Array, aim: float, most_steps: int
) -> tuple[Array, bool]:
    """x with A x = residual, and whether ∫(A x - residual)² fell to `aim`. precondition(r) gives z ≈ A⁻¹ r, and A z."""
    solution = direction = image = np.zeros_like(residual)
    last = 1.0
    for _ in range(most_steps):
        if grid.dot(residual, residual) <= aim:
            return solution, True
        guess, guess_image = precondition(residual)
        overlap = grid.dot(residual, guess)
        direction, image = guess + overlap / last * direction, guess_image + overlap / last * image
        length, last = overlap / grid.dot(direction, image), overlap
        solution, residual = solution + length * direction, residual - length * image
    return solution, False
