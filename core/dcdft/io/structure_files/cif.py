"""Crystals in CIF: the sites, their images under the symmetry, and checks against what else the file states."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dcdft.base.arrays import Array
from dcdft.errors import InputError
from dcdft.io.structure_files.cif_syntax import Block, parse_blocks
from dcdft.io.structure_files.frame import Frame, cell_from_parameters
from dcdft.io.structure_files.space_groups import hall_operations, listed_operations, named_settings, suits_cell
from dcdft.model.elements import parse_element, parse_site_label
from dcdft.model.neighbours import nearest_neighbours, neighbour_pairs

_SAME_PLACE = 0.15  # Å; 1/3 is often written as 0.333, and sometimes as 0.33
# Of the tags for sites and the cell: those that are read, and those that describe a measurement. No other
# category says where atoms are.
_KNOWN_TAGS = (
    r"_cell_(length_|angle_|volume|formula_units|measurement_|reciprocal_|special_details|entry_id|z_pdb|setting).*|"
    r"_atom_site_(label|type_symbol|fract_|cartn_|occupancy|calc_|attached_hydrogens|moment|\w*multiplicity|id$|"
    r"wyckoff_|site_symmetry|aniso|[ub]_(iso|eq)|adp_type|thermal_|refinement_|disorder_|description|group_|auth_).*"
)
_PERIODIC = (True,) * 3
_LISTED = "the listed operations"


@dataclass(frozen=True, eq=False)
class _Sites:
    labels: list[str]
    symbols: Array  # (sites,)
    masses: Array  # (sites,)
    coordinates: Array  # (sites, 3); fractional, or in Å if there is no cell
    multiplicities: Array  # (sites,), 0 where none is stated


@dataclass(frozen=True, eq=False)
class _Filling:
    """The cell's atoms under one set of operations."""

    name: str
    order: int  # of the group
    sites: Array  # (atoms,) the site of each
    positions: Array  # (atoms, 3)

    def __len__(self) -> int:
        return len(self.sites)


def read_cif(path: Path, lines: list[str]) -> Iterator[Frame]:
    """One frame for each data block that has atoms."""
    blocks = [b for b in parse_blocks(path, lines) if b.column("_atom_site_fract_x", "_atom_site_cartn_x")]
    if not blocks:
        raise InputError(f"{path}: has no atoms: _atom_site_fract_x is missing. Give a CIF of a structure.")
    for block in blocks:
        try:
            yield _frame(block)
        except ValueError as error:
            raise InputError(f"{path}: {error}{'' if str(error).endswith('.') else '. Correct this CIF.'}") from None


def _frame(block: Block) -> Frame:
    if any(tag.startswith(("_space_group_symop_magn", "_space_group_symop_ssg")) for tag in block.columns):
        raise ValueError("magnetic and modulated symmetry are not read. Convert it to extended XYZ, with all atoms.")
    cell = _cell(block)
    sites = _sites(block, cell)
    if cell is None:
        return Frame(sites.symbols.tolist(), sites.coordinates, sites.masses, length_unit=1.0)
    fillings = [_fill(name, operations, sites, cell) for name, operations in _symmetries(block, cell).items()]
    agreeing = [filling for filling in fillings if not _disagreement(block, sites, filling)]
    if not agreeing:
        raise ValueError(
            f"with {fillings[0].name}, {_disagreement(block, sites, fillings[0])}. "
            "Correct the symmetry or the sites, or take out the statement if it is wrong."
        )
    chosen = agreeing[0]
    origin_is_open = chosen.name != _LISTED and len(agreeing) > 1
    if origin_is_open:  # the wrong origin crowds the atoms
        chosen = max(agreeing, key=lambda f: nearest_neighbours(f.positions, cell, _PERIODIC, 5.0)[0].min().round(3))
    symbols, masses = sites.symbols[chosen.sites].tolist(), sites.masses[chosen.sites]
    frame = Frame(symbols, chosen.positions, masses, cell, _PERIODIC, length_unit=1.0)
    if origin_is_open:
        frame.remark(
            f"its space group has two origins, and it names neither. '{chosen.name}' is used, which keeps the atoms "
            "furthest apart. End the group's name with :1 or :2 to choose."
        )
    if chosen.name != _LISTED == fillings[0].name:
        frame.remark(f"with {_LISTED}, {_disagreement(block, sites, fillings[0])}, so '{chosen.name}' is used.")
    if chosen.name == _LISTED and (fuller := [f for f in agreeing if f.order > chosen.order and len(f) > len(chosen)]):
        frame.remark(f"lists fewer operations than '{fuller[0].name}' has. Take the list out to use the group.")
    _remark_on_the_rest(block, frame, sites, chosen)
    return frame


