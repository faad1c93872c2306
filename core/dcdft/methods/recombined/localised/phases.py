"""The Berry phase of localised states, in O(N).

With D the blocks of M₁ among the states of one home, ln det M₁ = Σ ln det D + Tr ln(1 + X), where X = D⁻¹M₁ - 1 joins
only neighbours and is small, so that the logarithm's series ends soon. The states' overlap is real, and adds no phase.
"""

from dataclasses import dataclass

import numpy as np

from dcdft.base.arrays import Array
from dcdft.methods.berry_phase import dense_phase, skew_correction
from dcdft.methods.recombined.basis.waves import wave_halves
from dcdft.methods.recombined.localised.channel import LocalisedChannel
from dcdft.methods.recombined.localised.pattern import Pattern
from dcdft.methods.recombined.localised.sparse import Sparse

_MOST_POWERS = 12
_NEGLIGIBLE = 1e-6  # per state: the bound on a term that ends the series


@dataclass(frozen=True, eq=False)
class _Complex:
    """A complex matrix between states, with those of NumPy's operations that the phase needs."""

    real: Sparse
    imag: Sparse

    def conj(self) -> "_Complex":
        return _Complex(self.real, self.imag * -1)

    def transposed(self) -> "_Complex":
        return _Complex(self.real.transposed(), self.imag.transposed())

    def __mul__(self, factor: float) -> "_Complex":
        return _Complex(self.real * factor, self.imag * factor)

    def __sub__(self, other: "_Complex") -> "_Complex":
        return _Complex(self.real - other.real, self.imag - other.imag)

    def __matmul__(self, other: "_Complex") -> "_Complex":
        """Only the blocks that `other` has."""
        pattern = other.real.pattern
        return _Complex(
            self.real.times(other.real, pattern).add_product(self.imag * -1, other.imag),
            self.real.times(other.imag, pattern).add_product(self.imag, other.real),
        )

    def ravel(self) -> "_Complex":
        """`dot` takes it as one vector as it is."""
        return self

    def dot(self, other: "_Complex") -> complex:
        """Tr AᵀB."""
        real = self.real.dot(other.real) - self.imag.dot(other.imag)
        return complex(real, self.real.dot(other.imag) + self.imag.dot(other.real))


def berry_phase(part: LocalisedChannel, axis: int, may_be_dense: bool = True) -> float:
    """Σ b·r over the states, up to 2π; NaN if that needs dense matrices, and may not have them. Collective."""
    parts = _wave_matrices(part, axis)
    first, second = _Complex(*parts[:2]), _Complex(*parts[2:])
    if (phase := _phase_by_series(part, first)) is not None:
        return phase + skew_correction(first, second)
    return dense_phase(np.array([_dense(matrix) for matrix in parts])) if may_be_dense else np.nan


def _wave_matrices(part: LocalisedChannel, axis: int) -> list[Sparse]:
    """Between states within reach of each other. The other elements would enter only by their squares."""
    space, states, halves = part.space, part.states, wave_halves(part.basis, axis)
    pattern, sizes = Pattern(part.ownership, lambda i: np.sort(list(halves[i]))), states.row_sizes
    transposed, matrices = states.transposed(), []
    for wave in range(4):
        strips = (np.hstack([halves[i][j][wave] for j in sorted(halves[i])]) for i in part.ownership.mine)
        applied = Sparse.from_strips(pattern, sizes, sizes, strips, space.dtype).times(states, space.reach)
        half = transposed.times(applied, space.reach)
        matrices.append(half + half.transposed())
    return matrices


def _phase_by_series(part: LocalisedChannel, matrix: _Complex) -> float | None:
    """Im ln det. None if the series does not end, as along an axis so short that the states fill its period."""
    ownership, space = part.ownership, part.space
    own = [matrix.real.own_block(row) + 1j * matrix.imag.own_block(row).astype(float) for row in part.row_of.values()]
    phase = ownership.total({i: float(np.angle(np.linalg.det(own[row]))) for i, row in part.row_of.items()})
    inverses = [np.linalg.pinv(block) for block in own]
    excess = _Complex(*(space.block_diagonal(list(map(take, inverses))) for take in (np.real, np.imag))) @ matrix
    excess.real.shifted(-1)
    power, before = excess, None  # Xⁿ, and the transpose of Xⁿ⁻¹. X itself has no trace.
    for n in range(1, _MOST_POWERS + 1):
        transposed = power.transposed()
        phase += (power.dot(before).imag / (2 * n - 1) if before else 0) - power.dot(transposed).imag / (2 * n)
        size = power.dot(power.conj()).real / part.count
        if size / (2 * n) < _NEGLIGIBLE:
            return phase
        if not size < 1:
            break
        power, before = power @ excess, transposed
    return None


def _dense(matrix: Sparse) -> Array:
    """On every rank."""
    ownership, edges = matrix.pattern.ownership, np.append(0, np.cumsum(matrix.row_sizes))
    whole = np.zeros((edges[-1], edges[-1]))
    for row, i in enumerate(ownership.owned):
        for j, block in matrix.blocks(row).items():
            whole[edges[i] : edges[i + 1], edges[j] : edges[j + 1]] = block
    return ownership.comm.sum(whole)
