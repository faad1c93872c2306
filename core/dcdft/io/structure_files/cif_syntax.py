"""The data blocks of a CIF, through gemmi's parser."""

import re
from pathlib import Path
from typing import Any

from gemmi import cif

from dcdft.base.text import parse_number
from dcdft.errors import InputError


class Block:
    """Each tag's values. Tags are in lower case, with _ for the point of newer dictionaries; ? and . become ""."""

    def __init__(self, block: cif.Block) -> None:
        self.columns: dict[str, list[str]] = {}
        for item in block:
            tags, values = _tags_and_values(item)
            for index, tag in enumerate(tags):
                column = [cif.as_string(value).strip() for value in values[index :: len(tags)]]
                self.columns[tag.lower().replace(".", "_")] = ["" if value in "?." else value for value in column]

    def column(self, *tags: str) -> list[str]:
        """Of the first tag that has any value; else empty."""
        return next((self.columns[tag] for tag in tags if any(self.columns.get(tag, ()))), [])

    def value(self, *tags: str) -> str:
        return next(iter(self.column(*tags)), "")

    def numbers(self, tag: str, default: float | None = None) -> list[float]:
        """Without their uncertainties, as in 5.4309(2). Raises ValueError."""
        try:
            return [
                default if default is not None and not value else parse_number(re.sub(r"\(\d*\)?", "", value))
                for value in self.columns.get(tag, [""])
            ]
        except ValueError as error:
            raise ValueError(f"{tag}: {error}" if self.column(tag) else f"{tag} is missing") from None


def _tags_and_values(item: Any) -> tuple[list[str], list[str]]:
    if item.loop:
        return item.loop.tags, item.loop.values
    return ([item.pair[0]], [item.pair[1]]) if item.pair else ([], [])


def parse_blocks(path: Path, lines: list[str]) -> list[Block]:
    text = "\n".join(_mended(lines)).encode("ascii", "replace").decode()
    try:
        return [Block(block) for block in cif.read_string(text + "\n", check_level=0)]
    except (ValueError, RuntimeError) as error:
        place = re.match(r"\w*:(\d+)\S*\s*(.*)", str(error))
        where, cause = (f", line {place[1]}", place[2]) if place else ("", error)
        raise InputError(f"{path}{where}: not valid CIF ({cause}). Mend it, or convert it to XYZ.") from None


def _mended(lines: list[str]) -> list[str]:
    """With the quotes that hand-written files leave out, and without the prose before the first block."""
    first = next((number for number, line in enumerate(lines) if line.lstrip().lower().startswith("data_")), 0)
    mended, in_text = [""] * first, False
    for line in lines[first:]:
        in_text ^= line.startswith(";")
        if not in_text and not line.startswith(";"):
            line = re.sub(r"^\s*(data_).*", r"\1block", line, flags=re.I)
            line = re.sub(r"""^(\s*_\S+\s+)([^\s'"#_]+(?:[ \t]+[^\s'"#_]+)+)\s*$""", r"\1'\2'", line)
            line = re.sub(r"^(\s*(?:\d+\s+)?)((?:[-+\d/. ]*[xyz][-+\d/. xyz]*,?){3})$", _quoted, line, flags=re.I)
        mended.append(line)
    return mended


def _quoted(operation: re.Match[str]) -> str:
    return f"{operation[1]}'{operation[2].strip()}'" if operation[2].count(",") == 2 else operation[0]
