"""Turns an input file and --set options into validated settings."""

import os
import re
import tomllib
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ase.data import chemical_symbols
from pydantic import BaseModel, ValidationError

from dcdft.base.arrays import Tree
from dcdft.base.text import STANDARD_INPUT, read_text
from dcdft.errors import InputError, suggestion
from dcdft.io.toml_text import format_value, parse_toml
from dcdft.model.elements import parse_element
from dcdft.model.motion_settings import Stage
from dcdft.model.options import fold_case
from dcdft.model.settings import LIBRARIES, LISTS, HubbardSettings, Settings
from dcdft.model.steering_settings import Plane, Sphere
from dcdft.xc.functionals import functional_named

_PATH_TABLES = ("pseudopotentials",)
_ELEMENT_TABLES = ("pseudopotentials", "hubbard")
_HUBBARD_EXAMPLE = '{ shell = "3d", u = 5.0 }'
_INNER_TABLES: dict[str, type[BaseModel]] = {"md.schedule": Stage, "sphere": Sphere, "plane": Plane}
_PATH_KEYS = (
    ("system", "structure"),
    ("dft", "match"),
    ("neb", "final"),
    ("neb", "via"),
    ("embed", "potential"),
    ("md", "plumed"),
    ("md", "learn_from"),
)


def read_settings(path: Path, overrides: Iterable[str] = (), saved: Tree | None = None) -> Settings:
    """Settings from a TOML file, a checkpoint's `saved` tables, or the defaults for a structure file.

    Paths come back absolute.
    """
    is_toml = path.suffix.lower() == ".toml"
    text = read_text(path) if is_toml else ""
    name = path.name if path == STANDARD_INPUT else f"./{path.name}"  # a ~ that the shell has left is no home folder
    tables = parse_toml(text, path) if is_toml else saved or {"system": {"structure": name}}
    tables = _normalise(tables, str(path))
    _resolve_paths(tables, path.parent)
    places: dict[tuple[str, str], str] = {}
    for override in overrides:
        if _override_list(tables, override, places):
            continue
        change = _normalise(_parse_override(override), f"--set {override}")
        _resolve_paths(change, Path())
        for section, values in change.items():
            _update(tables.setdefault(section, {}), values)
            places |= {(section, key): f"--set {override}" for key in values}
    settings = _validate(tables, str(path), _line_numbers(text, path) | places)
    if settings.system.structure is None:
        raise InputError(f'{path}: system.structure is missing. Add [system] with structure = "FILE.xyz".')
    return settings


def settings_from_tables(tables: Tree, source: str = "settings") -> Settings:
    """Settings from nested dictionaries laid out as the TOML file is."""
    tables = _normalise(tables, source)
    _resolve_paths(tables, Path())
    return _validate(tables, source, {})


def format_tables(tables: Tree) -> str:
    """An input file."""
    parts = (
        [f"[[{name}]]" if name in LISTS else f"[{name}]", *(f"{k} = {format_value(v)}" for k, v in table.items())]
        for name, entries in tables.items()
        for table in (entries if name in LISTS else [entries])
    )
    return "\n\n".join(map("\n".join, parts)) + "\n"


def _update(table: Tree, changes: Tree) -> None:
    """An entry that is itself a table keeps the keys that its change leaves out."""
    for key, value in changes.items():
        are_tables = isinstance(value, dict) and isinstance(table.get(key), dict)
        table[key] = table[key] | value if are_tables else value


def _parse_value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except ValueError:  # not TOML, or an integer of thousands of digits
        return text


def _override_list(tables: Tree, override: str, places: dict[tuple[str, str], str]) -> bool:
    """Apply it, if it is for a whole list of tables, or for one key of a list's entry. Returns whether it was."""
    name, _, text = override.partition("=")
    section, *inside = name.strip().lower().split(".")
    if section not in LISTS:
        return False
    source, value, entries = f"--set {override}", _parse_value(text.strip()), tables.get(section, [])
    numbers = [str(number) for number in range(1, len(entries) + 1)]
    if not inside:
        tables[section] = _entries(section, value, source)
        places |= {(section, str(index)): source for index in range(len(tables[section]))}
    elif len(inside) == 2 and inside[0] in numbers:
        index = numbers.index(inside[0])
        _update(entries[index], {_key(section, inside[1]): value})
        places[section, str(index)] = source
    else:
        raise InputError(
            f"{source}: write it as {section}.N.key=VALUE, where N counts the input's {len(entries)} [[{section}]] "
            f"from 1, or replace them all with {section}=[{{ key = VALUE }}]."
        )
    return True


