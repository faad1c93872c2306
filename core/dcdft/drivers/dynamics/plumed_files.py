"""The folder in which PLUMED works. Its files are the bias's memory, so a checkpoint records how far each had got."""

import os
import re
import shutil
import zlib
from pathlib import Path

from dcdft.base.text import read_text
from dcdft.errors import InputError

FOLDER, LOG, INPUT = "plumed", "plumed.log", "plumed.dat"
_TAIL_BYTES = 256
Marks = dict[str, list[int]]  # by a file's name: its length, and the CRC-32 of its last bytes


def copy_input(source: Path, folder: Path) -> bool:
    """With the files beside it that it names, unless they are there already. Returns whether the input is new."""
    return _copy_text(source, folder / INPUT, source.parent, folder, {INPUT, LOG})


def _copy_text(source: Path, copy: Path, home: Path, folder: Path, seen: set[str]) -> bool:
    text = read_text(source)
    is_new = not copy.exists() or read_text(copy) != text
    copy.parent.mkdir(parents=True, exist_ok=True)
    copy.write_text(text, encoding="utf-8")
    for line in re.sub(r"#.*", "", text).splitlines():
        for name in re.findall(r"[=,]([^\s=,{}]+)", line):
            is_inside = not os.path.isabs(name) and ".." not in Path(name).parts
            if name in seen or not (is_inside and os.path.isfile(home / name)):
                continue
            seen.add(name)
            if "INCLUDE" in line.split():
                is_new |= _copy_text(home / name, folder / name, home, folder, seen)
            elif not (folder / name).exists():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(home / name, folder / name)
    return is_new


def _tail_checksum(path: Path, length: int) -> int:
    with path.open("rb") as file:
        file.seek(max(length - _TAIL_BYTES, 0))
        return zlib.crc32(file.read(min(length, _TAIL_BYTES)))


def marks_of(folder: Path) -> Marks:
    """Of all files but the input, the log and PLUMED's backups."""
    paths = (path for path in folder.rglob("*") if path.name not in (INPUT, LOG) and not path.name.startswith("bck."))
    lengths = {path: path.stat().st_size for path in paths if path.is_file()}
    return {str(path.relative_to(folder)): [length, _tail_checksum(path, length)] for path, length in lengths.items()}


def rewind(folder: Path, marks: Marks) -> list[Path]:
    """Cut off what was added since the marks were taken. Returns the files that have been written anew instead."""
    rewritten = []
    for name, (length, checksum) in marks.items():
        path = folder / name
        if not path.is_file():
            raise InputError(f"{path}: is missing, but PLUMED had it, and may need it to go on. Put it back.")
        if path.stat().st_size >= length and _tail_checksum(path, length) == checksum:
            os.truncate(path, length)
        else:
            rewritten.append(path)
    return rewritten
