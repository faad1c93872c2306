"""DFT+U: its input, its results, and that every way to run gives the same. test_terms.py has its derivatives."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk

import dcdft
from dcdft.api import plan_for
from dcdft.drivers.restart import plan_record
from dcdft.io.inputs import format_tables, read_settings
from dcdft.model.settings import HubbardSettings
from helpers import chain, merged, rms, run, run_json, soft, solve, write_input
from restarts import continued

ON_SILICON = {"hubbard": {"Si": {"shell": "3p", "u": 4.0}}}
INPUT = '[system]\nstructure = "a.xyz"\n[hubbard]\nNi = { shell = "3d", u = 5.0 }\n'
pytestmark = pytest.mark.filterwarnings("ignore:The cell is too small")


def settings(text, *overrides):
    Path("in.toml").write_text(text)
    return read_settings(Path("in.toml"), overrides)


def matrices(result):
    return np.array([atom["matrices"] for atom in result["hubbard_occupations"]])


@pytest.mark.parametrize(
    "text",
    [
        INPUT.replace("Ni", "NI").replace("3d", "3D").replace("u =", "U ="),
        INPUT.replace("5.0", '"5 eV"'),
        INPUT.replace('[hubbard]\nNi = { shell = "3d", u = 5.0 }', '[Hubbard.ni]\nshell = "3d"\nu = 5'),
    ],
)
def test_forms_of_the_input(text):
    assert settings(text) == settings(INPUT)


def test_set_changes_one_value_and_the_table_can_be_written_again():
    found = settings(INPUT, "hubbard.Ni.U=6", 'hubbard.O={shell="2p", u=1}')
    assert found.hubbard == {"Ni": HubbardSettings(shell="3d", u=6), "O": HubbardSettings(shell="2p", u=1)}
    tables = found.model_dump(exclude_unset=True)
    assert tomllib.loads(format_tables(tables)) == tables


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('{ shell = "3d", u = 5.0 }', "5.0", "hubbard.Ni must be a table"),
        ('shell = "3d", ', "", "hubbard.Ni.shell is missing"),
        ("5.0", "5.0, J = 1", "unknown key hubbard.Ni.j.*U - J"),
        ('"3d"', '"d"', "hubbard.Ni.shell: 'd' names no shell"),
        ("5.0", "-1", "hubbard.Ni.u: must be greater"),
        ("5.0", '"5 bohr"', "hubbard.Ni.u.*not a unit of energy"),
        ("Ni", "Ni1", "not an element's symbol"),
    ],
)
def test_faults_name_the_place_and_remedy(old, new, message):
    with pytest.raises(dcdft.InputError, match=f"in.toml, line 4: .*{message}"):
        settings(INPUT.replace(old, new))


def test_what_cannot_be_met_is_refused_or_pointed_out():
    with pytest.raises(dcdft.InputError, match="no 3d orbital for Si. Choose from 3s, 3p"):
        plan_for(chain(1), soft(hubbard={"Si": {"shell": "3d", "u": 1}}))
    metal, on_metal = bulk("Al", cubic=True), {"hubbard": {"Al": {"shell": "3p", "u": 1}}}
    with pytest.raises(dcdft.InputError, match=r"orbital-free.*\[hubbard\]"):
        plan_for(metal, on_metal | {"dft": {"method": "orbital-free"}})
    with pytest.raises(dcdft.InputError, match=r"quantum.*\[hubbard\]"):
        plan_for(metal * 4, soft(**on_metal, embed={"atoms": [1], "coupling": "quantum"}))
    with pytest.warns(dcdft.DcdftWarning, match="hubbard.Al has no effect"):
        plan_for(chain(1), soft(**on_metal))


@pytest.mark.parametrize("changed", [{"Si": {"shell": "3p", "u": 3.0}}, {"Si": {"shell": "3s", "u": 4.0}}, {}])
def test_a_restart_with_another_u_is_refused(changed):
    first, second = (plan_for(chain(1), soft(**tables)) for tables in (ON_SILICON, {"hubbard": changed}))
    for old, new in (first, second), (second, first):
        with pytest.raises(dcdft.InputError, match="different calculation: hubbard.Si was"):
            continued(plan_record(old), new)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*was made for")
def test_a_free_atom_has_its_own_occupations_and_levels_rise_as_they_should():
    """Two electrons in three orbitals, without spin: n = 1/3, so E = 2U/3, and the levels rise by U/6."""
    tables = {"dft": {"xc": "lda", "smearing_width": 0.3}, "system": {"vacuum": 5.5}}  # U splits a colder shell
    plain, result = (solve(Atoms("Si"), **tables, hubbard={"Si": {"shell": "3p", "u": u}}) for u in (0, 0.6))
    assert np.allclose(matrices(result.to_dict()), 2 / 3 * np.eye(3), atol=0.01)
    assert result.free_energy - plain.free_energy == pytest.approx(0.4, abs=5e-3)
    assert np.allclose((result.eigenvalues - plain.eigenvalues)[0, 0, :4], [0, 0.1, 0.1, 0.1], atol=5e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*so U has lost its meaning")
def test_u_keeps_an_antiferromagnet_in_its_starting_order():
    atoms = Atoms("H2", [[0, 0, 0], [2.2, 0, 0]], cell=[4.4, 4.0, 4.0], pbc=True, magmoms=[-1, 1])
    result = solve(atoms, dft={"kpoints": [3, 1, 1]}, hubbard={"H": {"shell": "1s", "u": 8.0}})
    first, second = (atom["moment"] for atom in result.from_terms["hubbard_occupations"])
    assert first < -0.7 and second == pytest.approx(-first, abs=0.01)


def test_an_orbital_that_overlaps_its_own_images_is_pointed_out():
    with pytest.warns(dcdft.DcdftWarning, match="hubbard.H: a 1s orbital holds over"):
        solve(chain(1), hubbard={"H": {"shell": "1s", "u": 1.0}})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*so U has lost its meaning")
def test_tiles_feel_its_forces():
    tables, domains = {"dft": {"grid": [32, 9, 8], "smearing_width": 0.8}}, {"counts": [4, 1, 1], "basis_error": 1e-4}
    plain, whole = solve(chain(4), **tables), solve(chain(4), **tables, **ON_SILICON)
    tiled = solve(chain(4), **tables, **ON_SILICON, domains=domains | {"tiles": [2, 1, 1], "tile_buffer": 8.0})
    assert rms(tiled.forces - whole.forces) < 0.1 * rms(plain.forces - whole.forces)
    assert np.allclose(matrices(tiled.to_dict()), matrices(whole.to_dict()), atol=5e-3)


@pytest.mark.slow
def test_an_interrupted_run_goes_on_with_other_ranks_and_reports_its_matrices():
    tables = merged(ON_SILICON, {"system": {"magnetization": 2}, "scf": {"tolerance": 1e-6}})
    expected, path = solve(chain(1), **tables), write_input(chain(1), **tables)
    run("scf", path, "--set", "scf.max_iterations=4", status=3)
    found = run_json("scf", path, "--restart", ranks=2)
    assert found["free_energy"] == pytest.approx(expected.free_energy, abs=1e-4)
    assert np.allclose(matrices(found), matrices(expected.to_dict()), atol=1e-4)
    assert (
        f"{matrices(found)[0, 1, 2, 2]:.3f}" in Path("run.out/report.txt").read_text().split("Hubbard occupations")[1]
    )
