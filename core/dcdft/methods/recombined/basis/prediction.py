"""Carries a recombined basis, and the states in it, along a trajectory."""

from collections.abc import Callable, Sequence

import numpy as np

from dcdft.base.arrays import Array
from dcdft.linalg.alignment import alignment, polar_factor, shared_alignment
from dcdft.linalg.block_matrix import row_slices
from dcdft.linalg.blocks import column_dots, real_type
from dcdft.linalg.dense import adjoint, gram
from dcdft.linalg.products import inner_products, product
from dcdft.linalg.subspace import is_large
from dcdft.methods.ownership import Ownership
from dcdft.methods.recombined.basis.enrichment import orthonormalise
from dcdft.methods.recombined.basis.functions import Basis, Coefficients
from dcdft.methods.recombined.basis.past import PastStep

Aligned = Callable[[int], Array]  # gives a domain's rows of a past step, rotated onto the newest
# Its arguments are a past step, that step's coefficients in the newest basis, and the newest step.
Aligner = Callable[[Ownership, PastStep, Coefficients, PastStep], Aligned]


def align_together(ownership: Ownership, step: PastStep, past: Coefficients, newest: PastStep) -> Aligned:
    """For states of the whole system."""
    first, comm, rows = ownership.mine[0], ownership.comm, step.rows
    source, target = (np.vstack([each[i] for i in ownership.mine]) for each in (past, newest.rows))
    source *= bool(ownership.owned)  # of the ranks that share a domain, one counts it
    if is_large(min(source.shape[1], target.shape[1]), comm):
        turned = shared_alignment(source, target, comm)(np.vstack([rows[i] for i in ownership.mine]))
        slices = row_slices({i: len(rows[i]) for i in ownership.mine})
        return lambda i: turned[slices[i]]
    rotation = comm.broadcast(alignment(comm.sum(gram(source, target)))).astype(rows[first].dtype)
    return lambda i: rows[i] @ rotation


def align_each(ownership: Ownership, step: PastStep, past: Coefficients, newest: PastStep) -> Aligned:
    return lambda i: step.rows[i] @ polar_factor(gram(past[i], newest.rows[i])).astype(step.rows[i].dtype)


def predict_states(
    basis: Basis, past: Sequence[PastStep], weights: list[float], align: Aligner, floor: float
) -> Coefficients:
    """Set the basis to one that carries Ψ = Σ_k w_k Ψ_k U_k, with each Ψ_k rotated onto Ψ_0. Returns Ψ's coefficients.

    It is the states that are smooth in time, not the basis. So Ψ is split into its part inside the newest
    basis and the rest, and each natural orbital takes on the rest of the states that it carries.
    Occupations below `floor` count as noise.
    """
    ownership, newest, past = basis.ownership, past[0], past[: len(weights)]

    def overlaps_with_newest(i: int) -> list[Array]:
        found: list[Array] = []
        for old in (step.functions[i] for step in past[1:]):
            beyond = inner_products(newest.functions[i], old.outside()) * old.norms if found else 0
            found.append((found[-1] @ old.inside if found else old.inside) + beyond)
        return found

    overlaps = ownership.each(overlaps_with_newest)
    alignments = [
        align(ownership, step, {i: overlaps[i][k] @ step.rows[i] for i in ownership.mine}, newest)
        for k, step in enumerate(past[1:])
    ]

    def predict(i: int) -> tuple[Array, Array]:
        functions = newest.functions[i]
        aligned = [float(weight) * rows_of(i) for weight, rows_of in zip(weights[1:], alignments, strict=True)]
        inside = weights[0] * newest.rows[i] + sum(
            overlap @ rows for overlap, rows in zip(overlaps[i], aligned, strict=True)
        )
        occupations, natural = np.linalg.eigh(inside @ adjoint(inside))
        inside = adjoint(natural) @ inside
        combinations = (adjoint(inside) / (np.maximum(occupations, 0) + floor)).astype(basis.dtype)
        change, within = np.zeros_like(functions), np.zeros_like(combinations, shape=natural.shape)
        handed_on: Array | int = 0  # each step's functions are made of those of the next newer one
        for step, overlap, rows in reversed(list(zip(past[1:], overlaps[i], aligned, strict=True))):
            old, mixture = step.functions[i], rows @ combinations
            within -= overlap @ mixture
            mixture += handed_on
            product(old.outside(), old.norms[:, None] * mixture, change, add=True)
            handed_on = old.inside @ mixture
        product(functions, within + handed_on, change, add=True)
        change *= np.minimum(1, 1 / np.sqrt(column_dots(change, change) + 1e-30)).astype(real_type(basis.dtype))
        functions, transfer = orthonormalise(product(functions, natural, change, add=True))
        return functions, (transfer @ inside).astype(basis.dtype)

    results = ownership.each(predict)
    basis.set_functions({i: functions for i, (functions, _) in results.items()})
    return {i: rows for i, (_, rows) in results.items()}
