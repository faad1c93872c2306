"""One rank's rows of an array that a team of ranks holds between them."""

from dataclasses import dataclass

from dcdft.base.arrays import Array, Shape


@dataclass(frozen=True, eq=False)
class RowShare:
    """Stands for the whole array in a tree that goes into a checkpoint. `Saved.rows` reads any share of it back.

    Every rank of the team gives its own share under the same name. Together they must cover each row once, and a
    share may have no rows.
    """

    values: Array  # whole[start : start + len(values)]
    start: int
    shape: Shape  # of the whole array
