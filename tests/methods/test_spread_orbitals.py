"""With their orbitals or states spread over ranks, the accurate solvers give what one rank does."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from dcdft.api import plan_for
from dcdft.plan.memory import PROGRAM_BYTES, estimate_memory
from helpers import launcher, silicon, soft


@pytest.mark.slow
def test_results_histories_and_checkpoints_on_three_ranks():
    script = Path(__file__).with_name("orbitals_on_ranks.py")
    paths = [str(script.parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])]
    # Through mpi4py, so that a failure on one rank ends the others.
    command = [*launcher(3), sys.executable, "-m", "mpi4py", script]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, env=environment)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("passed") == 3


def test_the_estimate_for_conventional_dft_falls_with_the_ranks():
    plan = plan_for(silicon((3, 3, 3)), soft(domains={"counts": [1, 1, 1]}))
    one, four = (estimate_memory(plan, ranks) - PROGRAM_BYTES for ranks in (1, 4))
    assert one / 4 < four < one / 2