def _entries(section: str, entries: Any, source: str) -> list[Tree]:
    if not (isinstance(entries, list | tuple) and all(isinstance(entry, dict) for entry in entries)):
        raise InputError(f"{source}: {section} is a list of tables. Begin each with [[{section}]], in double brackets.")
    return [{_key(section, key): value for key, value in entry.items()} for entry in entries]


def _parse_override(override: str) -> Tree:
    match = re.fullmatch(r"\s*([\w-]+)\.([\w-]+)(?:\.([\w-]+))?\s*=\s*(.*)", override)
    if not match:
        raise InputError(f"--set {override}: write it as section.key=VALUE, for example dft.accuracy=high.")
    section, key, inner_key, text = match.groups()
    value = _parse_value(text)
    return {section: {key: {inner_key: value} if inner_key else value}}


def _key(section: str, key: str) -> str:
    key = key.strip().lower().replace("-", "_")
    return key.capitalize() if section in _ELEMENT_TABLES and len(key) <= 2 else key


def _normalise(tables: Tree, source: str) -> Tree:
    """Section and key names in the letter case that the settings use."""
    result: Tree = {}
    for name, table in tables.items():
        section = name.lower()
        if section in LISTS:
            result[section] = result.get(section, []) + _entries(section, table, source)
            continue
        if not isinstance(table, dict):
            raise InputError(f"{source}: '{name}' stands outside any table. {_remedy('', section)}")
        for key, value in table.items():
            if _key(section, key) in result.setdefault(section, {}):
                raise InputError(f"{source}: {section}.{key} is given twice, in different letter case. Keep one.")
            if section == "hubbard" and isinstance(value, dict):
                name = f"hubbard.{key}"
                value = _normalise({name: value}, source).get(name.lower(), {})
            result[section][_key(section, key)] = value
    return result


def is_path(section: str, key: str) -> bool:
    return (section in _PATH_TABLES and key != "library") or (section, key) in _PATH_KEYS


def _resolve_paths(tables: Tree, folder: Path) -> None:
    for section, table in tables.items():
        for key, value in () if section in LISTS else table.items():
            if is_path(section, key) and isinstance(value, str | os.PathLike) and os.fspath(value) != "-":
                try:
                    # Unlike Path's, this expanduser leaves a name such as ~si.xyz alone, where si.xyz is no user.
                    table[key] = os.path.realpath(folder / os.path.expanduser(value))
                except ValueError:
                    raise InputError(
                        f"{section}.{key}: {value!r} holds a null character, or one that this locale cannot put in a "
                        "file's name. Correct the path, or set LC_ALL=C.UTF-8."
                    ) from None


def _line_numbers(text: str, path: Path) -> dict[tuple[str, str], str]:
    """By table and key. In a list of tables, an entry's index stands for the key."""
    places: dict[tuple[str, str], str] = {}
    section, entries = "", Counter[str]()
    for number, line in enumerate(text.splitlines(), 1):
        if header := re.match(r"\s*\[\[\s*(\w+)(?:\.(\w+))?\s*\]\]", line):
            name, section = header[1].lower(), ""
            places.setdefault((name, _key(name, header[2] or str(entries[name]))), f"{path}, line {number}")
            entries[name] += 1
        elif header := re.match(r"\s*\[\s*(\w+)(?:\.(\w+))?\s*\]", line):
            section = header[1].lower()
            places[section, _key(section, header[2] or "")] = f"{path}, line {number}"
        elif assignment := re.match(r"\s*([\w-]+)\s*=", line):
            places[section, _key(section, assignment[1])] = f"{path}, line {number}"
    return places


def _known_keys() -> dict[str, list[str]]:
    defaults = {name: field.default for name, field in Settings.model_fields.items()}
    known = {name: list(type(d).model_fields) if isinstance(d, BaseModel) else [] for name, d in defaults.items()}
    return known | {name: list(entry.model_fields) for name, entry in LISTS.items()}


def _remedy(section: str, key: str) -> str:
    known = _known_keys()
    homes = [name for name, keys in known.items() if key in keys]
    if homes:
        return f"It belongs under [{'] or ['.join(homes)}]."
    return suggestion(key, known.get(section) or known)


def _explain(problem: Any, section: str, key: str) -> str:
    if problem["type"] == "extra_forbidden":
        name = f"key {section}.{key}" if key else f"table [{section}]"
        return f"unknown {name}. {_remedy(section, key) if key else _remedy('', section)}"
    return f"{section}.{key}: {_cause(problem)}"


