"""Compiled matrix products against plain NumPy, at sizes that leave their tiles partly filled."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dcdft.linalg import narrow_products
from dcdft.linalg.products import inner_products, product, stacked
from helpers import random_values

SEEDS, SIDES = st.integers(0, 999), st.integers(1, 110)
GUARD = 7.0


def guarded(values):
    """A copy, and the memory after it, which no kernel may touch."""
    memory = np.full(values.size + 64, GUARD, values.dtype)
    memory[: values.size] = values.ravel()
    return memory[: values.size].reshape(values.shape), memory[values.size :]


@given(SIDES, SIDES, SIDES, st.sampled_from([np.float32, np.float64]), st.booleans(), SEEDS)
def test_kernels(rows, depth, columns, dtype, add, seed):
    shapes = (rows, depth), (depth, columns), (rows, columns)
    left, right, start = (random_values(seed + i, shape, dtype) for i, shape in enumerate(shapes))
    expected = left @ right + add * start
    out, beyond = guarded(start)
    narrow_products.tall_product(out, left, right, add)
    assert np.allclose(out, expected, atol=1e-3) and (beyond == GUARD).all()
    out, beyond = guarded(np.stack([start, -start]))
    narrow_products.stacked_product(out, left, np.stack([right, -right]), add)
    assert np.allclose(out, [expected, -expected], atol=1e-3) and (beyond == GUARD).all()
    transposed = np.ascontiguousarray(left.T)
    assert np.allclose(narrow_products.overlaps(transposed, right, False), left @ right, atol=1e-3)
    assert np.allclose(np.tril(narrow_products.overlaps(transposed, right, True)), np.tril(left @ right), atol=1e-3)


@given(SIDES, SIDES, st.sampled_from([np.float32, np.complex64]), st.sampled_from([1, 2]), SEEDS)
def test_products_of_any_type_and_layout(depth, columns, dtype, stride, seed):
    tall, small = random_values(seed, (600, depth), dtype)[::stride], random_values(seed + 1, (depth, columns), dtype)
    result = product(tall, small)
    assert np.allclose(result, tall @ small, atol=1e-3)
    assert np.allclose(inner_products(tall, result), tall.conj().T @ result, rtol=1e-3, atol=0.1)
    assert np.allclose(product(tall, -small, result, add=True), 0, atol=1e-3)
    stack = tall.reshape(-1, 20, depth)
    matrix = random_values(seed + 2, (columns, 20), dtype)
    assert np.allclose(stacked(matrix, stack), matrix @ stack, atol=1e-3)
