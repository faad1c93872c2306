"""Reads and writes the text of input files: TOML, but lenient with the backslashes of Windows paths."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from dcdft.base.arrays import Tree
from dcdft.base.text import LOOK_ALIKES
from dcdft.errors import InputError

# A value in quotes whose every backslash starts one of the escapes that a file's name may need.
_ESCAPED_VALUE = r'=[ \t]*"(?:[^"\\\n]|\\["\\]|\\u[0-9A-Fa-f]{4}|\\U[0-9A-Fa-f]{8})*"(?=[ \t]*(?:[,}#]|$))'


def _with_forward_slashes(text: str) -> str:
    """Any other backslash separates the parts of a Windows path, where "\\t" or "\\n" would be misread."""

    def mend(match: re.Match[str]) -> str:
        if match[0].startswith("\\"):
            return "/"
        return re.sub(r"(?:\\\\)+|(\\.)", lambda escape: escape[1] or "/", match[0])

    return re.sub(rf"{_ESCAPED_VALUE}|\\+", mend, text, flags=re.M)


def parse_toml(text: str, path: Path) -> Tree:
    try:
        return tomllib.loads(_with_forward_slashes(text))
    except ValueError as error:  # tomllib's own, or Python's for an integer of thousands of digits
        raise InputError(
            f"{path}: not valid TOML: {error}. Write key = value, with straight quotes around text and units, "
            "and a point in decimals."
        ) from error


def _escaped(character: str) -> str:
    """By its number, if TOML forbids it, or if reading the file would change it."""
    number = ord(character)
    if character == '"':
        return '\\"'
    if character.isprintable() and character != "\\" and number not in LOOK_ALIKES:
        return character
    return f"\\u{number:04X}" if number <= 0xFFFF else f"\\U{number:08X}"


def format_value(value: Any) -> str:
    """As TOML, which writes numbers and booleans as JSON does."""
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(format_value, value)) + "]"
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {format_value(item)}" for key, item in value.items()) + " }"
    if not isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    if re.search("[\ud800-\udfff]", value):  # how Python holds the bytes of a name that is not UTF-8
        raise InputError(f"{value!r}: this name is not UTF-8, so an input file cannot hold it. Rename it.")
    return '"' + "".join(map(_escaped, value)) + '"'
