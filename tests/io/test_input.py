"""Input files, physical nonsense, and the command line's contract."""

import json
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from ase import Atoms
from hypothesis import given
from hypothesis import strategies as st

import dcdft
from dcdft.api import plan_for
from dcdft.base.units import BOHR, parse_quantity
from dcdft.io.inputs import format_tables, read_settings
from helpers import EXAMPLES, chain, merged, molecule, run, run_json, soft, write_input

CLEAN = '[system]\nstructure = "data/new.xyz"\n[dft]\nxc = "pbe"\nspacing = 0.25\n[domains]\ncounts = [2, 1, 1]\n'


def settings(content, *overrides):
    Path("in.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_settings(Path("in.toml"), overrides)


FORMS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "letter case": CLEAN.replace("[dft]\nxc", "[DFT]\nXC").replace("pbe", "PBE"),
    "numbers in quotes": CLEAN.replace("0.25", '"0.25"').replace("[2,", '["2",'),
    "Windows path": CLEAN.replace("/", "\\"),
    "escaped Windows path": CLEAN.replace("/", "\\\\"),
    "unit": CLEAN.replace("0.25", '"25 PM"'),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_input(form):
    assert settings(FORMS[form]) == settings(CLEAN)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("spacing", "spaceing", "line 5: unknown key dft.spaceing. Did you mean 'spacing'"),
        ("spacing", "buffer", r"belongs under \[domains\]"),
        ("[dft]", "[dtf]", "line 3: unknown table .dtf.. Did you mean 'dft'"),
        ('"pbe"', '"pbee"', "line 4: dft.xc.*Did you mean 'pbe"),
        ("0.25", '"0.5 bhor"', "Did you mean 'bohr'"),
        ("0.25", '"0.5 eV"', "not a unit of length"),
        ("0.25", "nan", "not a length"),
        ("0.25", "-1", "greater than 0"),
        ("0.25", "0,25", "not valid TOML.*line 5"),
        ("[2, 1, 1]", "[2, 1]", "domains.counts.*number of values"),
        ('structure = "data/new.xyz"', "", "system.structure is missing"),
    ],
)
def test_faults_name_the_place_and_remedy(old, new, message):
    with pytest.raises(dcdft.InputError, match=f"in.toml.*{message}"):
        settings(CLEAN.replace(old, new))


@given(st.text(st.characters(exclude_categories=["Cs"], exclude_characters="/\0") | st.sampled_from('"\\\xa0−#')))
def test_any_file_name_survives_being_written_and_read(name):
    text = format_tables({"system": {"structure": f"a{name}"}})
    assert tomllib.loads(text)["system"]["structure"] == f"a{name}"
    assert Path(settings(text).system.structure).name == f"a{name}"


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (r'"data\users\new.xyz"', "data/users/new.xyz"),
        (r'"data\"  # a "folder"', "data"),
        (r"'data\u2024.xyz'", "data/u2024.xyz"),
        (r'"data\\caf\u00e9 \"2\".xyz"  # as other programs write TOML', 'data/café "2".xyz'),
        ('"~nobody-at-all.xyz"', "~nobody-at-all.xyz"),
        ('"~/new.xyz"', Path.home() / "new.xyz"),
    ],
)
def test_paths_mean_what_they_show(written, meant):
    assert settings(f"[system]\nstructure = {written}\n").system.structure == str(Path(meant).resolve())


def test_a_path_with_a_null_character_is_refused():
    with pytest.raises(dcdft.InputError, match="system.structure.*null character"):
        settings('[system]\nstructure = "a\\u0000"\n')


def test_overrides_are_toml_or_bare_strings():
    found = settings(CLEAN, "dft.spacing=0.5 bohr", "domains.counts=[3,3,3]", "dft.xc=lda")
    assert (found.dft.spacing, found.domains.counts, found.dft.xc) == (0.5 * BOHR, (3, 3, 3), "lda")
    with pytest.raises(dcdft.InputError, match="--set dft.x=1"):
        settings(CLEAN, "dft.x=1")


