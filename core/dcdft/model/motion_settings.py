"""The options of dynamics and relaxation."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeInt

from dcdft.model.options import (
    MOST,
    AnyCase,
    Count,
    PositiveLength,
    Pressure,
    Section,
    Temperature,
    Time,
    option,
    quantity,
)


class Stage(Section):
    """One entry of md.schedule."""

    time: Annotated[float, Field(ge=0), quantity("time")]
    temperature: Temperature | None = None


class MdSettings(Section):
    ensemble: Annotated[Literal["nve", "nvt", "npt"], AnyCase] = option(
        "nve",
        "What the dynamics holds constant: the energy (`nve`), the temperature (`nvt`), or the temperature and the "
        "pressure (`npt`).",
    )
    timestep: Time = option(1.0, "The length of one time step.", "fs")
    steps: NonNegativeInt = option(
        100, "The total number of time steps. On a restart, it includes the steps that are already done.", le=MOST
    )
    temperature: Temperature = option(
        300.0,
        "The temperature of the thermostat. It also sets the starting velocities, if the structure file has none.",
        "K",
    )
    final_temperature: Temperature | None = option(
        None, "If this is set, the thermostat's temperature changes linearly from `md.temperature` to this value.", "K"
    )
    ramp_time: Time | None = option(
        None,
        "The time that the thermostat takes to reach `md.final_temperature`. By default it takes the whole run.",
        "fs",
    )
    schedule: list[Stage] = option(
        [],
        'The stages of the thermostat\'s temperature, such as `[{ time = "2 ps" }, { time = "5 ps", temperature = 300 '
        "}]`. They start from `md.temperature` at step 0. Each goes linearly to its `temperature` in its `time`, or "
        "holds if it names none. The last temperature then stays.",
    )
    thermostat: Annotated[Literal["nose-hoover", "stochastic", "langevin", "rescale"], AnyCase] = option(
        "nose-hoover",
        "The thermostat for `nvt` and `npt`: a Nosé-Hoover chain, stochastic velocity rescaling, Langevin dynamics, "
        "or rescaling at fixed intervals.",
    )
    coupling_time: Time = option(
        50.0, "The time constant of the thermostat. For `rescale`, it is the time between two rescalings.", "fs"
    )
    pressure: Pressure = option(
        0.0, "The external pressure in the `npt` ensemble. The cell changes its size, but keeps its shape.", "GPa"
    )
    barostat_time: Time = option(
        500.0, "The time constant with which the cell's volume responds in the `npt` ensemble.", "fs"
    )
    seed: NonNegativeInt = option(
        1, "The seed of the random numbers for the starting velocities, the stochastic thermostats and the barostat."
    )
    extrapolation: int | None = option(
        None,
        "The number of past steps from which each step's starting orbitals are predicted. The default is 4, or 5 for "
        "an undivided system on a fine grid.",
        ge=1,
        le=8,
    )
    frame_interval: Count = option(1, "The number of time steps between two frames of the trajectory file.")


class RelaxSettings(Section):
    optimizer: Annotated[Literal["lbfgs", "fire"], AnyCase] = option(
        "lbfgs", "The algorithm that moves the atoms: ASE's quasi-Newton method L-BFGS, or its damped dynamics FIRE."
    )
    max_force: Annotated[float, Field(gt=0), quantity("force")] = option(
        0.05,
        "The relaxation has converged when the force on every atom, along the directions in which it is free, is "
        "below this.",
        "eV/Å",
    )
    cell: Annotated[Literal["fixed", "volume", "lengths", "full"], AnyCase] = option(
        "fixed",
        "What may change in the cell: nothing, its volume alone, its extent along x, y and z, or its whole size and "
        "shape.",
    )
    pressure: Pressure = option(0.0, "The external pressure on a cell that relaxes.", "GPa")
    max_stress: Annotated[float, Field(gt=0), quantity("pressure")] = option(
        0.1,
        "A cell that relaxes has converged when each stress component that it can relieve balances `relax.pressure` "
        "to within this.",
        "GPa",
    )
    max_step: PositiveLength = option(0.2, "The longest distance that an atom may move in one step.", "Å")
    steps: NonNegativeInt = option(
        200,
        "The largest number of relaxation steps. On a restart, it includes the steps that are already done.",
        le=MOST,
    )
