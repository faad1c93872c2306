"""The orbitals of past time steps, kept small, and the prediction of the next step's from them.

Each step's Y = ψ√f is rotated onto the step before (see alignment.py), so the columns of Y are smooth in
time and can be extrapolated as they are. Only the newest Y is kept in full. The changes from step to step
are a hundred times smaller, so 16 bits hold them as exactly as single precision holds Y.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from dcdft.base.arrays import Array, Tree
from dcdft.linalg.alignment import Turn, polar_factor, shared_polar_factor
from dcdft.linalg.dense import adjoint, combine, for_each_chunk
from dcdft.linalg.packed import Packed
from dcdft.linalg.products import product
from dcdft.linalg.spread import WHOLE, Spread
from dcdft.linalg.subspace import is_large, rotated_copy


class OrbitalHistory:
    """All arrays hold this rank's rows, if they are `spread`."""

    def __init__(self, spread: Spread = WHOLE) -> None:
        self._spread = spread
        self._newest: Array | None = None  # Y, (points, bands)
        self._changes: list[Packed] = []  # of Y from the step before, newest first
        self._rotation: Array | None = None  # Y = vectors @ rotation, until the vectors move on

    def add(self, vectors: Array, amplitudes: Array, steps: int) -> None:
        """Take Y = vectors × amplitudes as the newest step, and keep so many."""
        if steps == 1:  # the vectors themselves are then the prediction
            self._newest, self._changes, self._rotation = None, [], None
            return
        comm, newest = self._spread.comm, self._newest
        if newest is None:
            self._newest = vectors * amplitudes
            self._rotation = None if is_large(len(amplitudes), comm) else np.diag(amplitudes)
            return
        del self._changes[steps - 2 :]  # n steps have n - 1 changes, and one is about to be added
        if is_large(min(len(amplitudes), newest.shape[1]), comm):
            self._add_with_shared_matrices(vectors * amplitudes, newest)
        else:
            self._add_with_whole_matrices(vectors, amplitudes, newest)

    def _add_with_shared_matrices(self, step: Array, newest: Array) -> None:
        if newest.shape == step.shape:
            step = shared_polar_factor(step, newest, self._spread.comm)(step)
        else:
            newest = self._turn_past(newest, shared_polar_factor(newest, step, self._spread.comm))
        change = Packed.empty_for(step)
        for_each_chunk(lambda rows: change.set(rows, step[rows] - newest[rows]), len(step))
        self._newest, self._changes, self._rotation = step, [change, *self._changes], None

    def _add_with_whole_matrices(self, vectors: Array, amplitudes: Array, newest: Array) -> None:
        overlap = amplitudes[:, None] * self._spread.gram(vectors, newest)
        alignment = self._spread.comm.broadcast(polar_factor(overlap))
        if newest.shape != vectors.shape:
            self._newest = newest = self._turn_past(newest, partial(combine, coefficients=adjoint(alignment)))
            alignment = np.eye(len(amplitudes))
        change = Packed.empty_for(vectors)
        self._rotation = rotation = (amplitudes[:, None] * alignment).astype(vectors.dtype)

        def advance(rows: slice) -> None:
            aligned = product(vectors[rows], rotation)
            change.set(rows, aligned - newest[rows])
            newest[rows] = aligned

        for_each_chunk(advance, len(vectors))
        self._changes.insert(0, change)

    def _turn_past(self, newest: Array, turn: Turn) -> Array:
        """If the number of bands has changed, the past is turned onto the present. Returns the turned `newest`."""
        turned = turn(newest)
        for age, change in enumerate(self._changes):
            values = np.zeros_like(newest)
            change.add_to(values, slice(None), 1.0)
            self._changes[age] = Packed.empty_for(turned)
            self._changes[age].set(slice(None), turn(values))
        return turned

    def predict(self, weights: list[float], vectors: Array) -> Array:
        """Σ_k weights[k] Y_k, newest first. It takes the place of the present `vectors`, if it fits there."""
        self.outdate_rotation()
        newest = self._newest
        if newest is None:
            return vectors
        predicted = vectors if vectors.shape == newest.shape else np.empty_like(newest)

        def extrapolate(rows: slice) -> None:
            # The weights sum to 1, and each change separates the newest step from all that are older than it.
            predicted[rows] = newest[rows]
            for age, change in enumerate(self._changes):
                change.add_to(predicted[rows], rows, -float(sum(weights[age + 1 :])))

        for_each_chunk(extrapolate, len(newest))
        return predicted

    def outdate_rotation(self) -> None:
        """Call this before the vectors last given to `add` change."""
        self._rotation = None

    def to_tree(self) -> Tree:
        to_save = self._spread.to_save
        tree: Tree = {"changes": {}}
        for age, change in enumerate(self._changes):
            tree["changes"][str(age)] = {"levels": to_save(change.levels), "scales": to_save(change.scales)}
        if self._rotation is not None:
            tree["rotation"] = self._rotation
        elif self._newest is not None:
            tree["newest"] = to_save(self._newest)
        return tree

    def load(self, tree: Mapping[str, Any], vectors: Array) -> None:
        """`vectors` are those that were saved along with it."""
        read = self._spread.read
        if "rotation" in tree:
            self._load_rotation(tree, vectors)
        elif "newest" in tree:
            self._newest = read(tree, "newest").astype(vectors.dtype)
        changes = [tree["changes"][str(age)] for age in range(len(tree["changes"]))]
        self._changes = [Packed(read(change, "levels"), read(change, "scales")) for change in changes]

    def _load_rotation(self, tree: Mapping[str, Any], vectors: Array) -> None:
        by_bands = Spread(self._spread.comm, vectors.shape[1])
        if is_large(by_bands.length, by_bands.comm):
            columns = by_bands.by_bands(by_bands.read(tree, "rotation"))[1].T
            self._newest, self._rotation = rotated_copy(vectors, columns, by_bands), None
        else:
            self._newest, self._rotation = combine(vectors, tree["rotation"]), tree["rotation"]

    def load_full_steps(self, past: Mapping[str, Any], dtype: np.dtype) -> None:
        """Checkpoints of formats 1 and 2 hold each step's Y in full, by age, and not aligned."""
        for age in reversed(range(len(past))):
            step = self._spread.read(past, str(age)).astype(dtype)
            self.add(step, np.ones(step.shape[1], step.real.dtype), len(past))
        self.outdate_rotation()
