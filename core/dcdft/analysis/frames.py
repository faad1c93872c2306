"""Chooses the frames for an analysis, and names whatever in the file would make its result wrong."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice

from dcdft.analysis.paths import continuous
from dcdft.errors import InputError, warn
from dcdft.io.structure_files.columns import check_velocities, frame_velocities
from dcdft.io.structure_files.frame import Frame

_UNTIMED = "rdf", "sq", "angles", "coordination", "rings", "qn", "profile"
_OF_POSITIONS, _OF_VELOCITIES = (*_UNTIMED, "species", "msd"), ("vacf", "vdos")


def peek(frames: Iterable[Frame], count: int = 1) -> tuple[list[Frame], Iterator[Frame]]:
    """The first few frames, and all of them."""
    rest = iter(frames)
    opening = list(islice(rest, count))
    return opening, chain(opening, rest)


def chosen_frames(
    frames: Iterable[Frame], source: str, chosen: slice, analysis: str, unwrapped: bool
) -> Iterator[Frame]:
    """For a time correlation, atoms are followed through the frames that are skipped too."""
    numbered = islice(enumerate(frames), chosen.start, chosen.stop)
    if not (start := next(numbered, None)):
        raise InputError(f"has no frame from {chosen.start} on. Lower --start.")
    first = start[1]
    uses_positions = analysis in _OF_POSITIONS or (analysis in _OF_VELOCITIES and frame_velocities(first) is None)
    _warn_of(first, source, uses_positions and not unwrapped, is_timed=analysis not in _UNTIMED)

    def alike() -> Iterator[Frame]:
        for number, frame in chain([start], numbered):
            if frame.symbols != first.symbols:
                raise InputError(f"frame {number} has other atoms than the frames before it. Use --start or --stop.")
            if uses_positions and (frame.cell is None) != (first.cell is None):
                raise InputError(f"only some frames have a cell, which changes at frame {number}. Give --cell.")
            yield frame

    follows_atoms = uses_positions and analysis in ("msd", *_OF_VELOCITIES)
    return islice(continuous(alike(), unwrapped, chosen.start) if follows_atoms else alike(), 0, None, chosen.step)


def _warn_of(frame: Frame, source: str, needs_cell: bool, is_timed: bool) -> None:
    messages = [remark.text for remark in frame.remarks if remark.key == "time" and is_timed]
    if frame.types is not None:
        messages.append(
            "has atom types in place of elements, so type 1 goes by the name and mass of hydrogen, type 2 by helium's, "
            "and so on. Name them, as in --species Si,O."
        )
    if frame.cell is None and (frame.periodic is None or any(frame.periodic)) and needs_cell:
        messages.append("the frames have no cell, so they are taken as not periodic. If they are, give --cell A B C.")
    if any(remark.key == "system.units" for remark in frame.remarks):
        messages.append(
            "speaks of bohr, but lengths are read in Å. If they are in bohr, put units=bohr in each comment."
        )
    for message in messages:
        warn(f"{source}: {message}")
    if is_timed:
        check_velocities(frame, source, "Results that use them would then be off by that factor.", refuse=False)
