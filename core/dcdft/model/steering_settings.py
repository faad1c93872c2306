"""The entries of the input's lists of tables, which steer dynamics and relaxation."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from dcdft.model.options import AtomNumbers, Count, PositiveLength, Section, Vector, option, parse_number

Stiffness = Annotated[float, Field(gt=0, strict=True)]
_FLATTEST = 179.0  # degrees. The gradient of a straight angle has no direction.


class ConstraintSettings(Section):
    distance: tuple[Count, Count] | None = option(None, "The two atoms whose distance is held, counted from 1.")
    angle: tuple[Count, Count, Count] | None = option(
        None, "The three atoms whose angle is held, counted from 1. The second is at the corner."
    )
    value: float | None = option(
        None,
        "The distance or angle. By default it is the starting one. Otherwise a constraint's atoms are first moved to "
        "meet it.",
        "Å or degrees",
        ge=0,
    )
    stiffness: Stiffness | None = option(
        None,
        "If this is set, the entry is a restraint, with the energy k (x - value)²/2. By default it is a constraint, "
        "which holds exactly.",
        "eV/Å² or eV/degree²",
    )

    @property
    def atoms(self) -> tuple[int, ...]:
        return self.distance or self.angle or ()

    @model_validator(mode="before")
    @classmethod
    def _in_user_units(cls, entry: Any) -> Any:
        if not isinstance(entry, dict):
            return entry
        for key, count in ("distance", 2), ("angle", 3):
            if (atoms := entry.get(key)) is not None and not (isinstance(atoms, list | tuple) and len(atoms) == count):
                raise ValueError(f"{key} takes the numbers of {count} atoms, not {atoms!r}. Its size goes in value.")
        if entry.get("value") is None:
            return entry
        return entry | {"value": parse_number(entry["value"], "angle" if entry.get("angle") else "length")}

    @model_validator(mode="after")
    def _can_be_held(self) -> Self:
        if (self.distance is None) == (self.angle is None):
            raise ValueError("it holds either a distance or an angle. Give one of these two keys.")
        if len(set(self.atoms)) < len(self.atoms):
            raise ValueError(f"{list(self.atoms)} names an atom twice. Correct it.")
        if self.angle and self.value is not None:
            if self.value > 180:
                raise ValueError(f"an angle is at most 180 degrees, not {self.value:g}. Correct it.")
            if self.stiffness is None and abs(self.value - 90) > _FLATTEST - 90:
                raise ValueError("atoms on a line cannot be held by their angle. Give it a stiffness.")
        return self


class Sphere(Section):
    centre: Vector
    radius: PositiveLength


class Plane(Section):
    point: Vector
    normal: tuple[float, float, float]


class WallSettings(Section):
    sphere: Sphere | None = option(
        None, "A wall that keeps atoms inside a sphere, such as `{ centre = [5, 5, 5], radius = 4.0 }`.", "Å"
    )
    plane: Plane | None = option(
        None,
        "A wall that keeps atoms behind a plane, such as `{ point = [0, 0, 12], normal = [0, 0, 1] }`. The normal "
        "points outwards.",
        "Å",
    )
    stiffness: Stiffness = option(10.0, "An atom that is a distance d beyond the wall has the energy k d²/2.", "eV/Å²")
    atoms: AtomNumbers = option(
        [], "The atoms that feel the wall, counted from 1; an entry [first, last] is a range. By default all do."
    )

    @model_validator(mode="after")
    def _has_one_shape(self) -> Self:
        if (self.sphere is None) == (self.plane is None):
            raise ValueError("a wall is either a sphere or a plane. Give one of these two keys.")
        if self.plane and not any(self.plane.normal):
            raise ValueError("the plane's normal is zero. Give the direction that points outwards.")
        return self
