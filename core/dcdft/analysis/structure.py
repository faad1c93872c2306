"""Pair distribution functions. Lengths are in Å."""

from collections.abc import Iterable
from itertools import combinations_with_replacement

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from dcdft.analysis.table import Table
from dcdft.base.arrays import Array
from dcdft.errors import InputError, warn
from dcdft.io.structure_files.frame import Frame
from dcdft.model.neighbours import neighbour_pairs


def cell_of(frame: Frame) -> tuple[Array, tuple[bool, ...]]:
    cell = np.zeros((3, 3)) if frame.cell is None else frame.cell
    flags = frame.periodic or (True,) * 3
    return cell, tuple(bool(vector.any()) and flag for vector, flag in zip(cell, flags, strict=True))


def _volume(frame: Frame) -> float:
    """The cell's; with no cell, that of the atoms' convex hull."""
    if volume := abs(float(np.linalg.det(cell_of(frame)[0]))):
        return volume
    try:
        volume = float(ConvexHull(frame.positions).volume)
    except QhullError:
        raise InputError("g(r) needs a density, but the frames have no cell and no volume. Give --cell.") from None
    if frame.periodic is not None:  # a file that says nothing of its periodicity has had its warning
        warn("The frames have no full cell, so g(r) uses the density within the atoms' convex hull. See --cell.")
    return volume


def pair_distribution(frames: Iterable[Frame], largest: float | None, width: float) -> Table:
    """g(r) and the running coordination n(r), in total and for each pair of elements.

    g_AB = V ⟨pairs in a shell⟩ / (N_A N_B × the shell's volume); n_AB counts the B around an A.
    """
    count = 0
    for count, frame in enumerate(frames, 1):
        cell, periodic = cell_of(frame)
        if count == 1:
            widths = 1 / np.linalg.norm(np.linalg.pinv(cell[list(periodic)]), axis=0) if any(periodic) else [20.0]
            edges = np.arange(0, (largest or min(min(widths) / 2, 10.0)) + width * 1e-6, width)
            elements, kinds, numbers = np.unique(frame.symbols, return_inverse=True, return_counts=True)
            pairs, weighted = np.zeros((2, len(elements), len(elements), len(edges) - 1))
        first, second, vectors = neighbour_pairs(frame.positions, cell, periodic, edges[-1])
        shells = np.minimum((np.linalg.norm(vectors, axis=1) / width).astype(int), len(edges) - 2)
        flat = np.ravel_multi_index((kinds[first], kinds[second], shells), pairs.shape)
        histogram = np.bincount(flat, minlength=pairs.size).reshape(pairs.shape)
        pairs += histogram
        weighted += histogram * _volume(frame)
    shell_volumes, atoms = 4 / 3 * np.pi * np.diff(edges**3) * count, numbers.sum()
    g = weighted.sum(axis=(0, 1)) / (atoms**2 * shell_volumes)
    coordination = pairs.sum(axis=(0, 1)).cumsum() / (atoms * count)
    columns = {"r": edges[:-1] + width / 2, "g": g, "n": coordination}
    for a, b in combinations_with_replacement(range(len(elements)), 2) if len(elements) > 1 else ():
        columns[f"g_{elements[a]}-{elements[b]}"] = weighted[a, b] / (numbers[a] * numbers[b] * shell_volumes)
        for centre, other in dict.fromkeys([(a, b), (b, a)]):
            columns[f"n_{elements[centre]}-{elements[other]}"] = pairs[centre, other].cumsum() / (
                numbers[centre] * count
            )
    summary = {"frames": float(count)}
    if g.any():
        # The first shell ends at the lowest point between its peak and 1.6 times that distance.
        peak = int(np.argmax(g * (np.arange(len(g)) < 1.25 * np.argmax(g > 0.3 * g.max()) + 2)))
        valley = peak + int(np.argmin(g[peak : int(1.6 * peak) + 1]))
        summary["first_peak"], summary["first_minimum"] = columns["r"][[peak, valley]]
        summary["coordination"] = coordination[valley]
    lengths = dict.fromkeys(["r", "first_peak", "first_minimum"], "Å")
    units = {name: "atoms" for name in columns if name[0] == "n"} | lengths
    return Table(columns, summary, units)
