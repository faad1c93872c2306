"""The entries of the input's lists of tables, which steer dynamics and relaxation."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from dcdft.model.options import AtomNumbers, PositiveLength, Section, Vector, option

Stiffness = Annotated[float, Field(gt=0, strict=True)]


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
