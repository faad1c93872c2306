"""Cells, units, charges and spins, as programs write them in an XYZ frame's comment or after its atoms."""

import re

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.text import parse_number, parse_numbers
from dcdft.base.units import BOHR
from dcdft.io.structure_files.frame import Frame, cell_from_parameters

TRUTH = {"t": True, "true": True, "1": True, "f": False, "false": False, "0": False}
_PAIR = re.compile(r"""([A-Za-z_][\w-]*)\s*=\s*("[^"]*"|'[^']*'|\[\[.*?\]\s*\]|\[[^\]]*\]|\{[^}]*\}|\S*)""")
_NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?"
_IPI_CELL = re.compile(rf"CELL[(\[{{](abcABC|GENH|H)[)\]}}]:?((?:\s*{_NUMBER})*)", re.I)
_CELL_IN_PROSE = re.compile(r"(?:cell|box|lattice|abc|pbc|\ba\s*=)\D{0,20}(?:\d[\d.]*[^\d.]{1,8}){2}\d", re.I)
_VECTOR_LINE = re.compile(r"\s*(?:vec(?:tor)?[123]|tv|lattice_vector)\s+(.*)", re.I)
_LENGTH_UNITS = {"angstrom": 1.0, "ang": 1.0, "ase": 1.0, "nanometer": 10.0, "nm": 10.0, "picometer": 0.01} | (
    dict.fromkeys(["atomic_unit", "bohr", "au"], BOHR)
)
_CHARGE = r"(?:total[_ ]|tot_|net[_ ])?charge|chrg"
_MULTIPLICITY = r"(?:spin[_ ])?multiplicity|mult"
_UNPAIRED = r"(?:tot_)?magnetization|uhf|unpaired"
# The keys of extended XYZ that are read, and then results and names.
_KNOWN_KEYS = (
    rf"lattice|properties|pbc|{_CHARGE}|{_MULTIPLICITY}|{_UNPAIRED}|spin|magmom|"
    r"\w*(energy|stress|virial|dipole)(_\w+)?|e|e?(pot|kin|tot)|fermi_level|gap|temperature|pressure|volume|"
    r"i|step|time|timestep|frame|iter\w*|(\w+_)?(id|name|type)|label|comment|title|source|weight|origin|"
    r"spacegroup|unit_cell|occupancy|adsorbate_info"
)


def comment_pairs(comment: str) -> dict[str, str]:
    return {key.lower(): value.strip("\"'") for key, value in _PAIR.findall(comment)}


def is_vector_line(line: str) -> bool:
    """Whether it holds a cell vector: VEC1 as in AMS, Tv as in Gaussian and MOPAC, or Vector1 as in Open Babel."""
    return bool(_VECTOR_LINE.fullmatch(line))


def read_comment(frame: Frame, comment: str) -> None:
    """Add what the comment line says to a frame that has its atoms and `info`. Raises ValueError."""
    frame.cell, frame.periodic = _stated_cell(frame.info, comment), _periodicity(frame.info)
    if ipi := _IPI_CELL.search(comment):
        frame.cell = _ipi_cell(ipi[1].lower(), parse_numbers(ipi[2]))
    _convert_lengths(frame, comment, bool(ipi))
    _read_electrons(frame, comment)
    if frame.info.keys() & {"lattice", "properties"}:  # in plain XYZ, the line is only a comment
        read = {"units", "unit"} if frame.length_unit else set()
        read |= set() if "lattice" in frame.info or frame.cell is None else {"cell"}
        frame.leave_out_unknown((key for key in frame.info if key not in read), _KNOWN_KEYS, "the key {}")
    only_numbers = re.fullmatch(rf"[\s#]*{_NUMBER}(?:[\s,]+{_NUMBER}){{2,}}\s*", comment)
    if frame.cell is None and "pbc" not in frame.info and (only_numbers or _CELL_IN_PROSE.search(comment)):
        frame.remark(
            f"the comment '{comment.strip()[:60]}' may hold a cell, but is not read as one. Give it in system.cell.",
            "system.cell",
        )


def read_extra_line(frame: Frame, line: str, vectors: list[Array]) -> bool:
    """Use a line that is no atom, if it can be; `vectors` collects the cell's. Raises ValueError."""
    match = _VECTOR_LINE.fullmatch(line)
    if not match:
        return line.lstrip().lower().startswith(("#", "offset"))
    vectors.append(parse_numbers(match[1]) * (frame.length_unit or 1))
    if len(vectors[-1]) != 3 or len(vectors) > 3:
        raise ValueError("a cell has up to three vectors, of three numbers each")
    frame.cell = np.vstack([vectors, np.zeros((3 - len(vectors), 3))])
    return True


def _items(value: str) -> list[str]:
    """The items of "1 2 3", [1, 2, 3] or 1,2,3. A comma inside an item is a decimal comma."""
    words = [word.rstrip(",") for word in re.sub(r"[\[\]{}]", " ", value).split()]
    words = [word for word in words if word]
    return [item for word in words for item in word.split(",")] if any(w.count(",") > 1 for w in words) else words


