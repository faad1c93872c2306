"""The one communicator object. Its serial form needs no MPI library."""

import os
from typing import Any, TypeVar

import numpy as np

from dcdft.arrays import Array
from dcdft.errors import InputError

Value = TypeVar("Value")


def _launcher_variable(*names: str) -> int:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), 0)


def launched_ranks() -> int:
    """How many processes mpiexec or srun says it started."""
    return _launcher_variable("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS") or 1


def launched_rank() -> int:
    """This process's number according to the launcher, which is known even if MPI cannot start."""
    return _launcher_variable("OMPI_COMM_WORLD_RANK", "PMI_RANK", "SLURM_PROCID") if launched_ranks() > 1 else 0


class Communicator:
    """A single process. Every method is collective: all ranks must call it."""

    rank = 0
    size = 1

    def sum(self, array: Array) -> Array:
        """The elementwise sum over ranks. May overwrite its argument."""
        return array

    def total(self, number: float) -> float:
        return float(self.sum(np.array([number], float))[0])

    def share(self, length: int) -> slice:
        """This rank's part of range(length). Not collective."""
        return slice(length * self.rank // self.size, length * (self.rank + 1) // self.size)

    def join_rows(self, array: Array) -> None:
        """Fill in the rows of a contiguous array that lie outside this rank's `share`."""

    def gather_all(self, value: Value) -> list[Value]:
        return [value]

    def broadcast(self, value: Value, source: int = 0) -> Value:
        """The value of rank `source`."""
        return value

    def exchange(self, outgoing: list[Value]) -> list[Value]:
        """Send item r to rank r; item r of the result came from rank r."""
        return outgoing

    def to_root(self, value: Any, source: int) -> Any:
        """The value of rank `source`, on rank 0. Other ranks get None."""
        return value

    def abort(self, status: int) -> None:
        """End every other rank too, after an error that only this one may have seen."""


SERIAL = Communicator()


class MpiCommunicator(Communicator):
    def __init__(self) -> None:
        from mpi4py import MPI
        from mpi4py.util import pkl5

        # pkl5 sends arrays without copies, and lifts the 2 GB limit on a message.
        self._comm: Any = pkl5.Intracomm(MPI.COMM_WORLD)
        self._in_place = MPI.IN_PLACE
        self.rank, self.size = self._comm.rank, self._comm.size

    def sum(self, array: Array) -> Array:
        array = np.ascontiguousarray(array)
        self._comm.Allreduce(self._in_place, array)
        return array

    def join_rows(self, array: Array) -> None:
        for rank in range(self.size):
            self._comm.Bcast(array[len(array) * rank // self.size : len(array) * (rank + 1) // self.size], rank)

    def gather_all(self, value: Value) -> list[Value]:
        return self._comm.allgather(value)

    def broadcast(self, value: Value, source: int = 0) -> Value:
        return self._comm.bcast(value, source)

    def exchange(self, outgoing: list[Value]) -> list[Value]:
        return self._comm.alltoall(outgoing)

    def to_root(self, value: Any, source: int) -> Any:
        if source != 0 and self.rank == source:
            self._comm.send(value, 0)
        if self.rank != 0:
            return None
        return value if source == 0 else self._comm.recv(source=source)

    def abort(self, status: int) -> None:
        self._comm.Abort(status)


def world() -> Communicator:
    """All ranks under mpiexec, and the serial communicator otherwise."""
    launched = launched_ranks()
    if launched == 1:
        return SERIAL
    try:
        comm = MpiCommunicator()
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"Started on {launched} ranks, but mpi4py cannot load ({str(error).splitlines()[0]}). "
            "Install dcdft with the 'mpi' extra (your own MPI) or 'mpich' (MPI included), or run without mpiexec."
        ) from error
    if comm.size != launched:
        raise InputError(
            f"The launcher started {launched} processes, but MPI sees {comm.size}: this mpiexec belongs to another "
            "MPI library than mpi4py uses. Use the mpiexec of that library (with the 'mpich' extra, "
            "the one beside dcdft)."
        )
    return comm


def assign_by_cost(costs: list[float], ranks: int) -> list[int]:
    """The owner of each job: consecutive runs of near-equal cost, so that neighbours share a rank."""
    cost = np.asarray(costs, float) + 1e-9
    middles = (np.cumsum(cost) - cost / 2) / cost.sum()
    return [int(middle * ranks) for middle in middles]
