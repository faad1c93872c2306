"""Scripts under mpiexec get the same calculation on all ranks or an error, and never hang."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from helpers import chain, command, launcher, write_input

pytestmark = pytest.mark.slow


def on_two_ranks(*arguments):
    environment = os.environ | {"MPIEXEC_TIMEOUT": "120"}
    return subprocess.run([*launcher(2), *arguments], capture_output=True, text=True, timeout=150, env=environment)


@pytest.mark.parametrize(
    ("script", "complaint"),
    [
        ("differing", None),
        ("raising", "no such folder"),
        ("leaving", "rank 1 has left"),
        ("leaving_unused", "rank 1 has left"),
        ("failing_within", "rank 1 ends the job"),
    ],
)
def test_a_script_ends_on_all_ranks(script, complaint):
    done = on_two_ranks(sys.executable, Path(__file__).with_name("scripts_on_ranks.py"), script)
    assert "TIMED OUT" not in done.stdout + done.stderr
    assert done.returncode and complaint in done.stderr if complaint else done.returncode == 0, done.stderr


def test_a_failure_before_the_start_of_mpi_ends_the_job():
    script = "import os, dcdft; 1 / int(os.environ.get('PMI_RANK', 0)); dcdft.Calculator()"
    done = on_two_ranks(sys.executable, "-c", script)
    assert done.returncode and "ZeroDivisionError" in done.stderr and "TIMED OUT" not in done.stdout + done.stderr


def test_a_launcher_that_states_no_size_gives_one_run():
    if "HYDRA" not in on_two_ranks("--version").stdout:
        pytest.skip("needs MPICH's mpiexec")
    done = on_two_ranks("-pmi-port", *command("scf", write_input(chain(1)), "--dry-run", "--json"))
    assert json.loads(done.stdout)["ranks"] == 2
