"""dcdft init: the input that it writes, also for awkward names, and the library that it chooses."""

import os
import re
import subprocess
import tomllib
from pathlib import Path

import pytest
from click.testing import CliRunner

from dcdft.api import plan_for
from dcdft.io.inputs import read_settings
from dcdft.pseudo import spms
from dcdft_cli.main import main
from helpers import SOFT, call, in_box, needs_spms, silicon


def init(name):
    Path(name).write_text('1\nLattice="3 0 0 0 3 0 0 0 3"\nAl 0 0 0\n')
    arguments = ["init", "--set", f"pseudopotentials.Al={SOFT['Al']}", "--", name]
    return CliRunner().invoke(main, arguments, catch_exceptions=False)


@pytest.mark.parametrize(
    "stem", ['a "b"', 'it\'s "b"', "a\xa0b", "~si", "~root", "a\\new", "5−1", "a\tb\nc\x7f", "-a", "é #1 [x] $y"]
)
def test_the_input_names_the_structure_and_the_hint_names_the_input(stem):
    done = init(f"{stem}.xyz")
    assert done.exit_code == 0, done.stderr
    written = Path(f"{stem}.toml")
    assert Path(tomllib.loads(written.read_text(encoding="utf-8"))["system"]["structure"]).samefile(f"{stem}.xyz")
    assert Path(read_settings(written).system.structure).samefile(f"{stem}.xyz")
    typed = done.stdout.split("Next: dcdft scf ")[1]
    assert written.samefile(subprocess.check_output(["bash", "-c", f"printf %s {typed}"], text=True))


def test_a_structure_named_like_a_home_folder_is_itself():
    assert init("~root").exit_code == 0
    assert Path(read_settings(Path("~root.toml")).system.structure).samefile("~root")


def test_a_name_that_toml_cannot_hold_is_refused():
    done = init(os.fsdecode(b"caf\xe9.xyz"))
    assert (done.exit_code, "not UTF-8" in done.stderr) == (2, True)
    assert not list(Path().glob("*.toml"))


def test_init_writes_an_input_whose_comments_hold():
    Path("inputs").mkdir()
    silicon().write("my cell.xyz")
    call("init", "my cell.xyz", "-o", "inputs/si.toml", "--task", "md", "--set", "dft.accuracy=low")
    library = {"library": "spms" if spms.installed_files() else "gth"}
    plan = plan_for("my cell.xyz", {"dft": {"accuracy": "low", "kpoints": "auto"}, "pseudopotentials": library})
    text = Path("inputs/si.toml").read_text()
    assert 'structure = "../my cell.xyz"' in text
    Path("inputs/all.toml").write_text(re.sub(r"(?m)^# (\w+ = .+)$", r"\1", text))
    for name in "si", "all":
        again = plan_for(f"inputs/{name}.toml", {})
        assert (again.grid.shape, again.tolerance, again.settings.md.steps) == (plan.grid.shape, plan.tolerance, 100)
    assert "--overwrite" in call("init", "my cell.xyz", "-o", "inputs/si.toml", status=2).stderr


def initialised(symbols, *overrides):
    """The library that dcdft init has set in an input that works, and what it said."""
    in_box(symbols).write("cell.xyz")
    said = call("init", "cell.xyz", *(f"--set={override}" for override in overrides)).stderr
    return plan_for("cell.toml", {}).settings.pseudopotentials.get("library"), said


@needs_spms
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
@pytest.mark.filterwarnings("ignore:.*the coordinates look like bohr", "ignore:The number of electrons")
def test_init_takes_it_where_the_choice_is_open(symbols, overrides, library, reason):
    found, said = initialised(symbols, *overrides)
    assert found == library
    assert reason in said if reason else "note:" not in said


@pytest.mark.filterwarnings("ignore:.*the coordinates look like bohr")
def test_init_without_the_extra_says_how_to_get_it(without_spms):
    library, said = initialised("Si")
    assert library is None
    assert "dcdft[spms]" in said
