"""The system in an input or restart file of CP2K, if its coordinates are in that file."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np
from ase.data import chemical_symbols

from dcdft.base.arrays import Array
from dcdft.base.text import parse_number
from dcdft.base.units import ATOMIC_TIME, BOHR, BOLTZMANN, HARTREE
from dcdft.errors import InputError
from dcdft.io.structure_files.cp2k_syntax import OFF, Section, parse_sections, unit
from dcdft.io.structure_files.cp2k_unused import name_the_unused
from dcdft.io.structure_files.evidence import Guess, element_of_label
from dcdft.io.structure_files.frame import WIDEST_USUAL_SMEARING, Frame, cell_from_parameters

# The axes whose lengths are equal, and α, β and γ, with 0 for one that is free.
_SYMMETRIES = {
    "CUBIC": ([0, 1, 2], [90, 90, 90]),
    "ORTHORHOMBIC": ([0], [90, 90, 90]),
    "TETRAGONAL_AC": ([0, 2], [90, 90, 90]),
    "TETRAGONAL_BC": ([1, 2], [90, 90, 90]),
    "HEXAGONAL_GAMMA_120": ([0, 1], [90, 90, 120]),
    "RHOMBOHEDRAL": ([0, 1, 2], [0, 0, 0]),
    "MONOCLINIC": ([0], [90, 0, 90]),
    "MONOCLINIC_GAMMA_AB": ([0, 1], [90, 90, 0]),
    **dict.fromkeys(["TETRAGONAL", "TETRAGONAL_AB"], ([0, 1], [90, 90, 90])),
    **dict.fromkeys(["HEXAGONAL", "HEXAGONAL_GAMMA_60"], ([0, 1], [90, 90, 60])),
}
_PLAIN = r"ORIG|T|1(\.0*)?(E\+0+)?"  # the values that leave a functional as it is
_KELVINS = {"[K]": 1.0, "[EV]": 1 / (HARTREE * BOLTZMANN), "[HARTREE]": 1 / BOLTZMANN}


def read_cp2k(path: Path, lines: list[str]) -> Frame:
    root = parse_sections(path, lines)
    methods = list(root.all("FORCE_EVAL")) or [root]
    try:
        subsystem, dft = methods[0]["SUBSYS"], methods[0]["DFT"]
        if len(methods) > 1 or not subsystem["COORD"].rows:
            raise InputError(
                f"{path}: needs one &FORCE_EVAL, with the atoms in &COORD. If they are in a file of their own, give "
                "that, with system.cell."
            )
        frame = _atoms(subsystem)
        _read_periodicity(subsystem["CELL"], dft["POISSON"], frame)
        _read_electrons(dft, frame)
        _remark_on_the_method(dft, frame)
        _read_constraints(root["MOTION"]["CONSTRAINT"], frame)
    except ValueError as error:
        raise InputError(f"{path}: {error}. Correct this CP2K input.") from None
    name_the_unused(root, frame)
    return frame


def _cell(section: Section, frame: Frame) -> Array:
    if set(section.words("MULTIPLE_UNIT_CELL")) - {"1"}:
        raise ValueError("MULTIPLE_UNIT_CELL is not followed, so all atoms must be listed")
    lengths, angles = section.numbers("ABC", 3), section.numbers("ALPHA_BETA_GAMMA", 3)
    vectors = [vector for axis in "ABC" if (vector := section.numbers(axis, 3)) is not None]
    if lengths is not None:
        if vectors:
            frame.leave_out("A, B and C beside ABC", "system.cell")
        return cell_from_parameters(np.append(lengths, [90.0] * 3 if angles is None else angles))
    if len(vectors) < 3:
        raise ValueError("&CELL needs ABC, or A, B and C")
    if angles is not None:
        frame.leave_out("ALPHA_BETA_GAMMA without ABC", "system.cell")
    return np.array(vectors)


def _with_symmetry(cell: Array, name: str, frame: Frame) -> Array:
    from ase.geometry import cell_to_cellpar

    if name not in _SYMMETRIES:
        if name not in ("NONE", "TRICLINIC"):
            frame.leave_out(f"SYMMETRY {name} in &CELL", "system.cell")
        return cell
    (equal, fixed), given = _SYMMETRIES[name], cell_to_cellpar(cell)
    imposed = np.append(given[:3], np.where(fixed, fixed, given[3:] if any(fixed) else given[3:].mean()))
    imposed[equal] = given[equal].mean()
    if np.allclose(imposed, given, rtol=1e-4):
        return cell
    changed = " ".join(f"{value:g}" for value in imposed)
    frame.remark(f"SYMMETRY {name} changes the cell's lengths and angles to {changed}. Check them.", "system.cell")
    return cell_from_parameters(imposed)


def _read_periodicity(cell: Section, poisson: Section, frame: Frame) -> None:
    """That of the electrostatics decides, if it is stated."""
    of_cell = cell.word("PERIODIC", "XYZ")
    axes = poisson.word("PERIODIC", of_cell)
    if not re.fullmatch("NONE|[XYZ]+", axes):
        raise ValueError(f"PERIODIC is NONE or some of XYZ, not {axes}")
    frame.periodic = tuple(axis in axes for axis in "XYZ")
    if set(axes) != set(of_cell):
        frame.remark(f"PERIODIC is {of_cell} in &CELL, but {axes} in &POISSON, which is used.", "system.periodic")


def _table(rows: list[list[str]], first: int, name: str) -> Array:
    if short := [row for row in rows if len(row) < first + 3]:
        raise ValueError(f"'{' '.join(short[0])}' in &{name} lacks three numbers")
    return np.array([[parse_number(word) for word in row[first : first + 3]] for row in rows]).reshape(-1, 3)


def _atoms(subsystem: Section) -> Frame:
    coord = subsystem["COORD"]
    rows = [row for row in coord.rows if row[0] not in ("UNIT", "SCALED")]
    if not rows:
        raise ValueError("&COORD has no atoms")
    frame = Frame([], _table(rows, 1, "COORD"), np.ones(0), length_unit=1.0)
    frame.cell = _with_symmetry(_cell(subsystem["CELL"], frame), subsystem["CELL"].word("SYMMETRY", "NONE"), frame)
    scale = frame.cell if coord.is_on("SCALED") else np.eye(3) * unit(coord.word("UNIT", "ANGSTROM"))
    frame.positions = frame.positions @ scale
    kinds = {kind.parameter: kind for kind in subsystem.all("KIND")}
    by_label = {label: _kind(label, kinds) for label in dict.fromkeys(row[0] for row in rows)}
    guesses, moments = zip(*(by_label[row[0]] for row in rows), strict=True)
    frame.symbols, frame.masses = [guess.symbol for guess in guesses], np.array([guess.mass for guess in guesses])
    frame.columns["initial_magmoms"] = np.array(moments)
    for guess, _ in by_label.values():
        frame.doubt_elements(guess.doubt)
    if subsystem["VELOCITY"].is_on("PINT_UNIT"):
        frame.leave_out("PINT_UNIT in &VELOCITY", "system.velocities")
    velocities = _table([row for row in subsystem["VELOCITY"].rows if row[0] != "PINT_UNIT"], 0, "VELOCITY")
    if len(velocities) not in (0, len(rows)):
        raise ValueError(f"&VELOCITY has {len(velocities)} rows for {len(rows)} atoms")
    frame.set_velocities(velocities * BOHR / ATOMIC_TIME)
    return frame


def _kind(label: str, kinds: dict[str, Section]) -> tuple[Guess, float]:
    """The element with its mass, and the starting moment. A label with no &KIND takes its element's, or DEFAULT."""
    kind, expected = kinds.get(label.upper()), []
    if kind is None:
        expected = [symbol for symbol in chemical_symbols if symbol.upper() in kinds]
        kind = kinds.get(element_of_label(label, expected=expected).symbol.upper()) or kinds.get("DEFAULT") or Section()
    if kind.is_on("GHOST"):
        raise ValueError(f"{label} is a ghost atom, which a grid has no use for")
    valence = re.search(r"-Q(\d+)\b", " ".join(kind.words("POTENTIAL")))
    name = kind.word("ELEMENT").capitalize() or label
    guess = element_of_label(name, kind.number("MASS"), expected, int(valence[1]) if valence else None)
    return guess, kind.number("MAGNETIZATION") or 0.0


