"""Preconditioned conjugate gradients on fields that are spread over ranks, which SciPy's cannot take."""

from collections.abc import Callable

import numpy as np

from dcdft.base.arrays import Array
from dcdft.grids.grid import Grid


def conjugate_gradients(
    grid: Grid, precondition: Callable[[Array], tuple[Array, Array]], residual: Array, aim: float, most_steps: int
) -> tuple[Array, bool]:
    """x with A x = residual, and whether ∫(A x - residual)² fell to `aim`. precondition(r) gives z ≈ A⁻¹ r, and A z."""
    solution = direction = image = np.zeros_like(residual)  # the image is A times the direction
    last_overlap = 1.0
    for _ in range(most_steps):
        if grid.dot(residual, residual) <= aim:
            return solution, True
        guess, guess_image = precondition(residual)
        overlap = grid.dot(residual, guess)
        carried = overlap / last_overlap
        direction = guess + carried * direction
        image = guess_image + carried * image
        length = overlap / grid.dot(direction, image)
        solution = solution + length * direction
        residual = residual - length * image
        last_overlap = overlap
    return solution, False
