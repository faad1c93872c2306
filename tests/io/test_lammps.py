"""Data files and dumps of LAMMPS."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dcdft import InputError
from dcdft.base.units import AMU, BOHR
from structure_samples import SPEED, read, read_noting

CUBE = "0 6 xlo xhi\n0 6 ylo yhi\n0 6 zlo zhi"
TILTED = np.array([[6, 0, 0], [-1, 5, 0], [2, -1.5, 7]])


def data(masses="1 28.085", atoms="1 1 0 0 0\n2 1 2.4 0 0", style="atomic", box=CUBE, title="", more=""):
    header = f"LAMMPS data file {title}\n\n2 atoms\n{len(masses.splitlines())} atom types\n\n{box}"
    return f"{header}\n\nMasses\n\n{masses}\n\nAtoms {style and '#'} {style}\n\n{atoms}\n\n{more}\n"


def dump(columns, *atoms, box="pp pp pp\n0 6\n0 6\n0 6"):
    head = f"ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n{len(atoms)}\nITEM: BOX BOUNDS {box}"
    return "\n".join([head, f"ITEM: ATOMS {columns}", *atoms, ""])


SCALED = "element xs ys zs", "Si 0 0 0", "Si 0.4 0 0"
SAME = {
    "restricted": data(box="0 6 xlo xhi\n1 6 ylo yhi\n0 7 zlo zhi\n-1 2 -1.5 xy xz yz"),
    "general": data(box="6 0 0 avec\n-1 5 0 bvec\n2 -1.5 7 cvec\n0 0 0 abc origin"),
    "restricted dump": dump(*SCALED, box="xy xz yz pp pp pp\n-1 8 -1\n-1.5 5 2\n0 7 -1.5"),
    "general dump": dump(*SCALED, box="abc origin pp pp pp\n6 0 0 0\n-1 5 0 0\n2 -1.5 7 0"),
}


@pytest.mark.parametrize("form", SAME)
def test_triclinic_boxes(form):
    system = read("input", SAME[form])
    assert system.formula == "Si2" and np.allclose(system.cell * BOHR, TILTED)
    assert np.allclose(system.positions[1] * BOHR, [2.4, 0, 0])


@pytest.mark.parametrize(
    ("style", "atoms"),
    [
        ("", "2 1 -3.6 0 0 1 0 0\n1 1 0 0 0 0 0 0"),
        ("", "1 1 0.5 0 0 0\n2 1 -0.5 2.4 0 0"),
        ("", "1 7 1 0 0 0\n2 7 1 2.4 0 0"),
        ("full", "1 1 1 0.5 0 0 0\n2 1 1 -0.5 2.4 0 0 # last"),
    ],
)
def test_atom_styles_order_and_images(style, atoms):
    system = read("input", data(atoms=atoms, style=style))
    assert np.allclose(system.positions * BOHR, [[0, 0, 0], [2.4, 0, 0]]) and system.charge == 0


@pytest.mark.parametrize(
    ("masses", "more", "formula"),
    [
        ("1 40.0", "Atom Type Labels\n\n1 Ca", "Ca2"),
        ("Ca 40.0", "Atom Type Labels\n\n1 Ca", "Ca2"),
        ("1 40.0 # Ar", "", "Ar2"),
        ("1 12.01 # ca", "", "C2"),
        ("1 28.085 # bulk", "", "Si2"),
    ],
)
def test_labels_and_masses_give_the_element(masses, more, formula):
    assert read("input", data(masses, more=more)).formula == formula


def test_tritium_keeps_its_mass_and_is_not_taken_for_helium():
    text = dump("id type mass x y z", "1 1 3.016 0 0 0", "2 1 3.016 0.8 0 0")
    with pytest.raises(InputError, match="system.species"):
        read("input", text)
    named = text.replace("mass", "element mass").replace("3.016", "H 3.016")
    for system in read("input", text, species=["H"]), read("input", named):
        assert system.formula == "H2" and system.masses / AMU == pytest.approx(3.016)


def test_the_default_element_of_a_dump_is_questioned():
    text = dump("id type element x y z", "1 2 C 0 0 0", "2 1 C 1.5 0 0")
    assert "system.species" in read_noting("input", text)[1]
    assert read("input", text, species=["Si", "O"]).symbols == ("O", "Si")
    assert read("input", text.replace("1 2 C", "1 1 C")).formula == "C2"
    assert "system.species" in read_noting("input", text.replace("1 2 C", "1 1 C").replace("1.5", "2.35"))[1]


@pytest.mark.parametrize(("units", "length", "speed"), [("metal", 1, 1e-3), ("real", 1, 1), ("electron", BOHR, BOHR)])
def test_stated_units(units, length, speed):
    system = read("input", data(title=f"units = {units}", more="Velocities\n\n2 0.002 0 0\n1 0 0 0"))
    assert system.cell[0, 0] * BOHR == pytest.approx(6 * length)
    assert system.velocities[1, 0] * SPEED == pytest.approx(0.002 * speed)


def test_what_is_not_used_is_named():
    assert "Ellipsoids" in read_noting("input", data(more="Ellipsoids\n\n1 1 1 1 1 0 0 0"))[1]
    assert "lj" in read_noting("input", data(title="units = lj"))[1]
    assert "Ge has a mass of 40" in read_noting("input", data("1 40.0"), species=["Ge"])[1]
    warned = read_noting("input", dump("element x y z fx spx c_pe", "Fe 0 0 0 0 1 -4"))[1]
    assert "spx" in warned and "fx" not in warned and "c_pe" not in warned


@pytest.mark.parametrize(
    "text", [data(more="Velocities\n\n1 0 0 0\n2 0 0 0"), SAME["restricted dump"]], ids=["data", "dump"]
)
@given(st.floats(0, 1), st.integers(0, 6), st.text("019 .-#\naxe", max_size=3))
def test_any_edit_is_read_or_refused_cleanly(text, where, cut, insert):
    place = int(where * len(text))
    try:
        system = read_noting("input", text[:place] + insert + text[place + cut :])[0]
    except InputError as error:
        assert "input" in str(error)
    else:
        assert np.isfinite(system.positions).all()
