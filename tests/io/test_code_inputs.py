"""The inputs of VASP, pw.x and CP2K."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from ase.geometry import cell_to_cellpar
from hypothesis import given
from hypothesis import strategies as st

from dcdft import InputError
from dcdft.base.units import AMU, BOHR
from dcdft.io.structure_files.espresso_syntax import parse_arithmetic
from structure_samples import SPEED, plan_noting, read, read_noting, sample

POSCAR = sample("zero-velocities.vasp")
AT_REST = POSCAR[: POSCAR.index("\n \n") + 1]
UNNAMED = sample("no-species-line.vasp").replace(" Al\n", "\n").replace("FCC", "FCC Al")
POSCARS = {
    "volume": AT_REST.replace("1.0", f"-{2 * 2.715**3}").replace("2.715", "1"),
    "three scales": AT_REST.replace("1.0", "2.715 2.715 1").replace("0 2.715 2.715", "0 1 2.715")
    .replace("2.715 0 2.715", "1 0 2.715").replace("2.715 2.715 0", "1 1 0"),
    "Cartesian": AT_REST.replace("2.715", ".5").replace("1.0", "5.43 ! a").replace("Direct", "kartesian"),
    "VASP 6": AT_REST.replace("\nSi\n", "\nSi_GW/79d9b5a1\n"),
    "two groups on two lines": AT_REST.replace("\nSi\n2\n", "\nSi\nSi\n1\n1\n"),
    "no title": AT_REST.replace("Si2", ""),
    "a number as title": AT_REST.replace("Si2", "2"),
    "Fortran": AT_REST.replace("0.25", "2.5D-1"),
    "zero velocities": POSCAR,
}  # fmt: skip


@pytest.mark.parametrize("form", POSCARS)
def test_forms_of_a_poscar(form):
    system = read("structure", POSCARS[form])
    assert (system.formula, system.velocities) == ("Si2", None)
    assert np.allclose(system.cell * BOHR, 2.715 * (1 - np.eye(3)))
    assert np.allclose(system.positions * BOHR, [[0] * 3, [1.3575] * 3])


def test_a_poscar_without_elements_takes_labels_then_a_potcar_and_is_else_refused():
    assert read("no-species-line.vasp").formula == "Al4"
    with pytest.raises(InputError, match="names no elements.*system.species"):
        read("POSCAR", UNNAMED)
    assert read("POSCAR", UNNAMED, species=["Cu"]).masses / AMU == pytest.approx(63.546)
    system, warned = read_noting("POSCAR", UNNAMED.replace("FCC Al", "Ag"))
    assert system.formula == "Ag4" and "title" in warned
    Path("POTCAR").write_text("  PAW_PBE Ni_pv 06Sep2000\n   VRHFIN =Ni:\n   TITEL  = PAW_PBE Ni_pv 06Sep2000\n")
    assert read("POSCAR", UNNAMED).formula == "Ni4"
    assert "not of the POTCAR" in read_noting("POSCAR", POSCAR)[1]


def test_flags_act_along_the_cells_vectors():
    assert read("flags-lower-case.vasp").movable.tolist() == [[False] * 3, [True] * 3]
    system = read("flags-skewed.vasp")
    assert system.degrees_of_freedom == 1
    assert np.allclose(system.free_part(np.array([[1.0, 2, 3]] * 2)), [[0, 0, 0], [1.5, 1.5, 0]])


def test_a_contcars_velocities():
    velocities = "0.002 0 0\n-0.002 0 0\n"
    predictor = "\n1\n1.0\n0 0 0 0\n0.1 0.1 0.1\n"
    assert read("CONTCAR", f"{AT_REST}\n{velocities}{predictor}").velocities[0] * SPEED == pytest.approx([0.002, 0, 0])
    lattice = "Lattice velocities and vectors\n1\n" + "0.1 0 0\n" * 6
    system, warned = read_noting("CONTCAR", f"{AT_REST}{lattice}\n{velocities}")
    assert system.velocities[1, 0] * SPEED == pytest.approx(-0.002) and "lattice velocities" in warned
    system, warned = read_noting("CONTCAR", f"{AT_REST}Direct\n{velocities}")
    assert system.velocities is None and "md.temperature" in warned


PW = sample("ibrav-2.in")
PW_INPUTS = {
    "plain": PW,
    "Fortran": PW.replace("celldm(1)=10.26", "! ibrav=4 /\n CELLDM( 1 ) = 1.026D+1, ! was 'a'").replace(
        ".25", "2.5d-1"
    ),
    "a list": PW.replace("celldm(1)=10.26", "celldm = 10.26, 5*0.0"),
    "A": PW.replace("celldm(1)=10.26", f"A={10.26 * BOHR}"),
    "paths": PW.replace("'scf'", "'scf', title='a/b! nat=9', outdir=./tmp/"),
    "arithmetic": PW.replace("alat", "{crystal}").replace(".25 .25 .25", "-1/4 3/4 -2^(-2) # second"),
    "bohr": PW.replace(" alat", "(Bohr)").replace(".25", "2.565"),
    "no unit, comments": PW.replace(" alat", "\n# first\n\n! atom"),
    "&end": PW.replace("\n/", "\n&END"),
    "cell in alat": PW.replace("ibrav=2", "ibrav=0") + "CELL_PARAMETERS\n-.5 0 .5\n0 .5 .5\n-.5 .5 0\n",
    "pasted cell": PW.replace("2, celldm(1)=10.26", "0") + "CELL_PARAMETERS (alat= 10.26)\n-.5 0 .5\n0 .5 .5\n-.5 .5 0",
    "labels": PW.replace("\nSi ", "\nSIup "),
}


@pytest.mark.parametrize("form", PW_INPUTS)
def test_forms_of_a_pw_input(form):
    system = read("scf.txt", PW_INPUTS[form])
    assert system.formula == "Si2"
    assert np.allclose(system.cell, 5.13 * np.array([[-1, 0, 1], [0, 1, 1], [-1, 1, 0]]))
    assert np.allclose(system.positions, [[0] * 3, [2.565] * 3])


def with_lattice(text):
    return read("s.in", PW.replace("ibrav=2, celldm(1)=10.26", text)).cell


@pytest.mark.parametrize("ibrav", [1, 2, 3, -3, 4, 5, -5, 6, 7, 8, 9, -9, 91, 10, 11, 12, -12, 13, -13, 14])
def test_every_lattice_is_that_of_quantum_espresso(ibrav):
    program = shutil.which("ibrav2cell.x") or pytest.skip("needs Quantum ESPRESSO's ibrav2cell.x")
    lattice = f"ibrav={ibrav}, celldm=12,1.2,1.5,.1,.2,.3"
    text = f"&system\n{lattice}, angle=0,0,0\n/\n"
    output = subprocess.run(program, input=text, capture_output=True, text=True, timeout=60).stdout
    assert np.allclose(with_lattice(lattice), np.array(output.split("(bohr):")[1].split()[:9], float).reshape(3, 3))


def test_lengths_and_cosines_by_name():
    cell = with_lattice("ibrav=14, A=6, B=7, C=8, cosAB=.1, cosAC=.2, cosBC=.3") * BOHR
    assert cell_to_cellpar(cell) == pytest.approx([6, 7, 8, *np.degrees(np.arccos([0.3, 0.2, 0.1]))])


def test_pw_moments_masses_velocities_and_flags():
    assert read("two-kinds-of-iron.in").moments.tolist() == [4, -4]
    system = read("deuterium.in")
    assert system.masses / AMU == pytest.approx(2.014)
    assert system.velocities[:, 0] == pytest.approx([5e-4, -5e-4])  # Rydberg's unit of time is twice Hartree's
    assert read("s.in", PW.replace("Si 0 0 0", "Si 0 0 0 0 1 0")).movable.tolist() == [[False, True, False], [True] * 3]


def test_a_files_charge_and_spin_are_used_unless_the_input_has_its_own():
    assert plan_noting("charged.in")[0].occupier.electrons == (4, 3)
    assert plan_noting("charged.in", system={"charge": 0, "magnetization": 2})[0].occupier.electrons == (5, 3)
    assert plan_noting("charged.in", dft={"spin": False})[0].occupier.electrons == (7,)


def test_what_is_not_used_is_named_until_its_key_is_set():
    text = PW.replace("gamma", "automatic\n4 4 4 1 1 1").replace("nat=2", "nat=2, input_dft='pz', lda_plus_u=.true.")
    warned = plan_noting("s.in", text)[1]
    assert all(part in warned for part in ("K_POINTS is not used. Set dft.kpoints = [4, 4, 4]", "dft.xc", "lda_plus_u"))
    assert "input_dft" in warned
    warned = plan_noting("s.in", text, dft={"kpoints": [4, 4, 4], "kpoint_shift": True, "xc": "lda"})[1]
    assert "lda_plus_u" in warned and "K_POINTS" not in warned and "input_dft" not in warned
    system, warned = read_noting("s.in", sample("two-kinds-of-iron.in").replace("nspin=2,", ""))
    assert not system.moments.any() and "nspin" in warned
    assert "mass of 1 amu" in read_noting("s.in", PW.replace("28.086", "1."))[1]


@given(st.integers(-99, 99), st.integers(1, 99), st.integers(-3, 3))
def test_arithmetic(top, bottom, power):
    assert parse_arithmetic(f"{top}/{bottom}.d0*3^({power}/2)") == pytest.approx(top / bottom * 3 ** (power / 2))


CP2K = """@SET L 10
&FORCE_EVAL
  &DFT
    CHARGE 1  ! a cation
    UKS
    MULTIPLICITY 2
  &END DFT
  &subsys
    &CELL
      ABC [bohr] ${L} $L 20
      PERIODIC XY
    &END CELL
    &COORD
      SCALED
      OW 0 0 0
      Heavy 0.18 0 0 H2O
    &END
    &VELOCITY
      0 0 0
      1e-4 0 0
    &END
    &KIND Heavy
      ELEMENT H
      MASS 2.014
    &END KIND
  &end subsys
