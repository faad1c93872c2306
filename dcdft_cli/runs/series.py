"""What dynamics records at every step, across restarts, in user units."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dcdft.base.arrays import Array, Tree

_ALWAYS = (
    "times", "potential_energies", "total_energies", "conserved_energies", "temperatures", "scf_iterations",
    "step_seconds", "volumes",
)  # fmt: skip


class Series:
    """A quantity that only some steps have, such as the pressure, is None at the others."""

    def __init__(self) -> None:
        self.columns: dict[str, list[Any]] = {name: [] for name in _ALWAYS}

    def __len__(self) -> int:
        return len(self.columns["times"])

    def __getitem__(self, name: str) -> list[Any]:
        return self.columns.get(name) or [None] * len(self)

    def add(self, row: Mapping[str, float | Array | None]) -> None:
        for name, value in row.items():
            if value is not None and name not in self.columns:
                self.columns[name] = [None] * len(self)
        for name, column in self.columns.items():
            column.append(row.get(name))

    def to_results(self) -> Tree:
        return {
            name: [value.tolist() if isinstance(value, np.ndarray) else value for value in column]
            for name, column in self.columns.items()
        }

    def to_tree(self) -> Tree:
        return {name: np.array(column) if name in _ALWAYS else _packed(column) for name, column in self.columns.items()}

    def load(self, saved: Mapping[str, Any]) -> None:
        self.columns = {name: saved[name].tolist() if name in _ALWAYS else _unpacked(saved[name]) for name in saved}


def _packed(column: list[Any]) -> Tree:
    """The steps' values in a row, with each one's length: 0 for None, and -1 for a bare number."""
    lengths = [0 if value is None else len(value) if np.ndim(value) else -1 for value in column]
    return {"values": np.hstack([value for value in column if value is not None]), "lengths": np.array(lengths)}


def _unpacked(saved: Mapping[str, Any]) -> list[Any]:
    lengths = saved["lengths"]
    pieces = np.split(saved["values"], np.cumsum(abs(lengths))[:-1])
    return [piece if n > 0 else piece.item() if n else None for piece, n in zip(pieces, lengths, strict=True)]
