"""Small changes of orbitals in 16 bits, which hold them as exactly as single precision holds the orbitals."""

from dataclasses import dataclass

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.compiling import kernel
from dcdft.linalg.blocks import as_real

_LARGEST_LEVEL = 32767  # of a 16-bit integer


@kernel(fastmath=True)
def _pack(values: Array, levels: Array, scales: Array) -> None:
    for row in range(len(values)):
        square = np.float32(1e-30)
        for column in range(values.shape[1]):
            square += np.float32(values[row, column]) ** 2
        scales[row] = np.sqrt(square) / (_LARGEST_LEVEL - 1)  # no entry exceeds its row's norm
        inverse = np.float32(1) / scales[row]
        for column in range(values.shape[1]):
            levels[row, column] = np.int32(np.rint(values[row, column] * inverse))


@kernel(fastmath=True)
def _add_unpacked(target: Array, levels: Array, scales: Array, factor: float) -> None:
    for row in range(len(target)):
        scale = np.float32(factor * scales[row])
        for column in range(target.shape[1]):
            target[row, column] += scale * np.float32(levels[row, column])


@dataclass(frozen=True, eq=False)
class Packed:
    """An array (points, columns) as levels × scales. A complex column takes two."""

    levels: Array  # (points, columns), 16-bit integers
    scales: Array  # (points,)

    @classmethod
    def empty_for(cls, vectors: Array) -> "Packed":
        return cls(np.empty(as_real(vectors).shape, np.int16), np.empty(len(vectors), np.float32))

    def set(self, rows: slice, values: Array) -> None:
        _pack(as_real(values), self.levels[rows], self.scales[rows])

    def add_to(self, target: Array, rows: slice, factor: float) -> None:
        _add_unpacked(as_real(target), self.levels[rows], self.scales[rows], factor)
