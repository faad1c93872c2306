"""Charges, moments, dipoles and work functions."""

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, fcc111
from ase.calculators.calculator import PropertyNotImplementedError
from ase.io import read

import dcdft
from dcdft.base.units import BOHR, HARTREE
from dcdft.scf.populations import hirshfeld_populations
from helpers import chain, engine_for, molecule, needs_spms, run, run_json, soft, write_input

TIGHT = {"tolerance": 1e-6}
pytestmark = pytest.mark.filterwarnings("ignore:The cell is too small")


def ground_state(atoms, **tables):
    return dcdft.ground_state(atoms, **soft(**tables))


def polar_slab():
    return Atoms("SiH", [[0.2, 0.1, 6.0], [1.1, 1.2, 7.3]], cell=[3, 3, 13], pbc=[True, True, False])


def test_overlapping_free_atoms_keep_their_own_electrons():
    """In a skewed cell so small that each atom overlaps its own images."""
    atoms = chain(1)
    atoms.set_cell(atoms.cell + [[0, 0.6, 0], [0, 0, 0.5], [0.4, 0, 0]])
    ions = engine_for(atoms).terms.ions
    populations = hirshfeld_populations(ions, ions.atomic_density()[None])
    assert populations[0] == pytest.approx([4, 1, 1], abs=3e-3)


