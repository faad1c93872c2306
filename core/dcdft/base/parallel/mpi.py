"""The communicator over MPI. Importing this module starts MPI."""

import atexit
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from itertools import cycle
from typing import Any

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from dcdft.base.arrays import Array
from dcdft.base.parallel.attendance import Attendance, wait_for
from dcdft.base.parallel.communicator import SERIAL, Communicator, MpiHandle, Value, world

_PICKLE_TAG, _TRADE_TAG = 0, 1
_NOTICE_TAGS = 2, 3  # in turn, since a rank may begin the next delivery while another still listens for this one
_LARGE_GATHER = 2**24  # bytes from all ranks; more are not copied into one message
_IDLE_SECONDS, _LAST_WORDS_SECONDS = 0.002, 0.5


def _size(value: Any) -> int:
    """Bytes of the arrays and numbers in a value."""
    if isinstance(value, np.ndarray):
        return value.nbytes
    if isinstance(value, dict):
        return sum(map(_size, value.values()))
    if isinstance(value, list | tuple):
        return sum(map(_size, value))
    return _size(vars(value)) if hasattr(value, "__dataclass_fields__") else 8


class MpiCommunicator(Communicator):
    """Works on a private copy of the given communicator, so that its messages never meet the script's.

    The copy is made in the first collective call. Use `adopt`, which makes one for each communicator.
    """

    def __init__(self, given: Any, is_private: bool = False) -> None:
        self._given, self._is_private, self.attendance = given, is_private, Attendance(given)
        self.rank, self.size = given.rank, given.size
        self._splits: dict[tuple[int, ...], Communicator] = {}  # MPI has a limited supply of communicators
        self._notice_tags = cycle(_NOTICE_TAGS)

    @cached_property
    def _comm(self) -> Any:
        # pkl5 sends arrays without copies, and lifts the 2 GB limit on a message.
        return pkl5.Intracomm(self._given if self._is_private else self.attendance.work_copy())

    def free(self) -> None:
        """Give back every communicator that was made for this one."""
        for part in self._splits.values():
            if isinstance(part, MpiCommunicator):
                part.free()
                part._given.Free()
        self.attendance.free()

    def __deepcopy__(self, memo: dict[int, Any]) -> "MpiCommunicator":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """A group of ranks means nothing in another process, so a pickle wakes up with all that are there."""
        return world, ()

    @contextmanager
    def _counting(self, *sent: Any) -> Iterator[None]:
        """Books the time spent inside, and each of `sent` as a message."""
        start = time.perf_counter()
        yield
        self.traffic.seconds += time.perf_counter() - start
        self.traffic.bytes += _size(sent)
        self.traffic.messages += len(sent)

    def _reduce(self, array: Array, operation: Any) -> Array:
        array = np.ascontiguousarray(array)
        with self._counting(array):
            wait_for(self._comm.Iallreduce(MPI.IN_PLACE, array, operation).Test)
        return array

    def sum(self, array: Array) -> Array:
        return self._reduce(array, MPI.SUM)

    def largest(self, number: float) -> float:
        return float(self._reduce(np.array([number], float), MPI.MAX)[0])

    def join_rows(self, array: Array) -> None:
        with self._counting(array[self.share(len(array))]):
            for rank in range(self.size):
                wait_for(self._comm.Ibcast(array[self.share(len(array), rank)], rank).Test)

    def gather_all(self, value: Value) -> list[Value]:
        with self._counting(value):
            size = np.array([0 if value is None else 1 + _size(value)])
            wait_for(self._comm.Iallreduce(MPI.IN_PLACE, size, MPI.SUM).Test)
            if size[0] == 0:
                return [value] * self.size
            # pkl5's form is no collective of MPI's, but two messages from every rank to every other.
            return (pkl5.Intracomm if size[0] > _LARGE_GATHER else MPI.Intracomm).allgather(self._comm, value)

    def broadcast(self, value: Value, source: int = 0) -> Value:
        sent = [value] if self.rank == source else []
        with self._counting(*sent):
            wait_for(self._comm.Ibarrier().Test)
            return self._comm.bcast(value, source)

    def swap(self, outgoing: dict[int, Value], sources: Iterable[int]) -> dict[int, Value]:
        sources = list(sources)
        away = {rank: value for rank, value in outgoing.items() if rank != self.rank}
        with self._counting(*away.values()):
            sending = [self._comm.isend(value, rank, _PICKLE_TAG) for rank, value in away.items()]
            received = {rank: outgoing[rank] if rank == self.rank else self._receive(rank) for rank in sources}
            wait_for(lambda: pkl5.Request.testall(sending)[0])
        return received

    def trade(self, outgoing: list[tuple[int, Array]], incoming: list[tuple[int, Array]]) -> None:
        with self._counting(*(array for rank, array in outgoing if rank != self.rank)):
            requests = [self._comm.Irecv(array, rank, _TRADE_TAG) for rank, array in incoming if rank != self.rank]
            requests += [self._comm.Isend(array, rank, _TRADE_TAG) for rank, array in outgoing if rank != self.rank]
            super().trade(*([pair for pair in pairs if pair[0] == self.rank] for pairs in (outgoing, incoming)))
            wait_for(lambda: MPI.Request.Testall(requests))

    def _receive(self, source: int) -> Any:
        request = wait_for(lambda: self._comm.improbe(source, _PICKLE_TAG)).irecv()

        def arrived() -> list[Any]:
            """The message in a list, since it may itself be false; or an empty list."""
            done, message = request.test()
            return [message] if done else []

        return wait_for(arrived)[0]

    def deliver(self, outgoing: dict[int, Value]) -> dict[int, Value]:
        return self.swap(outgoing, self._senders(list(outgoing)))

    def _senders(self, targets: list[int]) -> list[int]:
        """The ranks that have this one among their targets, in order.

        Each enters a barrier once its notices have been taken, and listens until all have entered: the non-blocking
        consensus of Hoefler, Siebert and Lumsdaine, PPoPP 2010.
        """
        comm, tag, status, senders = self._comm, next(self._notice_tags), MPI.Status(), []

        def listen_until(is_done: Callable[[], bool]) -> bool:
            while comm.Iprobe(MPI.ANY_SOURCE, tag, status):
                senders.append(status.source)
                comm.Recv(bytearray(), status.source, tag)
            return is_done()

        with self._counting(targets):
            notices = [comm.Issend(b"", rank, tag) for rank in targets]
            wait_for(partial(listen_until, partial(MPI.Request.Testall, notices)))
            wait_for(partial(listen_until, comm.Ibarrier().Test))
        return sorted(senders)

    def split(self, groups: tuple[int, ...]) -> Communicator:
        count = len(set(groups))
        if count == 1:
            return self
        if count == self.size:
            return SERIAL
        if groups not in self._splits:
            part = self._comm.Split(groups[self.rank], self.rank)
            self._splits[groups] = MpiCommunicator(part, is_private=True) if part.size > 1 else SERIAL
        return self._splits[groups]

    def handle(self) -> MpiHandle:
        return MpiHandle(self._comm.py2f(), MPI.get_vendor()[0], MPI.__file__)

    def expect_calls(self) -> None:
        self.attendance.expected = True

    def roll_call(self, value: Value, patience: float | None = None) -> list[Value] | None:
        return self.attendance.roll_call(value, patience)

    def abort(self, status: int) -> None:
        time.sleep(_LAST_WORDS_SECONDS)  # the launcher drops whatever output it has not yet passed on
        self._given.Abort(status)


_adopted: list[MpiCommunicator] = []


def adopt(given: Any) -> MpiCommunicator:
    """The one object for a communicator of mpi4py, which lasts until that is freed. Not collective."""
    if (comm := given.Get_attr(_ADOPTED_KEY)) is None:
        comm = MpiCommunicator(MPI.Intracomm(given))
        given.Set_attr(_ADOPTED_KEY, comm)
        _adopted.append(comm)
    return comm


def _release(_given: Any, _key: int, comm: MpiCommunicator) -> None:
    if comm in _adopted:
        _adopted.remove(comm)
        comm.free()


def leave_all(*_: Any) -> None:
    """At the script's end, or its call of MPI.Finalize. Waits for the other ranks, as that does."""
    if _adopted:
        requests = [request for comm in _adopted for request in comm.attendance.leave()]
        while not MPI.Request.Testall(requests):
            time.sleep(_IDLE_SECONDS)
        _adopted.clear()


_ADOPTED_KEY = MPI.Comm.Create_keyval(delete_fn=_release)
# The first thing that MPI.Finalize does is to delete the attributes of COMM_SELF.
MPI.COMM_SELF.Set_attr(MPI.Comm.Create_keyval(delete_fn=leave_all), True)
atexit.register(leave_all)
