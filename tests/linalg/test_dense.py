"""Compiled matrix products against plain NumPy, at sizes that leave their SIMD values partly filled."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dcdft.linalg.blocks import block_width
from dcdft.linalg.dense import hermitian_gram, project_out
from helpers import random_values

SEEDS = st.integers(0, 999)


@given(st.integers(50, 130), st.integers(1, 40), st.sampled_from([np.float32, np.complex64]), SEEDS)
def test_narrow_products(points, bands, dtype, seed):
    vectors = np.ascontiguousarray(np.linalg.qr(random_values(seed, (points, bands), dtype))[0])
    images = vectors * np.linspace(-1, 2, points, dtype=np.float32)[:, None]
    assert np.allclose(hermitian_gram(vectors, images), vectors.conj().T @ images, atol=1e-5)
    block = random_values(seed + 1, (points, block_width(dtype)), dtype)
    expected = block - vectors @ (vectors.conj().T @ block)
    project_out(vectors, block)
    assert np.allclose(block, expected, atol=1e-4)
