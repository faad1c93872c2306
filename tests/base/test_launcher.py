"""How many ranks were started, told from the variables of Slurm and of MPI's launchers."""

import os
from pathlib import Path

import pytest

from dcdft.base.parallel import launcher
from helpers import chain, lay_out, run_json, write_input

STEP = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}
SHELL = STEP | {"SLURM_PTY_PORT": "40000", "SLURM_TASK_PID": "11"}
LAUNCHES = {
    "srun": (STEP | {"SLURM_PROCID": "3"}, (4, 3)),
    "by hand in a shell": (SHELL, (1, 0)),
    "in a shell with Slurm's PMI": (SHELL | {"PMI_SIZE": "4", "PMI_RANK": "0"}, (1, 0)),
    "in a container that hides the shell": (SHELL | {"SLURM_TASK_PID": "99"}, (1, 0)),
    "MPICH from a shell": (SHELL | {"PMI_SIZE": "2", "PMI_RANK": "1", "MPI_LOCALNRANKS": "2"}, (2, 1)),
    "Open MPI from a shell": (SHELL | {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "1"}, (2, 1)),
    "MPICH with a port, under Slurm": (STEP | {"PMI_PORT": "host:1", "PMI_ID": "1"}, (None, 1)),
    "PMIx alone": ({"PMIX_RANK": "2"}, (None, 2)),
    "in a shell with Slurm's PMIx": (SHELL | {"PMIX_RANK": "0"}, (1, 0)),
    "srun from a shell": (SHELL | {"SLURM_TASK_PID": str(os.getpid())}, (4, 0)),
    "srun of a wrapper from a shell": (SHELL | {"SLURM_TASK_PID": "12"}, (4, 0)),
}


@pytest.mark.parametrize("case", LAUNCHES)
def test_ranks_are_counted_only_if_they_run_this_program(case, monkeypatch):
    lay_out(
        {
            "10/stat": "10 (slurmstepd) S 1 10 10 0 -1",
            "11/stat": "11 (bash) S 10 11 11 34816 11",
            "12/stat": "12 (my (own) wrapper) S 10 12 10 0 -1",
        }
    )
    variables, expected = LAUNCHES[case]
    monkeypatch.setattr(launcher, "PROCESSES", Path())
    monkeypatch.setattr(os, "environ", variables)
    assert (launcher.launched_ranks(), launcher.launched_rank()) == expected


def test_a_plain_run_starts_in_slurms_shell():
    assert run_json("scf", write_input(chain(1)), "--dry-run", env=os.environ | SHELL)["ranks"] == 1
