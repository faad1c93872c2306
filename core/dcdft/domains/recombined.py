"""Recombined DC: the whole system solved variationally in a basis of weighted domain orbitals."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dcdft.arrays import Array, Tree
from dcdft.domains.enrichment import FEWEST_FUNCTIONS
from dcdft.domains.folding import Folding
from dcdft.domains.fragment import Fragment, domain_owners
from dcdft.domains.prediction import PastStep
from dcdft.domains.recombination import Recombination
from dcdft.parallel.communicator import Communicator
from dcdft.plan import Plan
from dcdft.planning import recombined_overlap
from dcdft.scf.bands import TOP_OCCUPATION, band_count
from dcdft.scf.loop import DensitySolver, Solution
from dcdft.scf.occupations import Filling
from dcdft.terms.ions import Ions

_DOMAIN_TOLERANCE = 0.15  # residual norm of the domain orbitals: enrichment does the rest more cheaply
_SETTLED_GAIN = 0.02  # of the allowed basis error
_MOST_ENRICHMENTS = 30


class RecombinedSolver(DensitySolver):
    """Each SCF step enriches the basis once, until that gains little more; the basis is then held fixed."""

    def __init__(self, plan: Plan, ions: Ions, comm: Communicator) -> None:
        self.plan, self.comm, self.owners = plan, comm, domain_owners(plan, comm.size)
        self.folding = Folding(plan.partition)
        self.parts = [Recombination(plan, n, self.folding, self.owners, comm) for n in range(len(plan.channels))]
        self.allowance = plan.basis_error * len(plan.system) / plan.electrons
        self.move(ions)
        self._shrink = True

    def move(self, ions: Ions) -> None:
        self.ions, self._enrichments, self._frozen = ions, 0, False
        self._shrink = False  # along a trajectory, a dropped function would be a jump in the energy
        for part in self.parts:
            part.basis.move(ions)

    def remember(self, steps: int) -> None:
        for part in self.parts:
            part.past = [part.present(), *part.past][:steps]

    def predict(self, weights: list[float]) -> None:
        self._enrichments, self._frozen, self._shrink = 0, False, False
        for part in self.parts:
            part.predict(weights, self.allowance)

    def set_potential(self, potential: Array) -> None:
        for part in self.parts:
            part.basis.set_potential(potential[part.channel.spin])

    def _starting_functions(self, part: Recombination, potential: Array, index: int) -> Array:
        count = max(band_count(1.3 * self.plan.occupied_bands(index, part.channel.spin), True), FEWEST_FUNCTIONS)
        fragment = Fragment.start(self.plan, self.ions, index, part.number, count=count)
        fragment.bands.hamiltonian.set_potential(fragment.domain.box.take(potential[part.channel.spin]))
        fragment.bands.improve(self.ions, _DOMAIN_TOLERANCE, np.ones(len(fragment.bands.occupations)))
        return part.functions_from(fragment)

    def solve(self, potential: Array, orbital_tolerance: float, residual: float) -> Solution:
        self.set_potential(potential)
        was_frozen = self._frozen
        if not self.parts[0].basis.sizes:
            for part in self.parts:
                part.basis.set_functions(part.basis.each(partial(self._starting_functions, part, potential)))
        elif not self._frozen:
            self._enrich(residual)
        filling, reached = self._solve_and_fill(orbital_tolerance)
        density, grid = np.zeros_like(potential), self.ions.grid
        for part in self.parts:
            weights = part.channel.weight * part.occupations / grid.dv
            part.basis.add_density(density[part.channel.spin], part.vectors, weights)
        density = self.comm.sum(density)
        return Solution(
            density=density,
            energies={
                "kinetic_and_nonlocal": self._band_energy() - grid.dot(density, potential),
                "entropy": filling.entropy_term,
            },
            fermi_level=filling.fermi_level,
            density_of_states=filling.density_of_states,
            settled=reached and self._frozen,
            shifted=self._frozen and not was_frozen,
        )

    def _band_energy(self) -> float:
        return float(sum(part.channel.weight * part.occupations @ part.levels for part in self.parts))

    def _enrich(self, residual: float) -> None:
        gains = [part.enrich(self.allowance, self._shrink) for part in self.parts]
        step = sum(part.channel.weight * gain.step for part, gain in zip(self.parts, gains, strict=True))
        self._enrichments += 1
        settled = step < _SETTLED_GAIN * self.allowance * self.plan.electrons and not any(gain.added for gain in gains)
        # A basis that is cut off short shows in the error estimate.
        self._frozen = (settled and residual < 0.01) or self._enrichments >= _MOST_ENRICHMENTS

    def _solve_and_fill(self, tolerance: float) -> tuple[Filling, bool]:
        pending, reached = self.parts, True
        while pending:
            for part in pending:
                reached &= part.solve(self.ions, tolerance)
            levels = [part.levels for part in self.parts]
            capacities = [np.full(len(part.levels), part.channel.weight) for part in self.parts]
            filling = self.plan.occupier(levels, capacities, [part.channel.spin for part in self.parts])
            for part, occupations in zip(self.parts, filling.occupations, strict=True):
                part.occupations = occupations
            pending = [part for part in self.parts if part.occupations[-1] > TOP_OCCUPATION and part.grow()]
        return filling, reached

    def missing_energy(self) -> float:
        """How far the energy lies above that of a complete basis, estimated from the residuals on the full grid."""
        return sum(part.missing_energy() for part in self.parts)

    def forces(self, virial: bool) -> Array:
        return self.comm.sum(np.sum([part.forces(self.ions, virial) for part in self.parts], axis=0))

    def states(self) -> tuple[list[Array], list[Array]]:
        return [part.levels for part in self.parts], [part.occupations for part in self.parts]

    def save(self) -> Iterator[tuple[str, Tree | None]]:
        yield "basis", {"frozen": self._frozen, "steps": len(self.parts[0].past)}
        for part in self.parts:
            name = f"channel_{part.number}"
            yield name, {"vectors": part.vectors, "levels": part.levels, "occupations": part.occupations}
            for i, owner in enumerate(self.owners):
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
            part.vectors, part.levels = saved[name]["vectors"].astype(dtype), saved[name]["levels"]
            part.occupations = saved[name]["occupations"]
            trees = {i: saved[f"domain_{i}"][name] for i in part.basis.mine}
            part.basis.set_functions({i: tree["functions"].astype(dtype) for i, tree in trees.items()})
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
    def band_free_energy(
        cls, plan: Plan, ions: Ions, comm: Communicator, fragments: list[Fragment], potential: Array
    ) -> float:
        """Σ fε - TS of the undivided system in a potential, estimated from the orbitals of plain or lean DC."""
        partition = replace(plan.partition, primary_buffer=recombined_overlap(plan.partition.buffer))
        solver = cls(replace(plan, partition=partition), ions, comm)
        solver.set_potential(potential)
        for part in solver.parts:
            part.basis.set_functions({f.index: part.functions_from(f) for f in fragments if f.number == part.number})
        solver._solve_and_fill(3e-3)
        solver._enrich(1.0)
        filling = solver._solve_and_fill(1e-3)[0]
        return solver._band_energy() + filling.entropy_term - solver.missing_energy()
