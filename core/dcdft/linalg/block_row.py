"""One domain's row of a matrix that is made of dense blocks, with a compiled product.

BLAS would need the vectors' rows on all neighbouring domains gathered first, and would then copy both factors again.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import DTypeLike

from dcdft.base.arrays import Array
from dcdft.linalg.blocks import as_real
from dcdft.linalg.narrow_products import add_piece_products

_WIDEST_PIECE = 256  # real columns; the rows of the vectors that they meet must stay in cache


class BlockRow:
    def __init__(self, blocks: Mapping[int, Array], columns: Mapping[int, slice], dtype: DTypeLike) -> None:
        """`blocks` are by domain, and `columns` says where each domain's rows will lie in the vectors."""
        order = sorted(blocks, key=lambda j: columns[j].start)
        strip = as_real(np.hstack([np.ascontiguousarray(blocks[j]) for j in order], dtype=dtype))
        reals = 2 if np.dtype(dtype).kind == "c" else 1
        places = np.concatenate([np.arange(reals * columns[j].start, reals * columns[j].stop) for j in order])
        # Blocks that meet consecutive rows of the vectors are joined, and then cut into pieces of equal width.
        runs = np.split(np.arange(len(places)), np.flatnonzero(np.diff(places) != 1) + 1)
        pieces = [piece for run in runs for piece in np.array_split(run, -(-len(run) // _WIDEST_PIECE))]
        self._values = np.concatenate([strip[:, piece[0] : piece[-1] + 1].ravel() for piece in pieces])
        self._pieces = np.array([(places[piece[0]], len(piece)) for piece in pieces], np.intp)

    def add_product(self, out: Array, factor: Array) -> None:
        """out += row @ vectors, for a contiguous `out`, and the vectors as `products.for_real_view` gives them."""
        out = as_real(out)
        assert out.flags.c_contiguous and out.dtype == factor.dtype == self._values.dtype  # the kernel checks nothing
        add_piece_products(out, self._values, self._pieces, factor)
