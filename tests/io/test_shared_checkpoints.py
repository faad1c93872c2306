"""Checkpoints that all ranks write and verify at once."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from dcdft.base.parallel.communicator import SERIAL
from dcdft.base.parallel.row_share import RowShare
from dcdft.io.checkpoint import write_checkpoint
from helpers import launcher


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 3])
def test_shares_failures_and_damage(ranks):
    script = [sys.executable, *["-m", "mpi4py"] * (ranks > 1), Path(__file__).with_name("checkpoints_on_ranks.py")]
    done = subprocess.run([*launcher(ranks), *script], capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stderr


def test_missing_rows_never_make_a_checkpoint():
    with pytest.raises(ValueError, match="do not make up one array"):
        write_checkpoint(Path("c.h5"), [("/", {"vectors": RowShare(np.ones((2, 3)), 1, (3, 3))})], SERIAL)
    assert not list(Path().glob("c.h5*"))
