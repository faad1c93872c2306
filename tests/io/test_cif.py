"""CIF: symmetry, sites, and what the file states about its own contents."""

import re
from pathlib import Path

import gemmi
import numpy as np
import pytest
from ase.io import read as ase_read
from hypothesis import given
from hypothesis import strategies as st

from dcdft import InputError
from dcdft.base.units import AMU, BOHR
from dcdft.io.structure_files.cif import read_cif
from structure_samples import read, read_noting, sample


def cif(group, sites, cell=(5.43, 5.43, 5.43, 90, 90, 90), more="", columns=""):
    names = "length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma"
    head = "".join(f"_cell_{name} {value}\n" for name, value in zip(names, cell, strict=True))
    tags = "".join(f"_atom_site_{tag}\n" for tag in f"label fract_x fract_y fract_z {columns}".split())
    return f"data_x\n{head}_symmetry_space_group_name_H-M '{group}'\n{more}\nloop_\n{tags}{sites}\n"


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("origin-2.cif", "Si8"),
        ("listed-operations.cif", "Si2"),
        ("long-group-name.cif", "Si4"),
        ("unknown-occupancy.cif", "Al4"),
        ("upper-case.cif", "Si4C4"),
    ],
)
def test_samples(name, formula):
    assert read(name).formula == formula


def test_listed_operations_come_before_the_group():
    system = read("listed-operations.cif")
    assert np.allclose(system.positions @ np.linalg.inv(system.cell), [[0.15, 0.15, 0.1], [0.85, 0.85, 0.4]])


EIGHTH, BISMUTH = "Si1 .125 .125 .125", (4.55, 4.55, 11.86, 90, 90, 120)
OPERATIONS = "loop_\n_space_group_symop_id\n_space_group_symop_operation_xyz\n"
READINGS = {
    "ICSD's origin 2": (cif("F d -3 m Z", EIGHTH), "Si8"),
    "ICSD's origin 1": (cif("F d -3 m S", "Si1 0 0 0"), "Si8"),
    "origin by its code": (cif("Fd-3m", EIGHTH, more="_space_group.IT_coordinate_system_code 2"), "Si8"),
    "Hall symbol": (cif("F d -3 m", EIGHTH, more="_space_group_name_Hall '-F 4vw 2vw 3'"), "Si8"),
    "origin by formula": (cif("F d -3 m", EIGHTH, more="_chemical_formula_sum Si\n_cell_formula_units_Z 8"), "Si8"),
    "origin by multiplicity": (cif("F d -3 m", EIGHTH + " 8", columns="symmetry_multiplicity"), "Si8"),
    "SHELXL's multiplicity": (cif("F d -3 m:2", EIGHTH + " 24", columns="symmetry_multiplicity"), "Si8"),
    "full symbol": (cif("F 41/d -3 2/m :2", EIGHTH), "Si8"),
    "subscripts, and 0.333": (cif("P6_3/mmc", "Mg .333 .667 .25", (3.2, 3.2, 5.2, 90, 90, 120)), "Mg2"),
    "hexagonal axes": (cif("R -3 m", "Bi 0 0 .234", BISMUTH), "Bi6"),
    "rhombohedral axes": (cif("R -3 m", "Bi .234 .234 .234", (4.75,) * 3 + (57.2,) * 3), "Bi2"),
    "no quotes": (cif("?", "Si .1 .1 .2", more=OPERATIONS + "1 x, y, z\n2 -x, -y, -z"), "Si2"),
    "name without quotes": (sample("upper-case.cif").replace("'", ""), "Si4C4"),
    "a whole cell's formula beside Z": (
        cif("Fm-3m", "Na 0 0 0\nCl .5 .5 .5", more="_chemical_formula_sum 'Na4 Cl4'\n_cell_formula_units_Z 4"),
        "Na4Cl4",
    ),
    "ions": (cif("Fm-3m", "M 0 0 0 Ni2+ .\nX .5 .5 .5 O2- 1.0(0)", columns="type_symbol occupancy"), "Ni4O4"),
    "labels": (cif("P1", "SI1 0 0 0\nOW1 .3 0 0\nWat2 0 .3 0\nO-h1 0 0 .3\nAlM1 .3 .3 .3"), "SiO3Al"),
    "labels by the formula": (cif("P1", "CA1 0 0 0\nHO1 .2 0 0", more="_chemical_formula_sum 'C H'"), "CH"),
    "dummy site": (cif("P1", "Si 0 0 0 d\nQ1 .5 .5 .5 dum", columns="calc_flag"), "Si"),
    "a block of text first": ("data_global\n_title\n;\ndata_x, y z\n;\n" + cif("Fd-3m:2", EIGHTH), "Si8"),
}


