"""Open MPI serves as well as the MPICH that the other tests use."""

import json
import os
import subprocess

import pytest

from helpers import call_json, chain, command, open_mpi, write_input


@pytest.mark.slow
def test_md_continues_under_open_mpi_and_from_its_checkpoint():
    launcher = open_mpi(2)
    path = write_input(chain(2), domains={"counts": [2, 1, 1]}, md={"steps": 3}, scf={"tolerance": 1e-5})
    whole = call_json("md", path, "-o", "whole")
    call_json("md", path, "--set=md.steps=1")
    restart = command("md", path, "--restart", "--json")
    environment = {name: value for name, value in os.environ.items() if not name.startswith("MPI4PY_")}
    done = subprocess.run(
        [*launcher, *restart, "--set=md.steps=2"], capture_output=True, text=True, timeout=150, env=environment
    )
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["plan"]["ranks"] == 2
    resumed = json.loads(subprocess.check_output(restart, timeout=150))
    assert resumed["total_energies"] == pytest.approx(whole["total_energies"], abs=2e-3)