&END FORCE_EVAL
&MOTION
  &CONSTRAINT
    &FIXED_ATOMS
      COMPONENTS_TO_FIX Z
      LIST \\
        1..2
    &END
  &END
&END
"""


def test_a_cp2k_input():
    system = read("water.inp", CP2K)
    assert (system.formula, system.periodic, system.charge, system.magnetization) == ("OH", (True, True, False), 1, 1)
    assert np.allclose(system.cell, np.diag([10, 10, 20]))
    assert np.allclose([system.positions[1], system.velocities[1]], [[1.8, 0, 0], [1e-4, 0, 0]])
    assert system.masses[1] / AMU == pytest.approx(2.014)
    assert system.movable.tolist() == [[True, True, False]] * 2


FAULTS = [
    ("s.vasp", AT_REST.replace("\n2\n", "\n3\n"), "ends before atom 3"),
    ("s.vasp", AT_REST.replace("\n2\n", "\n1\n"), "line 10: there are more atoms"),
    ("s.vasp", AT_REST.replace("\nSi\n", "\nSi C\n"), "2 elements, but 1"),
    ("s.vasp", sample("flags-skewed.vasp").replace("F F T", "F F"), "line 11: with selective dynamics"),
    ("s.in", PW.replace("nat=2", "nat=1"), "has 2 rows, but nat = 1"),
    ("s.in", PW.replace("ibrav=2", "ibrav=4"), "a length that this ibrav needs"),
    ("s.in", PW.replace("ibrav=2", "ibrav=15"), "not a lattice"),
    ("s.in", PW.replace("ibrav=2", "space_group=227"), "crystal_sg"),
    ("s.in", PW.replace("Si .25", "C .25"), "line 14: 'C' is not in ATOMIC_SPECIES"),
    ("s.in", PW.replace("Si .25", "Si 1/0"), "line 14: '1/0' is not a number"),
    ("s.inp", CP2K.replace("@SET", "@INCLUDE"), "line 1: @INCLUDE"),
    ("s.inp", CP2K[:300], "has no &END"),
    ("s.inp", CP2K.replace("&COORD", "&TOPOLOGY"), "atoms in &COORD"),
]


@pytest.mark.parametrize(("name", "text", "cause"), FAULTS, ids=[cause for *_, cause in FAULTS])
def test_faults_are_named(name, text, cause):
    with pytest.raises(InputError, match=f"{name}.*{re.escape(cause)}"):
        read(name, text)


@pytest.mark.parametrize(
    "name", ["flags-skewed.vasp", "deuterium.in", "long-group-name.cif", "cell-as-lines.xyz", "s.inp"]
)
@given(st.floats(0, 1), st.integers(0, 6), st.text("019 .-/*,'=&_(\nadxT", max_size=3))
def test_any_edit_is_read_or_refused_cleanly(name, where, cut, insert):
    text = CP2K if name == "s.inp" else sample(name)
    place = int(where * len(text))
    try:
        system = read_noting(name, text[:place] + insert + text[place + cut :])[0]
    except InputError as error:
        assert name in str(error)
    else:
        assert np.isfinite(system.positions).all()
