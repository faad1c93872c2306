"""Turns an input file and --set options into validated settings."""

import os
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from dcdft.base.arrays import Tree
from dcdft.base.text import STANDARD_INPUT, read_text
from dcdft.errors import InputError, suggestion
from dcdft.io.toml_text import format_value, parse_toml
from dcdft.model.elements import parse_element
from dcdft.model.settings import LIBRARIES, Settings, fold_case

_PATH_TABLES = ("pseudopotentials",)
_PATH_KEYS = (("system", "structure"), ("embed", "potential"))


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
        change = _normalise(_parse_override(override), f"--set {override}")
        _resolve_paths(change, Path())
        for section, values in change.items():
            tables.setdefault(section, {}).update(values)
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
    parts = ([f"[{name}]", *(f"{k} = {format_value(v)}" for k, v in table.items())] for name, table in tables.items())
    return "\n\n".join(map("\n".join, parts)) + "\n"


def _parse_override(override: str) -> Tree:
    match = re.fullmatch(r"\s*([\w-]+)\.([\w-]+)\s*=\s*(.*)", override)
    if not match:
        raise InputError(f"--set {override}: write it as section.key=VALUE, for example dft.accuracy=high.")
    try:
        value = tomllib.loads(f"value = {match[3]}")["value"]
    except tomllib.TOMLDecodeError:
        value = match[3]
    return {match[1]: {match[2]: value}}


def _key(section: str, key: str) -> str:
    key = key.strip().lower().replace("-", "_")
    return key.capitalize() if section in _PATH_TABLES and len(key) <= 2 else key


def _normalise(tables: Tree, source: str) -> Tree:
    """Section and key names in the letter case that the settings use."""
    result: Tree = {}
    for name, table in tables.items():
        section = name.lower()
        if not isinstance(table, dict):
            raise InputError(f"{source}: '{name}' stands outside any table. {_remedy('', section)}")
        for key, value in table.items():
            if _key(section, key) in result.setdefault(section, {}):
                raise InputError(f"{source}: {section}.{key} is given twice, in different letter case. Keep one.")
            result[section][_key(section, key)] = value
    return result


def is_path(section: str, key: str) -> bool:
    return (section in _PATH_TABLES and key != "library") or (section, key) in _PATH_KEYS


def _resolve_paths(tables: Tree, folder: Path) -> None:
    for section, table in tables.items():
        for key, value in table.items():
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
    places, section = {}, ""
    for number, line in enumerate(text.splitlines(), 1):
        if header := re.match(r"\s*\[\s*(\w+)\s*\]", line):
            section = header[1].lower()
            places[section, ""] = f"{path}, line {number}"
        elif assignment := re.match(r"\s*([\w-]+)\s*=", line):
            places[section, _key(section, assignment[1])] = f"{path}, line {number}"
    return places


def _known_keys() -> dict[str, list[str]]:
    defaults = {name: field.default for name, field in Settings.model_fields.items()}
    return {name: list(type(d).model_fields) if isinstance(d, BaseModel) else [] for name, d in defaults.items()}


def _remedy(section: str, key: str) -> str:
    known = _known_keys()
    homes = [name for name, keys in known.items() if key in keys]
    if homes:
        return f"It belongs under [{'] or ['.join(homes)}]."
    return suggestion(key, known.get(section) or known)


def _explain(problem: Any, section: str, key: str) -> str:
    if problem["type"] == "extra_forbidden":
        return (
            f"unknown key {section}.{key}. {_remedy(section, key)}"
            if key
            else (f"unknown table [{section}]. {_remedy('', section)}")
        )
    if problem["type"] == "literal_error":
        choices = re.findall("'(.*?)'", problem["ctx"]["expected"])
        cause = f"{problem['input']!r} is not a choice. {suggestion(str(problem['input']), choices)}"
    elif problem["type"] == "value_error":
        cause = str(problem["ctx"]["error"])
    elif problem["type"] in ("missing", "too_long", "tuple_type"):
        cause = f"has the wrong number of values (most lists take three, one per axis): {problem['input']!r}."
    else:
        cause = f"{problem['msg'].replace('Input should', 'must')}, not {problem['input']!r}."
    return f"{section}.{key}: {cause}"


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
    try:
        return Settings.model_validate(tables)
    except ValidationError as error:
        problem = error.errors()[0]
        section, key = (*map(str, problem["loc"]), "")[:2]
        raise InputError(f"{places.get((section, key), source)}: {_explain(problem, section, key)}") from None
