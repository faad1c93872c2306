"""Harmonic modes: of springs whose frequencies are known, and as a command."""

from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.constraints import FixedLine
from ase.io import read
from ase.vibrations import Infrared

from dcdft import Calculator
from dcdft.api import plan_for
from dcdft.base.units import BOHR
from dcdft.drivers.vibrations import Vibrations
from dcdft.model.study_settings import VibrationSettings
from helpers import call, call_json, in_box, molecule, overrides, soft, write_input

STIFFNESS, STEP = 0.02, 0.4  # atomic units
pytestmark = pytest.mark.filterwarnings("ignore:The cell is too small", "ignore:The number of electrons")


def springs(system, positions):
    """The forces of one between every two atoms, at rest where the system is."""
    forces = np.zeros_like(positions)
    for first, second in combinations(range(len(system)), 2):
        vector, rest = positions[second] - positions[first], system.positions[second] - system.positions[first]
        pull = STIFFNESS * (1 - np.linalg.norm(rest) / np.linalg.norm(vector)) * vector
        forces[[first, second]] += [pull, -pull]
    return forces


def modes_of(structure, ripple=lambda positions: 0, dipole=None, **settings):
    system = plan_for(structure, soft()).system
    vibrations = Vibrations(system, VibrationSettings(**settings), np.arange(len(system)) + 1, STEP * np.eye(3))
    geometries = vibrations.geometries()
    forces = {number: springs(system, each) + ripple(each) for number, each in geometries.items()}
    return system, vibrations.modes(forces, dipole and {number: dipole(each) for number, each in geometries.items()})


def dimer():
    return Atoms("SiH", [[0, 0, 0], [0.9, 0.6, 1.1]])


def test_a_dimer_has_one_mode_with_the_reduced_mass():
    system, modes = modes_of(dimer(), dipole=lambda positions: 0.3 * (positions[1] - positions[0]))
    inverse_mass = (1 / system.masses).sum()
    assert np.allclose(modes.frequencies, [0] * 5 + [np.sqrt(STIFFNESS * inverse_mass)], rtol=1e-4, atol=0)
    assert np.allclose(modes.intensities, [0] * 5 + [0.3**2 * inverse_mass])
    assert modes.zero_point_energy == modes.frequencies[-1] / 2
    assert np.allclose(system.masses @ modes.displacements[-1], 0)


def test_a_jump_of_a_periodic_dipole_by_its_quantum_does_not_count():
    atoms = in_box("SiH", 9)
    smooth = modes_of(atoms, dipole=lambda positions: positions[1] - positions[0])[1]
    jumping = modes_of(atoms, dipole=lambda positions: (positions[1] - positions[0]) % (9 / BOHR))[1]
    assert np.allclose(jumping.intensities, smooth.intensities) and (smooth.frequencies == 0).sum() == 3


def test_a_chosen_atom_on_a_line_vibrates_against_the_rest():
    atoms = dimer()
    atoms.set_constraint(FixedLine([1], atoms.positions[1]))
    system, modes = modes_of(atoms, atoms=[2])
    assert modes.frequencies == pytest.approx([np.sqrt(STIFFNESS / system.masses[1])], rel=1e-4)
    assert np.allclose(np.cross(modes.displacements[0, 0], atoms.positions[1]), 0)


@pytest.mark.parametrize("chosen", [[], [2, 3]])
def test_the_grids_ripple_is_taken_out(chosen):
    def on_each_atom(positions):
        return 3e-4 * np.sin(2 * np.pi * positions / STEP + 1)

    def through_bonds(positions):  # it sums to zero, so only a second grid can cancel it
        return on_each_atom(positions) - on_each_atom(positions).mean(axis=0)

    exact = modes_of(molecule(), atoms=chosen)[1].frequencies
    assert np.allclose(modes_of(molecule(), on_each_atom, atoms=chosen)[1].frequencies, exact, atol=1e-9)
    assert not np.allclose(modes_of(molecule(), through_bonds, atoms=chosen)[1].frequencies, exact, atol=1e-4)
    assert np.allclose(modes_of(molecule(), through_bonds, atoms=chosen, grids=2)[1].frequencies, exact, atol=1e-8)


def test_a_structure_on_a_ridge_has_an_imaginary_mode():
    system = plan_for(dimer(), soft()).system
    vibrations = Vibrations(system, VibrationSettings(), np.ones(2), np.eye(3))
    modes = vibrations.modes({number: -springs(system, each) for number, each in vibrations.geometries().items()})
    assert modes.frequencies[0] < 0 and modes.zero_point_energy == 0


@pytest.mark.parametrize(("atoms", "words"), [("[1]", "atom 1 is fixed"), ("[[2, 4]]", "not within the 3 atoms")])
def test_atoms_that_cannot_vibrate_are_refused(atoms, words):
    arguments = write_input(molecule(), system={"fixed": [1]}), "--dry-run", f"--set=vibrations.atoms={atoms}"
    assert words in call("vibrations", *arguments, status=2).stderr


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The density reaches")
def test_the_command_agrees_with_ase_through_the_calculator():
    tables = {"dft": {"accuracy": "low", "smearing": "none"}, "system": {"charge": 1}}
    source = write_input(Atoms("AlH2", [[0, 0, 0], [0, 0, 1.5], [0, 0, -1.5]]), **tables)
    found = call_json("vibrations", source, "--set=vibrations.atoms=[2]")
    assert "not at rest" in " ".join(found["warnings"])
    atoms = read("run.xyz")
    atoms.calc = Calculator(**soft(**tables, scf={"tolerance": 1e-5}))
    theirs = Infrared(atoms, indices=[1])
    theirs.run()
    assert found["frequencies"][-1] == pytest.approx(theirs.get_frequencies("frederiksen")[-1].real, rel=2e-3)
    assert found["infrared_intensities"][-1] == pytest.approx(42.2561 * theirs.intensities[-1], rel=0.01)
    frames = read("run.out/animation.xyz", ":")
    assert abs(frames[-4].positions - atoms.positions)[1, 2] == pytest.approx(0.3)
    assert [frame.info["frequency"] for frame in read("run.out/modes.xyz", ":")] == pytest.approx(
        found["frequencies"], abs=0.01
    )
    assert Path("run.out/spectrum.png").exists()


@pytest.mark.slow
def test_a_restart_adds_atoms_to_those_that_are_done():
    source = write_input(Atoms("SiH2", molecule().positions, cell=[5] * 3, pbc=True), dft={"smearing": "none"})
    whole = call_json("vibrations", source, "-o", "whole", *overrides("vibrations.atoms=[2, 3]"))
    first = call_json("vibrations", source, "--set=vibrations.atoms=[2]")
    done = call("vibrations", source, "--restart", "--set=vibrations.atoms=[2, 3]")
    assert len(first["frequencies"]) == 3 and done.stderr.count("\ngeometry") == 6
    continued = call_json("vibrations", source, "--restart", "--set=vibrations.atoms=[2, 3]")
    assert np.allclose(continued["frequencies"], whole["frequencies"], atol=3)
    assert np.allclose(continued["infrared_intensities"], whole["infrared_intensities"], rtol=0.03, atol=0.5)
