"""Carries a recombined basis, and the states in it, along a trajectory."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dcdft.arrays import Array
from dcdft.domains.basis import Basis
from dcdft.domains.enrichment import orthonormalise
from dcdft.grids.blocks import column_dots, real_type
from dcdft.scf.alignment import alignment
from dcdft.scf.dense import adjoint, wide_type


@dataclass(frozen=True, eq=False)
class PastStep:
    """This rank's domains: their functions, and the coefficients of the states, times √f."""

    functions: dict[int, Array]
    rows: dict[int, Array]


def predict_states(basis: Basis, past: Sequence[PastStep], weights: list[float], bands: int, floor: float) -> Array:
    """Set the basis to one that carries Ψ = Σ_k w_k Ψ_k U_k, with each Ψ_k rotated onto Ψ_0. Returns Ψ's coefficients.

    It is the states that are smooth in time, not the basis. So Ψ is split into its part inside the newest
    basis and the rest, and each natural orbital takes on the rest of the states that it carries.
    Occupations below `floor` count as noise.
    """
    newest = past[0]
    overlaps = basis.each(lambda i: [adjoint(newest.functions[i]) @ step.functions[i] for step in past[1:]])
    widths = basis.comm.gather_all([rows.shape[1] for step in past[1:] for rows in list(step.rows.values())[:1]])
    widest, alignments = sorted(widths, key=len)[-1], []  # a rank may have no domain
    for k, (step, width) in enumerate(zip(past[1:], widest, strict=True)):
        parts = (adjoint(overlaps[i][k] @ step.rows[i]) @ newest.rows[i] for i in basis.mine)
        overlap = basis.comm.sum(sum(parts, np.zeros((width, bands), wide_type(basis.dtype))))
        alignments.append((weights[k + 1] * alignment(overlap)).astype(basis.dtype))

    def predict(i: int) -> tuple[Array, Array]:
        functions = newest.functions[i]
        aligned = [step.rows[i] @ alignment for step, alignment in zip(past[1:], alignments, strict=True)]
        inside = weights[0] * newest.rows[i] + sum(
            overlap @ rows for overlap, rows in zip(overlaps[i], aligned, strict=True)
        )
        occupations, natural = np.linalg.eigh(inside @ adjoint(inside))
        inside = adjoint(natural) @ inside
        combinations = (adjoint(inside) / (np.maximum(occupations, 0) + floor)).astype(basis.dtype)
        change = np.zeros_like(functions)
        for step, rows in zip(past[1:], aligned, strict=True):
            change += step.functions[i] @ (rows @ combinations)
        change -= functions @ (adjoint(functions) @ change)
        change *= np.minimum(1, 1 / np.sqrt(column_dots(change, change) + 1e-30)).astype(real_type(basis.dtype))
        functions, transfer = orthonormalise(functions @ natural.astype(basis.dtype) + change)
        return functions, (transfer @ inside).astype(basis.dtype)

    results = basis.each(predict)
    basis.set_functions({i: functions for i, (functions, _) in results.items()})
    return np.vstack(basis.everywhere({i: rows for i, (_, rows) in results.items()}))