def _stated_cell(info: dict[str, str], comment: str) -> Array | None:
    if "lattice" in info or re.search(r"""lattice\W*["'“][-+\d. ]""", comment, re.I):
        try:
            return parse_numbers(" ".join(_items(info.get("lattice", "")))).reshape(3, 3)
        except ValueError:
            raise ValueError('malformed Lattice. Write nine numbers, as in Lattice="5.4 0 0 0 5.4 0 0 0 5.4"') from None
    words = _items(info.get("cell", ""))
    if len(words) not in (3, 6, 9) or not all(re.fullmatch(_NUMBER, word) for word in words):
        return None
    numbers = parse_numbers(" ".join(words))
    if len(numbers) == 6:
        return cell_from_parameters(numbers)
    return np.diag(numbers) if len(numbers) == 3 else numbers.reshape(3, 3)


def _periodicity(info: dict[str, str]) -> tuple[bool, ...] | None:
    if "pbc" not in info:
        return None
    flags = [TRUTH.get(word.lower()) for word in _items(info["pbc"])]
    if None in flags or len(flags) not in (1, 3):
        raise ValueError('malformed pbc. Write three flags, as in pbc="T T F"')
    return tuple(map(bool, flags * (3 // len(flags))))


def _ipi_cell(kind: str, numbers: Array) -> Array:
    """i-PI writes lengths and angles, a matrix H whose columns are the vectors, or a general one of rows."""
    needed = 6 if kind == "abcabc" else 9
    if len(numbers) < needed:
        raise ValueError(f"malformed CELL: it needs {needed} numbers, but has {len(numbers)}. Correct it")
    if kind == "abcabc":
        return cell_from_parameters(numbers[:6])
    matrix = numbers[:9].reshape(3, 3)
    return matrix.T if kind == "h" else matrix


def _convert_lengths(frame: Frame, comment: str, from_ipi: bool) -> None:
    """By units=bohr, or by i-PI's positions{atomic_unit} and cell{angstrom}."""
    named = {name.lower(): unit.lower() for name, unit in re.findall(r"(\w+)\{(\w+)\}", comment)} if from_ipi else {}
    cell_unit = named.pop("cell", None)
    if others := [name for name in named if name not in ("positions", "position", "x_centroid")]:
        raise ValueError(f"the file holds {others[0]}, not positions. Give the file of positions")
    if unknown := {*named.values(), cell_unit} - {*_LENGTH_UNITS, None}:
        raise ValueError(f"'{unknown.pop()}' is not a known unit of length. Use angstrom or atomic_unit")
    unit = next(iter(named.values()), None) or frame.info.get("units", frame.info.get("unit", "")).lower()
    frame.length_unit = _LENGTH_UNITS.get(unit)
    frame.positions = frame.positions * (frame.length_unit or 1)
    if frame.cell is not None:
        frame.cell = frame.cell * _LENGTH_UNITS.get(cell_unit or unit, 1)
    frame.cell_has_own_unit = cell_unit is not None
    if from_ipi and frame.length_unit is None:
        frame.remark(
            "the positions have no unit, and are read in Å. i-PI's default is bohr. Set system.units.", "system.units"
        )
    elif named and not cell_unit and frame.length_unit != BOHR:
        frame.remark(f"the cell has no unit, and is read in {unit}. If that is wrong, give system.cell.", "system.cell")
    elif frame.length_unit is None and re.search(r"\bbohrs?\b", comment, re.I):
        frame.remark("the comment speaks of bohr, but lengths are read in Å. Set system.units.", "system.units")


def _value(comment: str, names: str, separator: str = r"\s*[=:]\s*[\"']?") -> float | None:
    match = re.search(rf"(?<![\w-])(?:{names}){separator}({_NUMBER.replace('.', '[.,]')})(?![\w+-])", comment, re.I)
    return parse_number(match[1]) if match else None


def _read_electrons(frame: Frame, comment: str) -> None:
    frame.charge, multiplicity = _value(comment, _CHARGE), _value(comment, _MULTIPLICITY)
    if multiplicity is not None and multiplicity < 1:
        raise ValueError(f"a multiplicity is 1 or more, not {multiplicity:g}. Correct it")
    # A singlet needs no spin. dcdft's own magnetization=0 does: it belongs to an antiferromagnet.
    frame.magnetization = _value(comment, _UNPAIRED) if multiplicity is None else multiplicity - 1 or None
    if frame.magnetization == 0 and "magnetization" not in comment.lower():
        frame.magnetization = None
    pair = re.fullmatch(r"\s*([-+]?\d)[\s,]+([1-9])\s*", comment)  # charge and multiplicity, in quantum chemistry
    quoted = f"the comment '{comment.strip()[:60]}'"
    charge_in_prose = re.search(rf"(?<![\w-])(?:{_CHARGE})\W+[1-9]", comment, re.I)
    if frame.charge is None and (charge_in_prose or (pair and int(pair[1]))):
        frame.remark(f"{quoted} may give a charge, but is not read as one. Set system.charge.", "system.charge")
    # "spin" is the multiplicity to some programs, and S or 2S to others. "magmom" is a result.
    has_moments = "initial_magmoms" in frame.columns
    hints = _value(comment, "spin|magmom"), _value(comment, _UNPAIRED, r"\s+")
    in_prose = (_value(comment, _MULTIPLICITY, r"\s+") or 1) > 1 or (pair and pair[2] != "1")
    if frame.magnetization is None and not has_moments and (in_prose or any(abs(x or 0) > 0.05 for x in hints)):
        frame.remark(
            f"{quoted} may give a spin, but is not read as one. Set system.magnetization to N_up - N_down.",
            "system.magnetization",
        )
