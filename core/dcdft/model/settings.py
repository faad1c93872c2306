"""Every input option, declared once with its type, unit, default and help. Values are in user units."""

import re
from functools import partial
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, NonNegativeInt, PositiveInt

from dcdft.base.units import parse_quantity


def _quantity(dimension: str) -> BeforeValidator:
    return BeforeValidator(partial(parse_quantity, dimension=dimension))


def fold_case(value: Any) -> Any:
    return value.strip().lower().replace("_", "-") if isinstance(value, str) else value


def _three_times(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value] * 3


def _as_matrix(value: Any) -> Any:
    """Three lengths stand for an orthorhombic cell."""
    if isinstance(value, list | tuple) and len(value) == 3 and not isinstance(value[0], list | tuple):
        return [[length if i == j else 0 for j in range(3)] for i, length in enumerate(value)]
    return value


def _state_name(value: Any) -> str:
    name = str(value).lower().replace(" ", "")
    if not re.fullmatch(r"[1-9]\d*|(homo|lumo)([-+]\d+)?", name):
        raise ValueError(f'{value!r} names no state. Write a number from 1, or "homo", "lumo", "homo-1" and so on.')
    return name


LIBRARIES = ("gth", "troullier-martins", "spms")  # of pseudopotentials; the first is the default
Length = Annotated[float, _quantity("length")]
PositiveLength = Annotated[float, Field(gt=0), _quantity("length")]
Width = Annotated[float, Field(ge=0), _quantity("length")]
Energy = Annotated[float, _quantity("energy")]
PositiveEnergy = Annotated[float, Field(gt=0), _quantity("energy")]
Time = Annotated[float, Field(gt=0), _quantity("time")]
Temperature = Annotated[float, Field(ge=0), _quantity("temperature")]
Pressure = Annotated[float, _quantity("pressure")]
Duration = Annotated[float, Field(gt=0), _quantity("duration")]
Vector = tuple[Length, Length, Length]
Counts = tuple[PositiveInt, PositiveInt, PositiveInt]
AnyCase = BeforeValidator(fold_case)


def option(default: Any, description: str, unit: str = "", **limits: Any) -> Any:
    return Field(default, description=description, json_schema_extra={"unit": unit}, **limits)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class SystemSettings(Section):
    structure: str | None = option(
        None, "Structure file: (extended) XYZ, CIF, POSCAR, a pw.x or CP2K input, or whatever ASE reads. Required."
    )
    frame: int | None = option(None, "Which frame of a file with several: 0 is the first, -1 the last.")
    units: Annotated[Literal["angstrom", "bohr", "fractional"] | None, AnyCase] = option(
        None, "Units of an XYZ file's coordinates. Default: Å, after a check that they look like it."
    )
    species: list[str] = option(
        [], "The element of each atom type, in order, for a file that only numbers them. Default: the file's."
    )
    velocities: Annotated[Literal["angstrom/fs", "angstrom/ps", "atomic", "ase", "none"] | None, AnyCase] = option(
        None, "Unit of an XYZ or LAMMPS file's velocities; `none` discards any file's. Default: Å/fs, after a check."
    )
    cell: Annotated[tuple[Vector, Vector, Vector], BeforeValidator(_as_matrix)] | None = option(
        None, "Three lengths or three vectors. Default: the file's.", "Å"
    )
    periodic: Annotated[tuple[bool, bool, bool], BeforeValidator(_three_times)] | None = option(
        None, "One boolean, or one per cell vector. Default: the file's, and false if there is no cell."
    )
    vacuum: PositiveLength | None = option(
        None, "Space around the atoms along open axes. Default: the cell's, or else by `accuracy`.", "Å"
    )
    fixed: list[PositiveInt | tuple[PositiveInt, PositiveInt]] = option(
        [], "Atoms that never move, counted from 1; [first, last] is a range. Adds to the file's `move_mask`."
    )
    charge: float = option(0.0, "Net charge; positive removes electrons. If left out, the structure file's.", "e")
    magnetization: float | None = option(None, "Fixes N_up - N_down, and turns spin on. Default: the file's.")


