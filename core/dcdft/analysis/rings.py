"""Counts the primitive rings of a periodic network: those with no shortcut (Franzblau, Phys. Rev. B 44, 4925 (1991)).

Two shortest paths from an atom that meet only at their far ends make a ring with no shortcut from that atom. So a ring
of n atoms is primitive if it is found n times, once from each. The search runs through the infinite network, whose
nodes are an atom and a cell, so the counts are exact in a cell of any size. Its cost is linear in the atoms.
"""

from collections.abc import Iterator

import numpy as np

from dcdft.analysis.bonds import matches
from dcdft.base.arrays import Array
from dcdft.errors import InputError
from dcdft.linalg.blocks import column_blocks

# A node is one integer, whose digits in these bases are its search's root, its atom, and its cell along three axes.
_CELL_DIGITS = 256 ** np.arange(3)
_PER_ATOM, _PER_ROOT = 256**3, 256**6
_HOME = int(128 * _CELL_DIGITS.sum())
_ROOTS_AT_ONCE = 64
_MOST_PATHS = 4_000_000  # or pairs of them, from so many roots


def primitive_rings(first: Array, second: Array, shifts: Array, largest: int) -> Array:
    """The number in one cell of each size from 0 to `largest` atoms.

    Bonds are listed in both directions and sorted by `first`. They lead to `second` in the cell at `shifts` (bonds, 3).
    """
    moves, roots = (second - first) * _PER_ATOM + shifts @ _CELL_DIGITS, np.unique(first)
    found: dict[int, list[Array]] = {}
    for some in column_blocks(len(roots), _ROOTS_AT_ONCE):
        for rings in _rings_from(roots[some], first, moves, largest):
            found.setdefault(rings.shape[1], []).append(_fingerprints(rings))
    counts = np.zeros(largest + 1, int)
    for size, prints in found.items():
        counts[size] = np.sum(np.unique(np.concatenate(prints), return_counts=True)[1] == size)
    return counts


def _rings_from(roots: Array, first: Array, moves: Array, largest: int) -> Iterator[Array]:
    """(rings, nodes) for each size."""
    paths = (np.arange(len(roots)) * _PER_ROOT + roots * _PER_ATOM + _HOME)[:, None]  # sorted by their ends
    behind = paths[:0, 0]
    for depth in range(largest // 2 + 1):
        ends = paths[:, -1]
        if depth > 1:
            one, other = _bounded_matches(ends, ends)
            one, other = one[one < other], other[one < other]
            yield _closed(paths[one], paths[other])
        if 2 * depth == largest:
            return
        path, bond = _bounded_matches(ends % _PER_ROOT // _PER_ATOM, first)
        longer = np.column_stack([paths[path], ends[path] + moves[bond]])
        if depth:
            across = longer[longer[:, -2] < longer[:, -1]]
            one, other = _bounded_matches(across[:, -1], ends)
            yield _closed(across[one], paths[other])
        longer = longer[~np.isin(longer[:, -1], np.append(behind, ends))]
        paths, behind = longer[np.argsort(longer[:, -1])], ends


def _bounded_matches(wanted: Array, among: Array) -> tuple[Array, Array]:
    if np.sum(np.searchsorted(among, wanted, "right") - np.searchsorted(among, wanted)) > _MOST_PATHS:
        raise InputError("the atoms have too many bonds to search for rings so large. Lower --largest, or see --bond.")
    return matches(wanted, among)


def _closed(one: Array, other: Array) -> Array:
    """The rings from those pairs of paths that share only their ends. The first may be longer by a step."""
    between = slice(1, one.shape[1] - 1)
    are_apart = (one[:, between] != other[:, between]).all(axis=1)
    return np.hstack([one[are_apart], other[are_apart, 1:-1]])


def _fingerprints(rings: Array) -> Array:
    """64 bits for each, which depend neither on the order of its nodes nor on the cell in which it was found."""
    nodes = rings % _PER_ROOT
    bits = (nodes - nodes.min(axis=1, keepdims=True) % _PER_ATOM + _HOME).astype(np.uint64)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):  # the mixing function of SplitMix64
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return (bits ^ (bits >> np.uint64(31))).sum(axis=1)