def _cause(problem: Any) -> str:
    if problem["type"] == "literal_error":
        choices = re.findall("'(.*?)'", problem["ctx"]["expected"])
        cause = f"{problem['input']!r} is not a choice. {suggestion(str(problem['input']), choices)}"
    elif problem["type"] == "value_error":
        cause = str(problem["ctx"]["error"])
    elif problem["type"] in ("missing", "too_long", "tuple_type"):
        cause = f"has the wrong number of values (most lists take three, one per axis): {problem['input']!r}."
    else:
        cause = f"{problem['msg'].replace('Input should', 'must')}, not {problem['input']!r}."
    return cause


def _explain_in_list(problem: Any, depth: int) -> str:
    """For a fault in an entry of a list of tables, whose index is at this depth of the problem's place."""
    name, (index, *inside) = ".".join(problem["loc"][:depth]), problem["loc"][depth:]
    keys = [part for part in inside if isinstance(part, str) and re.fullmatch(r"[\w ]+", part)]
    entry, key = f"entry {index + 1} of {name}", ".".join(keys)
    if problem["type"] == "extra_forbidden":
        table = _INNER_TABLES.get(keys[-2] if len(keys) > 1 else name) or LISTS[name]
        return f"{entry}: unknown key {key}. {suggestion(str(inside[-1]), table.model_fields)}"
    if problem["type"] == "missing" and isinstance(inside[-1], str):
        return f"{entry}: {key} is missing. Add it."
    if problem["type"] == "model_type":
        return f"{entry}: {key or 'it'} must be a table, in braces, not {problem['input']!r}."
    return f"{entry}: {key}{': ' * bool(key)}{_cause(problem)}"


def _hubbard_fault(element: str, entry: Any) -> str:
    """What is wrong with the form of an entry of [hubbard], if anything. Its values are left to the settings."""
    if element not in chemical_symbols[1:]:
        return f"hubbard.{element} is not an element's symbol. Write a line such as Ni = {_HUBBARD_EXAMPLE}."
    remedy = f"Write {element} = {_HUBBARD_EXAMPLE}, with your shell and U."
    if not isinstance(entry, dict):
        return f"hubbard.{element} must be a table. {remedy}"
    if unknown := sorted(entry.keys() - HubbardSettings.model_fields.keys()):
        dudarev = " Dudarev's form takes only the difference U - J, as u." if "j" in unknown else ""
        return f"unknown key hubbard.{element}.{unknown[0]}. {remedy}{dudarev}"
    missing = sorted(HubbardSettings.model_fields.keys() - entry.keys())
    return f"hubbard.{element}.{missing[0]} is missing. {remedy}" if missing else ""


def _validate(tables: Tree, source: str, places: dict[tuple[str, str], str]) -> Settings:
    for key, value in tables.get("pseudopotentials", {}).items():
        place = places.get(("pseudopotentials", key), source)
        if key == "library":
            name = tables["pseudopotentials"][key] = str(fold_case(value))
            if name not in LIBRARIES:
                raise InputError(
                    f"{place}: pseudopotentials.library: {value!r} is not a choice. {suggestion(name, LIBRARIES)}"
                )
        elif key != "directory":
            try:
                parse_element(key)
            except ValueError:
                raise InputError(
                    f"{place}: pseudopotentials.{key} is not an element, 'directory' or 'library'."
                ) from None
    for element, entry in tables.get("hubbard", {}).items():
        if fault := _hubbard_fault(element, entry):
            raise InputError(f"{places.get(('hubbard', element), source)}: {fault}")
    try:
        settings = Settings.model_validate(tables)
    except ValidationError as error:
        problem = error.errors()[0]
        section, key = (*map(str, problem["loc"]), "")[:2]
        depth = 1 if section in LISTS else 2
        if (section in LISTS or (section, key) == ("md", "schedule")) and len(problem["loc"]) > depth:
            raise InputError(f"{places.get((section, key), source)}: {_explain_in_list(problem, depth)}") from None
        whole_key = ".".join(map(str, problem["loc"][1:])) if section == "hubbard" else key
        raise InputError(f"{places.get((section, key), source)}: {_explain(problem, section, whole_key)}") from None
    try:
        if settings.dft.xc is not None:
            functional_named(settings.dft.xc)
    except InputError as error:
        raise InputError(f"{places.get(('dft', 'xc'), source)}: {error}") from None
    return settings
