"""Gaussian cube files."""

from pathlib import Path

from ase.data import atomic_numbers

from dcdft.base.arrays import Array
from dcdft.io.files import replacing


def write_cube(
    path: Path, title: str, symbols: tuple[str, ...], positions: Array, origin: Array, steps: Array, field: Array
) -> None:
    """Lengths in bohr; `field` is (nx, ny, nz)."""
    rows = [(len(symbols), *origin), *((n, *step) for n, step in zip(field.shape, steps, strict=True))]
    rows += [(atomic_numbers[symbol], 0.0, *position) for symbol, position in zip(symbols, positions, strict=True)]
    length = field.shape[2]
    line = "".join(" %12.5e" + ("\n" if i % 6 == 5 or i == length - 1 else "") for i in range(length))
    with replacing(path) as scratch, scratch.open("w") as file:
        file.write(f"{title}\nOUTER LOOP: X, MIDDLE LOOP: Y, INNER LOOP: Z\n")
        file.writelines(f"{row[0]:5d}" + "".join(f" {x:13.8f}" for x in row[1:]) + "\n" for row in rows)
        file.writelines(line % tuple(values) for plane in field for values in plane.tolist())
