"""Where the electrons of a periodic cell are, by the Berry phase at Γ: Resta, Phys. Rev. Lett. 80, 1800 (1998).

With b the reciprocal vector of an axis, and M_k = ⟨ψ_m|exp(i k b·r)|ψ_n⟩ between the full states of one spin,

    Im ln det M_k = k Σ b·r_n - k³ κ/6 + …,

where r_n are the centres of the states and κ is their third cumulant along b. That term is 3% of the dipole of a water
molecule in a box of 10 Å. It is taken out with -κ = Im Tr ln(M₂ M₁⁻²) ≈ Im Tr(M₂ M₁⁻²), so that the error falls as the
fourth power of the period. One Newton step from M₁† stands for the inverse. Unlike the logarithm and the true inverse,
this has no branches, and fades away in a cell that is too small for the expansion.
"""

from typing import Any

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.parallel.threads import blas_threads, free_threads

_ONE_THREAD_UP_TO = 400  # states


def plane_waves(planes: int) -> Array:
    """cos θ, sin θ, cos 2θ and sin 2θ for θ = b·r on each plane of an axis, (4, planes)."""
    angles = 2 * np.pi * np.arange(planes) / planes
    return np.array([np.cos(angles), np.sin(angles), np.cos(2 * angles), np.sin(2 * angles)])


def skew_correction(first: Any, second: Any) -> float:
    """κ/6 from M₁ and M₂, which may be dense or sparse. Both are symmetric, since the states are real."""
    adjoint = first.conj()
    inverse = adjoint * 2 - adjoint @ (first @ adjoint)
    return -float(second.ravel().dot((inverse @ inverse).ravel()).imag) / 6


def dense_phase(parts: Array) -> float:
    """Σ b·r_n up to 2π, from the matrices (4, states, states) of the `plane_waves`."""
    first = parts[0] + 1j * parts[1]
    with blas_threads(free_threads() if len(first) > _ONE_THREAD_UP_TO else 1):
        phase = float(np.angle(np.linalg.slogdet(first).sign))
        # The correction is small, and takes most of the time.
        first, second = first.astype(np.complex64), (parts[2] + 1j * parts[3]).astype(np.complex64)
        return phase + skew_correction(first, second)
