"""What every term must satisfy, with the orbitals held fixed; and that a new one needs nothing of the solvers."""

import numpy as np
import pytest

from dcdft.api import plan_for
from dcdft.base.parallel.communicator import SERIAL
from dcdft.base.units import BOHR
from dcdft.drivers.engine import make_terms
from dcdft.methods.conventional.solver import ConventionalSolver
from dcdft.scf.bands import atomic_orbitals
from dcdft.terms import registry
from dcdft.terms.electric_field import ElectricField
from dcdft.terms.exchange_correlation import ExchangeCorrelation
from dcdft.terms.hubbard import Hubbard
from dcdft.terms.sites import ProjectorSet
from dcdft.terms.term import Contribution, Density, Term
from dcdft.xc import libxc
from helpers import chain, converge, engine_for, merged, molecule, soft

# An input under which every term is used.
EVERYTHING = {
    "dft": {"precision": "double", "dispersion": "d3-bj", "kpoints": [3, 1, 1], "spin": True, "accuracy": "low"},
    "hubbard": {"Si": {"shell": "3p", "u": 4.0}, "Al": {"shell": "3s", "u": 2.0}},
}
pytestmark = pytest.mark.filterwarnings("ignore:The cell is too small", "ignore:.*was made for")


class SitePenalty(Term):
    """An invented term, E = ½ k Σ Tr n², on the free orbitals of silicon."""

    name, stiffness = "penalty", 0.02

    @classmethod
    def projectors(cls, problem, species):
        return ProjectorSet(species.orbitals, electrons=4) if species.pseudo.element == "Si" else None

    def evaluate(self, density):
        return Contribution(
            self.stiffness / 2 * (density.on_sites**2).sum(), on_sites=self.stiffness * density.on_sites
        )


class FixedOrbitals:
    """The kinetic energy plus one term, for arbitrary orbitals in a skewed cell."""

    def __init__(self, **dft):
        atoms = molecule()
        atoms.symbols[1] = "Al"  # which has a core density
        atoms.set_cell([[3.4, 0.3, 0.1], [0.9, 3.3, 0.2], [0.4, -0.6, 3.2]])
        atoms.pbc = True
        if "electric_field" in dft:  # which needs an open axis
            atoms.set_cell([[3.4, 0.3, 0], [0.9, 3.3, 0], [0, 0, 8]])
            atoms.pbc[2] = False
        self.plan = plan_for(atoms, soft(**merged(EVERYTHING, {"dft": dft})))
        self.positions, self.cell = self.plan.system.positions, self.plan.system.cell
        ions, box = self.plan.ions_at(self.positions), self.plan.partition.domains[0].box
        self.random = np.random.default_rng(0)
        self.orbitals = []
        for channel in self.plan.channels:
            free = atomic_orbitals(box, ions, np.arange(3), channel.kpoint, self.plan.dtype_at(channel.kpoint))
            self.orbitals.append(self.mixed(free, 4) * np.sqrt(box.grid.dv) / 2)

    def mixed(self, vectors, count):
        return vectors @ self.random.normal(size=(vectors.shape[1], count))

    def energy(self, positions, cell, orbitals):
        """Leaves the solver with its Hamiltonians set up, the terms and their state."""
        plan = self.plan.in_cell(cell)
        self.terms = make_terms(plan, positions)
        self.solver = ConventionalSolver(plan, self.terms.ions, SERIAL)
        on_grid, fixed = np.zeros((plan.spins, *plan.grid.shape)), 0.0
        kinetic = np.zeros(on_grid.shape if plan.functional.uses_tau else 0)
        for fragment, vectors in zip(self.solver.fragments, orbitals, strict=True):
            fragment.bands.vectors, fragment.bands.occupations = vectors, np.array([1, 0.9, 0.5, 0.1])
            on_grid[fragment.channel.spin] += fragment.density()
            if kinetic.size:
                kinetic[fragment.channel.spin] += fragment.kinetic_density()
            fragment.bands.hamiltonian.set_potential(np.zeros(plan.grid.shape), np.zeros(plan.sites.entries))
            fixed += np.vdot(vectors * fragment.filled, fragment.bands.hamiltonian(vectors)).real
        self.state = self.terms(Density(on_grid, self.solver.site_density(), kinetic))
        for fragment in self.solver.fragments:
            potential, spin = self.state.potential, fragment.channel.spin
            mu = potential.kinetic[spin] if kinetic.size else None
            fragment.bands.hamiltonian.set_potential(potential.on_grid[spin], potential.on_sites[spin], mu)
        return fixed + sum(self.state.energies.values())

    def slope(self, arguments, step):
        """Of the energy, by central differences. It is left evaluated at the middle."""
        before, after, _ = (self.energy(*arguments(x)) for x in (-step, step, 0))
        return (after - before) / (2 * step)

    def forces(self):
        return self.terms.forces(self.state, virial=True) + self.solver.forces(virial=True)


