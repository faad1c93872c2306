"""Finds each element's pseudopotential: a named file, a file in a folder, or a built-in library."""

import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import ModuleType

from dcdft.base.text import read_text
from dcdft.errors import InputError, suggestion, warn
from dcdft.model.elements import parse_element
from dcdft.model.settings import Settings
from dcdft.pseudo import gth, psp8, recpot, spms, upf
from dcdft.pseudo.generator import construction
from dcdft.pseudo.made_for import family, lda_or_pbe
from dcdft.pseudo.model import WHERE_TO_GET, Pseudopotential, UnsupportedKind, reading
from dcdft.pseudo.upf_writer import format_upf
from dcdft.xc.functionals import BY_SHORT_NAME, LDA, PBE, functional_named

_LIBRARIES: dict[str, Callable[[str, str], Pseudopotential | None]] = {
    "gth": gth.built_in,
    "troullier-martins": construction.built_in,
    "spms": spms.load,
}
# What else may lie in a folder under an element's name: notes, a generator's input and output, structures, results.
_NOT_POTENTIALS = re.compile(
    r"\.(md|txt|rst|pdf|png|svg|html|json|djrepo|in|out|log|toml|py|sh|\w*xyz|cif|vasp|pdb|h5)$"
)
_LARGEST_FILE = 50e6  # bytes; anything larger in a folder is not a pseudopotential


def _format(text: str) -> ModuleType | None:
    """The reader for a file with one element; None may still be a CP2K file."""
    if "<paw_" in text[:2000]:
        raise UnsupportedKind("a PAW data set")
    if "<psml" in text[:2000]:
        raise UnsupportedKind("in the format PSML, which is not read")
    return upf if "<PP_HEADER" in text.upper() else psp8 if psp8.is_abinit(text) else None


def _table_for(functional: str) -> str:
    """Whose potentials, those of "lda" or of "pbe", stand in where none are made for a functional."""
    return BY_SHORT_NAME.get(functional, LDA if functional.startswith("lda") else PBE).potentials_for


def _best_made_for(xc: str | None) -> str:
    """The functional whose potentials come first, for a value of dft.xc."""
    functional = functional_named(xc) if xc else PBE
    return functional.potentials_for if functional.is_hybrid else functional.name


def read_pseudopotential(path: Path, element: str, functional: str = "pbe") -> Pseudopotential:
    """Read a file, whose format is told by content. In a CP2K file, `path#NAME` picks an entry."""
    name = ""
    if "#" in path.name and not path.exists():
        file_name, name = path.name.rsplit("#", 1)
        path = path.with_name(file_name)
    text = read_text(path)
    with reading(path):
        if recpot.is_recpot(text):
            return recpot.parse(text, element, str(path))
        reader = _format(text)
        if reader is None:
            entry = _choose_entry(path, list(gth.entries(text)), element, functional, name)
            return entry.parameters().tabulate(f"{path}#{entry.names[0]}").without_idle_projectors()
        found = reader.parse(text, str(path)).without_idle_projectors()
    if found.element != element:
        raise InputError(
            f"{path}: this file is for {found.element}, not {element}. Correct pseudopotentials.{element}."
        )
    return found


def _choose_entry(path: Path, entries: list[gth.Entry], element: str, functional: str, name: str) -> gth.Entry:
    if not entries:
        raise InputError(f"{path}: not a UPF, psp8, recpot or CP2K GTH file. {WHERE_TO_GET}")
    matches = [entry for entry in entries if entry.element == element]
    names = [entry.names[0] for entry in matches]
    if not matches:
        raise InputError(f"{path}: has no entry for {element}. Name another file in pseudopotentials.{element}.")
    if name:
        matches = [entry for entry in matches if name.upper() in map(str.upper, entry.names)]
        if not matches:
            raise InputError(f"{path}: has no entry '{name}' for {element}. {suggestion(name, names)}")
        return matches[0]
    matches = [entry for entry in matches if not entry.is_all_electron] or matches
    for wanted in functional, _table_for(functional), f"{_table_for(functional)}0":
        matches = [entry for entry in matches if entry.functional == wanted] or matches
    matches = [entry for entry in matches if entry.is_default] or matches
    if any(entry.is_default for entry in matches):  # CP2K's plain name, GTH-PBE, comes before GTH-NLCC-PBE
        matches = [entry for entry in matches if "NLCC" not in entry.names[0].upper()] or matches
    if len(matches) > 1:
        raise InputError(
            f"{path}: several entries fit {element} ({', '.join(names)}). "
            f'Pick one, as in {element} = "{path.name}#{matches[0].names[0]}".'
        )
    return matches[0]


def elements_in(path: Path) -> set[str]:
    text = read_text(path.with_name(path.name.split("#")[0]) if not path.exists() else path)
    with reading(path):
        if recpot.is_recpot(text):  # it names no element, so go by the file's name
            with suppress(ValueError):
                return {parse_element(re.split(r"[^A-Za-z]", path.name)[0])[0]}
        reader = _format(text)
        return {reader.element_of(text)} if reader else {entry.element for entry in gth.entries(text)}


def upf_text(pseudo: Pseudopotential) -> str:
    """The file that it came from, if that is UPF; otherwise converted."""
    text = read_text(Path(pseudo.origin)) if Path(pseudo.origin).is_file() else ""
    return text if _format(text) is upf else format_upf(pseudo)


