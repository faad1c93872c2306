"""With their orbitals or states spread over ranks, the accurate solvers give what one rank does."""

import subprocess
import sys
from pathlib import Path

import pytest

from dcdft.api import plan_for
from dcdft.plan.memory import PROGRAM_BYTES, estimate_memory
from helpers import launcher, silicon, soft


@pytest.mark.slow
@pytest.mark.parametrize("name", ["orbitals_on_ranks.py", "states_on_ranks.py"])
def test_three_ranks_give_what_one_does(name):
    script = Path(__file__).with_name(name)
    # Through mpi4py, so that a failure on one rank ends the others.
    command = [*launcher(3), sys.executable, "-m", "mpi4py", script]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("passed") == 3


def test_the_estimate_for_conventional_dft_falls_with_the_ranks():
    plan = plan_for(silicon((3, 3, 3)), soft(domains={"counts": [1, 1, 1]}))
    one, four = (estimate_memory(plan, ranks) - PROGRAM_BYTES for ranks in (1, 4))
    assert one / 4 < four < one / 2
