"""The options of dynamics and relaxation."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, NonNegativeInt

from dcdft.model.options import (
    MOST,
    AnyCase,
    AtomNumbers,
    Count,
    PositiveLength,
    Pressure,
    Section,
    Temperature,
    Time,
    as_matrix,
    fold_case,
    option,
    quantity,
)


def _axis_names(value: Any) -> Any:
    """A word such as "xy" stands for ["x", "y"]."""
    return [fold_case(name) for name in value] if isinstance(value, str | list | tuple) else value


_LONGEST_TIME_STEP = 1e4  # fs; far longer ones throw atoms so far that their positions lose all precision

Axes = Annotated[list[Literal["x", "y", "z"]], Field(min_length=1), BeforeValidator(_axis_names)]
_Rate = Annotated[float, Field(ge=-0.1, le=0.1), quantity("rate")]
_Rates = tuple[_Rate, _Rate, _Rate]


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
    timestep: Time = option(1.0, "The length of one time step.", "fs", le=_LONGEST_TIME_STEP)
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
        "The stages of the thermostat's temperature, from `md.temperature` at step 0. Each is a table with a `time`, "
        "in which the temperature goes linearly to the stage's `temperature`, or holds if it names none. The last "
        "temperature then stays.",
        "fs and K",
    )
    thermostat: Annotated[Literal["nose-hoover", "stochastic", "langevin", "rescale"], AnyCase] = option(
        "nose-hoover",
        "The thermostat for `nvt` and `npt`: a Nosé-Hoover chain, stochastic velocity rescaling, Langevin dynamics, "
        "or rescaling at fixed intervals.",
    )
    coupling_time: Time = option(
        50.0, "The time constant of the thermostat. For `rescale`, it is the time between two rescalings.", "fs"
    )
    thermostat_atoms: AtomNumbers = option(
        [],
        "The atoms on which the thermostat acts, counted from 1; an entry [first, last] is a range. By default it "
        "acts on all.",
    )
    pressure: Pressure = option(0.0, "The external pressure in the `npt` ensemble.", "GPa")
    cell: Annotated[Literal["volume", "lengths", "full"], AnyCase] = option(
        "volume",
        "What the barostat may change in the cell: its volume alone, its extent along x, y and z, or its whole size "
        "and shape.",
    )
    axes: Axes | None = option(
        None,
        "The list of axes along which `md.cell` lets the cell change. By default it has all that `md.strain_rate` "
        "does not stretch.",
    )
    barostat_time: Time = option(500.0, "The time constant with which the cell responds in the `npt` ensemble.", "fs")
    strain_rate: Annotated[tuple[_Rates, _Rates, _Rates], BeforeValidator(as_matrix)] | None = option(
        None,
        "The rates at which the cell is stretched along x, y and z, so that a length grows as exp(rate × time). For "
        "shear, give a 3 × 3 matrix, in which row i and column j hold the gradient along j of the velocity along i.",
        "1/fs",
    )
    plumed: str | None = option(
        None, "An input file for PLUMED, in its own units and syntax. It needs the 'plumed' extra, and PLUMED's kernel."
    )
    learn: bool = option(
        False,
        "Whether to fit a force field during the run, and call DFT only where that is unsure. It needs the 'learn' "
        "extra.",
    )
    learn_from: str | None = option(
        None, "The output folder or checkpoint of another run, whose force field this one starts with."
    )
    learn_error: float | None = option(
        None,
        "The force error that the force field aims for, as a share of the root mean square force. The default is "
        "0.15, 0.1 or 0.05, by `dft.accuracy`.",
        gt=0,
        lt=1,
    )
    learn_interval: Count = option(
        100, "The most time steps from one DFT calculation to the next, however sure the force field is."
    )
    learn_cutoff: Annotated[float, Field(ge=2, le=10), quantity("length")] | None = option(
        None, "How far an atom of the force field sees. The default is 5 Å, or that of `md.learn_from`.", "Å"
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

    @property
    def thermostat_takes_momentum(self) -> bool:
        return self.ensemble != "nve" and (self.thermostat == "langevin" or bool(self.thermostat_atoms))

    @property
    def changes_cell(self) -> bool:
        return self.ensemble == "npt" or any(map(any, self.strain_rate or ()))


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
    axes: Axes | None = option(
        None, "The list of axes along which `relax.cell` lets the cell change. By default it has all three."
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
