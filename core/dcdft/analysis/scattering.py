"""The static structure factor, its parts by pair of elements, and what neutrons and X-rays see. Lengths are in Å.

Each way to sum gives A_ab = Re⟨ρ_a(q) ρ_b(-q)⟩/N, with ρ_a = Σ exp(iq·r) over the atoms of one element. With their
concentrations c, Faber and Ziman's partial structure factors are S_ab = 1 + (A_ab - c_a δ_ab)/(c_a c_b), and a probe
with the scattering amplitudes f sees Σ c_a c_b f_a f_b S_ab / (Σ c f)².
"""

from collections.abc import Iterable, Iterator, Mapping
from itertools import combinations_with_replacement

import gemmi
import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist, pdist

from dcdft.analysis.frames import peek
from dcdft.analysis.structure import cell_of
from dcdft.analysis.table import Table
from dcdft.base.arrays import Array
from dcdft.errors import InputError, warn
from dcdft.io.structure_files.frame import Frame
from dcdft.linalg.blocks import column_blocks
from dcdft.model.neighbours import periodic_images

_VALUES_AT_ONCE = 1_000_000
_PHASE_STEP = 0.01  # q Δr across a bin of distances; the error in S(q) is of its second order
_MOST_BINS = 4_000_000
_MANY_ATOMS = 20_000  # from which a sum over all pairs takes many seconds a frame
_LAST_XRAY_Q = 8 * np.pi  # up to which the form factors were fitted
_NULL_SCATTERING = 0.05  # of the root mean square of the amplitudes


