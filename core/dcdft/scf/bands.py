"""The orbitals of one box, spin and k-point: how they start, improve and grow."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dcdft.base.arrays import Array, Tree
from dcdft.grids.grid import Box
from dcdft.grids.spheres import Sphere, scatter_add
from dcdft.linalg.alignment import REVERSIBLE_FROM, amplitudes
from dcdft.linalg.blocks import block_width
from dcdft.linalg.eigensolvers import chebyshev, rayleigh_ritz, starting_states
from dcdft.plan.band_counts import FEW_BANDS, band_count, in_whole_blocks, rounded_up
from dcdft.scf.bloch_solver import corrected_at_kpoint, suits
from dcdft.scf.correction import Goal, corrected
from dcdft.scf.hamiltonian import Hamiltonian
from dcdft.scf.history import OrbitalHistory
from dcdft.scf.shell_preconditioner import ShellPreconditioner
from dcdft.terms.ions import Ions

_EMPTY_WEIGHT = 1e-3  # how much an empty band's error counts
# Of a trajectory's targets, for conjugate gradients that stop at them: the error they leave is not reversible.
_IRREVERSIBLE_SHARE = 0.2
_SPARE_BANDS = 4
_GAIN_PER_RESIDUAL = 0.7  # √⟨r|P|r⟩ over ‖r‖, for the same error in the density
_GAP_TARGET, _EMPTY_TARGET = 1.5e-3, 5e-3  # leave the lowest empty level within a meV or so, and the others within ten
TOP_OCCUPATION = 2e-5  # a fuller top band calls for more bands
_SHED_OCCUPATION = TOP_OCCUPATION / 100  # so far below, that bands do not come and go from step to step


def guard_bands(weights: Array) -> Array:
    """Marks the very top bands, if empty. They converge slowest, and are there to speed up the rest."""
    return (np.arange(len(weights)) >= len(weights) - max(2, len(weights) // 25)) & (weights < _EMPTY_WEIGHT)


def residual_targets(weights: Array, levels: Array, tolerance: float, floor: float) -> Array:
    """The residual norm that each band needs. Less occupied bands matter less.

    `tolerance` is for bands as wide as silicon's; the same residual is a larger error in narrower ones.
    """
    scale = min(max(float(levels.max() - levels.min()) / 0.6, 0.1), 1.5)
    targets = max(scale * tolerance, floor) / np.sqrt(np.maximum(weights, _EMPTY_WEIGHT))
    return np.maximum(targets, 0.02 * scale * guard_bands(weights))


def gain_targets(residuals: Array, weights: Array, tolerance: float, fixed_steps: int) -> Array:
    """The targets of a Goal, from the `residual_targets`. Empty bands would take most of the time, so they get less."""
    by_weight = tolerance / np.sqrt(np.maximum(weights, 1e-30))
    if fixed_steps:
        return np.maximum(residuals, by_weight)
    ceilings = np.where(np.arange(len(weights)) <= (weights > 0.5).sum(), _GAP_TARGET, _EMPTY_TARGET)
    return np.maximum(
        residuals * np.where(weights > _EMPTY_WEIGHT, _GAIN_PER_RESIDUAL, 1), np.minimum(by_weight, ceilings)
    )


def _within(sphere: Sphere, rows: slice) -> Sphere:
    """The sphere's points among some of the box's, numbered from the first of those."""
    kept = (sphere.index >= rows.start) & (sphere.index < rows.stop)
    index = sphere.index[kept] - rows.start
    return Sphere(sphere.functions, index, sphere.weight[kept], sphere.offset[kept], sphere.image[kept])


def atomic_orbitals(
    box: Box, ions: Ions, atoms: Array, kpoint: Array, dtype: np.dtype, rows: slice | None = None
) -> Array:
    """Bloch sums of some atoms' free orbitals in a box, (points, orbitals); or only some `rows` of that."""
    rows = rows or slice(0, box.grid.size)
    vectors = np.zeros((rows.stop - rows.start, sum(len(ions.species[atom].orbitals) for atom in atoms)), dtype)
    first = 0
    for atom in atoms:
        sphere = Sphere.around(box, ions.positions[atom], ions.species[atom].orbitals)
        if len(vectors) < box.grid.size:
            sphere = _within(sphere, rows)
        for function in (sphere.values() * (sphere.phases(kpoint) if kpoint.any() else 1)).astype(dtype):
            scatter_add(vectors[:, first], sphere.index, function)
            first += 1
    return vectors