def _cell(block: Block) -> Array | None:
    if not block.column("_cell_length_a", "_atom_site_fract_x"):
        return None
    lengths = [block.numbers(f"_cell_length_{axis}")[0] for axis in "abc"]
    angles = [block.numbers(f"_cell_angle_{name}", 90.0)[0] for name in ("alpha", "beta", "gamma")]
    return cell_from_parameters(np.array(lengths + angles))


def _formula(block: Block) -> dict[str, float]:
    """Atoms of each element in the stated formula; empty if there is none, or it is not a plain sum."""
    text, counts = block.value("_chemical_formula_sum"), dict[str, float]()
    term = r"([A-Z][a-z]?)(\d+\.?\d*|\.\d+)?\s*"
    if not re.fullmatch(f"(?:{term})+", text) or re.search(r"\b[A-Z]{2}", text):  # SI may be silicon
        return {}
    for name, count in re.findall(term, text):
        try:
            symbol = parse_element(name)[0]
        except ValueError:
            return {}
        counts[symbol] = counts.get(symbol, 0) + float(count or 1)
    return counts


def _sites(block: Block, cell: Array | None) -> _Sites:
    kind = "fract" if block.column("_atom_site_fract_x") else "cartn"
    columns = [block.numbers(f"_atom_site_{kind}_{axis}") for axis in "xyz"]
    count = len(columns[0])

    def per_site(values: list) -> list:
        if len(values) not in (1, count):
            raise ValueError("the _atom_site columns are not of one length")
        return values * (count // len(values))

    labels = per_site(block.column("_atom_site_label", "_atom_site_type_symbol") or [""])
    types = per_site(block.column("_atom_site_type_symbol") or [""])
    shares = per_site(block.numbers("_atom_site_occupancy", 1.0))
    flags = per_site(block.column("_atom_site_calc_flag") or [""])
    real = [site for site in range(count) if flags[site].lower() != "dum"]  # a dummy site is no atom
    if not real:
        raise ValueError("all its sites are dummies")
    for site in real:
        if abs(shares[site] - 1) > 1e-3:
            raise ValueError(
                f"site {labels[site]} is partly occupied ({shares[site]:g}). Build an ordered supercell first."
            )
    expected = _formula(block)
    elements = [parse_site_label(types[site] or labels[site], () if types[site] else expected) for site in real]
    coordinates = np.transpose([per_site(column) for column in columns])[real]
    coordinates = coordinates @ np.linalg.inv(cell) if kind == "cartn" and cell is not None else coordinates
    tag = "_atom_site_site_symmetry_multiplicity"
    stated = per_site(block.numbers(tag if block.column(tag) else "_atom_site_symmetry_multiplicity", 0.0))
    symbols, masses = map(np.array, zip(*elements, strict=True))
    return _Sites([labels[site] for site in real], symbols, masses, coordinates, np.array(stated)[real])


def _symmetries(block: Block, cell: Array) -> dict[str, Array]:
    """The sets of operations that the file may mean, the most explicit first."""
    triplets = block.column("_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz")
    hall = block.value("_space_group_name_hall", "_symmetry_space_group_name_hall")
    name = block.value("_space_group_name_h-m_alt", "_symmetry_space_group_name_h-m", "_space_group_name_h-m_full")
    name = name or block.value("_space_group_it_number", "_symmetry_int_tables_number")
    origin = block.value("_space_group_it_coordinate_system_code", "_symmetry_space_group_setting")
    found = {_LISTED: listed_operations(triplets)} if triplets else {}
    if hall and (operations := hall_operations(hall)) is not None:
        found[hall] = operations
    else:
        found |= named_settings(name or ("" if hall or triplets else "P 1"), origin[:1])
    if not found:
        raise ValueError(f"the space group '{name or hall}' is not known. List its operations in the file.")
    suitable = {key: operations for key, operations in found.items() if suits_cell(operations, cell)}
    if not suitable or (triplets and _LISTED not in suitable):
        raise ValueError(f"the cell's lengths and angles do not have the symmetry of {next(iter(found))}")
    return suitable


def _fill(name: str, operations: Array, sites: _Sites, cell: Array) -> _Filling:
    """Each site's images in turn, less those that fall on an earlier atom of the same element."""
    images = np.einsum("oij,sj->soi", operations[:, :, :3], sites.coordinates) + operations[:, :, 3]
    positions = (images.reshape(-1, 3).round(12) % 1) @ cell
    owners = np.repeat(np.arange(len(sites.symbols)), len(operations))
    first, second, _ = neighbour_pairs(positions, cell, _PERIODIC, _SAME_PLACE)
    repeats = second[(first < second) & (sites.symbols[owners[first]] == sites.symbols[owners[second]])]
    return _Filling(name, len(operations), np.delete(owners, repeats), np.delete(positions, repeats, axis=0))


def _disagreement(block: Block, sites: _Sites, filling: _Filling) -> str:
    """How the atoms contradict the stated multiplicities or formula; empty if they do not."""
    counts = np.bincount(filling.sites, minlength=len(sites.symbols))
    stated = np.where(counts > 0, sites.multiplicities, 0)
    wrong = np.flatnonzero((stated > 0) & (stated != counts))
    # SHELXL has written the order of a site's own symmetry under this tag.
    if len(wrong) and not np.isin(stated * counts, (0, filling.order)).all():
        site = wrong[0]
        return f"site {sites.labels[site]} gives {counts[site]} atoms, but its stated multiplicity is {stated[site]:g}"
    found = Counter(sites.symbols[filling.sites].tolist())
    formula = {symbol: count for symbol, count in _formula(block).items() if symbol != "H"}  # X-rays often miss it
    heavy = found.keys() - {"H"}
    if not formula or any(_holds(found, formula, units) for units in _formula_units(block, found, formula)):
        return ""
    contents = " ".join(f"{symbol}{found[symbol]}" for symbol in sorted(heavy))
    units = block.value("_cell_formula_units_z")
    return f"the cell holds {contents}, but the stated formula is {block.value('_chemical_formula_sum')}" + (
        f", with Z = {units}" if units else ""
    )


def _formula_units(block: Block, found: Counter[str], formula: dict[str, float]) -> list[float]:
    """The numbers of formulas that the cell may hold. pymatgen writes the whole cell's beside the reduced one's Z."""
    if units := block.numbers("_cell_formula_units_z", 0.0)[0]:
        return [units] if any(count % units for count in formula.values()) else [units, 1]
    return [sum(found[symbol] for symbol in formula) / (sum(formula.values()) or 1)]


def _holds(found: Counter[str], formula: dict[str, float], units: float) -> bool:
    symbols = (found.keys() | formula.keys()) - {"H"}
    return all(abs(found[symbol] - units * formula.get(symbol, 0)) < 0.5 for symbol in symbols)


def _remark_on_the_rest(block: Block, frame: Frame, sites: _Sites, filling: _Filling) -> None:
    found, formula = Counter(frame.symbols), _formula(block)
    heavy = sum(count for symbol, count in formula.items() if symbol != "H")
    hydrogens = formula.get("H", 0) * (len(frame.symbols) - found["H"]) / heavy if heavy else found["H"]
    if abs(hydrogens - found["H"]) > 0.5:
        frame.remark(f"the formula calls for {hydrogens:g} H atoms, but the sites give {found['H']}. Check them.")
    elif not found["H"] and any(block.numbers("_atom_site_attached_hydrogens", 0.0)):
        frame.remark("some sites have attached hydrogen atoms with no positions, which are left out. Add them.")
    if repeated := sorted(set(range(len(sites.labels))) - set(filling.sites.tolist())):
        frame.remark(f"site {sites.labels[repeated[0]]} repeats an earlier one or its image, and is left out.")
    about_atoms = (tag for tag in block.columns if tag.startswith(("_atom_site_", "_cell_")))
    frame.leave_out_unknown(about_atoms, _KNOWN_TAGS, "{}")
    if any(tag.startswith("_atom_site_moment") for tag in block.columns):
        frame.remark("its magnetic moments are not read. Set dft.spin, or give them in an XYZ file.", "dft.spin")
