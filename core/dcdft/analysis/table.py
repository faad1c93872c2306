"""The form that every analysis takes."""

from dataclasses import dataclass, field

import numpy as np

from dcdft.base.arrays import Array, Tree


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of equal length, the first being the abscissa, and single numbers drawn from them."""

    columns: dict[str, Array]
    summary: dict[str, float] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)  # by column or summary name
    errors: dict[str, str] = field(default_factory=dict, kw_only=True)  # by summary name, that of its error

    @classmethod
    def with_units(cls, columns: dict[str, tuple[Array, str]], **summary: tuple[float, str]) -> "Table":
        """From the values and the unit, which may be empty, of each column and each single number."""
        units = {name: unit for name, (_, unit) in [*columns.items(), *summary.items()] if unit}
        return cls({name: columns[name][0] for name in columns}, {name: summary[name][0] for name in summary}, units)

    def label(self, name: str) -> str:
        return f"{name}[{self.units[name]}]" if name in self.units else name

    def _digits(self, name: str) -> int:
        """An error has two, and its number ends in the same place."""
        if name in self.errors.values():
            return 2
        value, error = abs(self.summary[name]), self.summary[self.errors[name]] if name in self.errors else 0
        return int(np.clip(np.floor(np.log10(value)) - np.floor(np.log10(error)) + 2, 1, 8)) if value and error else 8

    def to_text(self) -> str:
        """Plain columns, with everything else behind #, as gnuplot and numpy.loadtxt expect."""
        lines = [f"# {self.label(name)} = {value:.{self._digits(name)}g}" for name, value in self.summary.items()]
        if self.columns:
            lines.append("# " + " ".join(f"{self.label(name):>16}" for name in self.columns))
            for row in zip(*self.columns.values(), strict=True):
                lines.append("  " + " ".join(f"{x:>16}" if isinstance(x, str) else f"{x:16.10g}" for x in row))
        return "\n".join(lines)

    def to_dict(self) -> Tree:
        """For JSON, which has null for a value that is not known."""
        found = {name: np.asarray(values) for name, values in self.columns.items()}
        found |= {name: np.array(value, float) for name, value in self.summary.items()}
        return {name: np.where(x == x, x.astype(object), np.array(None)).tolist() for name, x in found.items()} | {
            "units": self.units
        }


@dataclass(frozen=True, eq=False)
class SplitDos(Table):
    """The density of states `dos` against `energy`, and parts of it. With spin, names end in _up and _down."""

    shells: list[str] = field(default_factory=list)  # the parts that do not overlap, without those endings
