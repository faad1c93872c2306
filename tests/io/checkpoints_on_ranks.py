"""Run under mpiexec by test_shared_checkpoints.py. Every assertion is made on every rank."""

import errno
import os
import warnings
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pytest

from dcdft.base.parallel.communicator import world
from dcdft.base.parallel.mesh import Mesh
from dcdft.base.parallel.row_share import RowShare
from dcdft.errors import DcdftError
from dcdft.grids.grid import Grid
from dcdft.io import layout
from dcdft.io.checkpoint import open_checkpoint, previous_path, usable_checkpoint, verifying_together, write_checkpoint
from dcdft.io.fields import field_pieces

comm, path = world(), Path("c.h5")
is_last = comm.rank == comm.size - 1
layout._STRETCH_BYTES = 2**12  # so that a share has several
random = np.random.default_rng(0)
ORBITALS = (random.random((20_003, 9)) + 1j * random.random((20_003, 9))).astype(np.complex64)[:, :7]
FIELDS = random.random((3, 2, 5, 2, 7))
WHOLE = {"orbitals": ORBITALS, "one_row": ORBITALS[:1], "no_bands": ORBITALS[:, :0]}


def pieces(step):
    yield "/", {"step": step, "first": comm.rank, "common": np.arange(4) + comm.rank, "flag": np.array(True)}
    for name, whole in WHOLE.items():
        rows = comm.share(len(whole))
        yield "team", {"nested": {name: RowShare(whole[rows], rows.start, whole.shape)}}
    for number in range(comm.rank):  # so ranks give different numbers of pieces
        yield f"owned/{comm.rank}/{number}", {"values": np.full(3, comm.rank), "owner": comm.rank, "empty": {}}
    yield "sent", comm.to_root({"values": np.full(2, comm.rank)}, comm.size - 1)
    for axis in range(3):
        counts = tuple(comm.size if each == axis else 1 for each in range(3))
        grid = Grid(np.eye(3), FIELDS.shape[2:], (True,) * 3, mesh=Mesh(comm, counts))
        yield from field_pieces("fields", f"cut_{axis}", FIELDS[..., *grid.block], grid)
    yield from field_pieces("fields", "none", FIELDS[:0, :, *grid.block], grid)


def assert_holds(step):
    with open_checkpoint(path) as saved:
        assert (saved["step"], saved["first"], saved["common"].tolist(), saved["flag"]) == (step, 0, [0, 1, 2, 3], True)
        for name, whole in WHOLE.items():
            assert np.array_equal(saved["team"]["nested"][name], whole)
            assert np.array_equal(saved["team"]["nested"].rows(name, slice(5, 900)), whole[5:900])
            assert saved["team"]["nested"].shape(name) == whole.shape
        for rank in range(1, comm.size):
            owned = saved["owned"][str(rank)][str(rank - 1)]
            assert (owned["owner"], owned["values"].tolist(), len(owned["empty"])) == (rank, [rank] * 3, 0)
        assert saved["sent"]["values"].tolist() == [comm.size - 1] * 2
        assert all(np.array_equal(saved["fields"][f"cut_{axis}"], FIELDS) for axis in range(3))
        assert saved["fields"]["none"].shape == FIELDS[:0].shape
    assert not list(Path().glob("*.partial*"))
    comm.gather_all(None)


def each_rank_writes_its_own_share():
    if comm.rank == 0:
        Path("c.h5.partial.0123abcd").touch()  # as a kill leaves it
    before = comm.traffic.bytes
    write_checkpoint(path, pieces(1), comm)
    assert comm.traffic.bytes - before < ORBITALS.nbytes / 20
    assert_holds(1)


def a_failure_on_one_rank_reaches_all_and_keeps_the_last_checkpoint():
    full = OSError(errno.ENOSPC, "full")
    for rank, call in (comm.size - 1, "os.fsync"), (0, "os.fsync"), (0, "h5py.File"), (0, "pathlib.Path.replace"):
        failing = mock.patch(call, side_effect=full) if comm.rank == rank else mock.MagicMock()
        with pytest.raises(DcdftError, match=r"c\.h5: cannot be written \(No space"), failing:
            write_checkpoint(path, pieces(2), comm)
        comm.gather_all(None)
        assert_holds(1)


def a_rank_that_does_not_see_the_folder_sends_its_share():
    home = Path.cwd()
    if is_last and comm.rank:
        Path("elsewhere").mkdir()
        os.chdir("elsewhere")
    write_checkpoint(path, pieces(3), comm)
    with verifying_together(comm):
        if comm.rank == 0 and not is_last:
            with pytest.raises(DcdftError, match="all hosts share"):
                usable_checkpoint(path, comm)
    os.chdir(home)
    assert_holds(3)


def damage_is_found_in_every_share():
    with verifying_together(comm):
        if comm.rank == 0:
            assert usable_checkpoint(path, comm) == path
            with h5py.File(path) as file:
                start = file["team/nested/orbitals"].id.get_offset()
            whole = path.read_bytes()
            for place in 0, ORBITALS.nbytes // 2, ORBITALS.nbytes - 1:
                damaged = bytearray(whole)
                damaged[start + place] ^= 1
                path.write_bytes(damaged)
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always")
                    assert usable_checkpoint(path, comm) == previous_path(path)
                assert "orbitals does not match" in str(caught[0].message)


each_rank_writes_its_own_share()
a_failure_on_one_rank_reaches_all_and_keeps_the_last_checkpoint()
a_rank_that_does_not_see_the_folder_sends_its_share()
damage_is_found_in_every_share()
