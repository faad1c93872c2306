"""The average of densities and potentials over a group of operations.

Operations that map the grid onto itself are applied exactly, point by point. The others act on the waves that the grid
resolves well. Shorter waves are left alone, as they are mixed with their aliases, which other phases would suit. What
asymmetry is left in them changes the energy only in second order. The whole average is its own transpose.
"""

import numpy as np
from scipy import fft, sparse

from dcdft.base.arrays import Array
from dcdft.grids.grid import Grid
from dcdft.symmetry.operations import Operations

_FADE_FROM = 0.7  # of the grid's highest wave number; a sharp edge would send ripples into the vacuum
_IN_PHASE = 0.01  # turns; a wave that a pure translation does not keep is off by far more


class FieldAverage:
    """Takes whole fields (spins, nx, ny, nz)."""

    def __init__(self, operations: Operations, grid: Grid, spins: int) -> None:
        fitting = operations.fit(grid)
        self._orbits = _point_orbits(operations.only(fitting), grid, spins)
        self._orbit_sizes = np.bincount(self._orbits)[self._orbits]
        self._stars = None if fitting.all() else _WaveStars(operations, grid, spins)

    def __call__(self, fields: Array) -> Array:
        means = np.bincount(self._orbits, fields.ravel())[self._orbits] / self._orbit_sizes
        means = means.reshape(fields.shape)
        return means if self._stars is None else self._stars.average(means)


def _point_orbits(operations: Operations, grid: Grid, spins: int) -> Array:
    """For each spin and point, flattened, the first of those that it is mapped onto."""
    points = np.ix_(*(np.arange(n, dtype=np.int32) for n in grid.shape))
    firsts = np.arange(spins * grid.size).reshape(spins, -1)
    for part in operations.pure_translations(), operations.cosets():
        before = firsts.copy()
        matrices, shifts = (np.rint(each).astype(int).tolist() for each in part.in_steps(grid))
        for matrix, shift, flip in zip(matrices, shifts, part.flips, strict=True):
            x, y, z = (
                (sum(factor * along for factor, along in zip(row, points, strict=True) if factor) + offset) % n
                for row, offset, n in zip(matrix, shift, grid.shape, strict=True)
            )
            images = ((x * grid.shape[1] + y) * grid.shape[2] + z).ravel()
            np.minimum(firsts, (before[::-1] if flip else before).take(images, axis=1), out=firsts)
    return firsts.ravel()


class _WaveStars:
    """A symmetric field Σ c(m) exp(2πi m·x) has c(m W) = c(m) exp(2πi m·w), so one number is left of each star."""

    def __init__(self, operations: Operations, grid: Grid, spins: int) -> None:
        self._grid = grid
        waves = np.stack(np.meshgrid(*(np.rint(fft.fftfreq(n) * n) for n in grid.shape), indexing="ij"), axis=-1)
        waves = waves.reshape(-1, 3)
        wave_numbers = 2 * np.pi * np.linalg.norm(waves @ np.linalg.inv(grid.cell).T, axis=1)
        fading = np.clip((wave_numbers * grid.spacings.max() / np.pi - _FADE_FROM) / (1 - _FADE_FROM), 0, 1)
        self._shares = np.tile((1 + np.cos(np.pi * fading)) / 2, spins)
        waves = waves[fading < 1]
        for translation in operations.pure_translations().translations:
            turns = waves @ translation
            waves = waves[abs(turns - np.rint(turns)) < _IN_PHASE]
        cosets = operations.cosets()
        waves, spin = self._first_of_each_star(cosets, waves, spins)
        places = [self._place(waves @ w, spin ^ flip) for w, flip in zip(cosets.rotations, cosets.flips, strict=True)]
        phases = np.exp(2j * np.pi * cosets.translations @ waves.T)
        entries = phases.ravel(), (np.tile(np.arange(len(waves)), len(cosets)), np.ravel(places))
        self._stars = sparse.csr_array(entries, (len(waves), spins * grid.size))
        # The phases at one place either agree, or cancel where a screw or a glide forbids the wave.
        squares = (abs(self._stars) ** 2).sum(axis=1)
        self._factors = self._shares[self._place(waves, spin)] * (squares > 0.5) / np.maximum(squares, 0.5)

    def _place(self, waves: Array, spin: Array) -> Array:
        """In a flattened spectrum."""
        return spin * self._grid.size + np.ravel_multi_index(waves.T.astype(int), self._grid.shape, mode="wrap")

    def _first_of_each_star(self, cosets: Operations, waves: Array, spins: int) -> tuple[Array, Array]:
        spin, waves = np.arange(spins).repeat(len(waves)), np.tile(waves, (spins, 1))
        for rotation, flip in zip(cosets.rotations, cosets.flips, strict=True):
            first = self._place(waves, spin) <= self._place(waves @ rotation, spin ^ flip)
            waves, spin = waves[first], spin[first]
        return waves, spin

    def average(self, fields: Array) -> Array:
        spectrum = fft.fftn(fields, axes=(1, 2, 3)).ravel()
        amplitudes = self._factors * (self._stars @ spectrum.conj()).conj()
        change = self._stars.T @ amplitudes - self._shares * spectrum
        return fields + fft.ifftn(change.reshape(fields.shape), axes=(1, 2, 3)).real
