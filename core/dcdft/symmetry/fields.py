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

_FADE_FROM = 0.8  # of the highest resolved wave number; a sharp edge would send ripples into the vacuum
_CLEAR_OF_THE_EDGE = 1e-6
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


def _resolved_waves(grid: Grid) -> tuple[Array, Array]:
    """The waves m (waves, 3) in the largest sphere that holds no two aliases, and their wave numbers over its radius."""
    from ase.geometry import minkowski_reduce  # few runs need it

    radius = np.linalg.norm(minkowski_reduce(grid.to_index.T)[0], axis=1).min() / 2  # in turns per bohr
    reaches = (radius * np.linalg.norm(grid.cell, axis=1)).astype(int)
    waves = np.indices(2 * reaches + 1, float).reshape(3, -1).T - reaches
    heights = np.linalg.norm(waves @ np.linalg.inv(grid.cell).T, axis=1) / radius
    inside = heights < 1 - _CLEAR_OF_THE_EDGE
    return waves[inside], heights[inside]


class _WaveStars:
    """A symmetric field Σ c(m) exp(2πi m·x) has c(m W) = c(m) exp(2πi m·w), so one number is left of each star."""

    def __init__(self, operations: Operations, grid: Grid, spins: int) -> None:
        self._grid = grid
        waves, heights = _resolved_waves(grid)
        fading = np.maximum(heights - _FADE_FROM, 0) / (1 - _FADE_FROM)
        self._shares = np.zeros(spins * grid.size)
        for each in range(spins):
            self._shares[self._place(waves, np.array(each))] = (1 + np.cos(np.pi * fading)) / 2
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
