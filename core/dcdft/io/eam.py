"""LAMMPS's eam, eam/alloy, eam/fs and eam/he files. The kind is told by content."""

from pathlib import Path

import numpy as np

from dcdft.elements import parse_element
from dcdft.embedding.eam import EamTables
from dcdft.errors import InputError
from dcdft.io.text import parse_number, parse_numbers, read_text
from dcdft.units import BOHR, HARTREE

_FUNCFL_UNIT = 27.2 * 0.529  # eV Å: the rounded hartree × bohr that this format is defined with


def read_eam(path: Path) -> EamTables:
    lines = read_text(path).splitlines()
    try:
        rows = [words for line in lines[3:] if (words := line.split("#")[0].split())]
        if rows[0][0].isdecimal() and len(rows[0]) > 1 and rows[0][1][0].isalpha():
            return _several_elements(rows)
        return _one_element([line.split("#")[0].split() for line in lines[1:] if line.split("#")[0].strip()])
    except (ValueError, IndexError) as error:
        cause = error if isinstance(error, ValueError) else "it ends early"
        raise InputError(
            f"{path}: not a whole eam, eam/alloy or eam/fs file: {cause}. Get a fresh copy of it."
        ) from error


def _tables(elements: list[str], lattices: list[str], functions: list, mesh: list[str]) -> EamTables:
    embedding, densities, pairs = functions
    count, density_step, _, radius_step, cutoff, *highest = map(parse_number, mesh)
    lowest = highest[0] - (count - 1) * density_step if highest else 0.0
    arrays = np.array(embedding) / HARTREE, np.array(densities), np.array(pairs) / (HARTREE * BOHR)
    return EamTables(tuple(elements), tuple(lattices), *arrays, lowest, density_step, radius_step / BOHR, cutoff / BOHR)


def _lattice(words: list[str]) -> str:
    return words[3].lower() if len(words) > 3 else "unknown"


def _one_element(rows: list[list[str]]) -> EamTables:
    count, radii = int(rows[1][0]), int(rows[1][2])
    values = parse_numbers(" ".join(word for row in rows[2:] for word in row))
    if len(values) != count + 2 * radii:
        raise ValueError(f"it has {len(values)} values, where its header counts {count + 2 * radii}")
    embedding, charge, density = np.split(values, [count, count + radii])
    functions = [[embedding], [[density]], [[_FUNCFL_UNIT * charge**2]]]
    return _tables([parse_element(rows[0][0])[0]], [_lattice(rows[0])], functions, rows[1][:5])


def _several_elements(rows: list[list[str]]) -> EamTables:
    kinds, mesh = int(rows[0][0]), rows[1]
    elements, count, radii = [parse_element(name)[0] for name in rows[0][1 : kinds + 1]], int(mesh[0]), int(mesh[2])
    triangle = kinds * (kinds + 1) // 2 * radii
    # Finnis-Sinclair files have a density for each pair of elements, and so that many more numbers.
    by_pair = sum(map(len, rows[2:])) >= kinds * (count + kinds * radii) + triangle
    remaining = iter(rows[2:])

    def take(wanted: int) -> np.ndarray:
        words: list[str] = []
        while len(words) < wanted and (row := next(remaining, None)):
            words += row
        if len(words) != wanted:
            raise ValueError(f"a table has {len(words)} values, where the header counts {wanted}")
        return parse_numbers(" ".join(words))

    lattices, embedding, densities = [], [], []
    for _ in range(kinds):
        lattices.append(_lattice(next(remaining, [])))
        values = take(count + (kinds if by_pair else 1) * radii)
        embedding.append(values[:count])
        densities.append(np.broadcast_to(values[count:].reshape(-1, radii), (kinds, radii)))
    pairs, lower = np.zeros((kinds, kinds, radii)), np.tril_indices(kinds)
    pairs[lower] = pairs[lower[::-1]] = take(triangle).reshape(-1, radii)
    return _tables(elements, lattices, [embedding, densities, pairs], mesh)


def format_eam(tables: EamTables, comments: list[str], number: int, mass: float, lattice_constant: float) -> str:
    """One element as eam/alloy, under three lines of comment. The lattice constant is in bohr."""
    count, radii = tables.embedding.shape[1], tables.pairs.shape[2]
    values = np.concatenate(
        [tables.embedding[0] * HARTREE, tables.densities[0, 0], tables.pairs[0, 0] * HARTREE * BOHR]
    )
    lines = [
        *comments,
        f"1 {tables.elements[0]}",
        f"{count} {tables.density_step:.12g} {radii} {tables.radius_step * BOHR:.12g} {tables.cutoff * BOHR:.12g}",
        f"{number} {mass:.6f} {lattice_constant * BOHR:.5f} {tables.lattices[0]}",
    ]
    return "\n".join(lines + [" ".join(f"{x:.9e}" for x in values[i : i + 5]) for i in range(0, len(values), 5)]) + "\n"