def _read_electrons(dft: Section, frame: Frame) -> None:
    frame.charge, multiplicity = dft.number("CHARGE") or 0.0, dft.number("MULTIPLICITY") or 0  # 0 asks for the lowest
    has_spin, smear = dft.is_on("UKS", "ROKS"), dft["SCF"]["SMEAR"]
    fixed = None if OFF.fullmatch(smear.parameter) else smear.number("FIXED_MAGNETIC_MOMENT")
    if not has_spin and frame.columns.pop("initial_magmoms").any():
        frame.leave_out("MAGNETIZATION without UKS", "dft.spin")
    if has_spin and fixed is not None and fixed >= 0:  # a negative one leaves it free
        frame.magnetization = fixed
    elif multiplicity > 1 or (multiplicity and has_spin):
        frame.magnetization = multiplicity - 1
    elif has_spin and not frame.columns["initial_magmoms"].any():
        frame.remark("asks for spin, but gives no multiplicity. Set system.magnetization.", "system.magnetization")
    if not has_spin and (fixed or 0) > 0:
        frame.leave_out("FIXED_MAGNETIC_MOMENT without UKS", "system.magnetization")


def _remark_on_the_method(dft: Section, frame: Frame) -> None:
    if dft["KPOINTS"].name and dft["KPOINTS"].words("SCHEME")[:1] not in (["GAMMA"], ["NONE"]):
        frame.remark("&KPOINTS is not used. Set dft.kpoints.", "dft.kpoints")
    functional = dft["XC"]["XC_FUNCTIONAL"]
    names = {functional.parameter, *(part.name for part in functional.children)} - {"", "NO_SHORTCUT"}
    changes = [row for part in functional.children for row in part.rows if not re.fullmatch(_PLAIN, "".join(row[1:]))]
    if names - {"PBE"} or changes:  # PBE is the default here
        frame.leave_out(f"&XC_FUNCTIONAL {' '.join(sorted(names))}", "dft.xc")
    smear = dft["SCF"]["SMEAR"]
    if (words := smear.words("ELECTRONIC_TEMPERATURE")) and not OFF.fullmatch(smear.parameter):
        with suppress(KeyError):
            kelvins = parse_number(words[-1]) * _KELVINS[words[0] if len(words) > 1 else "[K]"]
            if kelvins * BOLTZMANN * HARTREE < WIDEST_USUAL_SMEARING:
                return
        frame.leave_out(f"ELECTRONIC_TEMPERATURE {' '.join(words)}", "dft.smearing_width")


def _read_constraints(constraints: Section, frame: Frame) -> None:
    movable = frame.columns["move_mask"] = np.ones((len(frame.symbols), 3), bool)
    for fixed in constraints.all("FIXED_ATOMS"):
        if fixed["RESTRAINT"].name:  # the atoms are on springs, and not fixed
            continue
        axes = [axis in fixed.word("COMPONENTS_TO_FIX", "XYZ") for axis in "XYZ"]
        for entry in " ".join(fixed.words("LIST")).replace(",", " ").split():
            ends = [int(parse_number(end)) for end in entry.split("..")]
            if not 1 <= ends[0] <= ends[-1] <= len(movable):
                raise ValueError(f"the fixed atoms {entry} are not among the {len(movable)}")
            movable[ends[0] - 1 : ends[-1]] &= np.logical_not(axes)
