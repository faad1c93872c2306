"""The options of commands that solve many related geometries."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeInt

from dcdft.model.options import MOST, AnyCase, Count, PositiveLength, Section, option, quantity


class NebSettings(Section):
    final: str | None = option(
        None,
        "The structure file at the far end of the path, with the atoms of `system.structure` in the same order. "
        "`dcdft neb` needs this key.",
    )
    images: Count = option(5, "The number of images between the two ends.", le=1000)
    via: str | None = option(
        None,
        "A structure file with one or more frames through which the first path runs, in straight lines. By default "
        "`neb.interpolation` makes the first path.",
    )
    interpolation: Annotated[Literal["idpp", "linear"], AnyCase] = option(
        "idpp",
        "What changes evenly along the first path: the distances between the atoms (the image-dependent pair "
        "potential), or their positions.",
    )
    climb: bool = option(True, "Whether the highest image climbs to the saddle point.")
    spring: float = option(1.0, "The stiffness of the springs that keep the images evenly spaced.", "eV/Å²", gt=0)
    optimizer: Annotated[Literal["bfgs", "fire"] | None, AnyCase] = option(
        None,
        "The algorithm of ASE that moves the images: the quasi-Newton method BFGS, or the slower and steadier FIRE. "
        "By default it is BFGS if the images have up to 1,000 atoms together.",
    )
    max_force: Annotated[float, Field(gt=0), quantity("force")] = option(
        0.05, "The path has converged when the band's force on every atom of every image is below this.", "eV/Å"
    )
    max_step: PositiveLength = option(0.1, "The longest distance that an atom may move in one step.", "Å")
    steps: NonNegativeInt = option(
        200, "The largest number of steps. On a restart, it includes the steps that are already done.", le=MOST
    )


class VibrationSettings(Section):
    atoms: list[Count | tuple[Count, Count]] = option(
        [],
        "The atoms that vibrate, counted from 1; an entry [first, last] is a range. By default they are all that are "
        "not fixed.",
    )
    displacement: Annotated[float, Field(ge=1e-3, le=0.2), quantity("length")] = option(
        0.01, "How far each atom is moved to either side, to find the force constants.", "Å"
    )
    grids: int = option(
        1,
        "With 2, all is done again on a grid that is shifted by half a step, and the two are averaged. That cancels "
        "most of the ripple that the acoustic sum rule leaves.",
        ge=1,
        le=2,
    )