class DftSettings(Section):
    method: Annotated[Literal["kohn-sham", "orbital-free"], AnyCase] = option("kohn-sham", "The electronic theory.")
    kinetic: Annotated[Literal["wgc98", "wgc99", "wang-teter", "tf-vw"], AnyCase] = option(
        "wgc98", "Orbital-free: the kinetic energy functional."
    )
    reference_density: float | None = option(
        None,
        "Orbital-free: the kernel's density. Default: the mean; with open axes, bulk aluminium's 0.183.",
        "1/Å³",
        gt=0,
    )
    xc: Annotated[Literal["lda", "pbe", "pbe0"] | None, AnyCase] = option(
        None, "Exchange and correlation. Default: the pseudopotentials', else pbe."
    )
    accuracy: Annotated[Literal["low", "normal", "high"], AnyCase] = option(
        "normal", "Sets the spacing, from the pseudopotentials, and all tolerances."
    )
    spacing: PositiveLength | None = option(None, "Largest grid spacing. Default: by `accuracy`.", "Å")
    grid: Counts | None = option(None, "Points along each axis; overrides `spacing`.")
    order: int | None = option(
        None, "Order of the finite differences. Default: the lowest that serves.", ge=4, le=48, multiple_of=2
    )
    smearing: Annotated[Literal["fermi-dirac", "gaussian", "none"], AnyCase] = option("fermi-dirac", "Occupations.")
    smearing_width: PositiveEnergy = option(0.1, "kT, or the Gaussian's σ.", "eV")
    spin: bool | None = option(
        None, "Collinear spin. Default: on if there is a `magnetization`, or the structure file has moments."
    )
    kpoints: Counts = option((1, 1, 1), "Γ-centred mesh, along periodic axes that are not divided.")
    stress: bool = option(False, "Also compute the stress, for a fully periodic cell.")
    dispersion: Annotated[Literal["none", "d3-bj", "d3-zero"], AnyCase] = option(
        "none", "Grimme's D3, with Becke-Johnson or zero damping. Needs the 'd3' extra."
    )
    bands: PositiveInt | None = option(
        None, "Bands to start with, per domain, and the fewest that md keeps. Default: automatic. Grows if need be."
    )
    precision: Annotated[Literal["single", "double"], AnyCase] = option(
        "single", "Of the orbitals. Densities, sums and small matrices are always double."
    )
    exchange_cutoff: PositiveLength | None = option(
        None, "Range of PBE0's exact exchange. Default: the buffer; for one domain, a sphere of the cell's volume.", "Å"
    )
    poisson: Annotated[Literal["fft", "multigrid"], AnyCase] = option(
        "fft", "Poisson solver. Multigrid is for fully periodic cells."
    )


class DomainSettings(Section):
    counts: Counts | None = option(None, "Domains along each axis; [1, 1, 1] is conventional DFT. Default: fastest.")
    method: Annotated[Literal["recombined", "lean", "plain"] | None, AnyCase] = option(
        None, "How the domains are joined."
    )
    buffer: Width | None = option(None, "Primary plus secondary buffer. Default: by `accuracy`.", "Å")
    primary_buffer: Width | None = option(
        None, "How far a domain's weight reaches beyond its core. Default: half the buffer.", "Å"
    )
    weights: Annotated[Literal["cubic", "sharp"], AnyCase] = option("cubic", "Shape of the weights (plain and lean).")
    boundary: Annotated[Literal["periodic", "wall"], AnyCase] = option("periodic", "Condition at a domain's faces.")
    xi: float = option(0.333, "ξ in the lean boundary potential (ρ_α - ρ)/ξ.", "a.u.", gt=0)
    basis_error: PositiveEnergy | None = option(
        None, "Recombined: the basis grows until it misses less than this per atom. Default: by `accuracy`.", "eV"
    )
    tiles: Counts | None = option(
        None,
        "Recombined: groups of domains along each axis, solved apart in O(N); [1, 1, 1] is exact. Default: fastest.",
    )
    tile_buffer: PositiveLength | None = option(None, "How far a tile sees. Default: by `accuracy`.", "Å")


class ScfSettings(Section):
    tolerance: float | None = option(None, "∫|ρ_out - ρ_in| per electron. Default: by `accuracy`.", gt=0)
    max_iterations: PositiveInt = option(100, "The run ends unconverged after this many.")
    mixing: float = option(0.8, "Share of the preconditioned residual that each step takes.", gt=0, le=1)
    history: PositiveInt = option(10, "Steps that Pulay mixing remembers.")
    eigensolver: Annotated[Literal["auto", "cg", "chebyshev", "lobpcg"], AnyCase] = option(
        "auto", "`auto` takes the fastest: conjugate gradients on fine grids, and the Chebyshev filter on coarse ones."
    )


class MdSettings(Section):
    ensemble: Annotated[Literal["nve", "nvt", "npt"], AnyCase] = option(
        "nve", "Constant energy, temperature, or temperature and pressure."
    )
    timestep: Time = option(1.0, "Length of a step.", "fs")
    steps: NonNegativeInt = option(100, "The total, also on a restart.")
    temperature: Temperature = option(
        300.0, "Of the thermostat, and of the start if the structure has no velocities.", "K"
    )
    final_temperature: Temperature | None = option(None, "The thermostat ramps linearly to this.", "K")
    ramp_time: Time | None = option(None, "How long the ramp takes. Default: the whole run.", "fs")
    thermostat: Annotated[Literal["nose-hoover", "stochastic", "langevin", "rescale"], AnyCase] = option(
        "nose-hoover", "For nvt and npt: a Nosé-Hoover chain, stochastic rescaling, Langevin, or periodic rescaling."
    )
    coupling_time: Time = option(50.0, "The thermostat's time constant; for `rescale`, its period.", "fs")
    pressure: Pressure = option(0.0, "For npt. The cell keeps its shape.", "GPa")
    barostat_time: Time = option(500.0, "For npt: the piston's time constant.", "fs")
    seed: NonNegativeInt = option(1, "For starting velocities and stochastic thermostats.")
    extrapolation: int | None = option(
        None,
        "Past steps from which the orbitals are predicted. Default: 4, or 5 for one domain on a fine grid.",
        ge=1,
        le=8,
    )
    frame_interval: PositiveInt = option(1, "Steps between frames of the trajectory.")


