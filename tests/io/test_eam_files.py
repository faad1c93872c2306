"""LAMMPS's EAM files: every table lands in its place, and other models are refused by name."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dcdft
from dcdft.base.units import BOHR, HARTREE
from dcdft.io.eam import read_eam
from helpers import outside_folder

DENSITIES, RADII = 103, 97


def table(number, length):
    """Its values tell which table it is, and where in it they stand."""
    return number + np.arange(length) / 100


def rows(values, columns):
    return "".join(" ".join(map(str, values[i : i + columns])) + "\n" for i in range(0, len(values), columns))


def setfl(kinds=1, by_pair=False, columns=5, fill_rows=False, run_on=False, further_tables=0, comment=""):
    """Elements' tables are numbered from 10, 20 and 30, and those of pairs from 100."""
    names = ["Al", "Cu", "Ni"][:kinds]
    text = f"{comment}\n\n\n{kinds} {' '.join(names)}\n{DENSITIES} 0.1 {RADII} 0.15 5.4\n"
    for i in range(1, kinds + 1):
        tables = [table(10 * i, DENSITIES), *(table(10 * i + j + 1, RADII) for j in range(kinds if by_pair else 1))]
        tables += [table(100 + j, RADII) for j in range(kinds * (kinds + 1) // 2 + further_tables) if i == kinds]
        text += "13 27.0 4.05 fcc\n"
        for values in [np.concatenate(tables)] if run_on else tables:
            text += rows(np.append(values, [0] * (-len(values) % columns) * fill_rows), columns)
    return text


def funcfl(extra=""):
    tables = table(10, DENSITIES), table(1, RADII), table(11, RADII)
    head = f"title\n13 27.0 4.05 fcc\n{DENSITIES} 0.1 {RADII} 0.15 5.4\n"
    return head + "".join(rows(values, 5) for values in tables) + extra


def read(text, name="model.txt"):
    Path(name).write_text(text)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", dcdft.DcdftWarning)
        return read_eam(Path(name)), " ".join(str(each.message) for each in caught)


@given(st.integers(1, 3), st.booleans(), st.integers(1, 5), st.booleans(), st.booleans())
def test_every_layout_gives_the_same_tables_and_a_surplus_is_named(kinds, by_pair, columns, fill_rows, run_on):
    text = setfl(kinds, by_pair, columns, fill_rows, run_on)
    found, said = read(text)
    for i in range(kinds):
        assert np.allclose(found.embedding[i] * HARTREE, table(10 * i + 10, DENSITIES))
        for j in range(kinds):
            pair = max(i, j) * (max(i, j) + 1) // 2 + min(i, j)
            assert np.allclose(found.densities[i, j], table(10 * i + 11 + j * by_pair, RADII))
            assert np.allclose(found.pairs[i, j] * HARTREE * BOHR, table(100 + pair, RADII))
    surplus = len(text.split()) - len(setfl(kinds, by_pair).split())
    assert f"model.txt: its tables have {surplus} value" in said if surplus else not said


def test_a_surplus_in_a_file_of_one_element_is_named_too():
    (plain, silence), (padded, said) = read(funcfl()), read(funcfl("0 0\n"))
    assert np.allclose(plain.densities, table(11, RADII))
    assert np.array_equal(plain.densities, padded.densities)
    assert "2 values more" in said
    assert not silence


def test_energies_in_kilocalories_are_converted():
    metal, real = (read(setfl(comment=f"DATE: 2020-01-01 UNITS: {name}"))[0] for name in ("metal", "real"))
    assert np.allclose(metal.embedding, 23.0605 * real.embedding)
    assert np.allclose(metal.pairs, 23.0605 * real.pairs)
    assert np.array_equal(metal.densities, real.densities)


REFUSED = {
    "ADP of one element": (setfl(1, further_tables=2), "angular-dependent"),
    "ADP of two elements": (setfl(2, further_tables=6), "angular-dependent"),
    "eam/cd": (setfl(2) + "# h(x)\n2 1.0 0.5 0.1\n", "concentration-dependent"),
    "units": (setfl(comment="UNITS: si"), "'si' units"),
    "a table too many": (setfl(further_tables=1), "97 values more"),
    "cut short": (setfl(2, by_pair=True)[:-40], "not a whole"),
    "cut in the header": (setfl()[:12], "not a whole"),
    "no mesh": (setfl().replace(" 0.15 ", " 0 ", 1), "no mesh"),
    "a name missing": (setfl(2).replace("Al Cu", "Al"), "names 1"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_is_not_a_whole_eam_is_refused_with_its_cause(case):
    text, cause = REFUSED[case]
    with pytest.raises(dcdft.InputError, match=f"model.txt: .*{cause}"):
        read(text)


def test_a_meam_file_is_refused_by_name():
    with pytest.raises(dcdft.InputError, match="MEAM.*embed.potential"):
        read("rc = 4.0\ndelr = 0.1\n", "Cu.meam")


@pytest.mark.parametrize(("name", "cause"), [("Ni.adp", "ADP"), ("AlCu.adp", "ADP"), ("FeCr.cdeam", "eam/cd")])
def test_other_models_of_lammps_are_told_by_content(name, cause):
    with pytest.raises(dcdft.InputError, match=cause):
        read((outside_folder("DCDFT_LAMMPS_POTENTIALS", "LAMMPS's potentials folder") / name).read_text())
