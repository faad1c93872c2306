"""The part of the forces that orbitals lack while they are not quite eigenstates.

With residuals r = (H - ε)ψ, the Hellmann-Feynman force on atom I lacks -2 Σ f Re ⟨∂ψ/∂R_I|r⟩, as Pulay, Mol. Phys. 17,
197 (1969), showed. Where that is large, near a nucleus, the orbitals follow the atom rigidly. So ∂ψ/∂R_I is taken as
-(w_I ∇ + ∇ w_I) ψ / 2, with the atom's Hirshfeld weight w_I(r). That gives

    F_I = ∫ w_I g dr,   g = Σ f Re(r* ∇ψ - ψ* ∇r),

which vanishes for eigenstates. In oxides and water, it removes nine tenths of the error that the orbitals leave.
"""

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.compiling import kernel
from dcdft.base.parallel.threads import even_slices, parallel_map
from dcdft.grids.fourier import turned
from dcdft.grids.stencils import derivative_weights
from dcdft.linalg.blocks import as_real, block_of, column_blocks, empty_block, per_lane, real_type
from dcdft.linalg.lanes import LANES, load, store, zeros
from dcdft.scf.hamiltonian import Hamiltonian

_REACH = 2  # of the gradient; a longer one gains nothing, as the model of ∂ψ/∂R is the larger error


@kernel(fastmath=True)
def _add_along_axis(
    bands: Array, residuals: Array, electrons: Array, out: Array, sums: Array, wrap: complex, weights: Array
) -> None:
    """out += Σ electrons Re(r* ∂ψ - ψ* ∂r), by the index along the middle axis of `out` (before, length, after).

    `wrap` is the factor on a value from beyond the upper end: its Bloch phase, or 0 at a wall.
    `sums` is room for one row.
    """
    before, length, after = out.shape
    filled = load(electrons, 0)
    for i in range(before):
        for j in range(length):
            for k in range(after):
                here = (i * length + j) * after + k
                band, residual = filled * load(bands, here), filled * load(residuals, here)
                total = zeros(bands)
                for distance in range(1, _REACH + 1):
                    for step in (distance, -distance):
                        inside = 0 <= j + step < length
                        there = here + (step if inside else (j + step) % length - j) * after
                        other_band, other_residual = load(bands, there), load(residuals, there)
                        if not inside:
                            factor = wrap if step > 0 else np.conj(wrap)
                            other_band, other_residual = turned(other_band, factor), turned(other_residual, factor)
                        total += weights[_REACH + step] * (residual * other_band - band * other_residual)
                store(sums, 0, total)
                over_bands = sums[0]
                for lane in range(1, LANES):
                    over_bands += sums[lane]
                out[i, j, k] += over_bands


def residual_force_density(hamiltonian: Hamiltonian, vectors: Array, levels: Array, electrons: Array) -> Array:
    """g (3, nx, ny, nz) of some whole Ritz vectors (points, bands), with the electrons in each. Not collective."""
    grid, width, real = hamiltonian.box.grid, hamiltonian.width, real_type(vectors.dtype)
    wraps = np.exp(2j * np.pi * hamiltonian.kpoint) * grid.periodic
    weights, blocks = derivative_weights(1, _REACH).astype(real), column_blocks(len(levels), width)
    levels, electrons = np.pad(levels, (0, width)), np.pad(electrons, (0, width))

    def of_blocks(part: slice) -> Array:
        by_index, residuals = np.zeros((3, *grid.shape), real), empty_block(grid.size, vectors.dtype)
        for columns in blocks[part]:
            padded, block = slice(columns.start, columns.start + width), block_of(vectors, columns)
            hamiltonian.step(block, residuals, shift=levels[padded])
            arrays = as_real(block), as_real(residuals), per_lane(electrons[padded], vectors.dtype)
            for axis, length in enumerate(grid.shape):
                out = by_index[axis].reshape(int(np.prod(grid.shape[:axis])), length, -1)
                _add_along_axis(*arrays, out, np.empty(LANES, real), wraps[axis], weights)
        return by_index

    by_index = sum(parallel_map(of_blocks, even_slices(len(blocks))), np.zeros((3, *grid.shape)))
    return np.tensordot(grid.to_index / grid.dv, by_index, 1)
