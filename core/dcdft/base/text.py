"""The one place where users' text files are opened and decoded, and their numbers parsed."""

import codecs
import gzip
import io
import re
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from dcdft.base.arrays import Array
from dcdft.errors import InputError

STANDARD_INPUT = Path("-")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
LOOK_ALIKES = str.maketrans({"\N{MINUS SIGN}": "-", "\N{NO-BREAK SPACE}": " ", "\x1a": None, "\ufeff": None})
_GZIP_MARK = b"\x1f\x8b"
# The mantissa, then an exponent after e or d, or else Fortran's three-digit one without a letter.
_NUMBER = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+))(?:[eEdD]([-+]?\d+)|([-+]\d{3}))?", re.ASCII)


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if b"\0" in head[:2]:  # UTF-16 without a mark: an ASCII character has one zero byte
        return "utf-16-le" if head[0] else "utf-16-be"
    return "utf-8-sig"


def read_lines(path: Path) -> Iterator[str]:
    """The lines of a file or of standard input ("-"), gzipped or not, one at a time and without line ends.

    Bytes that are not UTF-8 become U+FFFD: harmless in a comment, and never part of a valid number or name.
    """
    try:
        with ExitStack() as stack:
            stream: Any = sys.stdin.buffer if path == STANDARD_INPUT else stack.enter_context(path.open("rb"))
            stream = stream if hasattr(stream, "peek") else io.BufferedReader(stream)
            if stream.peek(2).startswith(_GZIP_MARK):
                stream = stack.enter_context(gzip.GzipFile(fileobj=stream))
            text = stack.enter_context(io.TextIOWrapper(stream, _encoding(stream.peek(4)), errors="replace"))
            for line in text:
                plain = line.isascii() and "\x1a" not in line
                yield (line if plain else line.translate(LOOK_ALIKES)).rstrip("\n")
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read ({cause}). Check the path and the file.") from error


def read_text(path: Path) -> str:
    return "\n".join(read_lines(path))


def parse_number(word: str) -> float:
    """A finite number, also with a Fortran exponent (1.0D+00, 1.0-100) or a decimal comma. Raises ValueError."""
    match = _NUMBER.fullmatch(word)
    value = np.nan
    if match:
        mantissa = match[1].replace(",", ".")
        exponent = match[2] or match[3] or 0
        value = float(f"{mantissa}e{exponent}")
    if not np.isfinite(value):
        raise ValueError(f"'{word}' is not a finite number")
    return value


def parse_numbers(text: str) -> Array:
    """Numbers separated by white space. Raises ValueError."""
    words = text.split()
    try:
        values = np.array(words, float)
        if np.isfinite(values).all() and "_" not in text:  # Python would read 1_000 as a number
            return values
    except ValueError:
        pass
    return np.array([parse_number(word) for word in words])
