"""Direct minimisation over φ = √ρ at a fixed number of electrons, by preconditioned L-BFGS."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from dcdft.base.arrays import Array
from dcdft.grids.grid import Grid
from dcdft.grids.poisson import Convolution
from dcdft.methods.orbital_free.kinetic import lindhard

Extra = TypeVar("Extra")

_REMEMBERED_STEPS = 8
_LARGEST_CHANGE = 0.3  # ∫|Δρ| per electron in one step
_MOST_TRIALS = 12  # in a line search
_BACKTRACK = 0.35  # of a step's length, after a trial that failed
_SUFFICIENT_DECREASE = 1e-4  # Armijo's condition: this share of the decrease that the slope promises
_ENERGY_ROUNDING = 1e-13  # relative
_CLUSTER_SCREENING = 1  # bohr⁻², added to q² in the Coulomb kernel of a gas that does not fill the cell


@dataclass(frozen=True, eq=False)
class Estimate(Generic[Extra]):
    """A normalised φ, and what the functional gives for it. Fields are this rank's block of the grid."""

    root: Array  # φ
    energy: float
    slope: Array  # δE/δφ - 2μφ, which is orthogonal to φ
    chemical_potential: float  # μ
    extra: Extra


@dataclass(frozen=True, eq=False)
class _Step:
    move: Array  # of φ
    slope_change: Array
    curvature: float  # the dot product of the two


def uniform_gas_preconditioner(grid: Grid, density: float, filled: bool) -> Callable[[Array], Array]:
    """The inverse of δ²E/δφ² = 4ρ (π² F(q/2k_F)/k_F + 4π/q²), for a uniform gas.

    Its long waves are stiff only if the gas fills the cell.
    """
    fermi = (3 * np.pi**2 * density) ** (1 / 3)
    squares = grid.squared_wave_numbers()
    longest_wave = -grid.mesh.comm.largest(-squares[squares > 0].min(initial=np.inf))
    squares[squares == 0] = longest_wave  # which q = 0 counts as
    kinetic = np.pi**2 / fermi * lindhard(np.sqrt(squares) / (2 * fermi))
    coulomb = 4 * np.pi / (squares + (0 if filled else _CLUSTER_SCREENING))
    return Convolution(grid, grid, 1 / (4 * density * (kinetic + coulomb)))


def _dot(first: Array, second: Array, grid: Grid) -> float:
    """The sum over all ranks' points, without the temporary field that `Grid.dot` needs."""
    return grid.mesh.comm.total(float(np.vdot(first, second)))


def _search_direction(
    current: Estimate, steps: deque[_Step], precondition: Callable[[Array, Array], Array], grid: Grid
) -> Array:
    """Minus the inverse Hessian times the slope, by the two loops of L-BFGS."""
    direction = -current.slope
    shares = []
    for step in reversed(steps):
        shares.append(_dot(step.move, direction, grid) / step.curvature)
        direction = direction - shares[-1] * step.slope_change
    direction = precondition(direction, current.root)
    for step, share in zip(steps, reversed(shares), strict=True):
        direction += (share - _dot(step.slope_change, direction, grid) / step.curvature) * step.move
    return direction


def minimise(
    evaluate: Callable[[Array], tuple[float, Array, Extra]],
    root: Array,
    precondition: Callable[[Array, Array], Array],
    grid: Grid,
) -> Iterator[tuple[Estimate[Extra], float]]:
    """Yields each estimate with the next step's ∫|Δρ| per electron, until the caller stops.

    evaluate(φ) gives E, δE/δφ and an extra that is passed on. precondition(slope, φ) is a rough inverse Hessian.
    """
    electrons = grid.dot(root, root)
    steps: deque[_Step] = deque(maxlen=_REMEMBERED_STEPS)

    def estimate_at(root: Array) -> Estimate[Extra]:
        root = root * np.sqrt(electrons / grid.dot(root, root))
        energy, slope, extra = evaluate(root)
        potential = grid.dot(root, slope) / (2 * electrons)
        return Estimate(root, energy, slope - 2 * potential * root, potential, extra)

    current = estimate_at(root)
    while True:
        direction = _search_direction(current, steps, precondition, grid)
        direction -= current.root * (grid.dot(current.root, direction) / electrons)  # keeps the electrons' number
        residual = 2 * grid.integrate(abs(current.root * direction)) / electrons
        yield current, residual

        length = min(1.0, _LARGEST_CHANGE / residual)
        for _ in range(_MOST_TRIALS):
            trial = estimate_at(current.root + length * direction)
            required_change = _SUFFICIENT_DECREASE * length * grid.dot(current.slope, direction)
            if trial.energy <= current.energy + required_change + _ENERGY_ROUNDING * abs(current.energy):
                break
            length *= _BACKTRACK
        else:  # the remembered curvature leads nowhere
            steps.clear()

        move = trial.root - current.root
        slope_change = trial.slope - current.slope
        curvature = _dot(move, slope_change, grid)
        if curvature > 0:  # which keeps the inverse Hessian positive
            steps.append(_Step(move, slope_change, curvature))
        current = trial
