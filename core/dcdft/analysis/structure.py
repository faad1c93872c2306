"""Pair distribution functions and the static structure factor. Lengths are in Å."""

from collections.abc import Iterable, Iterator
from itertools import combinations_with_replacement

import numpy as np
from scipy.spatial import ConvexHull, QhullError
from scipy.spatial.distance import cdist, pdist

from dcdft.analysis.table import Table
from dcdft.base.arrays import Array
from dcdft.errors import InputError, warn
from dcdft.io.structure_files.frame import Frame
from dcdft.linalg.blocks import column_blocks
from dcdft.model.neighbours import neighbour_pairs, periodic_images

_VALUES_AT_ONCE = 1_000_000
_PHASE_STEP = 0.01  # q Δr across a bin of distances; the error in S(q) is of its second order
_MOST_BINS = 4_000_000


def cell_of(frame: Frame) -> tuple[Array, tuple[bool, ...]]:
    cell = np.zeros((3, 3)) if frame.cell is None else frame.cell
    return cell, tuple(
        bool(vector.any()) and flag for vector, flag in zip(cell, frame.periodic or (True,) * 3, strict=True)
    )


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
    g, coordination = (
        weighted.sum(axis=(0, 1)) / (atoms**2 * shell_volumes),
        pairs.sum(axis=(0, 1)).cumsum() / (atoms * count),
    )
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
        summary |= {
            "first_peak": columns["r"][peak],
            "first_minimum": columns["r"][valley],
            "coordination": coordination[valley],
        }
    units = {name: "atoms" for name in columns if name[0] == "n"} | dict.fromkeys(
        ["r", "first_peak", "first_minimum"], "Å"
    )
    return Table(columns, summary, units)


def _lattice_sums(frame: Frame, cell: Array, largest: float) -> Iterator[tuple[Array, Array]]:
    """|q| and |Σ exp(iq·r)|²/N for the reciprocal lattice vectors of one half space, some planes at a time."""
    reach = (largest * np.linalg.norm(cell, axis=1) / (2 * np.pi)).astype(int)
    planes, *across = np.arange(-reach[0], reach[0] + 1), np.arange(-reach[1], reach[1] + 1), np.arange(reach[2] + 1)
    fractions, per_plane = frame.positions @ np.linalg.inv(cell), len(across[0]) * max(len(across[1]), 256)
    for some in column_blocks(len(planes), max(1, 2 * _VALUES_AT_ONCE // per_plane)):
        indices = [planes[some], *across]
        sums = np.zeros(list(map(len, indices)), complex)
        for atoms in column_blocks(len(fractions), 256):
            x, y, z = (np.exp(2j * np.pi * np.outer(indices[a], fractions[atoms, a])) for a in range(3))
            sums += (x[:, None] * y) @ z.T
        h, k, m = np.meshgrid(*indices, indexing="ij")
        half = (m > 0) | (k > 0) | ((k == 0) & (h > 0))
        vectors = np.stack([h[half], k[half], m[half]], axis=1) @ (2 * np.pi * np.linalg.inv(cell).T)
        yield np.linalg.norm(vectors, axis=1), abs(sums[half]) ** 2 / len(fractions)


def _distances(positions: Array) -> Iterator[Array]:
    """Of every pair once, some at a time."""
    for some in column_blocks(len(positions), max(1, _VALUES_AT_ONCE // len(positions))):
        yield np.concatenate([pdist(positions[some]), cdist(positions[some], positions[some.stop :]).ravel()])


def _debye_sums(positions: Array, q: Array) -> Array:
    """1 + (2/N) Σ sin(qr)/(qr) over pairs. The pairs in a narrow bin of distances count at their mean distance."""
    extent = float(np.linalg.norm(np.ptp(positions, axis=0)))
    width = max(_PHASE_STEP / q.max(), extent / _MOST_BINS)
    pairs, lengths = np.zeros((2, int(extent / width) + 2))
    for distances in _distances(positions):
        shells = (distances / width).astype(int)
        pairs += np.bincount(shells, minlength=len(pairs))
        lengths += np.bincount(shells, distances, len(pairs))
    means, pairs = lengths[pairs > 0] / pairs[pairs > 0], pairs[pairs > 0]
    return 1 + 2 * np.array([pairs @ np.sinc(x * means / np.pi) for x in q]) / len(positions)


def structure_factor(frames: Iterable[Frame], largest: float, width: float) -> Table:
    """S(q) = ⟨|Σ exp(iq·r)|²⟩/N, averaged over shells of q, with every atom scattering alike.

    A periodic cell is summed on its reciprocal lattice; anything else by Debye's formula, without images.
    """
    bins = int(largest / width)
    totals, moments, counts = np.zeros((3, bins))
    for frame in frames:
        cell, periodic = cell_of(frame)
        if all(periodic):
            parts: Iterable[tuple[Array, Array]] = _lattice_sums(frame, cell, largest)
        else:
            q, wrapped = (np.arange(bins) + 0.5) * width, periodic_images(frame.positions, cell, periodic, 0.0)[0]
            parts = [(q, _debye_sums(wrapped, q))]
        for q, values in parts:
            for total, weights in (totals, values), (moments, q), (counts, None):
                total += np.bincount((q / width).astype(int), weights, bins)[:bins]
    used = counts > 0
    return Table({"q": moments[used] / counts[used], "S": totals[used] / counts[used]}, units={"q": "1/Å"})
