"""The advice on when to take the SPMS library."""

import pytest
from ase.build import bulk, molecule

import dcdft
from dcdft.api import plan_for, start_engine
from dcdft.plan.library_advice import gth_note, log_once
from helpers import call, in_box, needs_spms

SPMS = {"library": "spms"}
pytestmark = pytest.mark.filterwarnings("ignore:The cell is too small")


def water():
    return molecule("H2O", cell=[3.2] * 3, pbc=True)


@needs_spms
def test_the_note_tells_the_true_ratio():
    gth, soft = plan_for(water(), {}), plan_for(water(), {"pseudopotentials": SPMS})
    assert f"{gth.grid.size / soft.grid.size:.0f} times as large" in gth_note(gth)
    assert "Install" not in gth_note(gth)
    assert not gth_note(soft)


def test_commands_and_scripts_get_the_note_even_without_the_extra(without_spms, caplog):
    water().write("water.xyz")
    said = call("scf", "water.xyz", "--dry-run").stderr
    assert 'pseudopotentials.library = "spms"' in said
    assert "dcdft[spms]" in said
    log_once.cache_clear()
    for _ in range(2):
        with pytest.raises(dcdft.InputError, match="GB"):
            start_engine(plan_for(water(), {"run": {"memory": 1e-3}}))
    assert caplog.text.count('library = "spms"') == 1


@pytest.mark.parametrize(
    ("atoms", "tables"),
    [
        (water(), {"pseudopotentials": {"library": "gth"}}),
        (water(), {"dft": {"xc": "lda"}}),
        (water(), {"dft": {"spacing": 0.085}}),
        (in_box("OCe"), {}),
        (in_box("Ge", 8), {}),
        (bulk("Si", cubic=True), {}),
        (bulk("Al", cubic=True), {}),
    ],
    ids=["asked for", "LDA", "spacing given", "element lacking", "SPMS dearer", "small gain", "tiny run"],
)
def test_there_is_no_note_where_the_key_would_not_help_much(atoms, tables):
    assert not gth_note(plan_for(atoms, tables))