@pytest.mark.parametrize("case", READINGS)
def test_readings(case):
    text, formula = READINGS[case]
    assert read("s.cif", text).formula == formula


def test_deuterium_keeps_its_mass():
    assert read("s.cif", cif("P1", "O1 0 0 0\nD1 .18 0 0")).masses[1] / AMU == pytest.approx(2.014, abs=1e-3)


ALUMINIUM = "_chemical_formula_sum Al\n_cell_formula_units_Z 4\n"


@pytest.mark.parametrize(
    ("text", "formula", "warning"),
    [
        (cif("F d -3 m", EIGHTH), "Si8", "two origins.*F d -3 m:2"),
        (cif("F d -3 m", "Si 0 0 0"), "Si8", "two origins.*F d -3 m:1"),
        (cif("Fm-3m", "Al 0 0 0", more=ALUMINIUM + OPERATIONS + "1 x,y,z"), "Al4", "so 'F m -3 m' is used"),
        (cif("Fm-3m", "Al 0 0 0", more=OPERATIONS + "1 x,y,z"), "Al", "fewer operations"),
        (cif("Fm-3m", "Al1 0 0 0\nAl2 0 .5 .5"), "Al4", "Al2 repeats"),
        (cif("P1", "O 0 0 0", more="_chemical_formula_sum 'H2 O'"), "O", "calls for 2 H"),
        (cif("P1", "Fe 0 0 0", more="_atom_site_moment.crystalaxis_z 2"), "Fe", "moments.*dft.spin"),
    ],
    ids=range(7),
)
def test_guesses_and_omissions_are_named(text, formula, warning):
    system, warned = read_noting("s.cif", text)
    assert system.formula == formula
    assert re.search(warning, warned)


FAULTS = {
    "holds Al1, but the stated formula is Al, with Z = 4": cif("P1", "Al 0 0 0", more=ALUMINIUM),
    "gives 16 atoms, but its stated multiplicity is 8": cif("Fd-3m:1", EIGHTH + " 8", columns="symmetry_multiplicity"),
    "partly occupied": cif("P1", "Al 0 0 0 0.5", columns="occupancy"),
    "not a group": cif("?", EIGHTH, more=OPERATIONS + "1 x,y,z\n2 y,z,x"),
    "not a symmetry operation": cif("?", EIGHTH, more=OPERATIONS + "1 x,y"),
    "'Q 9' is not known": cif("Q 9", EIGHTH),
    "do not have the symmetry": cif("Fm-3m", EIGHTH, BISMUTH),
    "'T1' is not an element": cif("P1", "T1 0 0 0"),
    "_cell_length_b is missing": cif("P1", EIGHTH).replace("_cell_length_b 5.43\n", ""),
    "line 10: not valid CIF": cif("P1", EIGHTH + " 1"),
    "magnetic and modulated": cif("P1", EIGHTH, more="_space_group_symop_magn_operation.xyz x,y,z,+1"),
    "several frames": cif("P1", EIGHTH) * 2,
}


@pytest.mark.parametrize("cause", FAULTS)
def test_faults_are_named(cause):
    with pytest.raises(InputError, match=f"s.cif.*{cause}"):
        read("s.cif", FAULTS[cause])


def test_atoms_are_numbered_as_in_ase():
    system = read("s.cif", cif("P 42/m n m", "Ti 0 0 0\nO .305 .305 0", (4.59, 4.59, 2.96, 90, 90, 90)))
    assert np.allclose(system.positions * BOHR, ase_read("s.cif").positions)


@given(st.sampled_from([group.xhm() for group in gemmi.spacegroup_table_itb()]))
def test_a_groups_name_and_its_operations_give_the_same_atoms(symbol):
    group = gemmi.SpaceGroup(symbol)
    angles = (70,) * 3 if group.ext == "R" else (90, 90, 120 if 143 <= group.number <= 194 else 90)
    listed = OPERATIONS + "\n".join(f"{n} '{op.triplet()}'" for n, op in enumerate(group.operations()))
    texts = (cif(name, "C .071 .193 .329", (30, 30, 30, *angles), more) for name, more in [(symbol, ""), ("?", listed)])
    by_name, by_list = (next(read_cif(Path("s.cif"), text.splitlines())).positions for text in texts)
    assert len(by_name) == len(group.operations())
    assert set(map(tuple, by_name.round(5))) == set(map(tuple, by_list.round(5)))
