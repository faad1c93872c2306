"""Carries a recombined basis, and the states in it, along a trajectory."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dcdft.base.arrays import Array
from dcdft.linalg.alignment import alignment, polar_factor
from dcdft.linalg.blocks import column_dots, real_type
from dcdft.linalg.dense import adjoint, gram, wide_type
from dcdft.linalg.products import inner_products, product
from dcdft.methods.ownership import Ownership
from dcdft.methods.recombined.basis import Basis, Coefficients
from dcdft.methods.recombined.enrichment import orthonormalise


@dataclass(frozen=True, eq=False)
class PastStep:
    """This rank's domains: their functions, and the coefficients of the states, times √f."""

    functions: dict[int, Array]
    rows: dict[int, Array]


# From past and newest coefficients in one basis to each domain's rotation of the past ones.
Aligner = Callable[[Ownership, Coefficients, Coefficients], dict[int, Array]]


def align_together(ownership: Ownership, past: Coefficients, newest: Coefficients) -> dict[int, Array]:
    """For states of the whole system."""
    first, comm = ownership.mine[0], ownership.comm
    zeros = np.zeros((past[first].shape[1], newest[first].shape[1]), wide_type(past[first].dtype))
    total = sum((gram(past[i], newest[i]) for i in ownership.owned), zeros)  # a rank may own no domain
    return dict.fromkeys(past, alignment(comm.sum(total), comm))


def align_each(ownership: Ownership, past: Coefficients, newest: Coefficients) -> dict[int, Array]:
    return {i: polar_factor(gram(past[i], newest[i])) for i in past}


def predict_states(
    basis: Basis, past: Sequence[PastStep], weights: list[float], align: Aligner, floor: float
) -> Coefficients:
    """Set the basis to one that carries Ψ = Σ_k w_k Ψ_k U_k, with each Ψ_k rotated onto Ψ_0. Returns Ψ's coefficients.

    It is the states that are smooth in time, not the basis. So Ψ is split into its part inside the newest
    basis and the rest, and each natural orbital takes on the rest of the states that it carries.
    Occupations below `floor` count as noise.
    """
    ownership, newest, past = basis.ownership, past[0], past[: len(weights)]
    overlaps = ownership.each(lambda i: [inner_products(newest.functions[i], step.functions[i]) for step in past[1:]])
    alignments = [
        align(ownership, {i: overlaps[i][k] @ step.rows[i] for i in ownership.mine}, newest.rows)
        for k, step in enumerate(past[1:])
    ]

    def predict(i: int) -> tuple[Array, Array]:
        functions = newest.functions[i]
        aligned = [
            step.rows[i] @ (weight * rotations[i]).astype(basis.dtype)
            for step, weight, rotations in zip(past[1:], weights[1:], alignments, strict=True)
        ]
        inside = weights[0] * newest.rows[i] + sum(
            overlap @ rows for overlap, rows in zip(overlaps[i], aligned, strict=True)
        )
        occupations, natural = np.linalg.eigh(inside @ adjoint(inside))
        inside = adjoint(natural) @ inside
        combinations = (adjoint(inside) / (np.maximum(occupations, 0) + floor)).astype(basis.dtype)
        change, overlap_of_change = np.zeros_like(functions), np.zeros_like(combinations, shape=natural.shape)
        for step, overlap, rows in zip(past[1:], overlaps[i], aligned, strict=True):
            mixture = rows @ combinations
            product(step.functions[i], mixture, change, add=True)
            overlap_of_change += overlap @ mixture
        product(functions, -overlap_of_change, change, add=True)
        change *= np.minimum(1, 1 / np.sqrt(column_dots(change, change) + 1e-30)).astype(real_type(basis.dtype))
        functions, transfer = orthonormalise(product(functions, natural, change, add=True))
        return functions, (transfer @ inside).astype(basis.dtype)

    results = ownership.each(predict)
    basis.set_functions({i: functions for i, (functions, _) in results.items()})
    return {i: rows for i, (_, rows) in results.items()}
