"""The one communicator object. Its serial form needs no MPI library."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.parallel.launcher import launched_rank, launched_ranks, match_library_to_launcher
from dcdft.errors import InputError

Value = TypeVar("Value")


@dataclass
class Traffic:
    """What this process has handed to MPI so far. A collective call counts as one message."""

    bytes: int = 0
    messages: int = 0
    seconds: float = 0.0  # waiting for slower ranks included


@dataclass(frozen=True)
class MpiHandle:
    """What a compiled library needs in order to work on a communicator's ranks."""

    fortran: int  # the communicator's number in MPI's Fortran interface
    vendor: str  # of the MPI library
    binding: str  # the path of a shared library that is linked to it


class Communicator:
    """A single process. Every method is collective: all ranks must call it."""

    rank = 0
    size = 1
    traffic = Traffic()  # shared by all communicators

    def sum(self, array: Array) -> Array:
        """The elementwise sum over ranks. May overwrite its argument."""
        return array

    def total(self, number: float) -> float:
        return float(self.sum(np.array([number], float))[0])

    def largest(self, number: float) -> float:
        return float(number)

    def share(self, length: int, rank: int | None = None) -> slice:
        """A rank's part of range(length); by default this one's. Not collective."""
        rank = self.rank if rank is None else rank
        return slice(length * rank // self.size, length * (rank + 1) // self.size)

    def join_rows(self, array: Array) -> None:
        """Fill in the rows of a contiguous array that lie outside this rank's `share`."""

    def gather_all(self, value: Value) -> list[Value]:
        return [value]

    def broadcast(self, value: Value, source: int = 0) -> Value:
        """The value of rank `source`."""
        return value

    def swap(self, outgoing: dict[int, Value], sources: Iterable[int]) -> dict[int, Value]:
        """Send a value to each of some ranks, and get one from each of `sources`. Only those ranks take part."""
        return {source: outgoing[source] for source in sources}

    def trade(self, outgoing: list[tuple[int, Array]], incoming: list[tuple[int, Array]]) -> None:
        """Send contiguous arrays to some ranks, and fill others from some. Between two ranks, they pair up in order."""
        for (_, source), (_, target) in zip(outgoing, incoming, strict=True):
            target[...] = source

    def deliver(self, outgoing: dict[int, Value]) -> dict[int, Value]:
        """`swap`, for ranks that do not know who has something for them."""
        return outgoing

    def to_root(self, value: Any, source: int) -> Any:
        """The value of rank `source`, on rank 0. Other ranks get None."""
        return self.swap({0: value} if self.rank == source else {}, [source] if self.rank == 0 else []).get(source)

    def split(self, groups: tuple[int, ...]) -> "Communicator":
        """The ranks whose entry in `groups` equals this one's."""
        return self

    def handle(self) -> MpiHandle | None:
        """None without MPI. Not collective."""
        return None

    def expect_calls(self) -> None:
        """Note that the other ranks may come to wait for this one, and must be told if it leaves. Not collective."""

    def roll_call(self, value: Value, patience: float | None = None) -> list[Value] | None:
        """`gather_all`, which raises if a rank has left, and gives None if one has not come after so many seconds."""
        return [value]

    def abort(self, status: int) -> None:
        """End every other rank too, after an error that only this one may have seen."""


SERIAL = Communicator()


@cache
def world() -> Communicator:
    """All ranks under mpiexec, and the serial communicator otherwise."""
    launched = launched_ranks()
    if launched == 1:
        return SERIAL
    match_library_to_launcher()
    try:
        from dcdft.base.parallel.mpi import MPI, adopt
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"Started on {launched or 'several'} ranks, but mpi4py cannot load ({str(error).splitlines()[0]}). "
            "Install dcdft with the 'mpi' extra (your own MPI) or 'mpich' (MPI included), or run without mpiexec."
        ) from error
    comm = adopt(MPI.COMM_WORLD)
    if comm.size != launched if launched else comm.size <= launched_rank():
        raise InputError(
            f"The launcher started {launched or 'several'} processes, but MPI sees {comm.size}: this mpiexec belongs "
            "to another MPI library than mpi4py uses. Use the mpiexec of that library (with the 'mpich' extra, "
            "the one beside dcdft). To run alone inside a Slurm step, unset SLURM_STEP_NUM_TASKS."
        )
    return comm if comm.size > 1 else SERIAL


def as_communicator(comm: Any) -> Communicator:
    """From one of mpi4py, or from ASE's wrapper around one."""
    if isinstance(comm, Communicator):
        return comm
    inner = comm
    if hasattr(comm, "comm"):
        getattr(comm, "size", None)  # ASE's `world` chooses what it wraps when it is first used
    while hasattr(inner, "comm"):
        inner = inner.comm
    if hasattr(inner, "Iallreduce") and not inner:
        raise InputError("comm: this rank is not in that communicator, or it has been freed. Give one that holds it.")
    if getattr(inner, "size", None) == 1 and hasattr(inner, "rank"):
        return SERIAL
    if not hasattr(inner, "Iallreduce"):
        raise InputError(f"comm: {comm!r} is no communicator. Give one of mpi4py, such as MPI.COMM_WORLD.Split(...).")
    from dcdft.base.parallel.mpi import adopt

    return adopt(inner)
