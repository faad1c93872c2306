"""A density matrix in a recombined basis that is the sum of many tiles' parts."""

from collections.abc import Iterable

from dcdft.linalg.dense import adjoint
from dcdft.methods.ownership import Ownership
from dcdft.methods.recombined.basis.functions import Coefficients
from dcdft.methods.recombined.tiles.tile import Blocks


def add_blocks(total: Blocks, blocks: Blocks, sign: int = 1) -> None:
    """`total` may take over the arrays of `blocks`."""
    for pair, block in blocks.items():
        block = block if sign > 0 else -block
        if pair in total:
            total[pair] += block
        else:
            total[pair] = block


class SummedDensityMatrix:
    """Each rank gets the blocks that touch its own domains. Making one is collective."""

    def __init__(self, ownership: Ownership, part: Blocks) -> None:
        """`part` is the sum over this rank's tiles."""
        outgoing: dict[int, Blocks] = {}
        for pair, block in part.items():
            for rank in {ownership.owners[i] for i in pair}:
                outgoing.setdefault(rank, {})[pair] = block
        total: Blocks = {}
        for _, blocks in sorted(ownership.comm.deliver(outgoing).items()):
            add_blocks(total, blocks)
        self._blocks: Blocks = ownership.team.broadcast(total)

    def __call__(self, i: int, domains: Iterable[int]) -> Coefficients:
        """The blocks (j, i), for those of some domains j that share a tile's buffer with i."""
        columns = {}
        for j in domains:
            if (j, i) in self._blocks:
                columns[j] = self._blocks[j, i]
            elif (i, j) in self._blocks:
                columns[j] = adjoint(self._blocks[i, j])
        return columns
