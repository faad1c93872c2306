"""Tall arrays (length, bands) of which each rank holds only some rows.

Products between bands need no more than that, and a sum of small matrices over the ranks. An operator needs whole
columns, so the ranks trade: in each round, every rank puts together one block of bands for each of its threads, works
on them, and hands the rows back. So no rank holds more than its rows and a few blocks.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.parallel.communicator import SERIAL, Communicator
from dcdft.base.parallel.row_share import RowShare
from dcdft.base.parallel.threads import free_threads, parallel_map
from dcdft.linalg import blocks, dense

BlockFunction = Callable[[Array, slice], Array]  # from a whole block and its columns to a new block


@dataclass(frozen=True)
class Spread:
    """The ranks of `comm` hold a share each of `length` rows. Methods are collective, unless they say otherwise."""

    comm: Communicator
    length: int

    @property
    def rows(self) -> slice:
        """This rank's."""
        return self.comm.share(self.length)

    @property
    def row_count(self) -> int:
        return self.rows.stop - self.rows.start

    @property
    def is_whole(self) -> bool:
        return self.comm.size == 1

    def to_save(self, mine: Array) -> Array | RowShare:
        """What stands for the whole array in a checkpoint. Not collective."""
        return mine if self.is_whole else RowShare(mine, self.rows.start, (self.length, *mine.shape[1:]))

    def read(self, saved: Any, name: str) -> Array:
        """This rank's rows of an array in a checkpoint's group. Not collective."""
        return saved[name] if self.is_whole else saved.rows(name, self.rows)

    def gram(self, left: Array, right: Array) -> Array:
        return self.comm.sum(dense.gram(left, right))

    def column_dots(self, first: Array, second: Array) -> Array:
        return self.comm.sum(blocks.column_dots(first, second))

    def whole(self, mine: Array) -> Array:
        """All rows, on every rank."""
        if self.is_whole:
            return mine
        whole = np.empty((self.length, *mine.shape[1:]), mine.dtype)
        whole[self.rows] = mine
        self.comm.join_rows(whole)
        return whole

    def some_rows(self, mine: Array, wanted: slice) -> Array:
        """A range of rows, on every rank."""
        first, last = np.clip([self.rows.start, self.rows.stop], wanted.start, wanted.stop).tolist()
        found = np.zeros((wanted.stop - wanted.start, *mine.shape[1:]), mine.dtype)
        if first < last:
            found[first - wanted.start : last - wanted.start] = mine[first - self.rows.start : last - self.rows.start]
        return self.comm.sum(found)

    def by_bands(self, vectors: Array) -> tuple[slice, Array]:
        """This rank's share of the bands, and all their rows. There may be none."""
        comm, count = self.comm, vectors.shape[1]
        if self.is_whole:
            return slice(0, count), vectors
        bands = comm.share(count)
        whole = np.empty((self.length, bands.stop - bands.start), vectors.dtype)
        for shift in range(comm.size):  # one partner at a time, so that only one piece is packed
            target, source = (comm.rank + shift) % comm.size, (comm.rank - shift) % comm.size
            packed = np.ascontiguousarray(vectors[:, comm.share(count, target)])
            comm.trade([(target, packed)], [(source, whole[comm.share(self.length, source)])])
        return bands, whole

    def transform(
        self, function: BlockFunction, vectors: Array, out: Array, columns: list[slice] | None = None
    ) -> Array:
        """`blocks.transform_blocks`, with each block worked out by one rank. Returns `out`."""
        if self.is_whole:
            blocks.transform_blocks(function, vectors, out, columns)
        else:
            self._in_rounds(function, vectors, out, columns, free_threads())
        return out

    def transform_beside(self, function: BlockFunction, vectors: Array, others: Array, first_caller: int = 0) -> None:
        """`transform` in place, for a function that calls `project_out` with `others`, however often it likes.

        It must not do so for the blocks that lie wholly before the column `first_caller`, as the first rank gives it.
        """
        if self.is_whole:
            blocks.transform_blocks(function, vectors, vectors)
            return

        def help_the_rest() -> None:
            while self._project_together(others, None):
                pass

        width = blocks.block_width(vectors.dtype)
        columns, split = blocks.column_blocks(vectors.shape[1], width), self.comm.broadcast(first_caller) // width
        # Only the main thread may call MPI, so the threads share a block that may be projected.
        self._in_rounds(function, vectors, vectors, columns[split:], 1, when_done=help_the_rest)
        self._in_rounds(function, vectors, vectors, columns[:split], free_threads())

    def project_out(self, others: Array, block: Array) -> None:
        """block ← (1 - ΨΨ†) block, for a whole block and orthonormal Ψ = `others`. Only within `transform_beside`."""
        if self.is_whole:
            dense.project_out(others, block)
        else:
            self._project_together(others, block)

    def _project_together(self, others: Array, block: Array | None) -> bool:
        """Project the blocks of all ranks that bring one. Returns whether any did."""
        brought = np.zeros(self.comm.size)
        brought[self.comm.rank] = block is not None
        owners = np.flatnonzero(self.comm.sum(brought)).tolist()
        if not owners:
            return False
        parts = [(owner, blocks.empty_block(self.row_count, others.dtype)) for owner in owners]
        pieces = self._pieces([] if block is None else [block])
        self.comm.trade(pieces, parts)
        overlaps = self.comm.sum(np.array([dense.gram(others, part) for _, part in parts]))
        for (_, part), coefficients in zip(parts, overlaps, strict=True):
            dense.add_product(part, others, -coefficients)
        self.comm.trade(parts, pieces)
        return True

    def _pieces(self, whole_blocks: list[Array]) -> list[tuple[int, Array]]:
        """Each rank with its rows of each block, as views."""
        ranks = range(self.comm.size)
        return [(rank, block[self.comm.share(self.length, rank)]) for block in whole_blocks for rank in ranks]

    def _pieces_of_others(self, whole_blocks: list[Array]) -> list[tuple[int, Array]]:
        return [(rank, piece) for rank, piece in self._pieces(whole_blocks) if rank != self.comm.rank]

    def _in_rounds(
        self,
        function: BlockFunction,
        vectors: Array,
        out: Array,
        columns: list[slice] | None,
        blocks_per_rank: int,
        when_done: Callable[[], None] = lambda: None,
    ) -> None:
        """A round takes blocks that are next to each other, since those cost about the same."""
        if columns is None:
            columns = blocks.column_blocks(vectors.shape[1], blocks.block_width(vectors.dtype))
        per_round = self.comm.size * blocks_per_rank
        for first in range(0, len(columns), per_round):
            self._round(function, vectors, out, columns[::-1][first : first + per_round], when_done)

    def _round(
        self, function: BlockFunction, vectors: Array, out: Array, jobs: list[slice], when_done: Callable[[], None]
    ) -> None:
        comm = self.comm
        mine = [(blocks.empty_block(self.length, vectors.dtype), job) for job in jobs[comm.rank :: comm.size]]
        for block, job in mine:
            blocks.block_of(vectors, job, block[self.rows])
        away = {number: job for number, job in enumerate(jobs) if number % comm.size != comm.rank}
        parts = [(number % comm.size, blocks.block_of(vectors, job)) for number, job in away.items()]
        comm.trade(parts, self._pieces_of_others([block for block, _ in mine]))
        results = parallel_map(lambda job: np.ascontiguousarray(function(*job), vectors.dtype), mine)
        when_done()
        comm.trade(self._pieces_of_others(results), parts)
        for result, (_, job) in zip(results, mine, strict=True):
            blocks.set_columns(out, job, result[self.rows])
        for job, (_, part) in zip(away.values(), parts, strict=True):
            blocks.set_columns(out, job, part)


WHOLE = Spread(SERIAL, 0)  # for arrays of any length that are not spread. It has no `rows` to ask for.


def respread(held: list[tuple[slice, Array]], wanted: Spread) -> Array:
    """This rank's rows of an array that the ranks hold so far in any other way: each of them, some ranges of rows."""
    comm = wanted.comm
    outgoing: dict[int, dict[int, Array]] = {}  # by rank and first row
    for rows, values in held:
        for rank in range(comm.size):
            theirs = comm.share(wanted.length, rank)
            first, last = max(rows.start, theirs.start), min(rows.stop, theirs.stop)
            if first < last:
                outgoing.setdefault(rank, {})[first] = values[first - rows.start : last - rows.start]
    pieces = {first: values for part in comm.deliver(outgoing).values() for first, values in part.items()}
    return np.concatenate([pieces[first] for first in sorted(pieces)])
