"""ASE's contract, and ASE's own tools on top of the calculator."""

import copy
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.calculators import calculator as ase_calculator
from ase.constraints import FixAtoms
from ase.db import connect
from ase.dft.bandgap import bandgap
from ase.dft.dos import DOS
from ase.eos import calculate_eos
from ase.io import read
from ase.mep import NEB
from ase.optimize import BFGS
from ase.vibrations import Vibrations

import dcdft
from helpers import DATA, chain, launcher, molecule, soft

pytestmark = pytest.mark.filterwarnings("ignore:The highest levels are partly filled", "ignore:The cell is too small")


def attached(atoms, **tables):
    dcdft.Calculator(atoms=atoms, **soft(**tables))
    return atoms


def cold(atoms, **tables):
    return dcdft.ground_state(atoms, **soft(**tables))


def test_ase_relaxes_a_molecule_and_later_steps_start_warm():
    atoms = attached(molecule())
    start, first = atoms.get_potential_energy(), atoms.calc.result.iterations
    assert BFGS(atoms, logfile=None).run(fmax=0.03, steps=40)
    assert atoms.get_potential_energy() < start
    assert atoms.get_distance(0, 1) == pytest.approx(atoms.get_distance(0, 2), abs=0.03)
    assert atoms.calc.result.iterations < first


@pytest.mark.filterwarnings("ignore:The number of electrons", "ignore:.*was made for")
def test_the_calculator_notices_other_atoms_and_settings():
    calculator = dcdft.Calculator(**soft())
    for atoms in chain(1), Atoms(chain(1)[:2]):
        assert calculator.get_potential_energy(atoms) == pytest.approx(cold(atoms).free_energy, abs=1e-3)
    calculator.set(dft={"xc": "lda"})
    expected = cold(atoms, dft={"xc": "lda", "stress": True, "smearing_width": 0.1}).stress[0, 0]
    assert calculator.get_stress(atoms)[0] == pytest.approx(expected, abs=1e-3)
    with pytest.raises(dcdft.InputError, match="accuracy"):
        calculator.set(dft={"acuracy": "high"})
    assert calculator.parameters["dft"] == {"xc": "lda"}


@pytest.mark.filterwarnings("ignore:.*was made for")
def test_a_table_edited_in_place_is_a_change():
    atoms, tables = chain(1), soft()
    atoms.calc = calculator = dcdft.Calculator(**tables)
    pbe, lda = atoms.get_potential_energy(), cold(atoms, dft={"xc": "lda"}).free_energy
    assert abs(pbe - lda) > 0.01
    assert calculator.set(**tables) == {}
    tables["dft"]["xc"] = "lda"
    assert not calculator.calculation_required(atoms, ["energy"])
    assert list(calculator.set(**tables)) == ["dft"]
    assert calculator.result is None
    assert atoms.get_potential_energy() == pytest.approx(lda, abs=1e-6)
    calculator.parameters["dft"]["xc"] = "pbe"
    assert atoms.get_potential_energy() == pytest.approx(pbe, abs=1e-6)


@pytest.mark.parametrize("stated_in", ["initial charges", "info"])
@pytest.mark.filterwarnings("ignore:The number of electrons")
def test_another_charge_starts_afresh(stated_in):
    atoms = attached(chain(1))
    atoms.get_potential_energy()
    if stated_in == "info":
        atoms.info["charge"] = 1
    else:
        atoms.set_initial_charges([1, 0, 0])
    assert atoms.calc.calculation_required(atoms, ["energy"])
    expected = cold(atoms)
    assert atoms.get_potential_energy() == pytest.approx(expected.free_energy, abs=1e-6)
    assert atoms.calc.result.iterations == expected.iterations
    if stated_in == "initial charges":
        atoms.set_initial_charges([0.5, 0.5, 0])  # the same total
        atoms.get_potential_energy()
        assert atoms.calc.result.iterations < expected.iterations


def test_failures_have_ases_names_and_ours():
    slab = attached(chain(1), system={"periodic": [True, True, False], "vacuum": 4.0}, scf={"max_iterations": 1})
    for ask, theirs, ours in (
        (slab.calc.get_forces, ase_calculator.CalculatorSetupError, dcdft.InputError),
        (slab.get_stress, ase_calculator.PropertyNotImplementedError, dcdft.InputError),
        (slab.get_forces, ase_calculator.SCFError, dcdft.ConvergenceError),
        (attached(chain(1), system={"charge": 9}).get_forces, ase_calculator.CalculatorSetupError, dcdft.InputError),
    ):
        with pytest.raises(theirs) as caught:
            ask()
        assert isinstance(caught.value, ours)
    for ask in slab.calc.get_fermi_level, slab.calc.get_ibz_k_points, slab.calc.get_number_of_spins:
        with pytest.raises(ase_calculator.PropertyNotPresent):
            ask()


def test_a_refused_stress_keeps_the_energy():
    atoms = attached(bulk("Al", cubic=True), dft={"method": "orbital-free"})
    atoms.calc.set(pseudopotentials={})
    atoms.get_potential_energy()
    with pytest.raises(ase_calculator.PropertyNotImplementedError):
        atoms.get_stress()
    assert not atoms.calc.calculation_required(atoms, ["energy", "forces"])


