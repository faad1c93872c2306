"""The SPMS library, and the advice on when to take it."""

import json
import subprocess
import sys
from importlib import metadata

import pytest
from ase import Atoms
from ase.build import bulk, molecule
from click.testing import CliRunner

import dcdft
from dcdft.api import plan_for, start_engine
from dcdft.plan.library_advice import gth_note, log_once
from dcdft.pseudo import spms
from dcdft_cli.main import main
from helpers import SOFT

SPMS = {"library": "spms"}
needs_extra = pytest.mark.skipif(not spms.installed_files(), reason="needs the spms extra")


@pytest.fixture
def without_extra(monkeypatch):
    def missing(name):
        raise metadata.PackageNotFoundError(name)

    monkeypatch.setattr(metadata, "distribution", missing)


def in_box(symbols, length=5.0):
    return Atoms(symbols, [[2.2 * i, 0, 0] for i in range(len(Atoms(symbols)))], cell=[length] * 3, pbc=True)


def invoke(*arguments):
    done = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert done.exit_code == 0, done.stderr
    return done


@needs_extra
def test_every_file_gives_a_plan_with_the_recorded_needs():
    assert len(spms.installed_files()) == len(spms.needs()) == 69
    for element, needs in spms.needs().items():
        plan = plan_for(in_box(element), {"pseudopotentials": SPMS, "domains": {"counts": [1, 1, 1]}})
        pseudo = plan.pseudopotentials[element]
        assert (pseudo.element, pseudo.functional, plan.electrons) == (element, "pbe", needs["valence"])
        assert plan.accuracy.spacing([pseudo]) == pytest.approx(needs["normal"], 0.05), "run tools/measure_spms.py"


@needs_extra
def test_the_package_that_ships_them_is_not_imported():
    script = "import sys, dcdft.pseudo.spms as spms; spms.load('H', 'pbe'); print('sparc' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "False"


@needs_extra
def test_hydrogen_has_pbes_bond_length():
    """0.750 Å. With a force constant of 35 eV/Å², this force stands for 0.01 Å."""
    atoms = Atoms("H2", [[0, 0, 0], [0.75, 0, 0]])
    assert abs(dcdft.ground_state(atoms, pseudopotentials=SPMS, system={"vacuum": 3.0}).forces).max() < 0.35


@needs_extra
def test_it_can_be_shown():
    found = json.loads(invoke("pseudo", "show", "o", "--library", "SPMS", "--json").stdout)
    assert (found["element"], found["valence"], found["origin"][:4]) == ("O", 6, "SPMS")


@pytest.mark.parametrize(
    ("symbols", "dft", "message"),
    [
        ("Ce", {}, "has no Ce.*pseudopotentials.Ce"),
        ("Si", {"xc": "lda"}, "for PBE.*dft.xc"),
        ("Si", {}, r"dcdft\[spms\]"),
    ],
)
def test_what_it_cannot_serve_is_refused(without_extra, symbols, dft, message):
    with pytest.raises(dcdft.InputError, match=message):
        plan_for(in_box(symbols), {"pseudopotentials": SPMS, "dft": dft})


def test_orbital_free_dft_says_that_it_passes_it_over():
    with pytest.warns(dcdft.DcdftWarning, match="library has no local potentials"):
        plan_for(bulk("Al"), {"pseudopotentials": SPMS, "dft": {"method": "orbital-free"}})


def initialised(symbols, *overrides):
    """The library that dcdft init has set in an input that works, and what it said."""
    in_box(symbols).write("cell.xyz")
    said = invoke("init", "cell.xyz", *(f"--set={override}" for override in overrides)).stderr
    return plan_for("cell.toml", {}).settings.pseudopotentials.get("library"), said


@needs_extra
@pytest.mark.parametrize(
    ("symbols", "overrides", "library", "reason"),
    [
        ("Si", [], "spms", ""),
        ("Si", ["dft.xc=pbe0"], "spms", ""),
        ("SiH", [f"pseudopotentials.H={SOFT['H']}"], "spms", ""),
        ("Si", [f"pseudopotentials.Si={SOFT['Si']}"], None, ""),
        ("Si", ["pseudopotentials.library=gth"], "gth", ""),
        ("Al", ["dft.method=orbital-free"], None, ""),
        ("Si", ["dft.xc=lda"], None, "uses LDA"),
        ("SiRn", [], None, "has no Rn"),
    ],
)
def test_init_takes_it_where_the_choice_is_open(symbols, overrides, library, reason):
    found, said = initialised(symbols, *overrides)
    assert found == library
    assert reason in said if reason else "note:" not in said


def test_init_without_the_extra_says_how_to_get_it(without_extra):
    library, said = initialised("Si")
    assert library is None
    assert "dcdft[spms]" in said


def water():
    return molecule("H2O", cell=[3.2] * 3, pbc=True)


@needs_extra
def test_the_note_tells_the_true_ratio():
    gth, soft = plan_for(water(), {}), plan_for(water(), {"pseudopotentials": SPMS})
    assert f"{gth.grid.size / soft.grid.size:.0f} times as large" in gth_note(gth)
    assert "Install" not in gth_note(gth)
    assert not gth_note(soft)


def test_commands_and_scripts_get_the_note_even_without_the_extra(without_extra, caplog):
    water().write("water.xyz")
    said = invoke("scf", "water.xyz", "--dry-run").stderr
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
