"""The energy surface of a quantum region (I) in a classical one (II).

classical: E = E_cl[I + II] - E_cl[I] + E_DFT[I], with I as an isolated cluster (Eq. 9).
periodic:  the same, with I repeated in its box. It then has no surface, whose forces the two theories disagree on.
quantum:   E = E_cl[II] + min over ρ_I of E_DFT[I] + E_OF[I + II] - E_OF[I] - E_OF[II] (Eq. 12).
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from scipy.optimize import minimize

from dcdft.base.arrays import Array, Tree
from dcdft.base.units import BOHR, FORCE, GIGAPASCAL, HARTREE
from dcdft.drivers.born_oppenheimer import BornOppenheimer
from dcdft.drivers.embedding.crystal import Host
from dcdft.drivers.embedding.surroundings import ClassicalAtoms, Window
from dcdft.drivers.engine import Engine
from dcdft.model.eam import Eam
from dcdft.model.neighbours import shortest_images
from dcdft.model.surface import Point
from dcdft.pseudo.atom import solve_atom
from dcdft.scf.loop import Iteration

_MOST_CLASSICAL_STEPS = 2000  # in one relaxation of the classical region


class Coupled(BornOppenheimer):
    """Takes the positions of all atoms. The engine is that of region I."""

    def __init__(
        self, engine: Engine, history: int, on_iteration: Callable[[Iteration], None] = lambda _: None
    ) -> None:
        super().__init__(engine, history, on_iteration)
        assert engine.plan.embedding is not None
        self.parts, self.settings = engine.plan.embedding, engine.plan.settings.embed
        whole = self.parts.whole
        self.inner = self.parts.indices
        self.outer = np.delete(np.arange(len(whole)), self.inner)
        self._quantum = self.settings.coupling == "quantum"
        # The whole periods by which the atoms of region I are moved, so that they lie together.
        self._images = engine.plan.system.positions - whole.positions[self.inner]
        self._counted = self.outer if self._quantum else np.arange(len(whole))  # the atoms that the EAM sees
        # An impurity that the EAM does not know stands in as a host atom. Deep inside region I, it cancels.
        self._symbols = np.array(
            [s if s in self.parts.tables.elements else self.parts.host.element for s in whole.symbols]
        )
        self._saved_match: Tree | None = None

    @cached_property
    def match(self) -> Tree:
        """The host crystal in the quantum method, and what makes the classical side agree with it."""
        if self._saved_match:
            return self._saved_match
        host = Host(self.parts.host, self.engine.plan.settings, self.engine.comm)
        with self.engine.timer("matching"):
            match: Tree = self._scales(host) if self.settings.rescale else {"energy_scale": 1.0, "length_scale": 1.0}
            if self._quantum:
                constant = match.get("lattice_constant") or host.classical_lattice(self.parts.tables)[0]
                from_crystal = self.settings.atomic_density == "crystal"
                density = host.crystal_density(constant) if from_crystal else solve_atom(host.pseudo).density
                match["atomic_density"] = density
                match["mean_density"] = host.pseudo.valence * len(host.atoms(constant)) / constant**3
        return match

    def _scales(self, host: Host) -> Tree:
        """The wanted lattice constant and bulk modulus, and the factors that give the EAM both."""
        embed = self.settings
        both_given = embed.lattice_constant and embed.bulk_modulus
        constant, modulus = (0.0, 0.0) if both_given else host.quantum_lattice()
        if embed.lattice_constant:
            constant = embed.lattice_constant / BOHR
        if embed.bulk_modulus:
            modulus = embed.bulk_modulus * GIGAPASCAL
        own_constant, own_modulus = host.classical_lattice(self.parts.tables)
        length_scale = constant / own_constant
        return {
            "lattice_constant": constant,
            "bulk_modulus": modulus,
            "length_scale": length_scale,
            "energy_scale": modulus / own_modulus * length_scale**3,  # a modulus is an energy per volume
        }

    @cached_property
    def _classical(self) -> tuple[Eam, Eam]:
        """For the atoms that count classically, and for region I alone."""
        tables = self.parts.tables.scaled(self.match["energy_scale"], self.match["length_scale"])
        whole, region = self.parts.whole, self.engine.plan.system
        counted = Eam(tables, self._symbols[self._counted].tolist(), whole.cell, whole.periodic)
        return counted, Eam(tables, self._symbols[self.inner].tolist(), region.cell, region.periodic)

    @cached_property
    def _window(self) -> Window:
        return Window(self.engine.plan, self.parts.host, self.match["atomic_density"], self.match["mean_density"])

    def _neighbours(self, positions: Array) -> tuple[Array, Array]:
        """The classical atoms that act on the quantum electrons, and where, from the box's first point."""
        whole, plan = self.parts.whole, self.engine.plan
        half = plan.grid.cell.sum(axis=0) / 2
        local = shortest_images(positions[self.outer] - plan.origin - half, whole.cell, whole.periodic) + half
        near = self._window.near(local)
        # In a small cell, the window sees some atoms from both sides.
        periods = product(*((-1, 0, 1) if periodic else (0,) for periodic in whole.periodic))
        shifts = np.array(list(periods)) @ whole.cell
        images = (local[near] + shifts[:, None]).reshape(-1, 3)
        seen = self._window.near(images)
        return np.tile(self.outer[near], len(shifts))[seen], images[seen]

    def __call__(self, positions: Array, cell: Array) -> Point:
        engine = self.engine
        inner = positions[self.inner] + self._images
        counted, region = self._classical
        engine.move(inner, engine.plan.system.cell)
        if self._quantum:
            near, local = self._neighbours(positions)
            surroundings = ClassicalAtoms(self._window, engine.terms.ions, local)
            engine.terms = engine.terms.surrounded_by(surroundings)
        point = super().__call__(inner, engine.plan.system.cell)

        forces = np.zeros_like(positions)
        with engine.timer("classical"):
            energy, forces[self._counted] = counted(positions[self._counted])
            # E_cl[I], which would otherwise be counted twice.
            twice, twice_forces = (0.0, 0.0) if self._quantum else region(inner)
        forces[self.inner] += point.forces - twice_forces
        assert self.result is not None and engine.last is not None
        if self._quantum:
            with engine.timer("forces"):
                pull = surroundings.own_forces(engine.last.solution.density.on_grid.sum(axis=0))
                np.add.at(forces, near, pull)  # an atom may be seen in several images
        total = point.energy + energy - twice
        terms = self.result.energy_terms | {"classical": (energy - twice) * HARTREE}
        reported = self.result.from_terms | {"matching": self.summary()}
        self.result = replace(
            self.result, free_energy=total * HARTREE, energy_terms=terms, forces=forces * FORCE, from_terms=reported
        )
        return Point(positions, cell, total, forces)

    def purely_classical(self) -> Array:
        """Marks the atoms whose forces need no quantum calculation, with room for them to move a little."""
        marks = np.ones(len(self.parts.whole), bool)
        marks[self.inner] = False
        if self.parts.whole.fixed_directions is not None:  # relax_classical frees x, y or z, and nothing oblique
            marks[self.parts.whole.fixed_directions.any(axis=(1, 2))] = False
        if self._quantum:
            marks[self._neighbours(self.parts.whole.positions)[0]] = False
        return marks

    def relax_classical(self, positions: Array, free: Array, max_force: float) -> Array:
        """Minimise over the coordinates marked `free` (atoms, 3), by the EAM alone: Eq. 21."""
        counted, _ = self._classical
        positions = positions.copy()
        part, free = positions[self._counted], free[self._counted]

        def energy_and_slope(values: Array) -> tuple[float, Array]:
            part[free] = values
            energy, forces = counted(part)
            return energy, -forces[free]

        if free.any():
            with self.engine.timer("classical"):
                options = {"gtol": max_force, "ftol": 0, "maxiter": _MOST_CLASSICAL_STEPS}
                part[free] = minimize(energy_and_slope, part[free], jac=True, method="L-BFGS-B", options=options).x
        positions[self._counted] = part
        return positions

    def summary(self) -> dict[str, float]:
        """The match in user units."""
        units = {"lattice_constant": BOHR, "bulk_modulus": 1 / GIGAPASCAL, "energy_scale": 1.0, "length_scale": 1.0}
        return {name: float(self.match[name] * unit) for name, unit in units.items() if name in self.match}

    def save(self) -> Iterator[tuple[str, Tree | None]]:
        yield from super().save()
        yield "match", self.match

    def load(self, saved: Mapping[str, Any]) -> None:
        super().load(saved)
        self._saved_match = dict(saved["match"])