def _lattice_sums(groups: list[Array], cell: Array, largest: float) -> Iterator[tuple[Array, Array]]:
    """|q| and N A (elements, elements, q), for the reciprocal lattice's half space, some planes at a time."""
    reach = (largest * np.linalg.norm(cell, axis=1) / (2 * np.pi)).astype(int)
    planes, *across = np.arange(-reach[0], reach[0] + 1), np.arange(-reach[1], reach[1] + 1), np.arange(reach[2] + 1)
    dual, per_plane = np.linalg.inv(cell), len(across[0]) * max(len(across[1]) * len(groups) ** 2, 256)
    for some in column_blocks(len(planes), max(1, 2 * _VALUES_AT_ONCE // per_plane)):
        indices = [planes[some], *across]
        sums = np.zeros((len(groups), *map(len, indices)), complex)
        for total, positions in zip(sums, groups, strict=True):
            for atoms in column_blocks(len(positions), 256):
                x, y, z = (np.exp(2j * np.pi * np.outer(indices[a], positions[atoms] @ dual[:, a])) for a in range(3))
                total += (x[:, None] * y) @ z.T
        h, k, m = np.meshgrid(*indices, indexing="ij")
        q = 2 * np.pi * np.linalg.norm(np.stack([h, k, m], axis=3) @ dual.T, axis=3)
        used = ((m > 0) | (k > 0) | ((k == 0) & (h > 0))) & (q <= largest)
        yield q[used], (sums[:, None, used] * sums[None, :, used].conj()).real


def _all_distances(some: Array, others: Array) -> Iterator[tuple[Array, int]]:
    """A block at a time, with the number of ordered pairs that each stands for."""
    for block in column_blocks(len(some), max(1, _VALUES_AT_ONCE // len(others))):
        if some is others:
            yield np.concatenate([pdist(some[block]), cdist(some[block], some[block.stop :]).ravel()]), 2
        else:
            yield cdist(some[block], others).ravel(), 1


def _near_distances(some: Array, others: Array, frame: Frame, reach: float) -> Iterator[tuple[Array, int]]:
    """The same for those within reach, with periodic images."""
    images = KDTree(periodic_images(others, *cell_of(frame), reach)[1])
    in_order = KDTree(some).indices  # so that a block is compact
    for block in column_blocks(len(some), max(1, int(2 * _VALUES_AT_ONCE / reach**3))):
        distances = KDTree(some[in_order[block]]).sparse_distance_matrix(images, reach, output_type="ndarray")["v"]
        yield distances[distances > 1e-9], 1


def _debye_sums(groups: list[Array], frame: Frame, q: Array, reach: float | None) -> Array:
    """N A, from Σ sin(qr)/(qr) over pairs. Those in a narrow bin of distances count at their mean distance.

    Within a `reach`, they are weighted by Lorch's window, and a periodic cell's mean density is taken away.
    """
    extent = reach or float(np.linalg.norm(np.ptp(np.vstack(groups), axis=0)))
    width, (cell, periodic) = max(_PHASE_STEP / q.max(), extent / _MOST_BINS), cell_of(frame)
    sums = np.zeros((len(groups), len(groups), len(q)))
    for (a, some), (b, others) in combinations_with_replacement(enumerate(groups), 2):
        pairs, lengths = np.zeros((2, int(extent / width) + 2))
        for distances, times in _near_distances(some, others, frame, reach) if reach else _all_distances(some, others):
            shells = (distances / width).astype(int)
            pairs += times * np.bincount(shells, minlength=len(pairs))
            lengths += times * np.bincount(shells, distances, len(pairs))
        means, pairs = lengths[pairs > 0] / pairs[pairs > 0], pairs[pairs > 0]
        pairs *= np.sinc(means / reach) if reach else 1
        sums[a, b] = sums[b, a] = np.array([pairs @ np.sinc(x * means / np.pi) for x in q]) + len(some) * (a == b)
    if reach and all(periodic):
        turns, numbers = q * reach / np.pi, list(map(len, groups))
        uniform = 2 * reach**2 / q * (np.sinc(turns - 1) - np.sinc(turns + 1)) / abs(np.linalg.det(cell))
        sums -= np.outer(numbers, numbers)[:, :, None] * uniform
    return sums


def structure_factor(
    frames: Iterable[Frame],
    largest: float,
    width: float,
    reach: float | None = None,
    lengths: Mapping[str, float] | None = None,
) -> Table:
    """Averaged over shells of q. `S` has every atom scattering alike. `lengths` replace the neutrons' own, in fm.

    A periodic cell is summed on its reciprocal lattice, and anything else by Debye's formula, without images. With a
    `reach`, only pairs within it count, which costs O(N) and blurs S over about π/reach.
    """
    (first,), frames = peek(frames)
    names, kinds, numbers = np.unique(first.symbols, return_inverse=True, return_counts=True)
    elements, bins = names.tolist(), int(largest / width)
    neutron_lengths = _neutron_lengths(first, elements, lengths or {})
    if len(kinds) > _MANY_ATOMS and not reach:
        warn("The time for S(q) grows with the square of the number of atoms. With --r-max 15, it grows linearly.")
    totals, (moments, counts) = np.zeros((len(elements) ** 2, bins)), np.zeros((2, bins))
    for frame in frames:
        cell, periodic = cell_of(frame)
        wrapped = periodic_images(frame.positions, cell, periodic, 0.0)[0]
        groups = [wrapped[kinds == kind] for kind in range(len(elements))]
        if all(periodic) and not reach:
            parts: Iterable[tuple[Array, Array]] = _lattice_sums(groups, cell, largest)
        else:
            q = (np.arange(bins) + 0.5) * width
            parts = [(q, _debye_sums(groups, frame, q, reach))]
        for q, values in parts:
            rows = values.reshape(len(totals), -1)
            for total, weights in *zip(totals, rows, strict=True), (moments, q), (counts, None):
                total += np.bincount((q / width).astype(int), weights, bins)[:bins]
    used, shares = counts > 0, numbers / len(kinds)
    q, sums = moments[used] / counts[used], totals[:, used] / counts[used] / len(kinds)
    columns = {"q": q, "S": sums.sum(axis=0)}
    if len(elements) > 1:
        pair_shares = np.outer(shares, shares)[:, :, None]
        partials = 1 + (sums.reshape(len(shares), len(shares), -1) - np.diag(shares)[:, :, None]) / pair_shares
        for name, amplitudes in ("S_neutron", neutron_lengths), ("S_xray", _form_factors(elements, q)):
            if amplitudes is not None:
                weights = shares[:, None] * amplitudes
                columns[name] = np.sum(weights[:, None] * weights * partials, axis=(0, 1)) / weights.sum(axis=0) ** 2
        for a, b in combinations_with_replacement(range(len(elements)), 2):
            columns[f"S_{elements[a]}-{elements[b]}"] = partials[a, b]
    return Table(columns, units={"q": "1/Å"})


def _neutron_lengths(frame: Frame, elements: list[str], given: Mapping[str, float]) -> Array | None:
    """(elements, 1), in fm, from Sears, Neutron News 3, 26 (1992), through gemmi. Deuterium is told by its mass."""
    if absent := set(given) - set(elements):
        raise InputError(f"--length names {absent.pop()}, but the atoms are {', '.join(elements)}. Correct it.")
    symbols = np.array(frame.symbols)
    lengths = {element: gemmi.Element(element).neutron92.get_coefs()[0] for element in elements}
    if "H" in lengths:
        heavy = np.mean(np.round(frame.masses[symbols == "H"]) == 2)
        lengths["H"] += heavy * (gemmi.Element("D").neutron92.get_coefs()[0] - lengths["H"])
    if len(elements) == 1:
        return None
    if unknown := [element for element, length in lengths.items() if not length and element not in given]:
        warn(f"S_neutron is left out, as no scattering length is known for {unknown[0]}. Give one with --length.")
        return None
    values = np.array(list((lengths | dict(given)).values()))
    shares = np.array([np.mean(symbols == element) for element in elements])
    if abs(shares @ values) <= _NULL_SCATTERING * np.sqrt(shares @ values**2):
        warn("S_neutron is left out, as the mean scattering length that normalises it is all but zero.")
        return None
    return values[:, None]


def _form_factors(elements: list[str], q: Array) -> Array | None:
    """Of neutral atoms, (elements, q), from the International Tables for Crystallography C (1992), through gemmi."""
    tables = [gemmi.Element(element).it92 for element in elements]
    if unknown := [element for element, table in zip(elements, tables, strict=True) if table is None]:
        warn(f"S_xray is left out, as no form factor is known for {unknown[0]}.")
        return None
    factors = np.array([[table.calculate_sf((x / (4 * np.pi)) ** 2) for x in q] for table in tables])
    return np.where(q <= _LAST_XRAY_Q, factors, np.nan)
