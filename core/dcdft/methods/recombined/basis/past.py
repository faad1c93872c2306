"""The bases and states of past time steps, kept small."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dcdft.base.arrays import Array, Tree
from dcdft.linalg.blocks import aligned_empty, column_dots, real_type
from dcdft.linalg.packed import Packed
from dcdft.linalg.products import inner_products, product
from dcdft.methods.ownership import Ownership


@dataclass(frozen=True, eq=False)
class Departure:
    """A domain's functions by those of the next newer step: newer @ inside + `outside` × norms, in half the memory."""

    inside: Array  # (newer functions, functions)
    packed: Packed  # unit columns
    norms: Array  # (functions,)

    @classmethod
    def of(cls, functions: Array, newer: Array) -> "Departure":
        inside = inner_products(newer, functions)
        outside = product(newer, -inside, functions.copy(), add=True)
        norms = np.sqrt(column_dots(outside, outside) + 1e-30).astype(real_type(functions.dtype))
        outside /= norms
        packed = Packed.empty_for(outside)
        packed.set(slice(None), outside)
        return cls(inside, packed, norms)

    def outside(self) -> Array:
        values = aligned_empty((len(self.packed.scales), len(self.norms)), self.inside.dtype)
        values.fill(0)
        self.packed.add_to(values, slice(None), 1.0)
        return values


@dataclass(frozen=True, eq=False)
class PastStep:
    """This rank's domains: their functions, and the coefficients of the states, times √f."""

    functions: dict[int, Any]  # arrays in the newest step, and a Departure in the others
    rows: dict[int, Array]


def with_newest(newest: PastStep, past: Sequence[PastStep], ownership: Ownership) -> list[PastStep]:
    """Puts a step before some others. The first of those gives up its functions, domain by domain."""
    if not past:
        return [newest]
    departures = ownership.each(lambda i: Departure.of(past[0].functions.pop(i), newest.functions[i]))
    return [newest, replace(past[0], functions=departures), *past[1:]]


def domain_tree(past: Sequence[PastStep], i: int, present: Array) -> Tree:
    """By age. The newest step's functions are left out if they are the `present` ones, as at the end of every step."""
    tree: Tree = {str(age): {"rows": step.rows[i]} for age, step in enumerate(past)}
    for entry, functions in zip(tree.values(), (step.functions[i] for step in past), strict=True):
        if isinstance(functions, Departure):
            entry |= {"inside": functions.inside, "norms": functions.norms} | vars(functions.packed)
        elif functions is not present:
            entry["functions"] = functions
    return tree


def loaded(trees: Mapping[int, Mapping[str, Any]], count: int, present: Mapping[int, Array]) -> list[PastStep]:
    """From each domain's `domain_tree`. Up to format 3, every step had its functions in full."""
    past = [PastStep({}, {}) for _ in range(count)]
    for i, tree in trees.items():
        newer = present[i]
        for age, step in enumerate(past):
            entry, dtype = tree[str(age)], newer.dtype
            step.rows[i] = entry["rows"].astype(dtype)
            if "inside" in entry:
                packed, norms = Packed(entry["levels"], entry["scales"]), entry["norms"].astype(real_type(dtype))
                step.functions[i] = Departure(entry["inside"].astype(dtype), packed, norms)
            else:
                functions = entry["functions"].astype(dtype) if "functions" in entry else newer
                step.functions[i], newer = Departure.of(functions, newer) if age else functions, functions
    return past
