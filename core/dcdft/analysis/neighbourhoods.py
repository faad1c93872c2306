"""What surrounds each atom: the number of its bonds, and the angles between them."""

from collections.abc import Iterable
from itertools import product

import numpy as np

from dcdft.analysis.bonds import BondRule, Cutoffs, matches
from dcdft.analysis.frames import peek
from dcdft.analysis.table import Table
from dcdft.base.arrays import Array
from dcdft.errors import InputError
from dcdft.io.structure_files.frame import Frame
from dcdft.linalg.blocks import column_blocks

_BONDS_AT_ONCE = 20_000


def tally(totals: Array, groups: Array, values: Array) -> Array:
    """totals[group, value] += 1 for each pair. The array that is returned is as wide as the values need."""
    width = max(totals.shape[1], values.max(initial=0) + 1)
    counts = np.bincount(groups * width + values, minlength=len(totals) * width).reshape(-1, width)
    return counts + np.pad(totals, ((0, 0), (0, width - totals.shape[1])))


def coordination(frames: Iterable[Frame], cutoffs: Cutoffs) -> Table:
    """The column A-B is the share of the atoms A that have so many neighbours B, and A counts all neighbours."""
    (first,), frames = peek(frames)
    rule = BondRule(first.symbols, cutoffs)
    kinds, count = rule.kinds, len(rule.elements)
    groups, totals = kinds[:, None] * (count + 1) + np.arange(count + 1), np.zeros((count * (count + 1), 2), int)
    for frame in frames:
        bonds = rule.bonds(frame)
        numbers = np.bincount(bonds.first * count + kinds[bonds.second], minlength=len(kinds) * count).reshape(
            -1, count
        )
        totals = tally(totals, groups.ravel(), np.column_stack([numbers.sum(axis=1), numbers]).ravel())
    names = [centre + other for centre in rule.elements for other in ["", *(f"-{each}" for each in rule.elements)]]
    shares = {
        name: row / row.sum() for name, row in zip(names, totals, strict=True) if row[1:].any() or "-" not in name
    }
    neighbours = np.arange(totals.shape[1])
    means = {f"mean_{name}": (values @ neighbours, "") for name, values in shares.items()}
    columns = {"neighbours": (neighbours, "")} | {name: (values, "share") for name, values in shares.items()}
    return Table.with_units(columns, **means, **rule.summary())


def bond_angles(frames: Iterable[Frame], cutoffs: Cutoffs, width: float) -> Table:
    """The column A-B-C is the distribution of the angles at atoms B, and integrates to 1."""
    (first,), frames = peek(frames)
    rule, bins = BondRule(first.symbols, cutoffs), max(round(180 / width), 1)
    shape = (len(rule.elements),) * 3
    histogram, moments, count = np.zeros((np.prod(shape), bins), int), np.zeros((2, np.prod(shape))), 0
    for frame in frames:
        bonds, count = rule.bonds(frame), count + 1
        for some in column_blocks(len(bonds.first), _BONDS_AT_ONCE):
            one, other = matches(bonds.first[some], bonds.first)
            one, other = (each[one + some.start < other] for each in (one + some.start, other))
            u, v = bonds.vectors[one], bonds.vectors[other]
            angles = np.degrees(np.arctan2(np.linalg.norm(np.cross(u, v), axis=1), np.sum(u * v, axis=1)))
            low, high = np.sort(rule.kinds[bonds.second[[one, other]]], axis=0)
            triples = np.ravel_multi_index((low, rule.kinds[bonds.first[one]], high), shape)
            # Rounding must not split a crystal's right angles between two bins.
            histogram = tally(histogram, triples, np.minimum((angles * bins / 180 + 1e-4).astype(int), bins - 1))
            moments += [np.bincount(triples, angles**power, len(histogram)) for power in (1, 2)]
    if not histogram.any():
        raise InputError("no atom has two bonds, so there are no angles. Lengthen a cutoff, as in --bond Si-O=2.2.")
    columns, summary = {"angle": ((np.arange(bins) + 0.5) * 180 / bins, "degrees")}, {}
    for triple, row, (total, squares) in zip(product(rule.elements, repeat=3), histogram, moments.T, strict=True):
        if found := row.sum():
            name, mean = "-".join(triple), total / found
            columns[name] = row / found * bins / 180, "1/degree"
            summary[f"mean_{name}"] = mean, "degrees"
            summary[f"spread_{name}"] = np.sqrt(max(squares / found - mean**2, 0)), "degrees"
            summary[f"count_{name}"] = found / count, ""
    return Table.with_units(columns, **summary, **rule.summary())
