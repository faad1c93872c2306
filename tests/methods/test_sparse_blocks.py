"""The algebra of localised states, against dense matrices."""

from types import SimpleNamespace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dcdft.base.parallel.communicator import SERIAL
from dcdft.grids.grid import Grid
from dcdft.methods.recombined.localised.pattern import Ball
from dcdft.methods.recombined.localised.sparse import Sparse
from dcdft.plan.partition import Partition

# Blocks of 32 rows and more take other ways through the products.
LARGEST_BLOCKS = st.sampled_from([(12, 5, 30), (5, 45, 6), (45, 5, 5), (40, 40, 6)])


@st.composite
def partitions(draw):
    counts = draw(st.tuples(*[st.integers(1, 5)] * 3))
    steps = np.array([[0.5, 0, 0], [draw(st.sampled_from([0, 0.25])), 0.4, 0], [0, 0, 0.6]])
    return Partition(Grid(steps, tuple(8 * n for n in counts), draw(st.tuples(*[st.booleans()] * 3))), counts)


def ball(partition, radius):
    domains = list(range(len(partition)))
    return Ball(partition, SimpleNamespace(comm=SERIAL, mine=domains, owned=domains), radius)


def dense(matrix):
    rows, columns = (np.cumsum([0, *sizes]) for sizes in (matrix.row_sizes, matrix.column_sizes))
    whole = np.zeros((rows[-1], columns[-1]))
    for i in matrix.pattern.mine:
        for j, block in matrix.blocks(i).items():
            whole[rows[i] : rows[i + 1], columns[j] : columns[j + 1]] = block
    return whole


@given(partitions(), st.floats(0, 12))
def test_a_ball_is_symmetric_and_holds_the_domains_that_touch(partition, radius):
    pattern = ball(partition, radius)
    pairs = {(i, j) for i in pattern.mine for j in pattern.columns_of(i)}
    assert pairs == {(j, i) for i, j in pairs}
    neighbours = ((i, partition.neighbour(i, axis, 1)) for i in pattern.mine for axis in range(3))
    assert all(pair in pairs for pair in neighbours if pair[1] is not None)
    assert pattern.is_complete == (len(pairs) == len(partition) ** 2)


@given(partitions(), st.lists(st.floats(0, 9), min_size=3, max_size=3), st.sampled_from(["f4", "f8"]), LARGEST_BLOCKS)
def test_products_and_transposes_are_those_of_dense_matrices(partition, radii, dtype, largest):
    generator = np.random.default_rng(len(partition))
    tall, middle, wide = (generator.integers(0, most, len(partition)) for most in largest)

    def random(radius, *sizes):
        matrix = Sparse.zeros(ball(partition, radius), *sizes, dtype)
        return matrix.like(generator.normal(size=len(matrix.values)).astype(dtype))

    left, right, kept = random(radii[0], tall, middle), random(radii[1], middle, wide), random(radii[2], tall, wide)
    expected = dense(left) @ dense(right) * (dense(kept) != 0)
    assert np.allclose(dense(left.times(right, kept.pattern)), expected, atol=1e-3)
    pattern = ball(partition, radii[2])
    mask = dense(random(radii[2], tall, tall)) != 0
    symmetric = left.symmetric_times(left.transposed(), pattern)
    assert np.allclose(dense(symmetric), dense(left) @ dense(left).T * mask, atol=1e-3)
    factors = generator.normal(size=len(left.pattern.columns))
    blocks = (
        [block for i in each.pattern.mine for block in each.blocks(i).values()] for each in (left.scaled(factors), left)
    )
    assert all(np.allclose(scaled, factor * block) for scaled, block, factor in zip(*blocks, factors, strict=True))
    assert np.array_equal(dense(left.transposed()), dense(left).T)
    square = random(radii[0], tall, tall)
    assert np.allclose(dense(square * 1.0) + 2 * np.eye(tall.sum()), dense(square.shifted(2)), atol=1e-6)
    assert np.isclose(square.trace(), np.trace(dense(square)), atol=1e-4)
