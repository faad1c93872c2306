"""A trajectory's lines, read so that a file that breaks off can be told from one with a fault inside."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from dcdft.base.text import read_lines
from dcdft.errors import InputError

_HEAD_LINES = 40
Row = tuple[int, str]  # a line's number and text


class Lines:
    def __init__(self, path: Path) -> None:
        self.path, self._rest = path, read_lines(path)
        self.head = list(islice(self._rest, _HEAD_LINES))
        self.at_end = False  # whether the last line has been handed out
        self.has_whole_frame = False  # set by the reader

    def __iter__(self) -> Iterator[str]:
        before, last = "", None
        try:
            for part in self.head, self._rest:
                for line in part:
                    if last is not None:
                        yield last
                    before, last = last or "", line
        except InputError as error:
            self.at_end = isinstance(error.__cause__, EOFError)  # a gzipped file that breaks off
            raise
        self.at_end = True
        if last is not None and not (self.has_whole_frame and self._ends_in_a_number(before, last)):
            yield last

    def filled(self) -> Iterator[Row]:
        return ((number, line) for number, line in enumerate(self, 1) if line.strip())

    def _ends_in_a_number(self, before: str, last: str) -> bool:
        """Whether the file stops, with no line end, in a number that has fewer decimals than the one above it."""
        above, words = before.split(), last.split()
        if not words or len(words) != len(above) or not self.path.is_file():
            return False
        if len(words[-1].partition(".")[2]) >= len(above[-1].partition(".")[2]):
            return False
        with self.path.open("rb") as file:
            file.seek(-1, 2)
            return file.read() == last[-1].encode()