def _files_by_element(directory: Path) -> tuple[dict[str, list[Path]], dict[str, list[Path]]]:
    """Those of a format that is read, and the others that seem to be meant for an element."""
    if not directory.is_dir():
        raise InputError(f"{directory}: no such folder. Correct pseudopotentials.directory.")
    found, unread = dict[str, list[Path]](), dict[str, list[Path]]()
    for path in sorted(directory.iterdir()):
        elements = set[str]()
        if path.is_file() and path.stat().st_size < _LARGEST_FILE:
            with suppress(InputError):
                elements = elements_in(path)
        for element in elements:
            found.setdefault(element, []).append(path)
        if not elements and (element := _meant_for(path)):
            unread.setdefault(element, []).append(path)
    return found, unread


def _meant_for(path: Path) -> str:
    """By a name such as Si.psf, 14si.fhi or Si/POTCAR, or by the header of a PSML file."""
    if _NOT_POTENTIALS.search(path.name.lower()) or (path.is_dir() and not any(path.glob("POTCAR*"))):
        return ""
    names = re.findall("[A-Za-z]+", path.name.removeprefix("POTCAR"))[:1]
    with suppress(InputError):
        if path.suffix.lower() == ".psml":
            names = re.findall(r"atomic-number=\W(\d+)", read_text(path)) or names
    with suppress(ValueError, IndexError):
        return parse_element(names[0])[0]
    return ""


def _tell_of_unread(directory: Path, paths: list[Path], element: str, library: str | None) -> None:
    cause = (
        f"{directory}: the only file for {element} ({', '.join(path.name for path in paths)}) is damaged, or not in a "
        "format that is read (UPF, psp8, recpot or CP2K's GTH)"
    )
    if library is None:
        raise InputError(f"{cause}. {WHERE_TO_GET}")
    warn(f"{cause}, so the library {library} stands in. Add a file in one of these formats, or take that one out.")


def _from_folder(directory: Path, paths: list[Path], element: str, functional: str) -> Pseudopotential:
    """The one usable file for an element; the run's functional settles a tie."""
    usable, refusals = [], []
    for path in paths:
        try:
            usable.append(read_pseudopotential(path, element, functional))
        except InputError as error:
            refusals.append(error)
    usable = [found for found in usable if found.functional == functional] or usable
    usable = [found for found in usable if family(found.functional) == _table_for(functional)] or usable
    usable = [found for found in usable if found.functional == _table_for(functional)] or usable
    if not all(found.resembles(usable[0]) for found in usable):
        names = ", ".join(Path(found.origin).name for found in usable)
        raise InputError(f"{directory}: several files fit {element} ({names}). Name one in pseudopotentials.{element}.")
    if usable:
        return usable[0]
    raise next(iter(refusals), InputError(f"{directory}: has no file for {element}. Add one. {WHERE_TO_GET}"))


def named_files(elements: list[str], table: dict[str, str], xc: str | None) -> tuple[dict[str, Pseudopotential], str]:
    """The potentials that the table names one by one, and the functional, "lda" or "pbe", that the rest must be for."""
    functional = _best_made_for(xc)
    found = {e: read_pseudopotential(Path(table[e]), e, functional) for e in elements if e in table}
    all_named = all(pseudo.functional for pseudo in found.values())
    return found, lda_or_pbe(found.values()) if xc is None and all_named else _table_for(functional)


def load_pseudopotentials(elements: list[str], table: dict[str, str], xc: str | None) -> dict[str, Pseudopotential]:
    """One per element, from the input's [pseudopotentials] table; `xc` is the functional that the input asks for."""
    found, functional = named_files(elements, table, xc)
    missing = [element for element in elements if element not in found]
    if missing and "directory" in table:
        directory = Path(table["directory"])
        files, unread = _files_by_element(directory)
        for element in missing:
            if element in unread and element not in files:
                _tell_of_unread(directory, unread[element], element, table.get("library"))
        # A gap in the folder is more likely a slip than a wish for the default library.
        wanted = [element for element in missing if element in files or "library" not in table]
        preferred = _best_made_for(xc) if xc else functional
        found |= {e: _from_folder(directory, files.get(e, []), e, preferred) for e in wanted}
        functional = functional if xc else lda_or_pbe(found.values())
    for element in elements:
        entry = found.get(element) or _LIBRARIES[table.get("library", "gth")](element, functional)
        if entry is None:
            raise InputError(f"The built-in table ends at Rn. Name a file in pseudopotentials.{element}.")
        found[element] = entry
    return {element: found[element] for element in elements}


def load_local_pseudopotentials(
    elements: list[str], table: dict[str, str], xc: str | None
) -> dict[str, Pseudopotential]:
    """For orbital-free DFT, which has no use for projectors."""
    named = [element for element in elements if element in table or "directory" in table]
    found = {"Al": recpot.goodwin_needs_heine()} | load_pseudopotentials(named, table, xc)
    for element in elements:
        if element not in found or len(found[element].momenta):
            cause = f"{found[element].origin} has projectors" if element in found else "only Al is built in"
            raise InputError(
                f"Orbital-free DFT needs a local pseudopotential for {element}, but {cause}. "
                f"Name a recpot or local-only UPF file in pseudopotentials.{element}."
            )
    if table.get("library", "gth") != "gth" and (built_in := [element for element in elements if element not in named]):
        warn(
            f"pseudopotentials.library has no local potentials, so orbital-free DFT takes {found[built_in[0]].origin} "
            "in its place. Take that key out of the input."
        )
    return {element: found[element] for element in elements}


def pseudopotentials_for(elements: list[str], settings: Settings) -> dict[str, Pseudopotential]:
    load = load_local_pseudopotentials if settings.dft.method == "orbital-free" else load_pseudopotentials
    return load(elements, settings.pseudopotentials, settings.dft.xc)
