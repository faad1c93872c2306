"""The system in an input of Quantum ESPRESSO's pw.x."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.text import parse_number
from dcdft.base.units import ATOMIC_TIME, BOHR
from dcdft.errors import InputError
from dcdft.io.structure_files.bravais import bravais_cell
from dcdft.io.structure_files.espresso_syntax import Card, parse_arithmetic, parse_input
from dcdft.io.structure_files.espresso_unused import name_the_unused
from dcdft.io.structure_files.evidence import Guess, element_of_label, mass_doubt, mass_fits
from dcdft.io.structure_files.frame import Frame, line_error
from dcdft.model.elements import outer_electrons, parse_element

_VELOCITY_UNIT = BOHR / (2 * ATOMIC_TIME)  # Å/fs; pw.x has Rydberg's units
_FREE_MAGNETIZATION = -10000


class _Input:
    """Variables and cards, with messages for those that are missing or malformed."""

    def __init__(self, path: Path, lines: list[str]) -> None:
        self.path = path
        self.variables, self.cards = parse_input(lines)

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.path}: {cause}. Correct this pw.x input.")

    def number(self, name: str, default: float | None = None) -> float:
        if name not in self.variables:
            if default is None:
                raise self.error(f"{name} is missing from &SYSTEM, or that does not end with a slash")
            return default
        try:
            return parse_number(self.variables[name])
        except ValueError as error:
            raise self.error(f"{name}: {error}") from None

    def is_on(self, name: str) -> bool:
        return self.variables.get(name, "f").lstrip(".").startswith("t")

    def card(self, name: str, count: float, reason: str) -> Card:
        if name not in self.cards:
            raise self.error(f"the card {name} is missing")
        card = self.cards[name]
        # Prose may follow the last card, but more rows like its own mean that the count is wrong.
        surplus = [words for _, words in card.rows[int(count) :][:1] if re.search(r"\d", " ".join(words[1:]))]
        if not 0 < count <= len(card.rows) or (surplus and len(surplus[0]) >= len(card.rows[0][1])):
            raise line_error(self.path, card.line, f"{name} has {len(card.rows)} rows, but {reason}. Correct one")
        return Card(card.line, card.option, card.rows[: int(count)])

    def numbers(self, card: Card, first: int, width: int, default: str | None = None) -> Array:
        """Some columns of a card, as (rows, width)."""
        table = []
        for line, words in card.rows:
            chosen = words[first : first + width] or ([default] * width if default else [])
            try:
                if len(chosen) < width:
                    raise ValueError(f"expected {first + width} columns, but found {len(words)}")
                table.append([parse_arithmetic(word.strip("{}") if default else word) for word in chosen])
            except ValueError as error:
                raise line_error(self.path, line, f"{error}. Correct this row") from None
        return np.array(table)


def read_espresso(path: Path, lines: list[str]) -> Frame:
    given = _Input(path, lines)
    count, kinds = given.number("nat"), given.number("ntyp")
    if given.number("space_group", 0):
        raise InputError(f"{path}: space_group and crystal_sg are not read. Give all atoms, or use a CIF.")
    species = given.card("ATOMIC_SPECIES", kinds, f"ntyp = {kinds:g}")
    atoms = given.card("ATOMIC_POSITIONS", count, f"nat = {count:g}")
    types, guesses = _types(given, species, atoms), _elements(given, species)
    symbols, masses = [guess.symbol for guess in guesses], np.array([guess.mass for guess in guesses])
    cell, alat = _cell(given)
    units = {"": alat, "alat": alat, "bohr": BOHR, "angstrom": 1.0}
    if atoms.option not in (*units, "crystal"):
        raise line_error(path, atoms.line, f"'{atoms.option}' is not read. Use alat, bohr, angstrom or crystal")
    coordinates = given.numbers(atoms, 1, 3)
    positions = coordinates @ cell if atoms.option == "crystal" else coordinates * units[atoms.option]
    frame = Frame([symbols[index] for index in types], positions, masses[types], cell, (True,) * 3, length_unit=1.0)
    frame.columns["move_mask"] = given.numbers(atoms, 4, 3, default="1") != 0  # along x, y and z in any units
    if "ATOMIC_VELOCITIES" in given.cards:
        velocities = given.card("ATOMIC_VELOCITIES", count, f"nat = {count:g}")
        if (_types(given, species, velocities) != types).any():
            raise line_error(path, velocities.line, "the atoms are not those of ATOMIC_POSITIONS. Use the same order")
        frame.set_velocities(given.numbers(velocities, 1, 3) * _VELOCITY_UNIT)
    frame.charge = given.number("tot_charge", 0)
    _read_spin(given, frame, symbols, types)
    for index in np.unique(types):
        frame.doubt_elements(guesses[index].doubt)
    name_the_unused(given.variables, given.cards, frame)
    return frame


def _types(given: _Input, species: Card, atoms: Card) -> Array:
    """Each atom's row in ATOMIC_SPECIES."""
    rows = {words[0]: index for index, (_, words) in enumerate(species.rows)}
    rows = {label.lower(): index for label, index in rows.items()} | rows
    for line, words in atoms.rows:
        if words[0] not in rows and words[0].lower() not in rows:
            raise line_error(given.path, line, f"'{words[0]}' is not in ATOMIC_SPECIES. Add it there")
    return np.array([rows.get(words[0], rows.get(words[0].lower())) for _, words in atoms.rows])


