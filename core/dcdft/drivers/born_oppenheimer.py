"""The Kohn-Sham ground state as a function of the positions, each solve starting from the ones before."""

from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import replace
from math import comb
from typing import Any

import numpy as np

from dcdft.base.arrays import Array, Tree
from dcdft.base.parallel.threads import blas_threads
from dcdft.base.units import FORCE, HARTREE, STRESS
from dcdft.drivers.engine import Engine, not_converged
from dcdft.drivers.restart import load_electrons
from dcdft.errors import StepNotConverged
from dcdft.io.fields import field_pieces
from dcdft.linalg.alignment import REVERSIBLE_FROM
from dcdft.model.surface import Point
from dcdft.result import Result
from dcdft.scf.convergence import Start
from dcdft.scf.loop import OnIteration, mix
from dcdft.terms.term import Density

# Orbitals may be solved this loosely (see Start) once their error is reversible in time.
_REVERSIBLE_TOLERANCE = 0.12
# A longer history predicts better, and the density's costs next to nothing. Much longer ones are unstable.
_DENSITY_STEPS = 6
# Steps of the mixer that a time step hands to the next. The prediction's error turns only slowly, so they span it.
_KEPT_RESPONSES = 6
_LARGEST_FIRST_RESIDUAL = 1e-2  # that a step is expected to start from


def predictor_weights(count: int) -> list[float]:
    """Weights of the last `count` steps, newest first: Kolafa, J. Comput. Chem. 25, 335 (2004).

    The prediction's error is even in time up to order 2·count - 1. What an SCF leaves of it therefore
    shifts the forces reversibly, and does not heat or cool the atoms.
    """
    return [
        (-1) ** (j + 1) * j * comb(2 * count, count - j) / comb(2 * count - 2, count - 1) for j in range(1, count + 1)
    ]