class Bands:
    """`vectors` (points, bands) holds the rows that the Hamiltonian's `spread` gives this rank."""

    def __init__(self, hamiltonian: Hamiltonian, count: int, occupied: float, eigensolver: str) -> None:
        self.hamiltonian, self.eigensolver = hamiltonian, eigensolver
        self._most = hamiltonian.box.grid.size // 3
        self.vectors = np.zeros((hamiltonian.spread.row_count, 0), hamiltonian.dtype)
        self.levels = np.zeros(0)
        self._history = OrbitalHistory(hamiltonian.spread)
        self._last_step: Tree = {}  # levels and occupations, so that a step that was cut short starts again as it did
        self._on_trajectory = False  # whether the tolerances are the loose ones that go with a reversible prediction
        self._mixed = False  # whether the vectors span the right space without being its eigenvectors
        self._shells: tuple[Ions, ShellPreconditioner] | None = None  # for the newest geometry
        self.occupations = np.clip(occupied - np.arange(min(count, self._most)), 0, 1)

    def start(self, guess: Array) -> None:
        """Take the best bands in the span of any number of vectors, in the Hamiltonian's present potential."""
        self.levels, self.vectors = starting_states(self.hamiltonian, guess, len(self.occupations))
        self._mixed = False

    def improve(
        self, ions: Ions, tolerance: float, weights: Array | None = None, fixed_steps: int = 0, interim: bool = False
    ) -> bool:
        """Solve in the Hamiltonian's present potential, and return whether the tolerance was met.

        `weights` say how much each band matters; by default, its occupation does. For the last two, see Goal.
        """
        count = len(self.occupations)
        self._history.outdate_rotation()
        if not self.vectors.size:
            box, kpoint, rows = self.hamiltonian.box, self.hamiltonian.kpoint, self.hamiltonian.spread.rows
            self.start(atomic_orbitals(box, ions, ions.near(box, 0.0), kpoint, self.vectors.dtype, rows))
        self._mixed |= self.vectors.shape[1] != count
        if self.vectors.shape[1] != count or self.eigensolver != "cg":  # which sorts them out more cheaply itself
            self.sort_out()
        mixed, self._mixed = self._mixed, False
        weights = self.occupations if weights is None else weights
        targets = residual_targets(weights, self.levels, tolerance, self.hamiltonian.kinetic.rounding_error)
        if self.eigensolver == "cg":
            targets *= _IRREVERSIBLE_SHARE if self._on_trajectory and not fixed_steps else 1
            goal = Goal(gain_targets(targets, weights, tolerance, fixed_steps), weights, fixed_steps, interim=interim)
            if suits(self.hamiltonian, count) and not fixed_steps:
                solution = corrected_at_kpoint(self.hamiltonian, self.vectors, goal, mixed)
            else:
                goal = replace(goal, shells=self._shell_preconditioner(ions))
                solution = corrected(self.hamiltonian, self.levels, self.vectors, goal, mixed)
            self.levels, self.vectors, reached = solution
        else:
            self.levels, self.vectors, reached = chebyshev(self.hamiltonian, self.vectors, targets)
        return reached

    def _shell_preconditioner(self, ions: Ions) -> ShellPreconditioner:
        if self._shells is None or self._shells[0] is not ions:
            hamiltonian = self.hamiltonian
            self._shells = ions, ShellPreconditioner(hamiltonian.box, ions, hamiltonian.kpoint, hamiltonian.dtype)
        return self._shells[1]

    def sort_out(self) -> None:
        """Turn predicted vectors into orbitals, for whatever needs those before the next solve."""
        if self._mixed:
            self._mixed = False
            self.levels, self.vectors = rayleigh_ritz(self.hamiltonian, self.vectors, len(self.occupations))

    def grow(self, count: int = 0) -> bool:
        """Ask for more bands at the next solve: `count` in all, or some more. False if the box has no room."""
        present, width = len(self.occupations), block_width(self.vectors.dtype)
        count = count or (present + 4 if present < FEW_BANDS else rounded_up(int(1.1 * present), width))
        self.occupations = np.pad(self.occupations, (0, max(min(count, self._most) - present, 0)))
        return len(self.occupations) > present

    def needed(self) -> int:
        """The bands that hold electrons, and a few more that would show a gap closing."""
        filled = int((self.occupations > _SHED_OCCUPATION).sum())
        if self.eigensolver != "cg":
            # A filter converges the faster, the more empty bands lie between the filled ones and its edge.
            return band_count(filled, smeared=False)
        return in_whole_blocks(filled + _SPARE_BANDS, block_width(self.vectors.dtype))

    def shed(self, count: int) -> None:
        """Keep at most `count` bands."""
        if count < len(self.occupations):
            self.vectors = np.ascontiguousarray(self.vectors[:, :count])
            self.levels, self.occupations = self.levels[:count], self.occupations[:count]

    def remember(self, steps: int) -> None:
        self._history.add(self.vectors, amplitudes(self.occupations, self.vectors), steps)
        self._last_step = {"levels": self.levels, "occupations": self.occupations} if steps > 1 else {}

    def predict(self, weights: list[float]) -> None:
        """Start the next solve from the span of the past steps' weighted sum."""
        self.vectors, self._mixed = self._history.predict(weights, self.vectors), True
        if self._last_step:
            self.levels, self.occupations = self._last_step["levels"], self._last_step["occupations"]
        self._on_trajectory = len(weights) >= REVERSIBLE_FROM

    def to_tree(self) -> Tree:
        vectors = self.hamiltonian.spread.to_save(self.vectors)
        present = {"vectors": vectors, "levels": self.levels, "occupations": self.occupations}
        return present | {"history": self._history.to_tree(), "last_step": self._last_step}

    def load(self, tree: Mapping[str, Any]) -> None:
        self.vectors = np.ascontiguousarray(self.hamiltonian.spread.read(tree, "vectors"), self.vectors.dtype)
        self.levels, self.occupations = tree["levels"], tree["occupations"]
        self._last_step = dict(tree.get("last_step", {}))
        if "history" in tree:
            self._history.load(tree["history"], self.vectors)
        else:
            self._history.load_full_steps(tree["past"], self.vectors.dtype)
