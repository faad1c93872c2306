"""Tells a structure file's format from its name and its first lines, and hands it to that reader."""

import re
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

from dcdft.base.text import read_lines
from dcdft.errors import InputError
from dcdft.io.structure_files.cp2k import read_cp2k
from dcdft.io.structure_files.espresso import read_espresso
from dcdft.io.structure_files.frame import Frame
from dcdft.io.structure_files.lammps import read_lammps_data, read_lammps_dump
from dcdft.io.structure_files.poscar import looks_like_poscar, read_poscar
from dcdft.io.structure_files.xyz import COUNT_LINE, is_atom, read_frames

_HEAD_LINES = 300
_CIF = re.compile(r"^\s*data_.*^\s*_\w", re.I | re.M | re.S)


def frames_of(path: Path) -> Iterator[Frame]:
    rest = read_lines(path)  # opened once, since it may be standard input
    head = list(islice(rest, _HEAD_LINES))
    if len(head) < _HEAD_LINES and not any(map(str.strip, head)):
        raise InputError(f"{path}: the file is empty. Give a structure, such as an XYZ file, a CIF or a POSCAR.")
    lines, kind = chain(head, rest), _format(path, head)
    if kind == "xyz":
        yield from read_frames(path, lines)
    elif kind == "vasp":
        yield read_poscar(path, list(lines))
    elif kind == "espresso-in":
        yield read_espresso(path, list(lines))
    elif kind == "cp2k-restart":
        yield read_cp2k(path, list(lines))
    elif kind == "lammps-data":
        yield read_lammps_data(path, list(lines))
    elif kind == "lammps-dump-text":
        yield from read_lammps_dump(path, lines)
    elif kind == "cif":  # gemmi and ase.io are imported only for the files that need them
        from dcdft.io.structure_files.cif import read_cif

        yield from read_cif(path, list(lines))
    else:
        from dcdft.io.structure_files.ase_formats import read_with_ase

        yield from read_with_ase(path, lines, kind)


def _format(path: Path, head: list[str]) -> str:
    """By ASE's name for it."""
    name, text = Path(path.name.lower().removesuffix(".gz")), "\n".join(head)
    filled = [line for line in head if line.strip() and not line.lstrip().startswith("#")]
    counted = not filled or COUNT_LINE.fullmatch(filled[0])
    if name.name.endswith("xyz"):
        return "xyz"
    if name.suffix in (".cif", ".mcif") or (not counted and _CIF.search(text)):
        return "cif"
    if name.suffix == ".pwi" or re.search(r"^\s*&(control|system)\b", text, re.I | re.M):
        return "espresso-in"
    if re.search(r"^\s*&(global|force_eval|motion|subsys)\b", text, re.I | re.M):
        return "cp2k-restart"
    if name.suffix in (".vasp", ".poscar"):
        return "vasp"
    if looks_like_poscar(head):
        return "vasp-xdatcar" if re.search(r"^\s*Direct configuration", text, re.M) else "vasp"
    if counted and (not filled or "properties=" in text.lower() or any(map(is_atom, filled[1:3]))):
        return "xyz"
    from dcdft.io.structure_files.ase_formats import ase_format

    if kind := ase_format(path, text) or ("xyz" if counted else None):
        return kind
    raise InputError(
        f"{path}: its format is not known from its name or content. dcdft reads XYZ, CIF, POSCAR (*.vasp), pw.x "
        "and CP2K inputs, and by their usual names PDB, XSF, LAMMPS data and dumps, ASE's .traj and the other "
        "formats that `ase info --formats` lists. Rename the file, or convert it."
    )