class BornOppenheimer:
    """With `history` over 1, successive positions must be equal time steps of one trajectory; see `keep_newest`."""

    def __init__(self, engine: Engine, history: int, on_iteration: OnIteration = lambda _: None) -> None:
        self.engine, self.timer, self._on_iteration = engine, engine.timer, on_iteration
        longer = history >= REVERSIBLE_FROM and engine.plan.method == "conventional"
        # What bonding adds to the free atoms' density, times the volume; it is smooth in time. Newest first.
        self._bonding: deque[Density] = deque(maxlen=max(history, _DENSITY_STEPS) if longer else history)
        self._orbital_steps, self._keeps_responses = history, longer
        self._responses: list[Density] = []  # as PulayMixer.responses gives them
        self._first_residual = _LARGEST_FIRST_RESIDUAL
        self.first_bonding: Density | None = None  # another surface's, to start from while there is no past step
        self.result: Result | None = None
        self._is_step = True  # whether the geometry being solved is the next one of the path

    @property
    def newest_bonding(self) -> Density | None:
        return self._bonding[0] if self._bonding else None

    def want_stress(self) -> None:
        """In every point from here on."""
        self.engine.want_stress()

    def with_stress(self, last: Point) -> Point:
        """The last point with its stress, if that was wanted only after it was solved."""
        stress = self.engine.result(thorough=False).stress
        assert stress is not None and self.result is not None
        self.result = replace(self.result, stress=stress)
        return replace(last, stress=stress / STRESS)

    def last_result(self, observables: bool = False, complete: bool = False) -> Result:
        """If asked, with charges, moments, dipole and work function, or with all that is too dear for every step."""
        assert self.result is not None, "solve first"
        if observables:
            self.result = self.engine.with_observables(self.result)
        return self.engine.completed(self.result) if complete else self.result

    def keep_newest(self, steps: int) -> int:
        """Predict from at most so many past steps, as the earlier ones are off the path. Returns how many are left."""
        while len(self._bonding) > steps:
            self._bonding.pop()
        return len(self._bonding)

    def aside(self, positions: Array, cell: Array) -> Point:
        """Solve a geometry that is no new step of the path. The past steps are neither used nor added to."""
        self._is_step = False
        try:
            return self(positions, cell)
        finally:
            self._is_step = True

    def __call__(self, positions: Array, cell: Array) -> Point:
        engine = self.engine
        moved = not np.array_equal(positions, engine.positions)
        engine.move(positions, cell)
        volume = engine.plan.grid.volume
        with engine.timer("extrapolation"), blas_threads(1):
            atomic = engine.atomic_density()
            if self._bonding and not self._is_step:
                engine.density, engine.start = atomic + self._bonding[0].compressed(1 / volume), Start()
                if not moved:  # a saved basis is held fixed until the atoms move, but must adapt here too
                    engine.solver.move(engine.terms.ions)
            elif self._bonding:
                weights = predictor_weights(len(self._bonding))
                first, *rest = (weight * past for weight, past in zip(weights, self._bonding, strict=True))
                engine.density = atomic + sum(rest, first).compressed(1 / volume)
                engine.solver.predict(predictor_weights(min(len(weights), self._orbital_steps)))
                tolerance = _REVERSIBLE_TOLERANCE if len(weights) >= REVERSIBLE_FROM else Start.orbital_tolerance
                engine.start = Start(self._first_residual, tolerance)
            elif self.first_bonding is not None:
                engine.density, self.first_bonding = atomic + self.first_bonding.compressed(1 / volume), None
            elif moved:  # from the plan's positions, at which the engine has put its free atoms
                engine.density = atomic
        engine.mixer.start_from(self._responses if self._is_step else [])
        residuals = []
        for step in engine.iterations():
            residuals.append(step.residual)
            self._on_iteration(step)
        if not step.converged:
            raise StepNotConverged(not_converged(engine.plan, step.residual))
        self.result = engine.result(thorough=not self._bonding)
        if self._is_step:
            self._first_residual = min(residuals[0], _LARGEST_FIRST_RESIDUAL)
            with engine.timer("extrapolation"), blas_threads(1):
                # Not the output density: at long wavelengths its error is ε(q) times larger.
                bonding = mix(engine.mixer, engine.solver, step) - atomic
                if self._keeps_responses and len(self._bonding) >= REVERSIBLE_FROM:
                    self._responses = engine.mixer.responses(bonding)[-2 * _KEPT_RESPONSES :]
                self._bonding.appendleft(bonding.compressed(volume))
                engine.solver.remember(self._orbital_steps)
        stress = None if self.result.stress is None else self.result.stress / STRESS
        return Point(positions, cell, self.result.free_energy / HARTREE, self.result.forces / FORCE, stress)

    def save(self) -> Iterator[tuple[str, Tree | None]]:
        """Valid at any moment: after a step that was cut short, it restarts that step."""
        yield from self.engine.save()
        yield from self._pieces("bonding", list(self._bonding))
        yield "extrapolation", {"first_residual": self._first_residual}
        if self._responses:
            yield from self._pieces("response", self._responses)

    def _pieces(self, name: str, densities: list[Density]) -> Iterator[tuple[str, Tree | None]]:
        shape = len(densities), *self.engine.density.on_grid.shape
        on_grid = np.reshape([each.on_grid for each in densities], shape)
        yield from field_pieces("extrapolation", f"{name}_densities", on_grid, self.engine.grid)
        if self.engine.density.has_kinetic:
            kinetic = np.reshape([each.kinetic for each in densities], shape)
            yield from field_pieces("extrapolation", f"{name}_kinetic_densities", kinetic, self.engine.grid)
        if self.engine.density.on_sites.size and densities:
            yield "extrapolation", {f"{name}_on_sites": np.array([each.on_sites for each in densities])}

    def load(self, saved: Mapping[str, Any]) -> None:
        if not load_electrons(self.engine, saved):
            return
        group = saved["extrapolation"]

        def densities(name: str) -> list[Density]:
            on_grid = group.block(f"{name}_densities", self.engine.grid.block)
            on_sites = group.get(f"{name}_on_sites", np.zeros((*on_grid.shape[:2], 0)))
            if not self.engine.density.has_kinetic:
                return list(map(Density, on_grid, on_sites))
            return list(
                map(Density, on_grid, on_sites, group.block(f"{name}_kinetic_densities", self.engine.grid.block))
            )

        self._bonding.extend(densities("bonding")[: self._bonding.maxlen])
        self._responses = densities("response") if self._keeps_responses and "response_densities" in group else []
        self._first_residual = group["first_residual"]