@pytest.mark.slow
def test_charges_and_moments_add_up_and_the_dipole_moves_with_the_charge():
    tables, atoms = {"system": {"charge": 1, "magnetization": 1}, "scf": TIGHT}, molecule()
    result = ground_state(atoms, **tables)
    assert result.charges.sum() == pytest.approx(1, abs=1e-5)
    assert result.magnetic_moments.sum() == pytest.approx(1, abs=1e-5)
    assert result.magnetic_moments[0] > result.magnetic_moments[1:].max() > 0
    assert result.work_functions is None
    atoms.translate([3, -2, 1])
    moved = ground_state(atoms, **tables)
    assert moved.charges == pytest.approx(result.charges, abs=1e-4)
    assert moved.dipole - result.dipole == pytest.approx([3, -2, 1], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("domains", [{"method": "recombined"}, {"tiles": [4, 1, 1]}])
@pytest.mark.filterwarnings("ignore:The highest levels are partly filled")
def test_divided_runs_find_the_conventional_charges(domains):
    whole = ground_state(chain(4), domains={"counts": [1, 1, 1]})
    divided = ground_state(chain(4), domains={"counts": [4, 1, 1]} | domains)
    assert abs(whole.charges).max() > 0.02
    assert divided.charges == pytest.approx(whole.charges, abs=3e-3)
    assert divided.charges.sum() == pytest.approx(0, abs=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The highest levels are partly filled")
def test_kpoints_give_the_charges_of_the_supercell():
    cell = ground_state(chain(1), dft={"kpoints": [3, 1, 1], "grid": [10, 10, 10]})
    supercell = ground_state(chain(1) * (3, 1, 1), dft={"grid": [30, 10, 10]}, domains={"counts": [1, 1, 1]})
    assert supercell.charges == pytest.approx(np.tile(cell.charges, 3), abs=2e-4)
    assert cell.dipole is cell.magnetic_moments is cell.work_functions is None


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The number of electrons")
def test_a_slabs_dipole_is_the_step_between_its_work_functions():
    result = ground_state(polar_slab(), scf=TIGHT)
    step = 4 * np.pi * units.Hartree * BOHR * result.dipole[2] / 9  # Helmholtz's equation, with the area in Å²
    assert abs(step) > 0.2
    assert result.work_functions[0] - result.work_functions[1] == pytest.approx(step, abs=5e-3)
    assert not result.dipole[:2].any()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["kohn-sham", "orbital-free"])
def test_a_periodic_slab_has_the_work_function_of_an_open_one(method):
    slab = Atoms("Al2", [[0, 0, 7], [1.43, 1.43, 9]], cell=[2.86, 2.86, 16], pbc=[True, True, False])
    tables = {"dft": {"method": method, "reference_density": 0.18}, "scf": {"tolerance": 1e-5}}
    tables |= {"pseudopotentials": {}} if method == "orbital-free" else {}
    open_axis = dcdft.ground_state(slab, **soft() | tables)
    slab.pbc = True
    slab.translate([0, 0, 8])  # across the cell's face
    periodic = dcdft.ground_state(slab, **soft() | tables)
    assert abs(periodic.fermi_level - open_axis.fermi_level) > 0.1
    assert periodic.work_functions == pytest.approx(open_axis.work_functions, abs=0.01)
    assert open_axis.charges == pytest.approx([0, 0], abs=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The number of electrons")
def test_a_field_in_the_vacuum_gives_a_warning_and_no_work_function():
    with pytest.warns(dcdft.DcdftWarning, match="field in the vacuum along axis 3"):
        assert ground_state(polar_slab(), system={"periodic": True}).work_functions is None


@pytest.mark.slow
def test_waters_dipole_is_that_of_pyscf():
    pyscf = pytest.importorskip("pyscf", reason="needs PySCF")
    water = Atoms("OH2", [[0, 0, 0], [0.55, 0.73, 0.31], [0.46, -0.78, 0.33]])
    reference = pyscf.M(atom=list(zip(water.symbols, water.positions, strict=True)), basis="def2-tzvppd", verbose=0)
    expected = reference.RKS(xc="pbe").run().dip_moment(verbose=0)
    result = dcdft.ground_state(water, pseudopotentials={"library": "troullier-martins"}, dft={"smearing": "none"})
    assert np.linalg.norm(result.dipole / units.Debye - expected) < 0.03
    assert result.charges[0] == pytest.approx(-0.31, abs=0.03)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The highest levels are partly filled")
def test_the_calculator_gives_them_under_ases_names():
    atoms = molecule()
    atoms.calc = dcdft.Calculator(**soft(system={"magnetization": 2}))
    atoms.get_forces()
    atoms.positions[1, 0] += 0.1
    expected = ground_state(atoms, system={"magnetization": 2})
    assert atoms.get_charges() == pytest.approx(expected.charges, abs=2e-3)
    assert atoms.get_magnetic_moments() == pytest.approx(expected.magnetic_moments, abs=2e-3)
    assert atoms.get_dipole_moment() == pytest.approx(expected.dipole, abs=5e-3)
    crystal = chain(1)
    crystal.calc = dcdft.Calculator(**soft())
    assert not crystal.get_magnetic_moments().any()
    with pytest.raises(PropertyNotImplementedError, match="no dipole"):
        crystal.get_dipole_moment()


@pytest.mark.slow
def test_frames_hold_them_across_a_restart_on_other_ranks():
    tables = {"system": {"magnetization": 1}, "md": {"steps": 1, "frame_interval": 2}, "scf": {"tolerance": 1e-5}}
    path = write_input(polar_slab(), run={"frame_charges": True}, **tables)
    run("md", path)
    results = run_json("md", path, "--restart", "--set", "md.steps=3", ranks=2)
    frames = read("run.out/trajectory.xyz", ":")
    assert [frame.info["step"] for frame in frames] == [0, 2]
    frame, expected = frames[1], ground_state(frames[1], scf=TIGHT)
    assert frame.get_charges() == pytest.approx(expected.charges, abs=2e-4)
    assert frame.get_magnetic_moments() == pytest.approx(expected.magnetic_moments, abs=2e-4)
    assert frame.get_dipole_moment() == pytest.approx(expected.dipole, abs=2e-4)
    frame.positions = results["positions"]
    assert results["work_functions"] == pytest.approx(ground_state(frame, scf=TIGHT).work_functions, abs=2e-3)


@pytest.mark.slow
def test_the_classical_atoms_of_an_embedded_run_are_neutral():
    crystal = bulk("Al", a=4.035, cubic=True) * 4
    crystal.positions[85] += 0.1
    quantum = {"centre": crystal.positions[85].tolist(), "radius": 3.1, "rescale": False}
    results = run_json("embed", write_input(crystal, embed=quantum, dft={"smearing_width": 0.5, "accuracy": "low"}))
    charges = np.array(results["charges"])
    assert len(charges) == len(crystal)
    assert (np.flatnonzero(charges) + 1).tolist() == results["quantum_atoms"]
    assert charges.sum() == pytest.approx(0, abs=1e-4)
    assert "dipole" not in results


@needs_spms
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*does not repeat with the crystal")
def test_a_symmetric_metal_slab_has_no_dipole_at_low_accuracy():
    slab = fcc111("Al", (1, 1, 7), vacuum=6)
    tables = {"pseudopotentials": {"library": "spms"}, "dft": {"accuracy": "low", "kpoints": [6, 6, 1]}}
    result = dcdft.ground_state(slab, **tables)
    step = 4 * np.pi * HARTREE * BOHR * result.dipole[2] / slab.cell.area(2)
    assert abs(step) < 0.06
    assert step == pytest.approx(result.work_functions[0] - result.work_functions[1], abs=0.06)
