"""A matrix of blocks between domains acts as the dense matrix that it stands for."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dcdft.base.parallel.communicator import SERIAL
from dcdft.linalg.block_matrix import BlockMatrix, dense_matrix
from helpers import random_values

SIZES = st.lists(st.integers(1, 150), min_size=1, max_size=6)
TYPES = st.sampled_from([np.float32, np.float64, np.complex64, np.complex128])


@given(SIZES, st.integers(1, 70), TYPES, st.sampled_from([0.0, -1.0]), st.integers(0, 999))
def test_step(sizes, bands, dtype, keep, seed):
    joined = np.random.default_rng(seed).random((len(sizes),) * 2) < 0.4
    halves = {
        i: {j: random_values(seed + 7 * i + j, (m, n), dtype) for j, n in enumerate(sizes) if i == j or joined[i, j]}
        for i, m in enumerate(sizes)
    }
    dense = dense_matrix(halves, dict.fromkeys(halves))[0]
    block, start = (random_values(seed + shift, (sum(sizes), bands), dtype) for shift in (100, 101))
    out = start.copy() if keep else np.full_like(start, np.nan)
    result = BlockMatrix(halves, SERIAL).step(block, out, 0.3, 2.0, keep)
    assert np.allclose(result, 0.3 * (dense @ block - 2.0 * block) + keep * start, atol=1e-3)
