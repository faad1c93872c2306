"""The choices that define a pseudopotential."""

import tomllib
from dataclasses import dataclass
from functools import cache
from importlib import resources
from typing import Any

from ase.data import atomic_numbers

from dcdft.errors import InputError
from dcdft.pseudo.generator.atoms import parse_configuration


@dataclass(frozen=True)
class Recipe:
    """A channel with no shell in `valence` is built on a scattering state."""

    element: str
    core: str
    valence: str
    radii: tuple[float, ...]  # bohr, for each l from 0
    local: int  # the l whose potential is the local one
    core_radius: float = 0.0  # bohr, of the partial core; zero for none
    scattering_energy: float | None = None  # hartree; by default the highest valence level
    xc: str = "pbe"
    relativistic: bool = True

    def __post_init__(self) -> None:
        if fault := self._fault():
            raise InputError(f'Core "{self.core}", valence "{self.valence}": {fault} Correct the options.')

    def _fault(self) -> str | None:
        core, valence = parse_configuration(self.core), parse_configuration(self.valence)
        charge = atomic_numbers[self.element]
        core_electrons = sum(core.values())
        if not core_electrons < core_electrons + sum(valence.values()) <= charge:
            return f"The core and valence hold more than the {charge} electrons of {self.element}, or the valence none."
        for n, ell in valence:
            core_shells = sum(other == ell for _, other in core)
            if n != ell + 1 + core_shells:
                return "The valence takes one shell for each l: the first above the core's."
        highest_l = max([self.local, *(ell for _, ell in valence)])
        if not highest_l < len(self.radii) <= len("spdf"):
            return "Give one to four radii, for s, p, d and f in turn, up to the valence's and the local l."
        if self.core_radius and not core:
            return "A partial core needs a core."
        return None


@cache
def built_in_recipes() -> dict[str, dict[str, Any]]:
    return tomllib.loads(resources.files(__package__).joinpath("recipes.toml").read_text(encoding="utf-8"))


def recipe_for(element: str, **changes: Any) -> Recipe:
    """The built-in recipe, with changes. Any other element needs them to be complete."""
    values = built_in_recipes().get(element, {}) | changes
    if not values.keys() >= {"core", "valence", "radii"}:
        raise InputError(
            f"There are Troullier-Martins recipes for {', '.join(built_in_recipes())}, but none for {element}. Make a "
            f"file with 'dcdft pseudo generate {element} --core ... --valence ... --radius ...', and use that."
        )
    highest = len(values["radii"]) - 1
    if "local" not in changes:
        values["local"] = min(values.get("local", highest), highest)
    values["radii"] = tuple(values["radii"])
    return Recipe(element, **values)
