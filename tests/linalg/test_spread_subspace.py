"""Several ranks solve the subspace problem as LAPACK does on one."""

import ctypes.util
import subprocess
import sys
from pathlib import Path

import pytest

from helpers import launcher, open_mpi

SCRIPT = Path(__file__).with_name("subspace_on_ranks.py")


def output_of(start, *arguments, script=SCRIPT):
    # Through mpi4py, so that a failure on one rank ends the others.
    command = [*start, sys.executable, "-m", "mpi4py", script, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=100)
    assert done.returncode == 0, done.stderr
    return done.stdout


def with_scalapack(ranks):
    """Debian builds the library on its own Open MPI, which mpi4py has to load in place of the mpich extra's."""
    if not ctypes.util.find_library("scalapack-openmpi"):
        pytest.skip("needs Debian's libscalapack-openmpi-dev")
    return [*open_mpi(ranks), "-x", "MPI4PY_LIBMPI=" + ctypes.util.find_library("mpi")]


@pytest.mark.slow
def test_shared_products_give_the_lowest_states():
    assert output_of(launcher(3)).count("passed") == 3


@pytest.mark.slow
def test_scalapack_gives_the_lowest_states():
    """On five ranks, of which one stays out of the library's mesh."""
    assert output_of(with_scalapack(5), "scalapack").count("passed") == 5


@pytest.mark.slow
def test_an_scf_through_scalapack_gives_what_one_rank_does():
    assert output_of(with_scalapack(4), script=SCRIPT.with_name("scf_with_scalapack.py")).count("passed") == 4
