"""dcdft init, on awkward names."""

import os
import subprocess
import tomllib
from pathlib import Path

import pytest
from click.testing import CliRunner

from dcdft.io.inputs import read_settings
from dcdft_cli.main import main
from helpers import SOFT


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
