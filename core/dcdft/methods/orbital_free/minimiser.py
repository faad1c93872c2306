"""Direct minimisation over φ = √ρ at a fixed number of electrons, by preconditioned L-BFGS."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
from scipy import fft

from dcdft.base.arrays import Array
from dcdft.base.parallel.threads import free_threads
from dcdft.grids.grid import Grid
from dcdft.methods.orbital_free.kinetic import lindhard

Extra = TypeVar("Extra")


def uniform_gas_preconditioner(grid: Grid, density: float, filled: bool) -> Callable[[Array], Array]:
    """The inverse of δ²E/δφ² for a uniform gas. Its long waves are stiff only if the gas fills the cell."""
    squares, fermi = grid.squared_wave_numbers(), (3 * np.pi**2 * density) ** (1 / 3)
    squares[0, 0, 0] = np.partition(squares.ravel(), 1)[1]
    stiffness = np.pi**2 / fermi * lindhard(np.sqrt(squares) / (2 * fermi)) + 4 * np.pi / (
        squares + (0 if filled else 1)
    )
    factors = 1 / (4 * density * stiffness)
    return lambda field: fft.irfftn(
        factors * fft.rfftn(field, workers=free_threads()), grid.shape, workers=free_threads()
    )


def minimise(
    evaluate: Callable[[Array], tuple[float, Array, Extra]],
    root: Array,
    precondition: Callable[[Array, Array], Array],
    grid: Grid,
) -> Iterator[tuple[Array, float, float, Extra]]:
    """`evaluate` gives E, δE/δφ and an extra. Yields φ, μ, the next step's ∫|Δρ| per electron, and the extra."""
    electrons = grid.dot(root, root)
    steps: deque[tuple[Array, Array, float]] = deque(maxlen=8)

    def constrained(root: Array) -> tuple[Array, float, Array, float, Extra]:
        root = root * np.sqrt(electrons / grid.dot(root, root))
        energy, slope, extra = evaluate(root)
        potential = grid.dot(root, slope) / (2 * electrons)
        return root, energy, slope - 2 * potential * root, potential, extra

    root, energy, slope, potential, extra = constrained(root)
    while True:
        direction, shares = -slope, []
        for move, change, curvature in reversed(steps):
            shares.append(np.vdot(move, direction) / curvature)
            direction = direction - shares[-1] * change
        direction = precondition(direction, root)
        for (move, change, curvature), share in zip(steps, reversed(shares), strict=True):
            direction += (share - np.vdot(change, direction) / curvature) * move
        direction -= root * (grid.dot(root, direction) / electrons)
        residual = 2 * grid.integrate(abs(root * direction)) / electrons
        yield root, potential, residual, extra
        length = min(1.0, 0.3 / residual)
        for _ in range(12):
            trial = constrained(root + length * direction)
            if trial[1] <= energy + 1e-4 * length * grid.dot(slope, direction) + 1e-13 * abs(energy):
                break
            length *= 0.35
        else:
            steps.clear()
        move, change = trial[0] - root, trial[2] - slope
        if (curvature := float(np.vdot(move, change))) > 0:
            steps.append((move, change, curvature))
        root, energy, slope, potential, extra = trial
