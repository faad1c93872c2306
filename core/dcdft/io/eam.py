"""LAMMPS's eam, eam/alloy, eam/fs and eam/he files. The kind is told by content."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from ase.units import kcal, mol
from numpy.typing import ArrayLike

from dcdft.base.arrays import Array
from dcdft.base.text import parse_number, parse_numbers, read_text
from dcdft.base.units import BOHR, HARTREE
from dcdft.errors import InputError, warn
from dcdft.model.eam import EamTables
from dcdft.model.elements import parse_element

Rows = list[list[str]]

_FUNCFL_UNIT = 27.2 * 0.529  # eV Å: the rounded hartree × bohr that this format is defined with
_ENERGY_UNITS = {"metal": 1.0, "real": kcal / mol}  # in eV, by LAMMPS's UNITS tag; both have lengths in Å
_FEWEST_POINTS = 5  # that a table's spline needs
_VALUES_PER_LINE = 5  # in a file that we write
_ADP = "an angular-dependent potential (ADP), with dipole and quadrupole terms"
_CD_EAM = "a concentration-dependent EAM (eam/cd)"
_BY_SUFFIX = {".adp": _ADP, ".cdeam": _CD_EAM, ".meam": "a modified EAM (MEAM)", ".poly": "a polymorphic potential"}


class _OtherModel(Exception):
    """A potential with terms that the plain EAM lacks."""


def read_eam(path: Path) -> EamTables:
    lines = read_text(path).splitlines()
    try:
        # A file for several elements has three lines of comment, then their number and names. The other has one.
        rows = _rows(lines[3:])
        several = rows[0][0].isdecimal() and len(rows[0]) > 1 and rows[0][1][0].isalpha()
        tables, surplus = _several_elements(rows) if several else _one_element(_rows(lines[1:]))
        unit = _energy_unit(lines[0])
    except (_OtherModel, ValueError, IndexError) as error:
        named = [_BY_SUFFIX[suffix] for suffix in map(str.lower, path.suffixes) if suffix in _BY_SUFFIX]
        if named or isinstance(error, _OtherModel):
            raise InputError(
                f"{path}: this is {error if isinstance(error, _OtherModel) else named[0]}, which dcdft cannot use. "
                "Name an eam, eam/alloy or eam/fs file in embed.potential."
            ) from error
        cause = error if isinstance(error, ValueError) else "it ends early"
        raise InputError(
            f"{path}: not a whole eam, eam/alloy or eam/fs file: {cause}. Get a fresh copy of it."
        ) from error
    if surplus:
        warn(
            f"{path}: its tables have {surplus} value{'s' * (surplus > 1)} more than its header counts. "
            "The surplus is left out, as LAMMPS does. Check the counts in the header."
        )
    return replace(tables, embedding=unit * tables.embedding, pairs=unit * tables.pairs)


def _rows(lines: list[str]) -> Rows:
    return [words for line in lines if (words := line.split("#")[0].split())]


def _energy_unit(first_line: str) -> float:
    tag = re.search(r"UNITS:\s*(\w+)", first_line)
    name = tag[1].lower() if tag else "metal"
    if name not in _ENERGY_UNITS:
        raise _OtherModel(f"in LAMMPS's '{name}' units rather than 'metal' or 'real'")
    return _ENERGY_UNITS[name]


def _counts(mesh: list[str]) -> tuple[int, int]:
    """Of densities and of radii, from the row "Nrho drho Nr dr cutoff"."""
    counts = int(mesh[0]), int(mesh[2])
    if min(counts) < _FEWEST_POINTS or min(parse_number(mesh[i]) for i in (1, 3, 4)) <= 0:
        raise ValueError(f"'{' '.join(mesh)}' is no mesh of densities and radii")
    return counts


def _cut(rows: Rows, groups: Sequence[Sequence[int]], run_on: bool) -> tuple[Rows, list[Array], int]:
    """The titles, the tables, and how many values are left over.

    Each group is an element's title row, and then tables of the given lengths. With `run_on`, a table may start in
    the row where the last one ends; without it, the rest of that row is left over.
    """
    remaining = iter(rows)
    titles, tables = [], []
    surplus = 0
    for lengths in groups:
        titles.append(next(remaining, []))
        words: list[str] = []
        for length in lengths:
            while len(words) < length and (row := next(remaining, None)):
                words += row
            if len(words) < length:
                raise ValueError(f"a table has {len(words)} values, where the header counts {length}")
            tables.append(parse_numbers(" ".join(words[:length])))
            words = words[length:]
            if not run_on:
                surplus += len(words)
                words = []
        surplus += len(words)
    return titles, tables, surplus + sum(map(len, remaining))


def _cut_either_way(rows: Rows, groups: Sequence[Sequence[int]]) -> tuple[Rows, list[Array], int]:
    """LAMMPS starts each table on a new row. Some programs write one run of numbers, which is then too short so."""
    try:
        return _cut(rows, groups, run_on=False)
    except ValueError:
        return _cut(rows, groups, run_on=True)


def _tables(
    elements: list[str], titles: Rows, mesh: list[str], embedding: ArrayLike, densities: ArrayLike, pairs: ArrayLike
) -> EamTables:
    """From the file's eV and Å to atomic units."""
    count, density_step, _, radius_step, cutoff, *highest = map(parse_number, mesh)
    return EamTables(
        elements=tuple(elements),
        lattices=tuple(words[3].lower() if len(words) > 3 else "unknown" for words in titles),
        embedding=np.array(embedding) / HARTREE,
        densities=np.array(densities),
        pairs=np.array(pairs) / (HARTREE * BOHR),
        # Only eam/he names its highest density, and its table may then start below zero.
        lowest_density=highest[0] - (count - 1) * density_step if highest else 0.0,
        density_step=density_step,
        radius_step=radius_step / BOHR,
        cutoff=cutoff / BOHR,
    )


