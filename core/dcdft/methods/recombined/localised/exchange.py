"""Mends a start that has left a state empty in one place and filled one too many in another.

No small step leads out of that, as a localised state cannot cross the cell.
"""

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.units import HARTREE
from dcdft.methods.recombined.localised.edges import Edges
from dcdft.methods.recombined.localised.space import Space
from dcdft.methods.recombined.localised.sparse import Sparse

_CLEARLY_ABOVE = 0.3 / HARTREE
_LEAST_SHARE = 0.03  # of a level in its main domain. One with less is extended, as in a metal.


def with_lowest_filled(space: Space, states: Sparse, edges: Edges) -> Sparse | None:
    """The states, with full levels exchanged for empty ones that lie clearly below them. None if there are none."""
    pairs = zip(edges.full_levels, edges.empty_levels, strict=False)
    count = sum(full - empty > _CLEARLY_ABOVE for full, empty in pairs)
    return exchanged(space, states, edges.full[:, :count], edges.empty[:, :count]) if count else None


def exchanged(space: Space, states: Sparse, full: Array, empty: Array) -> Sparse | None:
    """Without some combinations of the states, and with as many other vectors, both (functions, count).

    The result is only roughly orthonormal. It is None if the vectors are not local.
    """
    ownership = space.ownership
    mixtures = space.by_domain(space.applied([states.transposed()], full), states.column_sizes)
    vectors = space.by_domain(empty, states.row_sizes)
    pairs = list(zip(_homes(space, mixtures), _homes(space, vectors), strict=False))
    if not pairs:
        return None
    leaving, coming = zip(*pairs, strict=True)

    def transfer(i: int) -> Array:
        """Keeps what does not leave a home, and makes room after that."""
        gone = [mixtures[i] @ combination for home, combination in leaving if home == i]
        kept = np.linalg.svd(np.transpose(gone))[0][:, len(gone) :] if gone else np.eye(len(mixtures[i]))
        return np.pad(kept, ((0, 0), (0, sum(home == i for home, _ in coming))))

    transfers = ownership.team.broadcast([transfer(i) for i in ownership.mine])
    states = states.times(space.block_diagonal(transfers), space.reach)
    for row, i in enumerate(ownership.mine):
        blocks = states.blocks(row)
        for home in {home for home, _ in coming} & blocks.keys():
            combinations = np.transpose([combination for other, combination in coming if other == home])
            blocks[home][:, -combinations.shape[1] :] = vectors[i] @ combinations
    return states


def _homes(space: Space, parts: dict[int, Array]) -> list[tuple[int, Array]]:
    """Orthonormal combinations of some vectors that each lie as much as they can in one domain, with that domain."""
    ownership, found = space.ownership, []
    shares = np.array([parts[i].T.astype(float) @ parts[i] for i in ownership.mine])
    for _ in range(shares.shape[1]):
        values, combinations = np.linalg.eigh(shares)
        best = int(values[:, -1].argmax())
        offers = ownership.comm.gather_all((values[best, -1], ownership.mine[best], combinations[best, :, -1]))
        share, home, combination = max(offers, key=lambda offer: offer[0])
        if share < _LEAST_SHARE:
            break
        found.append((home, combination))
        rest = np.eye(len(combination)) - np.outer(combination, combination)
        shares = rest @ shares @ rest
    return found
