"""Messages between ranks."""

import subprocess
import sys
from pathlib import Path

import pytest

from helpers import launcher


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_exchanges_reach_the_right_ranks(ranks):
    script = [sys.executable, "-m", "mpi4py", Path(__file__).with_name("exchanges_on_ranks.py")]
    done = subprocess.run([*launcher(ranks), *script], capture_output=True, text=True, timeout=100)
    assert done.stdout.count("agreed") == ranks, done.stderr
