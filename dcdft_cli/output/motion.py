"""The report's paragraphs on a cell that changes, and on constraints."""

from collections.abc import Sequence

import numpy as np
from ase.geometry import cell_to_cellpar

from dcdft.base.arrays import Array
from dcdft.base.units import BOHR, GIGAPASCAL
from dcdft.model.steering_settings import ConstraintSettings
from dcdft.model.surface import Point
from dcdft_cli.output.report import table


def _matrix(rows: Array) -> str:
    return "\n".join(" " * 11 + "".join(f"{x:13.6f}" for x in row) for row in rows)


def format_cell(point: Point, first_volume: float) -> list[str]:
    """`first_volume` is in Å³."""
    shape, volume = cell_to_cellpar(point.cell * BOHR), point.volume * BOHR**3
    rows = {
        "lengths": "  ".join(f"{x:.5f}" for x in shape[:3]) + " A",
        "angles": "  ".join(f"{x:.3f}" for x in shape[3:]) + " degrees",
        "volume": f"{volume:.4f} A^3, {volume / first_volume - 1:+.2%} from the start",
    }
    parts = [f"Cell (A)\n{_matrix(point.cell * BOHR)}\n{table(rows)}"]
    if (stress := point.unbiased.stress) is not None:
        parts.append(f"Stress (GPa)\n{_matrix(stress / GIGAPASCAL)}")
    return parts


def format_constraints(entries: Sequence[ConstraintSettings], values: Array, forces: Array, remark: str = "") -> str:
    lines = [f"Constraints{remark}"]
    for entry, value, force in zip(entries, np.ravel(values), np.ravel(forces), strict=True):
        name, unit = ("distance", "A") if entry.distance else ("angle", "degree")
        label = f"{name} {'-'.join(map(str, entry.atoms))}"
        lines.append(f"  {label:<26}{value:12.5f} {unit:<8}force {force:+12.6f} eV/{unit}")
    return "\n".join(lines)
