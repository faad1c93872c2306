"""A run that matches another shares its grid's errors, so that they cancel."""

import json
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111

from dcdft.api import plan_for
from dcdft.errors import DcdftWarning, InputError
from dcdft.plan.builder import make_plan, planned_for_dynamics
from helpers import call, call_json, in_box, molecule, soft, write_input

pytestmark = pytest.mark.filterwarnings("ignore:The cell is too small")


def slab(with_oxygen=False):
    atoms = fcc111("Al", (1, 1, 3))
    return atoms + Atoms("O", [atoms.positions[-1] + [0, 0, 1.8]]) if with_oxygen else atoms


def recorded(plan):
    Path("other.json").write_text(json.dumps({"plan": {"discretisation": plan.discretisation.to_dict()}}))
    return {"match": "other.json"}


def shares_points(first, second):
    offset = (first.origin - second.origin) @ first.grid.to_index
    return np.allclose(first.grid.steps, second.grid.steps) and np.allclose(offset, offset.round(), atol=1e-6)


def test_a_clean_slab_takes_the_grid_and_the_filters_of_one_with_oxygen():
    covered = plan_for(slab(with_oxygen=True), {"dft": {"kpoints": [3, 3, 1]}})
    alone = plan_for(slab(), {"dft": {"kpoints": [3, 3, 1]}})
    matched = plan_for(slab(), {"dft": recorded(covered) | {"kpoints": [3, 3, 1]}})
    assert not alone.discretisation.treats_atoms_like(covered.discretisation)
    assert matched.discretisation.treats_atoms_like(covered.discretisation) and shares_points(matched, covered)
    assert matched.species["Al"].spacing == pytest.approx(covered.species["Al"].spacing)
    assert matched.grid.cell[2, 2] >= alone.grid.cell[2, 2]


def test_a_supercell_repeats_the_points_and_another_cell_keeps_the_filter():
    small = plan_for(bulk("Si", cubic=True), {"dft": {"kpoints": [2, 2, 2]}})
    assert shares_points(plan_for(bulk("Si", cubic=True) * (3, 1, 2), {"dft": recorded(small)}), small)
    for constant in 5.0, 5.44, 6.1:
        own = plan_for(bulk("Si", a=constant, cubic=True), {})
        told = make_plan(own.settings, own.system, like=small.discretisation)
        for plan in told, planned_for_dynamics(told):
            assert plan.discretisation.treats_atoms_like(small.discretisation)
            assert 0.85 < plan.grid.spacings.max() / plan.filter_spacing <= 1


@pytest.mark.slow
def test_a_slab_and_a_distant_molecule_do_not_bind():
    sheet = Atoms("Al2", [[0, 0, 0], [2.5, 0, 0]], cell=[5, 5, 0], pbc=[True, True, False])
    far = Atoms("H2", [[1, 1, 9], [1, 1, 10]], cell=sheet.cell, pbc=sheet.pbc)
    system = {"units": "angstrom", "vacuum": 6.5}  # these soft atoms reach far
    both = write_input(sheet + far, "both", dft={"spacing": 0.42, "order": 6}, system=system)
    together = call_json("scf", both)["free_energy"]

    def binding(**dft):
        parts = (write_input(part, dft=dft, system=system) for part in (sheet, far))
        return together - sum(call_json("scf", part, "--overwrite")["free_energy"] for part in parts)

    assert abs(binding(match="both.out")) < 0.002 < 0.01 < abs(binding())


@pytest.mark.parametrize(
    ("atoms", "tables", "words"),
    [
        (in_box("SiC", 9), {}, "C needs"),
        (in_box("Si2", 9), {"dft": {"xc": "lda"}}, "the functional PBE"),
        (in_box("Si2", 9), {"pseudopotentials": soft()["pseudopotentials"]}, "another pseudopotential for Si"),
        (bulk("Si"), {}, "order 48"),
    ],
)
def test_a_match_that_cannot_serve_draws_a_warning(atoms, tables, words):
    match = recorded(plan_for(in_box("Si2", 9), {"dft": {"spacing": 0.17}}))
    with pytest.warns(DcdftWarning) as caught:
        plan_for(atoms, tables | {"dft": tables.get("dft", {}) | match})
    assert any(words in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("atoms", "dft", "words"),
    [
        (in_box("Al2"), {"order": 40}, "dft.order contradicts"),
        (in_box("Al2"), {"spacing": 0.1}, "dft.spacing contradicts"),
        (in_box("Al2"), {"grid": [10, 10, 10]}, "dft.grid contradicts"),
        (in_box("AlO"), {}, "too coarse for O"),
        (in_box("Al2"), {"match": "nowhere"}, "does not exist"),
    ],
)
def test_what_contradicts_a_match_is_refused(atoms, dft, words):
    with pytest.raises(InputError, match=words):
        plan_for(atoms, {"dft": recorded(plan_for(in_box("Al2"), {})) | dft})


@pytest.mark.parametrize(
    ("text", "words"),
    [("[1]", "damaged"), ("{", "damaged"), ('{"discretisation": {}}', "damaged"), ('{"plan": {"grid": 1}}', "earlier")],
)
def test_a_file_without_a_discretisation_is_refused(text, words):
    Path("other.json").write_text(text)
    with pytest.raises(InputError, match=words):
        plan_for(molecule(), soft(dft={"match": "other.json"}))


def test_a_dry_run_can_be_matched_and_a_restart_follows_its_content():
    Path("study").mkdir()
    for name, spacing in ("first", 0.4), ("moved", 0.4), ("finer", 0.3):
        planned = call("scf", write_input(in_box("H2"), dft={"spacing": spacing}), "--dry-run", "--json")
        Path(f"study/{name}.json").write_text(planned.stdout)
    Path("study/run.toml").write_text(Path(write_input(in_box("H2"), dft={"match": "first.json"})).read_text())
    Path("run.xyz").rename("study/run.xyz")
    assert call_json("scf", "study/run.toml")["plan"]["grid"] == [13, 13, 13]
    call("scf", "study/run.toml", "--restart", "--set=dft.match=study/moved.json")
    refusal = call("scf", "study/run.toml", "--restart", "--set=dft.match=study/finer.json", status=2).stderr
    assert "another discretisation" in refusal
