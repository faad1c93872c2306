"""The structure formats that ASE reads for us, with checks where its readers guess or pass things over."""

import io
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
from ase.io.formats import UnknownFileTypeError, filetype, ioformats
from ase.parallel import DummyMPI, world

from dcdft.base.text import STANDARD_INPUT
from dcdft.errors import InputError
from dcdft.io.structure_files.ase_atoms import frame_from_atoms
from dcdft.io.structure_files.frame import Frame, line_error

_SIGNATURES = {
    "lammps-dump-text": r"^\s*ITEM:\s+TIMESTEP",
    "lammps-data": r"\bxlo\s+xhi\b|\d\s+avec\b",
    "proteindatabank": r"^(ATOM  |HETATM)[ \d]{5} ",
}
_PDB_WITH_SYMMETRY = re.compile(r"^CRYST1.{49}(?! *P ?1(?! [12]\b| 21)\b) *[A-Z]", re.M)
# Those that are read, and those that only describe the atoms that are listed.
_PDB_RECORDS = (
    "ATOM|HETATM|CRYST|ORIGX|SCALE|MODEL|END|ENDMDL|TER|HEADER|TITLE|COMPND|SOURCE|KEYWDS|EXPDTA|AUTHOR|REVDAT|JRNL|"
    "REMARK|NUMMDL|MDLTYP|SPRSDE|DBREF|SEQADV|SEQRES|MODRES|HET|HETNAM|HETSYN|FORMUL|HELIX|SHEET|TURN|SSBOND|LINK|"
    "CISPEP|SITE|ANISOU|SIGATM|SIGUIJ|CONECT|MASTER"
)
# What ASE passes over: formats ("" for any), pattern, what it means, and the key that stands for it.
_UNREAD = (
    ("", r"(?i)^\W*(?:\w+[ _])?(?:charge|chrg)\b[ \t=:]+[-+]?0*\.?0*[1-9]", "a charge", "system.charge"),
    ("", r"(?i)^\W*(?:spin )?mult\w*[ \t=:]+[2-9]|\bunpaired=[1-9]", "a spin", "system.magnetization"),
    ("gaussian-in", r"^\s*[-+]?[1-9][ ,]+\d+\s*$", "a charge", "system.charge"),
    ("gaussian-in", r"^\s*[-+]?\d[ ,]+[2-9]\s*$", "a spin", "system.magnetization"),
    ("gaussian-out", r"Multiplicity = *[2-9]", "a spin", "system.magnetization"),
    ("mol sdf", r"^M  CHG", "charged atoms", "system.charge"),
    ("mol sdf", r"^M  RAD", "a radical", "system.magnetization"),
    ("proteindatabank", r"^(?:ATOM  |HETATM).{72}[1-9][-+]", "charged atoms", "system.charge"),
    ("turbomole", r"^\$(?:cell|lattice)", "a cell", "system.cell"),
)


def ase_format(path: Path, head: str) -> str | None:
    """ASE's name for the format of a file that starts with `head`, if it can read it."""
    for name, signature in _SIGNATURES.items():
        if re.search(signature, head, re.M):
            return name
    try:
        kind = None if path == STANDARD_INPUT else filetype(str(path.resolve()))
    except UnknownFileTypeError:
        return None
    kind = "xyz" if kind == "extxyz" else kind
    return kind if kind in ioformats and ioformats[kind].can_read else None


