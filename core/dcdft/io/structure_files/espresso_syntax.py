"""The syntax of a pw.x input: Fortran namelists, then cards, whose numbers may be arithmetic."""

import ast
import math
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from dcdft.base.text import parse_number

_CARDS = (
    "ATOMIC_SPECIES|ATOMIC_POSITIONS|ATOMIC_VELOCITIES|ATOMIC_FORCES|CELL_PARAMETERS|REF_CELL_PARAMETERS|K_POINTS|"
    "ADDITIONAL_K_POINTS|CONSTRAINTS|OCCUPATIONS|HUBBARD|SOLVENTS|TOTAL_CHARGE"
)
_OTHER_CARD = re.compile(r"\s*([A-Z][A-Z_]{4,})\b(\s*[{(]?[A-Za-z_]*[})]?\s*)")
_STRING = r"'[^'\n]*'|\"[^\"\n]*\""
# A slash ends a namelist, unless it stands in a path that lacks its quotes.
_NAMELIST = re.compile(rf"^[ \t]*&\w+((?:{_STRING}|=\s*[\w.$~]*/[^\s,]+|[^/&])*+)(?:/|&end)", re.I | re.M)
_NAME = re.compile(rf"{_STRING}|([A-Za-z]\w*)\s*(?:\(([\d\s,:]*)\))?\s*=")
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


@dataclass
class Card:
    line: int
    option: str  # in lower case, without its brackets
    rows: list[tuple[int, list[str]]] = field(default_factory=list)  # line numbers and words


def parse_input(lines: list[str]) -> tuple[dict[str, str], dict[str, Card]]:
    """The variables of all namelists, by names such as "celldm(1)", and the cards. Text is in lower case."""
    text = "\n".join(re.sub(rf"({_STRING})|[!#].*", lambda match: match[1] or "", line) for line in lines)
    variables: dict[str, str] = {}
    for namelist in _NAMELIST.finditer(text):
        variables |= _variables(namelist[1].lower())
    outside = _NAMELIST.sub(lambda namelist: "\n" * namelist[0].count("\n"), text)
    cards, card = dict[str, Card](), Card(0, "")
    for number, line in enumerate(outside.split("\n"), 1):
        if heading := re.match(rf"\s*({_CARDS})\b(.*)", line, re.I) or _OTHER_CARD.fullmatch(line):
            if heading[1].upper() in cards:
                cards[f"{heading[1].upper()} on line {cards[heading[1].upper()].line}"] = cards[heading[1].upper()]
            card = cards[heading[1].upper()] = Card(number, heading[2].strip(" \t{}()").lower())
        elif stray := re.match(r"\s*([A-Za-z][\w()]*)\s*=", line):
            variables[f"{stray[1]} outside the namelists"] = ""
        elif words := re.sub(r",(?!\d)|(?<=\.\d),|(?<=[A-Za-z]),", " ", line).split():
            card.rows.append((number, words))
    return variables, cards


def _variables(body: str) -> dict[str, str]:
    names, variables = [match for match in _NAME.finditer(body) if match[1]], {}
    for name, end in zip(names, [*(later.start() for later in names[1:]), len(body)], strict=False):
        values = []
        for word in re.findall(rf"{_STRING}|[^\s,;]+", body[name.end() : end]):
            repeated = re.fullmatch(r"(\d{1,3})\*(.+)", word)
            values += [repeated[2]] * int(repeated[1]) if repeated else [word.strip("'\" ")]
        index = re.sub(r"\s|:.*", "", name[2] or "")
        if not index and values:
            variables[name[1]] = " ".join(values)
        if "," in index:
            variables[f"{name[1]}({index})"] = " ".join(values)
        else:  # a list fills an array, from its first element or the one named
            variables |= {f"{name[1]}({place})": value for place, value in enumerate(values, int(index or 1))}
    return variables


def parse_arithmetic(word: str) -> float:
    """A number, or an expression such as 1/3 or 1/2*3^(-1/2). Raises ValueError."""
    try:
        return parse_number(word)
    except ValueError:
        pass
    try:
        source = re.sub(r"[\d.]+(?:[ed][-+]?\d+)?", lambda number: repr(parse_number(number[0])), word.lower())
        return parse_number(repr(_evaluate(ast.parse(source.replace("^", "**"), mode="eval").body)))
    except (SyntaxError, KeyError, ValueError, ArithmeticError):
        raise ValueError(f"'{word}' is not a number") from None


def _evaluate(node: Any) -> float:
    if isinstance(node, ast.BinOp):
        return _OPERATORS[type(node.op)](_evaluate(node.left), _evaluate(node.right))
    if isinstance(node, ast.UnaryOp):
        return _OPERATORS[type(node.op)](_evaluate(node.operand))
    if isinstance(node, ast.Constant) and isinstance(node.value, float):
        return node.value
    raise ValueError
