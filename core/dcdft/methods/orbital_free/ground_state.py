"""What takes the place of the SCF loop and of the orbitals in an orbital-free calculation."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dcdft.base.arrays import Array, Tree
from dcdft.base.timing import Timer
from dcdft.base.units import BOHR
from dcdft.methods.orbital_free.kinetic import KineticFunctional
from dcdft.methods.orbital_free.minimiser import minimise, uniform_gas_preconditioner
from dcdft.model.forces import Forces
from dcdft.plan.choices import Plan
from dcdft.scf.convergence import Start
from dcdft.scf.loop import Electrons, Iteration, Solution
from dcdft.scf.mixing import PulayMixer
from dcdft.terms.ions import Ions
from dcdft.terms.registry import State, Terms
from dcdft.terms.term import Density

_SOFTEST = 0.15  # added to φ's share of the total density, which bounds how much longer its steps can get
_ALUMINIUM_DENSITY = 0.183 * BOHR**3
_THINNEST_START = 1e-8  # electrons per bohr³


class OrbitalFree(Electrons):
    """The density is all there is: no orbitals need moving, predicting or saving, and none exert a force."""

    def __init__(self, atoms: int) -> None:
        self._atoms = atoms

    def iterate(
        self, plan: Plan, terms: Terms, mixer: PulayMixer, density: Density, start: Start, timer: Timer
    ) -> Iterator[Iteration]:
        grid, requested = terms.ions.grid, plan.settings.dft.reference_density
        mean = plan.electrons / plan.grid.volume if all(grid.periodic) else _ALUMINIUM_DENSITY
        reference = requested * BOHR**3 if requested else mean
        # The surroundings, if any, hold all kinetic energy.
        kinetic = None if terms.surroundings else KineticFunctional(grid, plan.settings.dft.kinetic, reference)

        def evaluate(root: Array) -> tuple[float, Array, tuple[float, State]]:
            """E and δE/δφ for ρ = φ²; then the kinetic energy, and the state of the other terms."""
            with timer("potential"):
                state = terms(Density(root[None] ** 2, density.on_sites))
            with timer("kinetic"):
                energy, slope = kinetic(root) if kinetic else (0.0, 0.0)
            total = energy + sum(state.energies.values())
            return total, slope + 2 * root * state.potential.on_grid[0], (energy, state)

        start = np.maximum(density.on_grid[0], _THINNEST_START)
        start *= plan.electrons / grid.integrate(start)
        fills_cell = all(grid.periodic) or kinetic is None
        uniform = uniform_gas_preconditioner(grid, reference, fills_cell)

        def precondition(slope: Array, root: Array) -> Array:
            if not terms.surroundings:
                return uniform(slope)
            # Where the surroundings' density dominates, φ moves the total little, and so can take longer steps.
            own_share = root**2 / (root**2 + terms.surroundings.background)
            scale = 1 / np.sqrt(own_share + _SOFTEST)
            return scale * uniform(scale * slope)

        steps = minimise(evaluate, np.sqrt(start), precondition, grid)
        for number, (estimate, residual) in enumerate(steps, 1):
            kinetic_energy, state = estimate.extra
            solution = Solution(state.density, {"kinetic": kinetic_energy}, [estimate.chemical_potential], 0.0, True)
            converged = residual < plan.tolerance
            yield Iteration(number, estimate.energy, residual, converged, state, solution)
            if converged:
                return

    def move(self, ions: Ions) -> None:
        pass

    def remember(self, steps: int) -> None:
        pass

    def predict(self, weights: list[float]) -> None:
        pass

    def forces(self, virial: bool) -> Forces:
        return Forces.zeros(self._atoms)

    def states(self, thorough: bool = True) -> None:
        return None

    def save(self) -> Iterator[tuple[str, Tree | None]]:
        yield "none", {}

    def load(self, saved: Mapping[str, Any]) -> None:
        pass
