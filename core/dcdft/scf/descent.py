"""Lowers the energy of each band of one block, by preconditioned conjugate gradients.

A band ψ gets a correction δ outside the span of all bands Ψ, much as in Teter, Payne and Allan, Phys. Rev. B 40,
12255 (1989). Keeping each step orthogonal to Ψ costs as much as the rest of it, or more. A few short steps can do
without, if the band lies well below the empty ones: what they pick up along Ψ, the next Rayleigh-Ritz step removes.
"""

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.compiling import kernel
from dcdft.linalg.blocks import add_scaled, as_real, column_dots, empty_like, per_lane, three_dots
from dcdft.linalg.lanes import load, store, zeros
from dcdft.scf.hamiltonian import Hamiltonian
from dcdft.scf.shell_preconditioner import ShellPreconditioner

_MOST_STEPS = 6  # after so many, the bands gain more from being sorted out again
_MOST_GAIN = 100  # by which they are trusted to lower an error, as the other bands move too
_FREE_STEPS = 2  # that need not be orthogonal; with more, a band slides down into the lower ones
# In units of the preconditioned residual.
_LONGEST_FREE_STEP = 1.8  # a longer one gains its energy by sliding down, which a trajectory's prediction magnifies
_LONGEST_GUESSED_STEP = 1.2  # a step that overshoots would make a trajectory's prediction unstable
_FIXED_STEPS_SLACK = 4  # on the targets, as the last step is not measured, and what it leaves is reversible
_TINY = 1e-60
_SHIFTS = 0.5, 1.0, 2.0  # hartree
_SHIFT_AT_TOP, _SHIFT_PER_DEPTH = 0.3, 0.7


def _shift(depth: float) -> float:
    """Of the preconditioner (T + shift)⁻¹. It stands for v - ε between the atoms, which is larger for deeper bands."""
    wanted = _SHIFT_AT_TOP + _SHIFT_PER_DEPTH * max(depth, 0.0)
    return min(_SHIFTS, key=lambda shift: abs(np.log(shift / wanted)))


@kernel()
def _advance(correction: Array, residual: Array, direction: Array, image: Array, factors: Array, first: bool) -> None:
    """`factors` are the step's length against the direction, and the change that it makes to the level."""
    length, change = load(factors, 0), load(factors, 1)
    for row in range(len(correction)):
        moved = (zeros(correction) if first else load(correction, row)) - length * load(direction, row)
        store(correction, row, moved)
        store(residual, row, load(residual, row) - length * load(image, row) - change * moved)


@kernel()
def _subtract_both(correction: Array, first: Array, second: Array, factors: Array) -> None:
    """correction -= each of two blocks times its row of `factors`."""
    of_first, of_second = load(factors, 0), load(factors, 1)
    for row in range(len(correction)):
        store(correction, row, load(correction, row) - of_first * load(first, row) - of_second * load(second, row))