# Each term, and some again under other keys of [dft].
CASES = {kind.name: (kind, {}) for kind in (*registry.TERMS, SitePenalty)} | {
    "electric_field": (ElectricField, {"electric_field": [0, 0, 0.7]}),
    "hubbard without spin": (Hubbard, {"spin": False}),
    "blyp": (ExchangeCorrelation, {"xc": "blyp"}),
    "pbesol without spin": (ExchangeCorrelation, {"xc": "pbesol", "spin": False}),
    "r2scan": (ExchangeCorrelation, {"xc": "r2scan"}),
    "r2scan without spin": (ExchangeCorrelation, {"xc": "r2scan", "spin": False}),
}


@pytest.fixture(params=CASES)
def fixed(request, monkeypatch):
    kind, dft = CASES[request.param]
    if kind.name == "dispersion":
        pytest.importorskip("dftd3", reason="needs the d3 extra")
    if "xc" in dft and not libxc.is_available():
        pytest.skip("needs the libxc extra")
    monkeypatch.setattr(registry, "TERMS", (kind,))
    case = FixedOrbitals(**dft)
    assert case.plan.term_kinds == [kind], "add the term's settings to EVERYTHING"
    return case


def test_its_part_of_h_is_the_derivative_by_the_orbitals(fixed):
    changes = [fixed.mixed(np.roll(vectors, 1, axis=0), 4) for vectors in fixed.orbitals]

    def changed(x):
        return fixed.positions, fixed.cell, [v + x * change for v, change in zip(fixed.orbitals, changes, strict=True)]

    slope = fixed.slope(changed, 1e-5)
    pairs = zip(fixed.solver.fragments, changes, strict=True)
    expected = sum(2 * np.vdot(change * f.filled, f.bands.hamiltonian(f.bands.vectors)).real for f, change in pairs)
    assert slope == pytest.approx(expected, rel=1e-6)


def test_its_forces_are_the_derivative_by_the_positions(fixed):
    direction = fixed.random.normal(size=fixed.positions.shape)
    slope = fixed.slope(lambda x: (fixed.positions + x * direction, fixed.cell, fixed.orbitals), 1e-4)
    assert abs(slope) > 1e-5
    assert slope == pytest.approx(-np.vdot(fixed.forces().on_atoms, direction), rel=2e-4)


def test_its_stress_is_the_derivative_by_strain(fixed):
    if not all(fixed.plan.system.periodic):
        pytest.skip("a cell with an open axis has no stress")
    strain = np.array([[1, 0.4, -0.7], [0.4, -0.3, 0.5], [-0.7, 0.5, 0.6]])

    def strained(x):
        return fixed.positions @ (np.eye(3) + x * strain), fixed.cell @ (np.eye(3) + x * strain), fixed.orbitals

    slope = fixed.slope(strained, 1e-5)
    assert slope == pytest.approx(-np.vdot(fixed.forces().virial, strain), abs=2e-5)


def test_a_new_term_works_in_the_solvers_as_it_is(monkeypatch):
    tables = {"dft": {"precision": "double", "grid": [24, 8, 8]}, "scf": {"tolerance": 1e-6}}
    plain = converge(engine_for(chain(3), **tables))
    monkeypatch.setattr(registry, "TERMS", (*registry.TERMS, SitePenalty))
    whole = converge(engine_for(chain(3), **tables))
    engine = engine_for(chain(3), **merged(tables, {"domains": {"counts": [3, 1, 1], "basis_error": 1e-6}}))
    divided = converge(engine)
    assert abs(whole.forces - plain.forces).max() > 0.1
    assert divided.free_energy == pytest.approx(whole.free_energy, abs=1e-3)
    assert divided.energy_terms["penalty"] == pytest.approx(whole.energy_terms["penalty"], abs=5e-3)
    assert np.allclose(divided.forces, whole.forces, atol=5e-3)
    start, direction, ends = engine.positions, np.random.default_rng(0).normal(size=whole.forces.shape), []
    for sign in (-1, 1):
        engine.move(start + sign * 2e-3 * direction, engine.plan.system.cell)
        ends.append(converge(engine).free_energy)
    assert (ends[0] - ends[1]) / (4e-3 * BOHR) == pytest.approx(np.vdot(divided.forces, direction), abs=1e-2)