def test_paths_and_arrays_go_into_trajectories_and_databases():
    files = dict.fromkeys(["Si", "H"], DATA / "soft.gth")
    atoms = attached(chain(1), pseudopotentials=files, dft={"kpoints": np.ones(3, int)}, scf={"history": np.int64(8)})
    energy = atoms.get_potential_energy()
    atoms.write("a.traj")
    assert read("a.traj").get_potential_energy() == energy
    for name in "a.db", "a.json":
        row = connect(name).get(connect(name).write(atoms))
        assert (row.energy, row.calculator) == (energy, "dcdft")
        assert dcdft.Calculator(**row.calculator_parameters).todict() == atoms.calc.todict()


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda atoms: pickle.loads(pickle.dumps(atoms))])
def test_a_used_calculator_can_be_copied(duplicate):
    atoms = attached(chain(1))
    energy, twin = atoms.get_potential_energy(), duplicate(atoms)
    assert twin.calc.get_property("energy", twin, allow_calculation=False) == energy
    assert bandgap(twin.calc) == bandgap(atoms.calc)
    for each in atoms, twin:
        each.positions[0, 0] += 0.05
    assert twin.get_potential_energy() == pytest.approx(atoms.get_potential_energy(), abs=1e-3)


@pytest.mark.parametrize("tables", [{}, {"dft": {"smearing": "none"}}, {"system": {"magnetization": 0}}])
def test_ase_finds_the_gap(tables):
    atoms = attached(Atoms("H2", [[0, 0, 0], [1, 0, 0]], cell=[4, 3.5, 3.5], pbc=True), **tables)
    atoms.get_potential_energy()
    assert atoms.calc.result.gap > 1
    assert bandgap(atoms.calc)[0] == pytest.approx(atoms.calc.result.gap)
    assert atoms.calc.get_spin_polarized() == ("system" in tables)


def test_ases_dos_holds_the_electrons():
    atoms = attached(chain(1), dft={"kpoints": [3, 2, 1]})
    atoms.get_potential_energy()
    calculator, weights = atoms.calc, atoms.calc.get_k_point_weights()
    assert weights @ [calculator.get_occupation_numbers(k).sum() for k in range(4)] == pytest.approx(6)
    whole, solved = calculator.get_bz_k_points(), calculator.get_ibz_k_points()[calculator.get_bz_to_ibz_map()]
    assert all(np.allclose(a % 1, b % 1) or np.allclose(-a % 1, b % 1) for a, b in zip(whole, solved, strict=True))
    assert np.allclose(np.bincount(calculator.get_bz_to_ibz_map()) / 6, weights)
    dos = DOS(calculator, width=0.05, npts=3000)
    filled = dos.get_dos() / (1 + np.exp(dos.get_energies() / 0.3))
    assert np.trapezoid(filled, dos.get_energies()) == pytest.approx(6, abs=0.01)
    tetrahedra = DOS(calculator, width=0, npts=3000)
    states = np.trapezoid(tetrahedra.get_dos(), tetrahedra.get_energies())
    assert states == pytest.approx(2 * calculator.get_number_of_bands(), 0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The number of electrons")
def test_neb_finds_the_symmetric_saddle():
    def hopper(x):
        atoms = Atoms("SiH", [[0, 0, 0], [x, 1.5, 1.5]], cell=[3, 3, 3], pbc=True, constraint=FixAtoms([0]))
        return attached(atoms)

    # By symmetry, the energy along this line is stationary at x = 0 and at x = 1.5.
    ends = {x: cold(hopper(x)).free_energy for x in (0.0, 1.5)}
    low, high = sorted(ends, key=ends.get)
    images = [hopper(low + x) for x in (0, 0.7, 1.3, 2.1, 3)]
    assert BFGS(NEB(images, climb=True, method="improvedtangent"), logfile=None).run(fmax=0.03, steps=30)
    assert images[2].positions[1, 0] == pytest.approx(low + 1.5, abs=0.1)
    assert images[2].get_potential_energy() == pytest.approx(ends[high], abs=5e-3)
    assert ends[high] - ends[low] > 0.05


def test_vibrations_match_the_energys_curvature():
    def dimer(length):
        return Atoms("H2", [[0, 0, 0], [length, 0, 0]], cell=[4, 3.5, 3.5], pbc=True)

    tight = {"scf": {"tolerance": 1e-6}}
    vibrations = Vibrations(attached(dimer(1.0), **tight))
    vibrations.run()
    curvature = np.dot([1, -2, 1], [cold(dimer(x), **tight).free_energy for x in (0.97, 1, 1.03)]) / 0.03**2
    quantum = units._hbar * units.J * units.s * np.sqrt(curvature / (dimer(1).get_masses()[0] / 2))
    assert vibrations.get_energies().real.max() == pytest.approx(quantum, 0.02)


def test_the_equation_of_state_has_its_minimum_where_the_stress_vanishes():
    atoms = attached(bulk("Si", "sc", a=2.8), dft={"kpoints": [2, 2, 2]})
    volume, _, modulus = calculate_eos(atoms, npoints=5, eps=0.1, trajectory="eos.traj").fit()
    assert len(read("eos.traj", ":")) == 5
    atoms.set_cell(atoms.cell * (volume / atoms.get_volume()) ** (1 / 3), scale_atoms=True)
    assert abs(atoms.get_stress()[:3].mean()) < 0.005 * modulus


@pytest.mark.slow
def test_groups_of_ranks_run_their_own_calculations():
    script = Path(__file__).with_name("split_calculators.py")
    done = subprocess.run([*launcher(2), sys.executable, script], capture_output=True, text=True, timeout=150)
    assert done.returncode == 0, done.stderr
    moved = chain(1)
    moved.positions[0, 0] += 0.2
    first, second = cold(chain(1)).free_energy, cold(moved).free_energy
    assert np.allclose(json.loads(done.stdout), [[first, 1], [second, 1], [first, 2], [first, 2]], rtol=0, atol=1e-3)
    with pytest.raises(dcdft.InputError, match="no communicator"):
        dcdft.Calculator(comm="world")