def _elements(given: _Input, species: Card) -> list[Guess]:
    guesses = []
    for (line, words), mass in zip(species.rows, given.numbers(species, 1, 1)[:, 0], strict=True):
        try:
            guesses.append(_element(words[0], float(mass) if mass > 0 else None, words[-1]))
        except ValueError as error:
            raise line_error(given.path, line, f"{error}. Begin the label with its symbol") from None
    return guesses


def _element(label: str, mass: float | None, file_name: str) -> Guess:
    """pw.x goes by the pseudopotential alone, of which only the file's name is at hand."""
    words = re.findall("[A-Za-z]+", file_name.rpartition("/")[2]) or [""]
    try:  # in sg15_Si.upf, the element is not the first word
        symbol, usual_mass = parse_element(next((word for word in words if label.startswith(word)), words[0]))
    except ValueError:
        return element_of_label(label, mass)
    doubt = mass_doubt(symbol, mass or usual_mass)
    with suppress(ValueError):
        guess = element_of_label(label, expected=[symbol])
        if guess.symbol == symbol:
            return Guess(symbol, mass or guess.mass, doubt)
        if mass and mass_fits(guess.symbol, mass) and not mass_fits(symbol, mass):
            symbol = guess.symbol
        doubt = f"the species {label} has the potential {file_name}, and is read as {symbol}."
    return Guess(symbol, mass or usual_mass, doubt)


def _cell(given: _Input) -> tuple[Array, float]:
    """The cell and the lattice parameter, in Å."""
    ibrav, a = int(given.number("ibrav")), given.number("a", 0)
    celldm = np.array([given.number(f"celldm({index})", 0) for index in range(1, 7)])
    if a and celldm[0]:
        raise given.error("both A and celldm(1) are given")
    if a:
        ab, ac, bc = (given.number(f"cos{pair}", 0) for pair in ("ab", "ac", "bc"))
        cosines = [bc, ac, ab] if ibrav == 14 else [ab, ac, 0]
        celldm = np.array([a / BOHR, given.number("b", 0) / a, given.number("c", 0) / a, *cosines])
    alat = float(celldm[0] * BOHR)
    if ibrav:
        if alat <= 0 or "CELL_PARAMETERS" in given.cards:
            raise given.error(f"ibrav = {ibrav} needs celldm(1) or A, and takes no CELL_PARAMETERS")
        try:
            return alat * bravais_cell(ibrav, celldm), alat
        except ValueError as error:
            raise given.error(str(error)) from None
    card = given.card("CELL_PARAMETERS", 3, "a cell has 3 vectors")
    if pasted := re.fullmatch(r"alat\s*=\s*(\d+\.?\d*)", card.option):  # as pw.x prints it after relaxing a cell
        alat, card.option = alat or float(pasted[1]) * BOHR, "alat"
    unit = {"bohr": BOHR, "angstrom": 1.0, "alat": alat}.get(card.option, 0)
    unit = (alat or BOHR) if card.option in ("", "cubic", "hexagonal") else unit
    if unit <= 0:
        raise line_error(given.path, card.line, "the unit must be bohr, angstrom, or alat with celldm(1). Correct it")
    cell = given.numbers(card, 0, 3) * unit
    return cell, alat or float(np.linalg.norm(cell[0]))


def _read_spin(given: _Input, frame: Frame, symbols: list[str], types: Array) -> None:
    """starting_magnetization is a share of the valence electrons; if any is over 1, all are moments."""
    starts, tilts = (
        np.array([given.number(f"{name}({index + 1})", 0) for index in range(len(symbols))])
        for name in ("starting_magnetization", "angle1")
    )
    total = given.number("tot_magnetization", _FREE_MAGNETIZATION)
    total_is_fixed = total != _FREE_MAGNETIZATION
    if given.number("nspin", 1) == 1 and not given.is_on("noncolin"):
        if starts.any() or (total_is_fixed and total not in (0, -1)):
            frame.remark("has a magnetization, but no nspin = 2, so spin is off. Set dft.spin for it.", "dft.spin")
        return
    moments = starts if abs(starts).max() > 1 else starts * [outer_electrons(symbol) for symbol in symbols]
    frame.columns["initial_magmoms"] = np.where(tilts > 90, -moments, moments)[types]
    frame.magnetization = total if total_is_fixed else None
    if abs(starts).max() == 1 and (moments != starts).any():
        frame.remark(
            "a starting_magnetization of 1 is read as full polarisation, but from pw.x 7.3 on it is one Bohr magneton. "
            "Write 0.99 for the first, or 1.01 for the second."
        )
    if total == -1:
        cause = "tot_magnetization = -1 is held fixed, though older releases of pw.x take it for unset."
        frame.remark(f"{cause} To free it, take it out.", "system.magnetization")
    if not starts.any() and not total_is_fixed and given.number("nspin", 1) == 2:
        frame.remark("has nspin = 2, but no magnetization, so spin is off. Set dft.spin to turn it on.", "dft.spin")
