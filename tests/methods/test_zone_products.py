"""The compiled work on cores and their zones, against plain NumPy."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dcdft.grids.separable import SeparableInverse, sum_along_axes
from dcdft.methods.recombined.basis.folding import Window
from dcdft.methods.recombined.basis.zone_products import add_weighted_product, point_forms, weighted_overlaps
from helpers import random_values

SHAPES, COLUMNS, SEEDS = st.tuples(*[st.integers(2, 13)] * 3), st.integers(1, 70), st.integers(0, 999)
TYPES = st.sampled_from([np.float32, np.complex64])


@given(SHAPES, COLUMNS, COLUMNS, st.tuples(*[st.booleans()] * 3), TYPES, SEEDS)
def test_products_between_mirrored_zones(shape, columns, others, is_mirrored, dtype, seed):
    mine, theirs = random_values(seed, (*shape, columns), dtype), random_values(seed + 1, (*shape, others), dtype)
    zone = tuple(slice(-2, None) if mirrored else slice(None) for mirrored in is_mirrored)
    here, there = mine[zone], theirs[tuple(slice(1, None, -1) if each else slice(None) for each in is_mirrored)]
    field, factor = random_values(seed + 2, shape, np.float32)[zone], random_values(seed + 3, (others, columns), dtype)

    expected = np.einsum("xyzi,xyz,xyzj->ij", here.conj(), field, there)
    assert np.allclose(weighted_overlaps(here, there, field), expected, atol=1e-2)
    assert np.allclose(np.tril(weighted_overlaps(here, there, field, lower=True)), np.tril(expected), atol=1e-2)

    forms, expected = np.zeros(shape, np.float32), np.zeros(shape)
    point_forms(here, there, factor, forms[zone])
    expected[zone] = (here.conj() * (there @ factor)).real.sum(axis=3)
    assert np.allclose(forms, expected, atol=1e-2)

    expected = mine.copy()
    expected[zone] += field[..., None] * (there @ factor)
    add_weighted_product(here, field, there, factor)
    assert np.allclose(mine, expected, atol=1e-3)


@given(SHAPES, COLUMNS, TYPES, SEEDS)
def test_a_sum_of_one_matrix_for_each_axis_and_its_inverse(shape, columns, dtype, seed):
    roots = (random_values(seed + axis, (length, length), dtype) for axis, length in enumerate(shape))
    x, y, z = matrices = [root @ root.conj().T / len(root) for root in roots]
    values = random_values(seed + 3, (*shape, columns), dtype)
    expected = sum(
        np.einsum(f"i{a},xyzn->{'xyzn'.replace(a, 'i')}", m, values) for a, m in zip("xyz", (x, y, z), strict=True)
    )
    assert np.allclose(sum_along_axes(matrices, values), expected, atol=1e-3)
    restored = SeparableInverse(matrices, 0.5, dtype)((expected + 0.5 * values).reshape(-1, columns))
    assert np.allclose(restored, values.reshape(-1, columns), atol=1e-3)


@given(st.sets(st.integers(0, 2), min_size=1), COLUMNS, TYPES, SEEDS)
def test_a_window_adds_its_own_adjoint(axes, columns, dtype, seed):
    window = Window({axis: np.pad(random_values(seed + axis, (4, 7), dtype), ((0, 0), (3, 2))) for axis in axes})
    values = random_values(seed + 3, (12, 12, 12, columns), dtype)
    seen, added = window(values), np.ones_like(values)
    window.add_adjoint(seen, added)
    assert np.isclose(np.vdot(values.astype(complex), added - 1), np.sum(abs(seen) ** 2, dtype=float), rtol=1e-3)
