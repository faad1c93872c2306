import json

import numpy as np
import pytest
from ase.build import bulk
from ase.eos import EquationOfState
from ase.io import read

import dcdft
from dcdft.api import plan_for
from dcdft.base.parallel.communicator import SERIAL
from dcdft.base.units import BOHR
from dcdft.drivers.engine import Engine
from dcdft.grids.grid import Grid
from dcdft.methods.orbital_free.kinetic import KineticFunctional
from helpers import DATA, call_json, converge, rattled

KINDS = ["tf-vw", "wang-teter", "wgc98", "wgc99"]
FREE = {"method": "orbital-free"}


@pytest.mark.parametrize("kind", KINDS[1:])
@pytest.mark.parametrize("wave", [1, 3, 5])
def test_a_uniform_gas_has_lindhards_response(kind, wave):
    grid, density = Grid(0.5 * np.eye(3), (32, 4, 4), (True,) * 3), 0.027
    functional, fermi = KineticFunctional(grid, kind, density), (3 * np.pi**2 * density) ** (1 / 3)
    ripple = 1e-3 * density * np.cos(2 * np.pi * wave * np.arange(32) / 32)[:, None, None] * np.ones(grid.shape)
    rise = functional(np.sqrt(density + ripple))[0] - functional(np.sqrt(density + 0 * ripple))[0]
    x = 2 * np.pi * wave / 16 / (2 * fermi)
    response = fermi / np.pi**2 * (0.5 + (1 - x * x) / (4 * x) * np.log(abs((1 + x) / (1 - x))))
    assert rise == pytest.approx(grid.dot(ripple, ripple) / (2 * response), 1e-3)


@pytest.mark.parametrize(("kind", "periodic"), [*((kind, True) for kind in KINDS), ("wgc99", False)])
@pytest.mark.filterwarnings("ignore:The density reaches the wall")
def test_forces_are_the_energys_derivative(kind, periodic):
    atoms = rattled(bulk("Al", cubic=True))
    atoms.pbc = periodic
    tables = {"dft": FREE | {"kinetic": kind}, "scf": {"tolerance": 1e-7}, "system": {"vacuum": 3.5}}
    engine, direction = Engine(plan_for(atoms, tables), SERIAL), np.random.default_rng(0).normal(size=(4, 3))
    forces, start, ends = converge(engine).forces, engine.positions, []
    for sign in -1, 1:
        engine.move(start + sign * 2e-3 * direction, engine.plan.system.cell)
        ends.append(converge(engine).free_energy)
    assert (ends[0] - ends[1]) / (4e-3 * BOHR) == pytest.approx(np.vdot(forces, direction), abs=5e-4)


@pytest.mark.parametrize(
    ("dft", "constant", "modulus"),
    [({"kinetic": "wgc98"}, 4.035, 71.9), ({"kinetic": "wgc99", "reference_density": 0.183}, 4.033, 55.7)],
)
def test_aluminium_is_that_of_choly_et_al(dft, constant, modulus):
    constants, dft = np.linspace(3.98, 4.09, 5), FREE | dft | {"accuracy": "high", "grid": [16] * 3}
    energies = [dcdft.ground_state(bulk("Al", a=a, cubic=True), dft=dft).free_energy for a in constants]
    volume, _, found = EquationOfState(constants**3, energies, "birchmurnaghan").fit()
    assert (volume ** (1 / 3), found * 160.218) == (pytest.approx(constant, abs=1e-3), pytest.approx(modulus, abs=1))


def test_against_dftpy():
    reference = json.loads((DATA / "al32-orbital-free.json").read_text())
    result = dcdft.ground_state(read(DATA / "al32-orbital-free.xyz"), dft=FREE | {"accuracy": "high"})
    assert result.free_energy / 32 == pytest.approx(reference["free_energy"] / 32, abs=1e-3)
    assert np.allclose(result.forces, reference["forces"], atol=5e-3)


@pytest.mark.slow
def test_md_conserves_energy_and_relax_finds_the_lattice():
    rattled(bulk("Al", cubic=True)).write("al.xyz")
    options = "al.xyz", "--set", "dft.method=orbital-free", "--set", "scf.tolerance=1e-5"
    moved = call_json("md", *options, "--set", "md.steps=30", "-o", "md")
    assert np.ptp(moved["total_energies"]) < 0.005 * np.ptp(moved["potential_energies"])
    relaxed = call_json("relax", *options, "--set", "relax.max_force=0.02")
    assert np.ptp(relaxed["positions"] - bulk("Al", cubic=True).positions, axis=0).max() < 0.02


def test_projectors_are_refused():
    with pytest.raises(dcdft.InputError, match="has projectors"):
        plan_for(bulk("Al"), {"dft": FREE, "pseudopotentials": {"Al": str(DATA / "soft.gth")}})
