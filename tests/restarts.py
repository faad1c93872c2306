"""A restart's choice of plan, without running anything."""

from pathlib import Path

from dcdft.base.parallel.communicator import SERIAL
from dcdft.drivers.restart import continued_plan
from dcdft.io.checkpoint import open_checkpoint, write_checkpoint


def continued(record, plan):
    """The plan that goes on, if a checkpoint with this record is restarted under the input of `plan`."""
    write_checkpoint(Path("saved.h5"), [("plan", record)], SERIAL)
    with open_checkpoint(Path("saved.h5")) as saved:
        return continued_plan(saved["plan"], plan, "saved.h5")