@given(st.floats(-1e6, 1e6), st.sampled_from(["", " ", "  "]))
def test_quantities_round_trip(value, gap):
    assert parse_quantity(f"{value!r}{gap}bohr", "length") == pytest.approx(value * BOHR)


@pytest.mark.parametrize(
    ("atoms", "tables", "message"),
    [
        (Atoms("H"), {"dft": {"smearing": "none"}}, "cannot fill whole bands"),
        (chain(1), {"system": {"charge": 6}}, "leaves 0 valence electrons"),
        (chain(1), {"system": {"magnetization": 8}}, "more than the 6 electrons"),
        (chain(1), {"dft": {"spacing": 0.9}}, "too coarse"),
        (chain(1), {"dft": {"spacing": 1e-4}}, "over the limit"),
        (chain(4), {"domains": {"counts": [4, 1, 1], "buffer": 0.5}}, "narrower than"),
        (chain(4), {"domains": {"counts": [40, 1, 1]}}, "fewer domains"),
        (chain(4), {"domains": {"counts": [4, 1, 1]}, "dft": {"kpoints": [2, 1, 1]}}, "divided into domains"),
        (chain(4), {"domains": {"counts": [4, 1, 1], "method": "recombined"}, "dft": {"xc": "pbe0"}}, "PBE0"),
        (chain(1), {"system": {"periodic": False}}, "Too little vacuum"),
        (molecule(), {"dft": {"stress": True}}, "fully periodic"),
        (molecule(), {"system": {"fixed": [[2, 4]]}}, "not within the 3 atoms"),
    ],
)
def test_physical_nonsense_is_refused(atoms, tables, message):
    with pytest.raises(dcdft.InputError, match=message):
        plan_for(atoms, soft(**tables))


def test_another_functional_than_the_files_is_pointed_out():
    with pytest.warns(dcdft.DcdftWarning, match="made for the functional 'pbe'"):
        plan_for(chain(1), merged(soft(), {"dft": {"xc": "lda"}}))


def test_a_bare_structure_runs_from_standard_input():
    done = run("scf", "-", "--json", "--set", "dft.accuracy=low", input='1\nLattice="3 0 0 0 3 0 0 0 3"\nAl 0 0 0\n')
    assert json.loads(done.stdout) == json.loads(Path("dcdft.out/results.json").read_text())
    assert "scf   1" in done.stderr
    assert "net" in Path("dcdft.out/report.txt").read_text()


def test_a_run_too_large_for_memory_is_refused_before_anything_is_written():
    path = write_input(Atoms("H", cell=[400, 400, 400], pbc=True))
    assert run_json("scf", path, "--dry-run")["memory_per_rank"] > 1e11
    assert "GB" in run("scf", path, "--set", "run.memory=20", status=2).stderr
    assert not Path("run.out").exists()


def test_bad_input_is_reported_once_under_mpi():
    assert run("scf", "missing.toml", ranks=3, status=2).stderr.count("missing.toml") == 1


def test_an_error_on_one_rank_ends_them_all():
    path = write_input(chain(2), domains={"counts": [2, 1, 1]})
    Path("run.out/checkpoint.h5.partial").mkdir(parents=True)  # only rank 0 writes
    assert "cannot be written" in run("scf", path, ranks=2, status=1).stderr


def test_a_launcher_from_another_mpi_is_detected():
    done = run(
        "scf",
        write_input(chain(1)),
        status=2,
        env=os.environ | {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "0"},
    )
    assert "mpiexec" in done.stderr
    assert not Path("run.out").exists()


def test_help_imports_nothing_heavy():
    script = "import sys, dcdft_cli.main; print({'numpy', 'numba', 'pydantic', 'rich'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*/*.toml")), ids=lambda path: f"{path.parent.name}/{path.name}")
def test_examples_are_valid(path):
    assert plan_for(path, {}).electrons > 0