def _refuse_further_tables(surplus: int, radii: int) -> None:
    if surplus >= radii:
        raise ValueError(f"it has {surplus} values more than its header counts, which is a whole table or more")


def _one_element(rows: Rows) -> tuple[EamTables, int]:
    """With the number of surplus values."""
    title, mesh = rows[0], rows[1][:5]
    count, radii = _counts(mesh)
    _, (embedding, charge, density), surplus = _cut_either_way([title, *rows[2:]], [[count, radii, radii]])
    _refuse_further_tables(surplus, radii)
    pair = _FUNCFL_UNIT * charge**2  # r φ, from the effective charge
    element = parse_element(title[0])[0]
    return _tables([element], [title], mesh, [embedding], [[density]], [[pair]]), surplus


def _is_polynomial(row: list[str]) -> bool:
    """An eam/cd file ends in a row with a polynomial's degree and its coefficients."""
    if not row[0].isdecimal():
        return False
    degree = int(row[0])
    return degree > 0 and len(row[1:]) == degree + 1


def _several_elements(rows: Rows) -> tuple[EamTables, int]:
    """With the number of surplus values."""
    header, mesh, body = rows[0], rows[1], rows[2:]
    kinds = int(header[0])
    elements = [parse_element(name)[0] for name in header[1:][:kinds]]
    count, radii = _counts(mesh)
    if not 0 < kinds == len(elements):
        raise ValueError(f"its fourth line counts {kinds} elements, but names {len(elements)}")
    pair_count = kinds * (kinds + 1) // 2
    # The kinds of file differ in their number of radial tables. An element's title has two words or more.
    radial_tables = (sum(map(len, body)) - kinds * (count + 2)) // radii
    if radial_tables in (kinds + 3 * pair_count, kinds**2 + 3 * pair_count):
        raise _OtherModel(_ADP)
    densities_each = kinds if radial_tables >= kinds**2 + pair_count else 1  # Finnis-Sinclair has one for each pair
    own = [count] + [radii] * densities_each  # the lengths of one element's tables
    last_group = own + [radii] * pair_count  # the pair potentials follow the last element's, without a title
    titles, tables, surplus = _cut_either_way(body, [own] * (kinds - 1) + [last_group])
    if kinds > 1 and len(rows[-1]) == surplus and _is_polynomial(rows[-1]):
        raise _OtherModel(_CD_EAM)
    _refuse_further_tables(surplus, radii)
    by_element = [tables[i * len(own) : (i + 1) * len(own)] for i in range(kinds)]
    embedding = [functions[0] for functions in by_element]
    densities = [np.broadcast_to(functions[1:], (kinds, radii)) for functions in by_element]
    pairs = np.zeros((kinds, kinds, radii))
    lower = np.tril_indices(kinds)
    pairs[lower] = pairs[lower[::-1]] = tables[-pair_count:]
    return _tables(elements, titles, mesh, embedding, densities, pairs), surplus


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
    for start in range(0, len(values), _VALUES_PER_LINE):
        lines.append(" ".join(f"{value:.9e}" for value in values[start : start + _VALUES_PER_LINE]))
    return "\n".join(lines) + "\n"