class Descent:
    """Fletcher-Reeves conjugate gradients on the energy of ψ + δ. `levels` and `targets` have one entry per column.

    `residual` is (1 - ΨΨ†) Hψ, and is overwritten. `projects` keeps the steps orthogonal to Ψ = `vectors` throughout.
    `depths` say how far each band lies below the lowest empty one. `shells` serve only while the steps are orthogonal.
    The block is whole, but `vectors` are this rank's rows: see Spread.transform_beside.
    """

    def __init__(
        self, hamiltonian: Hamiltonian, vectors: Array, residual: Array, levels: Array, targets: Array, projects: bool,
        depths: Array, shells: ShellPreconditioner | None,
    ) -> None:  # fmt: skip
        self._preconditioner = hamiltonian.kinetic.preconditioner_for(_shift(depths.mean()))
        self._shells, self._depths = shells, np.pad(depths, (0, len(levels) - len(depths)))
        self._hamiltonian, self._vectors, self._projects = hamiltonian, vectors, projects
        self._residual, self._levels, self._targets = residual, levels, targets  # of ψ + δ, as it changes
        self.correction, self._direction, self._scratch = (empty_like(residual) for _ in range(3))
        self._has_stepped = False  # until it has, the correction is not set
        self._norms = np.ones(len(levels))  # |ψ + δ|²
        self._lengths = np.ones(len(levels))  # of the last step
        self._start()

    def run(self) -> bool:
        """Step until the targets are met, and return whether they are."""
        trusted = self._within(_MOST_GAIN)
        for steps in range(_MOST_STEPS):
            if self._within(1):
                break
            if steps == _FREE_STEPS and not self._projects:
                self._projects = True
                self._hamiltonian.spread.project_out(self._vectors, self._residual)
                self._start()
            self._step()
        self._guessed_step()
        return trusted and self._within(1)

    def run_fixed(self, steps: int) -> bool:
        """The same with so many steps, whatever the targets."""
        for _ in range(steps):
            self._step()
        self._guessed_step()
        return self._within(_FIXED_STEPS_SLACK)

    def _start(self) -> None:
        self._gains = self._precondition(self._direction)  # ⟨r|P|r⟩
        self._sizes = self._gains  # ⟨d|P⁻¹|d⟩ of the direction d
        # After a step, the next direction is the scratch plus this share of the last. It is formed only if it must be.
        self._kept: Array | None = None

    def _precondition(self, out: Array) -> Array:
        if not self._projects:
            return abs(self._preconditioner.with_gains(self._residual, out))
        self._preconditioner(self._residual, out)
        if self._shells:
            self._shells.add(self._residual, out, self._depths)
        self._hamiltonian.spread.project_out(self._vectors, out)
        return abs(column_dots(self._residual, out))

    def _within(self, factor: float) -> bool:
        return bool((self._gains <= (factor * self._targets) ** 2 * self._norms).all())

    def _guessed_step(self) -> None:
        """The next direction is at hand, and a guess at its length saves an application of H."""
        guess = np.minimum(self._lengths, _LONGEST_GUESSED_STEP) * self._gains / (self._sizes + _TINY)
        if not self._has_stepped:
            self.correction.fill(0)
        if self._kept is None:
            add_scaled(self.correction, 1.0, self._direction, -guess)
        else:
            factors = self._per_lane(guess * self._kept, guess)
            _subtract_both(as_real(self.correction), as_real(self._direction), as_real(self._scratch), factors)

    def _per_lane(self, *factors: Array) -> Array:
        return np.array([per_lane(values, self._direction.dtype) for values in factors])

    def _step(self) -> None:
        """Along the direction d, the energy changes by (t² curvature - 2t slope) / (norm - 2t overlap + t² square)."""
        direction, norms = self._direction, self._norms
        if self._kept is not None:
            add_scaled(direction, self._kept, self._scratch, 1.0)
        image = self._hamiltonian.step(direction, self._scratch, shift=self._levels)
        dots = three_dots(
            as_real(direction), as_real(image), as_real(self.correction if self._has_stepped else direction)
        )
        curvatures, overlaps, squares = dots.reshape(3, len(norms), -1).sum(axis=2)
        overlaps *= self._has_stepped
        slopes = self._gains  # the last step left the residual orthogonal to the last direction
        # The minimum is a root of a t² + b t - c.
        a, b, c = slopes * squares - curvatures * overlaps, curvatures * norms, slopes * norms
        best = 2 * c / (b + np.sqrt(np.maximum(b * b + 4 * a * c, 0)) + _TINY)
        longest = 1 / np.sqrt(squares + _TINY)  # a turn by 45°
        if not self._projects:
            longest = np.minimum(longest, _LONGEST_FREE_STEP)
        cut_short = (best > longest) | (best < 0)
        self._lengths = lengths = np.where(cut_short, longest, best)
        self._norms = norms + lengths * (lengths * squares - 2 * overlaps)
        changes = lengths * (lengths * curvatures - 2 * slopes) / self._norms
        self._levels = self._levels + changes
        factors, first = self._per_lane(lengths, changes), not self._has_stepped
        _advance(as_real(self.correction), as_real(self._residual), as_real(direction), as_real(image), factors, first)
        previous, self._gains = self._gains, self._precondition(self._scratch)
        self._kept, self._has_stepped = np.where(cut_short, 0, self._gains / (previous + _TINY)), True
        self._sizes = self._gains + self._kept**2 * self._sizes
