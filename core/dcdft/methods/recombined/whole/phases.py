"""The Berry phase of the whole system's eigenstates in a recombined basis."""

import numpy as np

from dcdft.methods.berry_phase import dense_phase
from dcdft.methods.recombined.basis.waves import wave_halves
from dcdft.methods.recombined.whole.channel import WholeChannel


def berry_phase(part: WholeChannel, axis: int) -> float:
    """Σ b·r over the full states, up to 2π. Collective."""
    ownership, full = part.ownership, int((part.states.occupations > 0.5).sum())
    if not full:
        return 0.0
    rows, halves = {i: values[:, :full] for i, values in part.states.rows.items()}, wave_halves(part.basis, axis)
    parts = np.zeros((4, full, full))
    if ownership.owned:
        mine = np.vstack([rows[i] for i in ownership.owned])
        for wave, matrix in enumerate(parts):
            applied = [sum(block[wave] @ rows[j] for j, block in halves[i].items()) for i in ownership.owned]
            half = mine.T @ np.vstack(applied)
            matrix += half + half.T
    parts = ownership.comm.sum(parts)
    return ownership.comm.total(dense_phase(parts) if ownership.comm.rank == 0 else 0.0)