def read_with_ase(path: Path, lines: Iterable[str], kind: str) -> Iterator[Frame]:
    as_text = ioformats[kind].acceptsfd and not ioformats[kind].isbinary
    text = "\n".join(lines) + "\n" if as_text else ""
    if kind == "proteindatabank":
        _check_pdb(path, text)
    stream = io.StringIO(text)
    stream.name = str(path.resolve())  # some readers look for files beside it
    try:
        with _ase_in_serial():
            images = ase.io.read(stream if as_text else stream.name, ":", kind, do_not_split_by_at_sign=True)
    except Exception as error:  # ASE's readers raise whatever their parsing runs into
        raise InputError(f"{path}: not a readable {kind} file ({error!r}). Mend it, or convert it to XYZ.") from error
    images = [atoms for atoms in images if len(atoms)]
    if not images:
        raise InputError(f"{path}: ASE finds no atoms in it, read as a {kind} file. Mend it, or convert it to XYZ.")
    unread = [(row, re.search(row[1], text, re.M)) for row in _UNREAD if not row[0] or kind in row[0].split()]
    for atoms in images:
        _check_sites(path, atoms)
        if kind == "proteindatabank":
            _mend_pdb_cell(atoms, images[0])
        frame = frame_from_atoms(atoms)
        if not frame.columns.get("momenta", np.ones(1)).any():
            del frame.columns["momenta"]
        if kind == "lammps-dump-binary":  # ASE takes a type for an atomic number
            frame.types = atoms.numbers
        if kind == "proteindatabank":
            _remark_on_pdb(frame, text)
        for (_, _, meaning, key), match in unread:
            if match:
                frame.remark(f"'{match[0].strip()[-30:]}' speaks of {meaning}, which is not read. Set {key}.", key)
        yield frame


@contextmanager
def _ase_in_serial() -> Iterator[None]:
    """Under MPI, ASE broadcasts what it reads, but only one rank is reading. Its databases ignore parallel=False."""
    before, world.comm = world.comm, DummyMPI()
    try:
        yield
    finally:
        world.comm = before


def _check_sites(path: Path, atoms: Any) -> None:
    shares = [share for site in atoms.info.get("occupancy", {}).values() for share in site.values()]
    # Many programs fill a PDB file's occupancy column with zeros.
    if any(0 < share < 0.999 for share in [*shares, *atoms.arrays.get("occupancy", ())]):
        raise InputError(f"{path}: some sites are partly occupied. Build an ordered supercell first.")
    if not atoms.numbers.all():
        raise InputError(f"{path}: atom {atoms.numbers.argmin() + 1} is not of a known element. Name it, or remove it.")


def _check_pdb(path: Path, text: str) -> None:
    """For atoms that ASE would leave out."""
    if _PDB_WITH_SYMMETRY.search(text):
        raise InputError(f"{path}: the space group in CRYST1 is not applied. Give all atoms with P 1, or use a CIF.")
    if shifted := re.search(r"^[^A-Z\n]+(ATOM|HETATM|CRYST1) ", text, re.M):
        line = text.count("\n", 0, shifted.start()) + 1
        raise line_error(path, line, f"{shifted[1]} does not start in the first column. Move it there")


def _mend_pdb_cell(atoms: Any, first: Any) -> None:
    """One CRYST1 serves all models, and a cube of 1 Å stands for no cell."""
    if not atoms.cell.rank:
        atoms.cell, atoms.pbc = first.cell, first.pbc
    if np.allclose(atoms.cell, np.eye(3)):
        atoms.cell, atoms.pbc = None, False


def _remark_on_pdb(frame: Frame, text: str) -> None:
    if re.search(r"^(?:ATOM  |HETATM)(?!.{70} ?[A-Za-z])", text, re.M):
        found = ", ".join(dict.fromkeys(frame.symbols))
        frame.doubt_elements(f"columns 77-78 name no element, so the atoms' names are read as {found}.")
    if re.search(r"^(?:ATOM  |HETATM).{10}[B-Z]", text, re.M):
        frame.remark("some atoms have alternate locations, and all of these are filled. Keep one of each.")
    if re.search(r"^REMARK 350 +BIOMT1 +2 ", text, re.M):
        frame.leave_out("the copies that BIOMT asks for")
    frame.leave_out_unknown(dict.fromkeys(re.findall(r"^[A-Z]{3,6}", text, re.M)), _PDB_RECORDS, "the record {}")
