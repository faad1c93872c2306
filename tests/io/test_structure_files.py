"""Structure files as people write them: the clean file's result, or a message that names the cause."""

import gzip
from pathlib import Path

import numpy as np
import pytest
from ase.io import read
from hypothesis import given
from hypothesis import strategies as st

from dcdft import InputError
from dcdft.base.units import AMU, BOHR
from dcdft.io.structure_files.xyz import format_frame, read_frames
from dcdft.io.structures import read_system
from dcdft.model.settings import SystemSettings
from helpers import silicon

LATTICE = 'Lattice="5.5 0 0 0 5.5 0 0 0 5.5"'
CLEAN = f"2\n{LATTICE}\nSi 0.0 0.25 0.0\nH 1.5 0.25 -0.5\n"


def system(content, name="s.xyz", **settings):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_system(SystemSettings(structure=name, **settings))


FORMS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "legacy code page": CLEAN.replace('5"', '5" in Å').encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(" ", "\t"),
    "blank lines": "\n\n" + CLEAN.replace("\n", "\n\n"),
    "no last newline": CLEAN.strip(),
    "prose in the comment": CLEAN.replace("Lattice", 'Bob\'s "best" run, E = -3 = fine; Lattice'),
    "lower-case key": CLEAN.replace("Lattice", "lattice "),
    "lattice as a list": CLEAN.replace(LATTICE, "Lattice=[[5.5, 0, 0], [0, 5.5, 0], [0, 0, 5.5]]"),
    **{f"label {label}": CLEAN.replace("Si", label) for label in ("SI", "si", "Si1", "Si_a", "14", "silicon")},
    "deuterium": CLEAN.replace("H", "D"),
    "Fortran exponents": CLEAN.replace("1.5", "0.15D+01").replace("5.5", "5.5d0"),
    "decimal commas": CLEAN.replace(".", ","),
    "comma-separated": CLEAN.replace("H 1.5 0.25 -0.5", "H,1.5,0.25,-0.5"),
    "typographic minus": CLEAN.replace("-", "−"),
    "extra columns": CLEAN.replace("0.0\n", "0.0 -0.3 x\n").replace("-0.5", "-0.5 0.3 y"),
    "QM9": CLEAN.replace("1.5", "15.*^-1") + "1341.3 1341.4 3151.6 3151.7\n[SiH]\t[SiH]\nInChI=1S/HSi\n",
    "columns in another order": f"2\n{LATTICE} Properties=id:I:1:pos:R:3:Z:I:1\n1 0 .25 0 14\n2 1.5 .25 -.5 1\n",
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.filterwarnings("ignore:.*have no names", "ignore:.*follows the atoms and is not read")
def test_forms_of_one_structure(form):
    found = system(FORMS[form])
    assert (found.symbols, found.periodic) == (("Si", "H"), (True,) * 3)
    assert np.allclose(found.positions * BOHR, [[0, 0.25, 0], [1.5, 0.25, -0.5]])
    assert np.allclose(found.cell * BOHR, 5.5 * np.eye(3))
    assert found.masses[1] / AMU == pytest.approx(2.014 if form == "deuterium" else 1.008, abs=1e-3)


def plain(atoms, scale=1.0):
    return format_frame(atoms.symbols, atoms.cell * scale, atoms.pbc, {"pos": atoms.positions * scale}, {})


FRACTIONS = format_frame(
    silicon().symbols, silicon().cell[:], [True] * 3, {"pos": silicon().get_scaled_positions()}, {}
)
FAULTS = [
    (CLEAN.replace(' 5.5"', '"'), "line 2: malformed Lattice"),
    (CLEAN.replace('5.5"', "5.5"), "malformed Lattice"),
    (CLEAN.replace('"', ""), "malformed Lattice"),
    (CLEAN.replace("=", ": "), "malformed Lattice"),
    (CLEAN.replace('0 5.5"', '0 0" pbc="T T T"'), "flat"),
    (CLEAN.replace('5"', '5" pbc="T X T"'), "malformed pbc"),
    (CLEAN.replace("2\n", "3\n", 1), "counts 3 atoms, but 2"),
    (CLEAN.replace("2\n", "1\n", 1), "line 4: there are more atoms"),
    (CLEAN.replace("2\n", "99999999999\n", 1), "not a usable atom count"),
    (CLEAN.replace("1.5", "NaN"), "line 4: 'NaN' is not a finite number"),
    (CLEAN.replace("H", "Qq"), "line 4: 'Qq' is not an element"),
    (CLEAN.replace(" -0.5", ""), "line 4: expected 4 columns"),
    (CLEAN.replace("Si", "Si 14").replace("H", "H 1"), "atomic numbers"),
    (CLEAN.replace("1.5 0.25 -0.5", "5.5 0.25 0.0"), "atoms 1 .Si. and 2 .H. overlap"),
    (CLEAN + CLEAN, "several frames"),
    (plain(silicon(), 1 / BOHR), "look like bohr"),
    (FRACTIONS, "look like fractions"),
    ("", "empty"),
]


@pytest.mark.parametrize(("content", "cause"), FAULTS, ids=[cause for _, cause in FAULTS])
def test_faults_are_named(content, cause):
    with pytest.raises(InputError, match=f"s.xyz.*{cause}"):
        system(content)


def test_the_remedies_work():
    expected = silicon().positions / BOHR
    assert np.allclose(system(plain(silicon(), 1 / BOHR), units="bohr").positions, expected)
    assert np.allclose(system(FRACTIONS, units="fractional").positions, expected)
    assert np.allclose(system(CLEAN + plain(silicon()), frame=-1).positions, expected)
    assert system("1\nlattice constant 5.43\nH 0 0 0\n").periodic == (False,) * 3
    assert system("1\n\nH 0 0 0\n", cell=[3, 3, 3]).periodic == (True,) * 3


@pytest.mark.parametrize("name", ["s.cif", "POSCAR", "s.pwi"])
def test_other_formats(name):
    silicon().write(name, **({"pseudopotentials": {"Si": "Si.upf"}} if name == "s.pwi" else {}))
    found = system(Path(name).read_text().replace("\n", "\r\n").encode("utf-8-sig"), name)
    assert np.allclose(found.positions * BOHR, silicon().positions, atol=1e-4)
    with pytest.raises(InputError, match=name):
        system("not a structure", name)


coordinates = st.lists(st.tuples(*[st.floats(-50, 50)] * 3), min_size=1, max_size=6).map(np.array)


@given(coordinates, st.tuples(*[st.booleans()] * 3))
def test_written_frames_are_read_back_by_us_and_by_ase(positions, periodic):
    cell = np.array([[4, 0, 0], [1, 5, 0], [0.5, -1, 6.0]])
    Path("f.xyz").write_text(format_frame(["C"] * len(positions), cell, periodic, {"pos": positions}, {"time": 1.5}))
    ours, theirs = next(read_frames(Path("f.xyz"))), read("f.xyz")
    assert np.allclose([ours.positions, theirs.positions], positions, atol=1e-8)
    assert ours.periodic == tuple(theirs.pbc) == periodic


@given(st.integers(0, len(CLEAN)), st.integers(0, 4), st.text(max_size=4))
def test_any_edit_is_read_or_refused_cleanly(place, cut, insert):
    try:
        found = system((CLEAN[:place] + insert + CLEAN[place + cut :]).encode(errors="replace"), units="angstrom")
    except InputError as error:
        assert "s.xyz" in str(error)
    else:
        assert np.isfinite(found.positions).all()
