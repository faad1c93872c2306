"""The command line's contract: streams, exit status and launchers."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from ase import Atoms

from helpers import chain, run, run_json, write_input


def test_a_bare_structure_runs_from_standard_input():
    done = run("scf", "-", "--json", "--set", "dft.accuracy=low", input='1\nLattice="3 0 0 0 3 0 0 0 3"\nAl 0 0 0\n')
    assert json.loads(done.stdout) == json.loads(Path("dcdft.out/results.json").read_text())
    assert "scf   1" in done.stderr
    assert "net" in Path("dcdft.out/report.txt").read_text()


@pytest.mark.slow
def test_a_run_too_large_for_memory_is_refused_before_anything_is_written():
    path = write_input(Atoms("H", cell=[400, 400, 400], pbc=True))
    assert run_json("scf", path, "--dry-run")["memory_per_rank"] > 1e11
    assert "GB" in run("scf", path, "--set", "run.memory=20", status=2).stderr
    assert not Path("run.out").exists()


def test_bad_input_is_reported_once_under_mpi():
    assert run("scf", "missing.toml", ranks=3, status=2).stderr.count("missing.toml") == 1


@pytest.mark.slow
def test_an_error_on_one_rank_ends_them_all():
    path = write_input(chain(2), domains={"counts": [2, 1, 1]})
    Path("run.out/checkpoint.h5.partial").mkdir(parents=True)  # only rank 0 writes
    assert "cannot be written" in run("scf", path, ranks=2, status=1).stderr


@pytest.mark.slow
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
