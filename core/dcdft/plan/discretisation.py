"""How a run was discretised, and the grid that discretises another system in the same way.

The grid's error in an atom's energy cancels between two runs only if they share all of this.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dcdft.base.arrays import Array, Shape, Tree
from dcdft.base.text import read_text
from dcdft.base.units import BOHR
from dcdft.errors import InputError
from dcdft.plan.crystal_grid import point_count
from dcdft.pseudo.model import Pseudopotential
from dcdft.pseudo.resolution import XcGrid

_WHOLE = 1e-3  # steps, by which a length may miss a whole number of them; files round their cells
_PARALLEL = 1 - 1e-8  # the cosine between two axes


@dataclass(frozen=True, eq=False)
class Discretisation:
    """In bohr."""

    steps: Array  # (3, 3) of the grid, one row per axis
    origin: Array  # one of its points, in the input's frame
    order: int  # of the finite differences
    filter_spacing: float
    xc_grid: XcGrid
    # The rest only serves to tell whether it suits another run.
    xc: str
    potentials: dict[str, list[float]]  # each element's `fingerprint`
    has_given_spacing: bool  # the user chose it, and not dft.accuracy

    def to_dict(self) -> Tree:
        """For JSON, in Å."""
        lengths = {name: np.multiply(getattr(self, name), BOHR).tolist() for name in _LENGTHS}
        return vars(self) | lengths | {"xc_grid": self.xc_grid._asdict()}

    @classmethod
    def from_dict(cls, record: Tree) -> "Discretisation":
        """Raises KeyError, TypeError or ValueError if the record is faulty."""
        steps, origin = (np.array(record[name], float) / BOHR for name in ("steps", "origin"))
        found = cls(
            steps=steps.reshape(3, 3),
            origin=origin.reshape(3),
            order=int(record["order"]),
            filter_spacing=float(record["filter_spacing"]) / BOHR,
            xc_grid=XcGrid(int(record["xc_grid"]["factor"]), int(record["xc_grid"]["points"])),
            xc=str(record["xc"]),
            potentials={element: np.ravel(marks).tolist() for element, marks in dict(record["potentials"]).items()},
            has_given_spacing=bool(record["has_given_spacing"]),
        )
        sizes = np.array([abs(np.linalg.det(found.steps)), found.order, found.filter_spacing, *found.xc_grid])
        if not (np.isfinite([*sizes, *origin]).all() and (sizes > 0).all()):
            raise ValueError("a size is not positive")
        return found

    def treats_atoms_like(self, other: "Discretisation") -> bool:
        same_filter = bool(np.isclose(self.filter_spacing, other.filter_spacing))
        return same_filter and (self.order, self.xc_grid) == (other.order, other.xc_grid)

    def _step_along(self, vector: Array) -> float:
        """That of the axis which points the same way, or else the longest."""
        spacings = np.linalg.norm(self.steps, axis=1)
        parallel = abs(self.steps @ vector) > _PARALLEL * spacings * np.linalg.norm(vector)
        return float(spacings[parallel][0] if parallel.any() else spacings.max())

    def fits_periods(self, cell: Array, periodic: tuple[bool, ...]) -> bool:
        """Whether every periodic vector is a whole number of steps long."""
        counts = np.array([np.linalg.norm(each) / self._step_along(each) for each in cell[list(periodic)]])
        return bool((abs(counts - counts.round()) < _WHOLE).all())

    def placed(self, cell: Array, origin: Array, periodic: tuple[bool, ...]) -> tuple[Array, Array]:
        """A box's cell and origin, changed by under a step at each face so that its points are among this grid's.

        Atoms that two runs have in common then lie alike on the grid, and the grid's ripple cancels too.
        """
        cell, origin, periods = cell.copy(), origin.copy(), cell[list(periodic)]
        if any(periodic) and self.fits_periods(cell, periodic):
            origin += self.origin @ np.linalg.pinv(periods) @ periods
        for axis in np.flatnonzero(np.logical_not(periodic)):
            length, step = np.linalg.norm(cell[axis]), self._step_along(cell[axis])
            direction = cell[axis] / length
            start = (origin - self.origin) @ direction / step
            first, last = np.floor(start + _WHOLE), np.ceil(start + length / step - _WHOLE)
            origin += (first - start) * step * direction
            cell[axis] = (last - first) * step * direction
        return cell, origin

    def point_counts(self, cell: Array, multiples: Sequence[int], repeats: Shape) -> list[float]:
        """For a cell that is `placed`: the same steps where they fit, and else the nearest that the filter allows."""

        def count(vector: Array, multiple: int, repeat: int) -> float:
            length = float(np.linalg.norm(vector))
            steps = length / self._step_along(vector)
            if abs(steps - round(steps)) < _WHOLE:
                return float(round(steps))
            return point_count(max(round(steps), length / self.filter_spacing), multiple, repeat)

        return list(map(count, cell, multiples, repeats))


_LENGTHS = ("steps", "origin", "filter_spacing")


def fingerprint(pseudo: Pseudopotential) -> list[float]:
    """A few numbers that tell one potential from another, whatever its file is called."""
    return [float(pseudo.valence), float(pseudo.local[0]), float(abs(pseudo.coupling).sum())]


def read_discretisation(source: str) -> Discretisation:
    """From an output folder, its results.json, or what a dry run prints as JSON."""
    path = Path(source)
    path = path / "results.json" if path.is_dir() else path
    remedy = "Name the output folder of a finished run, or a file with the output of --dry-run --json."
    if not path.is_file():
        raise InputError(f"dft.match: {path} does not exist. {remedy}")
    try:
        results = json.loads(read_text(path))
        plan = results.get("plan", results)
        if "grid" in plan and "discretisation" not in plan:
            raise InputError(
                f"dft.match: {path} comes from an earlier dcdft, which did not record how it discretised. "
                "Run its command again with --restart, which does."
            )
        return Discretisation.from_dict(plan["discretisation"])
    except (AttributeError, KeyError, TypeError, ValueError):
        raise InputError(f"dft.match: {path} does not hold the results of dcdft, or is damaged. {remedy}") from None
