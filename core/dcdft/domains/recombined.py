"""Recombined DC: the whole system solved variationally in a basis of weighted domain orbitals."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dcdft.arrays import Array, Tree
from dcdft.domains.block_matrix import Halves, dense_matrix
from dcdft.domains.divided import DividedSolver
from dcdft.domains.division import Division, Halo
from dcdft.domains.enrichment import FEWEST_FUNCTIONS
from dcdft.domains.folding import Folding
from dcdft.domains.fragment import Fragment
from dcdft.domains.prediction import PastStep
from dcdft.domains.recombination import Recombination
from dcdft.domains.tiled import TiledRecombination
from dcdft.domains.whole import WholeRecombination
from dcdft.grids.region import Region
from dcdft.parallel.communicator import Communicator
from dcdft.parallel.threads import blas_threads, free_threads
from dcdft.plan import Plan
from dcdft.planning import recombined_overlap
from dcdft.scf.bands import band_count
from dcdft.scf.lapack import lowest_eigenstates
from dcdft.scf.loop import DensitySolver, Solution
from dcdft.scf.occupations import Filling
from dcdft.terms.ions import Ions
from dcdft.units import HARTREE

_DOMAIN_TOLERANCE = 0.15  # residual norm of the domain orbitals: enrichment does the rest more cheaply
_SETTLED_GAIN, _TILE_GAIN = 0.02, 0.1  # of the allowed basis error
_SHEDDING_STEPS = 4  # later on, each shed function would only prolong the SCF
_SETTLED_RESIDUAL = 0.01
_STALLED = 0.6  # of the last step's gain
_MOST_ENRICHMENTS = 30
_TILE_SMEARING = 0.2 / HARTREE  # Gaussian, in place of none: a buffer's edge has states in any gap, which would flip
_LEVELS_UP_TO = 8000  # basis functions; finding all levels after a tiled run takes cubic time


class RecombinedSolver(DensitySolver):
    """Each SCF step enriches the basis once, until that gains little more; the basis is then held fixed."""

    def __init__(self, plan: Plan, ions: Ions, comm: Communicator) -> None:
        self.plan, self.ions, self.comm, self.division = plan, ions, comm, Division(plan, comm)
        self.folding, self.tiled = Folding(plan.partition), len(plan.tiling) > 1
        self._region = Region(ions.grid, [plan.partition.domains[i].box.planes for i in self.division.mine], comm)
        kind = TiledRecombination if self.tiled else WholeRecombination
        self.parts: list[Recombination] = [
            kind(plan, number, self.folding, self.division, ions) for number in range(len(plan.channels))
        ]
        self._occupier = plan.occupier
        if self.tiled and plan.occupier.smearing == "none":
            self._occupier = replace(plan.occupier, smearing="gaussian", width=_TILE_SMEARING)
        self.allowance = plan.basis_error * len(plan.system) / plan.electrons
        self._enrichments, self._last_step, self._frozen, self._shrink = 0, np.inf, False, True

    def _thaw(self) -> None:
        # Along a trajectory, a dropped function would be a jump in the energy.
        self._enrichments, self._last_step, self._frozen, self._shrink = 0, np.inf, False, False

    def move(self, ions: Ions) -> None:
        self.ions = ions
        self._thaw()
        for part in self.parts:
            part.basis.move(ions)

    def remember(self, steps: int) -> None:
        for part in self.parts:
            part.past = [part.present(), *part.past][:steps]

    def predict(self, weights: list[float]) -> None:
        self._thaw()
        for part in self.parts:
            part.predict(weights, self.allowance)

    def _set_potential(self, potential: Array) -> Array:
        """Returns it on this rank's region."""
        potential = self._region.fetch(potential)
        for part in self.parts:
            part.basis.set_potential(self._region, potential[part.channel.spin])
        return potential

    def _starting_functions(self, part: Recombination, potential: Array, index: int) -> Array:
        count = max(band_count(1.3 * self.plan.occupied_bands(index, part.channel.spin), True), FEWEST_FUNCTIONS)
        fragment = Fragment.start(self.plan, self.ions, index, part.number, self.division.team, count)
        local = potential[part.channel.spin][self._region.index(fragment.domain.box.planes)]
        fragment.bands.hamiltonian.set_potential(local)
        fragment.bands.improve(self.ions, _DOMAIN_TOLERANCE, np.ones(len(fragment.bands.occupations)))
        return part.functions_from(fragment)

    def solve(self, potential: Array, orbital_tolerance: float, residual: float) -> Solution:
        local, was_frozen, region, grid = self._set_potential(potential), self._frozen, self._region, self.ions.grid
        if starting := not self.parts[0].basis.size:
            for part in self.parts:
                part.basis.set_functions(self.division.each(partial(self._starting_functions, part, local)))
        elif not self._frozen and self.parts[0].has_states:
            self._enrich(residual)
        was_rough = self.parts[0].rough
        for part in self.parts:
            shaping = self._enrichments < _SHEDDING_STEPS or residual > 2 * _SETTLED_RESIDUAL
            part.rough = self.tiled and (starting or part.rough) and shaping and not self._frozen
        filling, reached = self.solve_and_fill(orbital_tolerance)
        density = region.zeros(len(potential))
        for part in self.parts:
            part.add_density(region, density[part.channel.spin], grid.dv)
        self._density = density = region.collect(density)
        return Solution(
            density=density,
            energies={
                "kinetic_and_nonlocal": self._band_energy() - grid.dot(density, potential),
                "entropy": filling.entropy_term,
            },
            fermi_level=filling.fermi_level,
            density_of_states=filling.density_of_states,
            settled=reached and self._frozen,
            shifted=(self._frozen and not was_frozen) or (was_rough and not self.parts[0].rough),
        )

    def _band_energy(self) -> float:
        return sum(part.band_energy() for part in self.parts)

    def _enrich(self, residual: float) -> None:
        gains = [
            part.enrich(self.allowance, self._shrink and self._enrichments < _SHEDDING_STEPS) for part in self.parts
        ]
        step = sum(part.channel.weight * gain.step for part, gain in zip(self.parts, gains, strict=True))
        self._enrichments += 1
        # Tiles disagree a little about their borders, and further steps would only chase that.
        rebounding = self._shrink and self._enrichments <= _SHEDDING_STEPS + 1
        stalled = self.tiled and step > _STALLED * self._last_step and not rebounding
        settled = stalled or step < (_TILE_GAIN if self.tiled else _SETTLED_GAIN) * self.allowance * self.plan.electrons
        settled, self._last_step = settled and not any(gain.added for gain in gains), step
        # A basis that is cut off short shows in the error estimate.
        self._frozen = (
            settled and residual < _SETTLED_RESIDUAL * (1 + self.tiled)
        ) or self._enrichments >= _MOST_ENRICHMENTS

    def solve_and_fill(self, tolerance: float) -> tuple[Filling, bool]:
        pending, reached = self.parts, True
        while pending:
            for part in pending:
                reached &= part.solve(self.ions, tolerance)
            levels = [states.levels for part in self.parts for states in part.groups]
            capacities = [part.channel.weight * shares for part in self.parts for shares in part.shares()]
            spins = [part.channel.spin for part in self.parts for _ in part.groups]
            self._filling = self._occupier(levels, capacities, spins, self.comm)
            occupations = iter(self._filling.occupations)
            pending = [part for part in self.parts if part.fill([next(occupations) for _ in part.groups])]
        return self._filling, reached

    def missing_energy(self) -> float:
        """How far the energy lies above that of a complete basis, estimated from the residuals on the full grid."""
        return sum(part.missing_energy() for part in self.parts)

    def tile_error(self) -> float:
        """How far solving tile by tile raises the energy, estimated from a few tiles with a wider buffer."""
        levels = self._filling.fermi_levels
        return sum(
            part.buffer_error(self._occupier, levels[part.channel.spin % len(levels)])
            for part in self.parts
            if isinstance(part, TiledRecombination) and np.isfinite(levels[part.channel.spin % len(levels)])
        )

    def forces(self, virial: bool) -> Array:
        forces = np.sum([part.forces(self.ions, virial) for part in self.parts], axis=0)
        if self.tiled and (self.ions.grid.mesh.comm.size > 1 or self.comm.rank == 0):
            forces[:-3] -= self.ions.forces_from("screened", self._density.sum(axis=0))[:-3]
        return self.comm.sum(forces)

    def whole_matrix(self, part: Recombination, everywhere: bool = True) -> Halves:
        """On every rank, or on the first alone."""
        wanted = range(len(self.plan.partition)) if everywhere or self.comm.rank == 0 else []
        return Halo(self.division, wanted)(part.basis.halves())

    def states(self, thorough: bool = True) -> tuple[list[Array], list[Array]] | None:
        if not self.tiled:
            return [part.groups[0].levels for part in self.parts], [part.groups[0].occupations for part in self.parts]
        if not thorough or max(part.basis.size for part in self.parts) > _LEVELS_UP_TO:
            return None
        levels = []
        for part in self.parts:
            halves = self.whole_matrix(part, everywhere=False)
            with blas_threads(free_threads()):
                found = (
                    lowest_eigenstates(dense_matrix(halves, dict.fromkeys(halves))[0], 0)[0] if halves else np.zeros(0)
                )
            levels.append(self.comm.broadcast(found))
        capacities = [np.full(len(row), part.channel.weight) for row, part in zip(levels, self.parts, strict=True)]
        occupations = self.plan.occupier(levels, capacities, [part.channel.spin for part in self.parts]).occupations
        count = max(self.plan.starting_bands(None), *(int((row > 1e-6).sum()) + 1 for row in occupations))
        return [row[:count] for row in levels], [row[:count] for row in occupations]

    def save(self) -> Iterator[tuple[str, Tree | None]]:
        yield "basis", {"frozen": self._frozen, "steps": len(self.parts[0].past)}
        for part in self.parts:
            name = f"channel_{part.number}"
            yield name, part.to_tree()
            for i, owner in enumerate(self.division.owners):
                past = {
                    str(age): {"functions": p.functions.get(i), "rows": p.rows.get(i)}
                    for age, p in enumerate(part.past)
                }
                yield (
                    f"domain_{i}/{name}",
                    self.comm.to_root({"functions": part.basis.functions.get(i), "past": past}, owner),
                )

    def load(self, saved: Mapping[str, Any]) -> None:
        self._frozen = saved["basis"]["frozen"]
        for part in self.parts:
            name, dtype = f"channel_{part.number}", part.basis.dtype
            trees = {i: saved[f"domain_{i}"][name] for i in self.division.mine}
            part.basis.set_functions({i: tree["functions"].astype(dtype) for i, tree in trees.items()})
            part.load(saved[name])
            part.past = [
                PastStep(
                    *(
                        {i: t["past"][str(age)][key].astype(dtype) for i, t in trees.items()}
                        for key in ("functions", "rows")
                    )
                )
                for age in range(saved["basis"]["steps"])
            ]

    @classmethod
    def band_free_energy(cls, divided: DividedSolver, potential: Array) -> float:
        """Σ fε - TS of the undivided system in a potential, estimated from the orbitals of plain or lean DC."""
        plan = divided.plan
        partition = replace(plan.partition, primary_buffer=recombined_overlap(plan.partition.buffer))
        solver = cls(replace(plan, partition=partition), divided.ions, divided.comm)
        solver._set_potential(potential)
        for part in solver.parts:
            fragments = [fragment for fragment in divided.fragments if fragment.number == part.number]
            part.basis.set_functions({fragment.index: part.functions_from(fragment) for fragment in fragments})
        solver.solve_and_fill(3e-3)
        solver._enrich(1.0)
        filling = solver.solve_and_fill(1e-3)[0]
        return solver._band_energy() + filling.entropy_term - solver.missing_energy()