class RelaxSettings(Section):
    optimizer: Annotated[Literal["lbfgs", "fire"], AnyCase] = option("lbfgs", "ASE's L-BFGS or FIRE.")
    max_force: Annotated[float, Field(gt=0), _quantity("force")] = option(0.05, "Done when no atom feels more.", "eV/Å")
    cell: Annotated[Literal["fixed", "volume", "lengths", "full"], AnyCase] = option(
        "fixed", "What of the cell relaxes: nothing, its size, its extent along x, y and z, or all of it."
    )
    pressure: Pressure = option(0.0, "The outer pressure on a cell that relaxes.", "GPa")
    max_stress: Annotated[float, Field(gt=0), _quantity("pressure")] = option(0.1, "Done when no more is left.", "GPa")
    max_step: PositiveLength = option(0.2, "Longest move of an atom in one step.", "Å")
    steps: NonNegativeInt = option(200, "The most to take, also on a restart.")


class LcfoSettings(Section):
    energy_cut: PositiveEnergy = option(8.163, "Fragment orbitals are kept up to this, above the Fermi level.", "eV")
    orbitals: PositiveInt | None = option(None, "Keep this many orbitals per fragment, in place of the energy cut.")
    overlap_cut: float = option(1e-3, "Smallest share on the core of a basis function.", gt=0, lt=1)
    reach: Width | None = option(
        None, "b′: how far beyond its core a fragment's Hamiltonian acts. Default: the buffer.", "Å"
    )
    solver: Annotated[Literal["auto", "dense", "iterative"], AnyCase] = option(
        "auto", "`auto` is dense up to 10,000 basis functions. Iterative finds only the states in the window."
    )
    window: tuple[Energy, Energy] | None = option(
        None, "States to find, from the Fermi level. Default: all up to half the cut; iterative, ±1.5.", "eV"
    )
    broadening: PositiveEnergy = option(0.1, "Standard deviation of the Gaussians in the DOS.", "eV")
    axis: int | None = option(
        None, "Cell vector (1, 2 or 3) along which layers stack. Default: the longest.", ge=1, le=3
    )
    layers: PositiveInt | None = option(None, "Layers in the local DOS. Default: one per 2 Å.", le=10_000)
    cubes: list[Annotated[str, BeforeValidator(_state_name)]] = option(
        [], 'Orbitals to write as cube files: numbers from 1, or names like "homo", "homo-1", "lumo+2".'
    )


class EmbedSettings(Section):
    task: Annotated[Literal["forces", "relax", "md"], AnyCase] = option("forces", "What `dcdft embed` does.")
    coupling: Annotated[Literal["classical", "periodic", "quantum"], AnyCase] = option(
        "classical", "How the regions interact."
    )
    box: tuple[Vector, Vector] | None = option(None, "The quantum region, by its lowest and highest corner.", "Å")
    centre: Vector | None = option(None, "Or as a sphere: its centre,", "Å")
    radius: PositiveLength | None = option(None, "and its radius.", "Å")
    atoms: list[PositiveInt | tuple[PositiveInt, PositiveInt]] = option([], "Or by number, as in `system.fixed`.")
    column: str | None = option(None, "Or by a column of the XYZ file that holds 1 or T.")
    potential: str | None = option(None, "A LAMMPS eam, eam/alloy or eam/fs file. Default: built in, for aluminium.")
    rescale: bool = option(True, "Scale the EAM to the quantum method's lattice constant and bulk modulus.")
    lattice_constant: PositiveLength | None = option(None, "To scale to. Default: computed.", "Å")
    bulk_modulus: Annotated[float, Field(gt=0), _quantity("pressure")] | None = option(
        None, "To scale to. Default: computed.", "GPa"
    )
    atomic_density: Annotated[Literal["gas", "crystal"], AnyCase] = option(
        "crystal", "Quantum coupling: of a classical atom."
    )
    confining_box: tuple[Vector, Vector] | None = option(
        None, "Corners of the quantum electrons' box. Default: `system.vacuum`, or about 3.5, around the region.", "Å"
    )


class RunSettings(Section):
    checkpoint_interval: Duration = option(600.0, "Wall time between checkpoints.", "s")
    checkpoint_steps: PositiveInt | None = option(None, "Also write one every so many steps of md or relax.")
    wall_time: Duration | None = option(None, "Write a checkpoint and stop before this much time has passed.", "s")
    memory: float | None = option(None, "Memory that a run may use on one machine. Default: all of it.", "GB", gt=0)


class Settings(Section):
    system: SystemSettings = SystemSettings()
    pseudopotentials: dict[str, str] = {}
    dft: DftSettings = DftSettings()
    domains: DomainSettings = DomainSettings()
    scf: ScfSettings = ScfSettings()
    md: MdSettings = MdSettings()
    relax: RelaxSettings = RelaxSettings()
    lcfo: LcfoSettings = LcfoSettings()
    embed: EmbedSettings = EmbedSettings()
    run: RunSettings = RunSettings()
