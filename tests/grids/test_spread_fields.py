"""Fields that are spread over ranks."""

import subprocess
import sys
from pathlib import Path

import pytest

from helpers import launcher


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [4, 8])
def test_spread_fields_equal_whole_ones(ranks):
    script = [sys.executable, "-m", "mpi4py", Path(__file__).with_name("spread_fields.py")]
    done = subprocess.run([*launcher(ranks), *script], capture_output=True, text=True, timeout=200)
    assert done.stdout.count("agreed") == ranks, done.stderr
