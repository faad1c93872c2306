"""XYZ as other programs write it, and the formats that ASE reads."""

import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk

from dcdft import InputError
from dcdft.base.units import AMU, BOHR
from dcdft.io.structures import read_system
from dcdft.model.settings import SystemSettings
from helpers import launcher, silicon
from structure_samples import SAMPLES, SPEED, plan_noting, read, read_noting, sample

HYDROXYL = "2\n{}\nO 0 0 0\nH 0.97 0 0\n"
LINES, IPI = sample("cell-as-lines.xyz"), sample("cell-in-comment.xyz")
IN_BOHR = "2\n# CELL{{{}}}: {} positions{{atomic_unit}} cell{{angstrom}}\nSi 0 0 0\nSi 3.62788 2.09455 1.48107\n"
CRYSTALS = {
    "i-PI": IPI,
    "i-PI's columns": IN_BOHR.format("H", "3.83959 1.9198 1.9198 0 3.32518 1.10839 0 0 3.13501"),
    "i-PI's rows": IN_BOHR.format("GENH", "3.83959 0 0 1.9198 3.32518 0 1.9198 1.10839 3.13501"),
    "AMS": LINES,
    "Open Babel": LINES.replace("VEC", "Vector").replace("bulk", "%PBC") + "Offset 0 0 0\n",
    "Tv, counted": "5" + LINES[1:].replace("VEC1", "Tv").replace("VEC2", "Tv").replace("VEC3", "Tv"),
    "cell=": IPI.replace("# CELL(abcABC): ", 'cell="').replace(" Step", '" Step'),
    "GPUMD": sample("mass-column.xyz"),
}


@pytest.mark.parametrize("form", CRYSTALS)
def test_a_crystal_stays_one(form):
    system = read("s.xyz", CRYSTALS[form])
    assert (system.formula, system.periodic) == ("Si2", (True,) * 3)
    assert np.allclose(system.cell @ system.cell.T * BOHR**2, 2.715**2 * (1 + np.eye(3)), atol=1e-3)
    assert np.allclose(system.positions[1] @ np.linalg.inv(system.cell), 0.25, atol=1e-4)


def test_two_vectors_make_a_slab_and_stated_units_are_not_applied_twice():
    assert read("s.xyz", LINES[: LINES.index("VEC3")]).periodic == (True, True, False)
    text = CRYSTALS["i-PI's rows"]
    assert np.allclose(read("s.xyz", text, units="bohr").positions, read("s.xyz", text).positions)


@pytest.mark.parametrize(
    ("comment", "charge", "magnetization"),
    [
        ("charge=-1", -1, None),
        ("Charge = +1, Multiplicity = 3", 1, 2),
        ('total_charge="-1.0" mult=1', -1, None),
        ("energy: -4.5 charge: 0 uhf: 1", 0, 1),
        ("partial_charge=0.4 surcharge=2", 0, None),
    ],
)
def test_charge_and_spin_in_the_comment(comment, charge, magnetization):
    system = read("s.xyz", HYDROXYL.format(comment))
    assert (system.charge, system.magnetization) == (charge, magnetization)


def test_initial_charges_add_up():
    text = "2\nProperties=species:S:1:pos:R:3:initial_charges:R:1\nO 0 0 0 -1.333\nH 0.97 0 0 0.334\n"
    assert read("s.xyz", text).charge == read("charge.xyz").charge == -1
    with pytest.raises(InputError, match="system.charge"):
        read("s.xyz", text.replace("Prop", "charge=1 Prop"))
    assert read("s.xyz", text.replace("Prop", "charge=1 Prop"), charge=0).charge == 0
    assert "system.charge" in read_noting("s.xyz", text.replace("initial_charges", "charge"))[1]


@pytest.mark.parametrize(
    ("comment", "key", "value"),
    [
        ("10.0 10.0 10.0", "cell", [9, 9, 9]),
        ("box a=9.1 b=9.1 c=12", "cell", [9, 9, 9]),
        ("-1 1", "charge", -1),
        ("anion, charge -1", "charge", -1),
        ("spin=2", "magnetization", 1),
        ("in bohr", "units", "angstrom"),
    ],
)
def test_hints_in_the_comment_are_named_until_their_key_is_set(comment, key, value):
    assert f"system.{key}" in read_noting("s.xyz", HYDROXYL.format(comment))[1]
    assert not read_noting("s.xyz", HYDROXYL.format(comment), **{key: value})[1]


def test_unread_lines_and_columns_are_named():
    assert "line 5" in read_noting("s.xyz", HYDROXYL.format("") + "$chrg -1\n")[1]
    assert "columns after" in read_noting("s.xyz", HYDROXYL.format("").replace(" 0\n", " 0 -0.5\n"))[1]


def test_masses_and_velocities_by_other_names():
    system = read("mass-column.xyz")
    assert system.masses / AMU == pytest.approx(29.97)
    assert system.velocities[:, 0] * SPEED == pytest.approx([0.002, -0.002])


def test_velocities_in_another_unit_are_refused_until_it_is_named():
    with pytest.raises(InputError, match=r"7e\+07 K.*system.velocities"):
        read("velocities-per-ps.xyz")
    assert read("velocities-per-ps.xyz", velocities="angstrom/ps").velocities[0, 0] * SPEED == pytest.approx(0.0025)
    assert read("velocities-per-ps.xyz", velocities="none").velocities is None


