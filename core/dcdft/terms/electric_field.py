"""A uniform electric field F along open axes: E = -F·p, with the dipole p = Σ Z R - ∫ n r in the input's frame."""

from functools import cached_property
from typing import Any

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.units import FORCE
from dcdft.errors import InputError, warn
from dcdft.grids.profiles import planar_average
from dcdft.model.forces import Forces
from dcdft.model.settings import EmbedSettings
from dcdft.terms.term import Contribution, Density, Problem, Term

_PERPENDICULAR = 1e-4  # the largest cosine between the field and a periodic vector
_MOST_ESCAPED = 1e-3  # electrons


class ElectricField(Term):
    name = "electric_field"

    @classmethod
    def is_used(cls, problem: Problem) -> bool:
        field, system = np.array(problem.settings.dft.electric_field), problem.system
        if not field.any():
            return False
        if problem.settings.embed != EmbedSettings():
            raise InputError("dft.electric_field does not work with [embed]. Take one of them out.")
        for axis in np.flatnonzero(system.periodic):
            vector = system.cell[axis]
            if abs(field @ vector) > _PERPENDICULAR * np.linalg.norm(field) * np.linalg.norm(vector):
                raise InputError(
                    f"dft.electric_field = {field.tolist()} has a part along axis {axis + 1}, which is periodic. "
                    "Open that axis with system.periodic, or turn the field."
                )
        return True

    @cached_property
    def _field(self) -> Array:
        """Without what rounding has left of it along periodic axes."""
        grid, given = self.ions.grid, np.array(self.problem.settings.dft.electric_field) / FORCE
        directions = (grid.steps / grid.spacings[:, None])[np.logical_not(grid.periodic)]
        return given @ directions.T @ directions

    @cached_property
    def _potential(self) -> Array:
        """An electron's energy F·r, on this rank's block."""
        grid = self.ions.grid
        planes = np.ix_(*(np.arange(part.start, part.stop) for part in grid.block))
        rises = (rise * plane for rise, plane in zip(grid.steps @ self._field, planes, strict=True))
        return sum(rises, self._field @ self.problem.origin)

    def evaluate(self, density: Density) -> Contribution:
        ions = self.ions
        of_ions = -float(ions.valences @ (ions.positions + self.problem.origin) @ self._field)
        return Contribution(ions.grid.dot(density.on_grid.sum(axis=0), self._potential) + of_ions, self._potential)

    def forces(self, density: Density, contribution: Contribution, virial: bool) -> Forces:
        """A cell with an open axis has no stress."""
        return Forces(np.outer(self.ions.valences, self._field), np.zeros((3, 3)))

    def results(self, density: Density) -> dict[str, Any]:
        if self._escaped(density.on_grid.sum(axis=0)) > _MOST_ESCAPED:
            warn(
                "dft.electric_field has pulled electrons through the vacuum to the wall, so the result depends on "
                "the box. Weaken the field, or lower system.vacuum."
            )
        return {}

    def _escaped(self, electrons: Array) -> float:
        """Beyond the last atom a bound density only falls. This counts the electrons in any rise towards a wall."""
        grid, found = self.ions.grid, 0.0
        for axis in np.flatnonzero(np.logical_not(grid.periodic)).tolist():
            per_plane = planar_average(grid, electrons, axis) * grid.volume / grid.shape[axis]
            heights = self.ions.positions @ grid.to_index[:, axis]
            for tail in per_plane[int(heights.min()) :: -1], per_plane[int(heights.max()) + 1 :]:
                vacuum = tail[len(tail) // 2 :]  # nearer to the atoms, a pseudo-atom's own density may rise
                found += float((vacuum - np.minimum.accumulate(vacuum)).sum())
        return found
