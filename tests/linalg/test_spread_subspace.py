"""Several ranks solve the subspace problem as LAPACK does on one."""

import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from helpers import launcher

SCRIPT = Path(__file__).with_name("subspace_on_ranks.py")


def output_of(start, *arguments):
    # Through mpi4py, so that a failure on one rank ends the others.
    command = [*start, sys.executable, "-m", "mpi4py", SCRIPT, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=100)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_shared_products_give_the_lowest_states():
    assert output_of(launcher(3)).count("passed") == 3


@pytest.mark.slow
def test_scalapack_gives_the_lowest_states():
    """On five ranks, of which one stays out of the library's mesh."""
    start = os.environ.get("DCDFT_TEST_SCALAPACK_MPIEXEC")
    if not start:
        pytest.skip("set DCDFT_TEST_SCALAPACK_MPIEXEC to the command that starts an MPI with ScaLAPACK")
    assert output_of([*shlex.split(start), "-n", "5"], "scalapack").count("passed") == 5