def test_types_are_not_atomic_numbers():
    text = sample("numeric-types.xyz")
    columns = text.replace("Atoms. Timestep: 0", "Properties=type:I:1:pos:R:3").replace("\n1 ", "\n3 ")
    for numbered in text, text.replace("Atoms. Timestep: 0", ""), columns:
        with pytest.raises(InputError, match="type numbers.*system.species"):
            read("s.xyz", numbered)
    assert read("s.xyz", columns, species=["O", "H", "Al"]).formula == "Al4"
    assert read("s.xyz", "2\n\n1 0 0 0\n1 0.74 0 0\n").formula == "H2"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (IPI.replace("positions", "velocities"), "holds velocities, not positions"),
        (IPI.replace("60.0 60.0 60.0", "60.0"), "needs 6 numbers"),
        ("3" + LINES[1:], "neither the atoms nor all lines"),
        (LINES.replace("VEC3 2.715", "VEC3"), "line 7: a cell has"),
        (sample("mass-column.xyz").replace("vel:R:3", "vel:R:2"), "velocities cannot be R:2"),
    ],
    ids=range(5),
)
def test_faults_are_named(text, cause):
    with pytest.raises(InputError, match=cause):
        read("s.xyz", text)


ASE_FILES = {"s.traj": None, "s.json": None, "s.db": None, "s.xsf": None, "geometry.in": "aims", "XDATCAR": None}


@pytest.mark.parametrize("name", [*ASE_FILES, "s.pdb", "s.gen", "s.cell"])
@pytest.mark.filterwarnings("ignore", "error::dcdft.DcdftWarning")  # ASE warns of programs that it lacks
def test_formats_that_ase_reads(name):
    silicon().write(name, ASE_FILES.get(name))
    system = read_system(SystemSettings(structure=name))
    assert (system.formula, system.periodic) == ("Si8", (True,) * 3)
    assert np.allclose(system.positions * BOHR, silicon().positions, atol=1e-3)


def test_an_unknown_format_gets_the_list():
    with pytest.raises(InputError, match="s.foo.*XYZ, CIF, POSCAR"):
        read("s.foo", "silicon\nin a box\n")


def test_pdb():
    text = sample("silicon.pdb")
    system = read("s.pdb", text + "END\n")
    assert (system.formula, system.periodic) == ("Si2", (True,) * 3)
    no_cell = text.replace("3.840", "1.000").replace("60.00", "90.00")
    assert read("s.pdb", no_cell).periodic == (False,) * 3
    assert "system.charge" in read_noting("s.pdb", text.replace("SI  \nEND", "SI1+\nEND"))[1]
    faults = {"space group": ("P 1", "P 1 21 1"), "partly": ("1.00", "0.50"), "line 3": ("ATOM", " ATOM")}
    for cause, change in faults.items():
        with pytest.raises(InputError, match=cause):
            read("s.pdb", text.replace(*change))


def test_lammps_files():
    dump = (
        "ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n2\nITEM: BOX BOUNDS pp pp pp\n0 4\n0 4\n0 4\n"
        "ITEM: ATOMS id type x y z vx vy vz\n1 1 0 0 0 2.5 0 0\n2 2 2 0 0 0 0 0\n"
    )
    with pytest.raises(InputError, match="system.species"):
        read("dump", dump)
    with pytest.raises(InputError, match="system.velocities"):
        read("dump", dump, species=["Si", "C"])
    system = read("dump", dump, species=["Si", "C"], velocities="angstrom/ps")
    assert (system.formula, system.velocities[0, 0] * SPEED) == ("SiC", pytest.approx(0.0025))
    silicon().write("with.data", "lammps-data", masses=True)
    silicon().write("without.data", "lammps-data")
    assert read_system(SystemSettings(structure="with.data")).formula == "Si8"
    with pytest.raises(InputError, match="system.species"):
        read_system(SystemSettings(structure="without.data"))


def test_a_charge_that_ase_passes_over_is_named():
    system, warned = read_noting("s.gjf", "# HF/STO-3G\n\nhydroxide\n\n-1 1\nO 0. 0. 0.\nH .97 0. 0.\n\n")
    assert system.formula == "OH" and "system.charge" in warned


@pytest.mark.parametrize("name", ["origin-2.cif", "flags-skewed.vasp", "ibrav-2.in", "silicon.pdb"])
def test_standard_input_is_told_by_its_content(name, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(sample(name).encode())))
    assert np.array_equal(read_system(SystemSettings(structure="-")).positions, read(name).positions)


def test_a_small_cell_needs_k_points():
    assert "Set dft.kpoints = [7, 7, 7]" in plan_noting("ibrav-2.in")[1]
    assert not plan_noting("ibrav-2.in", dft={"kpoints": [4, 4, 4]})[1]
    slab, boxed = bulk("Si", cubic=True), 'Lattice="7 0 0 0 7 0 0 0 7"'
    slab.center(5, axis=2)
    slab.write("slab.xyz")
    assert "[4, 4, 1]" in plan_noting("slab.xyz", Path("slab.xyz").read_text())[1]
    assert not plan_noting("s.xyz", f"2\n{boxed}\nH 0 0 0\nH 0.74 0 0\n")[1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_every_command_and_reader_on_two_ranks():
    for name, kind in ASE_FILES.items():
        silicon().write(name, kind)
    files = [
        *ASE_FILES,
        *(SAMPLES / name for name in ("origin-2.cif", "flags-skewed.vasp", "charged.in", "silicon.pdb")),
    ]
    script = [sys.executable, "-m", "mpi4py", Path(__file__).with_name("commands_on_ranks.py"), *files]
    done = subprocess.run([*launcher(2), *script], capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count('"ranks": 2') == len(files) + 4
    assert done.stdout.count("Wrote ") == done.stdout.count('"g"') == 1
