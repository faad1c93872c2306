"""The force code's end of the i-PI protocol: Ceriotti, More and Manolopoulos, Comput. Phys. Commun. 185, 1019 (2014).

The driver listens, and the force code connects to it. A message is a word padded to 12 bytes, and then any numbers,
in the machine's own byte order and in atomic units. A matrix is sent row by row, with the cell's vectors as columns.
"""

import json
import select
import socket
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum

import numpy as np
from numpy.typing import DTypeLike

from dcdft.base.arrays import Array, Tree
from dcdft.errors import DcdftError, InputError

_WORD_BYTES = 12
_UNIX_PREFIX = "/tmp/ipi_"  # which i-PI and ASE put before a socket's name
_LONGEST_TEXT = 2**20  # bytes; a longer INIT text can only be a misread length
_STALL_SECONDS = 60.0  # that connecting may take, or the rest of a message that has begun


@dataclass(frozen=True)
class Address:
    """A Unix socket, unless there is a port."""

    name: str  # as the driver has it; one with a slash is the socket's whole path
    host: str
    port: int | None

    @property
    def path(self) -> str:
        return self.name if "/" in self.name else _UNIX_PREFIX + self.name

    def __str__(self) -> str:
        return self.path if self.port is None else f"{self.host}:{self.port}"


@dataclass(frozen=True, eq=False)
class Request:
    replica: int  # the driver's number for the bead, image or walker
    positions: Array  # (atoms, 3)
    cell: Array  # (3, 3), one row per vector


class Ending(Enum):
    EXIT = "exit"
    DISCONNECTED = "disconnected"  # which is how ASE ends


def try_to_connect(address: Address) -> socket.socket | None:
    """None if no driver is listening yet."""
    try:
        if address.port is not None:
            link = socket.create_connection((address.host, address.port), _STALL_SECONDS)
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            return link
        with socket.socket(socket.AF_UNIX) as link:
            link.settimeout(_STALL_SECONDS)
            link.connect(address.path)
            return link.dup()
    except (FileNotFoundError, ConnectionRefusedError):
        return None
    except OSError as error:
        raise InputError(f"{address}: cannot connect ({error.strerror or error}). Check the address.") from error


class Connection:
    """Answers the driver's questions, and passes on its requests for forces."""

    def __init__(self, link: socket.socket, address: Address, atoms: int) -> None:
        self._link, self._address, self._atoms = link, address, atoms
        # The driver names the replica only in INIT, so that is asked for before every request.
        self._replica: int | None = None
        self._answer: bytes | None = None  # until the driver fetches it

    def close(self) -> None:
        self._link.close()

    def listen(self, seconds: float) -> Request | Ending | None:
        """None if the driver has been silent for so long."""
        try:
            while select.select([self._link], [], [], seconds)[0]:
                if not self._link.recv(1, socket.MSG_PEEK):
                    return Ending.DISCONNECTED
                if outcome := self._obey(self._read(_WORD_BYTES).decode("latin-1").strip()):
                    return outcome
        except ConnectionError:
            return Ending.DISCONNECTED
        except OSError as error:
            raise DcdftError(f"{self._address}: the link to the driver failed ({error}). See its output.") from error
        return None

    def set_answer(self, energy: float, forces: Array, virial: Array, extras: Tree) -> None:
        """For the last request. The virial (3, 3) is -∂E/∂ε, and the extras go as JSON."""
        text = json.dumps(extras).encode()
        numbers = np.float64(energy), np.int32(len(forces)), forces.astype(float), virial.T.astype(float)
        parts = [_word("FORCEREADY"), *(part.tobytes() for part in numbers), np.int32(len(text)).tobytes(), text]
        self._answer, self._replica = b"".join(parts), None

    def _obey(self, word: str) -> Request | Ending | None:
        if word == "EXIT":
            return Ending.EXIT
        if word == "POSDATA":
            return self._read_request()
        if word == "STATUS":
            self._send(_word("HAVEDATA" if self._answer else "NEEDINIT" if self._replica is None else "READY"))
        elif word == "INIT":
            self._read_init()
        elif word == "GETFORCE" and self._answer:
            self._send(self._answer)
            self._answer = None
        else:
            raise self._out_of_protocol(repr(word))
        return None

    def _read_init(self) -> None:
        self._replica, length = self._read_array(2, np.int32).tolist()
        if not 0 <= length <= _LONGEST_TEXT:
            raise self._out_of_protocol(f"a text of {length} bytes")
        if b"batch_size" in self._read(length):
            raise InputError(f"{self._address}: the driver sends batches. Leave batch_size out of its input.")

    def _read_request(self) -> Request:
        cell, _inverse = self._read_array(2 * 9, np.float64).reshape(2, 3, 3)
        atoms = int(self._read_array(1, np.int32)[0])
        if atoms != self._atoms:
            raise InputError(
                f"{self._address}: the driver sent {atoms} atoms, but the input's structure has {self._atoms}. "
                "Give both the same atoms, in the same order."
            )
        positions = self._read_array(3 * atoms, np.float64).reshape(atoms, 3)
        return Request(self._replica or 0, positions, cell.T.copy())

    def _send(self, message: bytes) -> None:
        # A driver that has gone may have left an EXIT, which is still to be read.
        with suppress(BrokenPipeError):
            self._link.sendall(message)

    def _read(self, count: int) -> bytes:
        received = bytearray()
        while len(received) < count:
            if not (part := self._link.recv(count - len(received))):
                raise DcdftError(f"{self._address}: the driver hung up in the middle of a message. See its output.")
            received += part
        return bytes(received)

    def _read_array(self, count: int, dtype: DTypeLike) -> Array:
        return np.frombuffer(self._read(count * np.dtype(dtype).itemsize), dtype).copy()

    def _out_of_protocol(self, what: str) -> DcdftError:
        return DcdftError(
            f"{self._address}: received {what}, which the i-PI protocol does not allow here. "
            "Check that the program at this address is the driver, in its unix or inet mode."
        )


def _word(text: str) -> bytes:
    return text.ljust(_WORD_BYTES).encode()
