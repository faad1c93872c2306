"""Every input option, declared once with its type, unit, default and help. Values are in user units."""

import re
import sys
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, NonNegativeInt

from dcdft.base.units import parse_quantity


def _quantity(dimension: str) -> BeforeValidator:
    def parse(value: Any) -> float:
        if isinstance(value, int) and abs(value) > sys.float_info.max:
            raise ValueError("the number is too large. Correct it.")
        return parse_quantity(value, dimension)

    return BeforeValidator(parse)


def fold_case(value: Any) -> Any:
    return value.strip().lower().replace("_", "-") if isinstance(value, str) else value


def _three_times(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value] * 3


def _as_matrix(value: Any) -> Any:
    """Three lengths stand for an orthorhombic cell."""
    if isinstance(value, list | tuple) and len(value) == 3 and not isinstance(value[0], list | tuple):
        return [[length if i == j else 0 for j in range(3)] for i, length in enumerate(value)]
    return value


def _mesh_or_auto(value: Any) -> Any:
    if isinstance(value, str) and fold_case(value) != "auto":
        raise ValueError(f'{value!r} is no mesh. Write three counts, such as [4, 4, 4], or "auto".')
    return value


def _state_name(value: Any) -> str:
    name = str(value).lower().replace(" ", "")
    if not re.fullmatch(r"[1-9]\d*|(homo|lumo)([-+]\d+)?", name):
        raise ValueError(f'{value!r} names no state. Write a number from 1, or "homo", "lumo", "homo-1" and so on.')
    return name


def _shell_name(value: Any) -> str:
    name = str(value).strip().lower()
    if not re.fullmatch("[1-7][spdf]", name):
        raise ValueError(f'{value!r} names no shell. Write one such as "3d" or "4f".')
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
_MOST = 10**18  # of anything that is counted: near the end of 64-bit integers
Count = Annotated[int, Field(gt=0, le=_MOST)]
Size = Annotated[int, Field(gt=0, le=10**6)]  # of something that takes memory
Counts = tuple[Size, Size, Size]
AnyCase = BeforeValidator(fold_case)


def option(default: Any, description: str, unit: str = "", **limits: Any) -> Any:
    return Field(default, description=description, json_schema_extra={"unit": unit}, **limits)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class SystemSettings(Section):
    structure: str | None = option(
        None,
        "The file that holds the atoms: XYZ, extended XYZ, CIF, POSCAR, a pw.x or CP2K input, or any other format "
        "that ASE reads. This key is required.",
    )
    frame: int | None = option(
        None,
        "The frame to use from a structure file that holds several. The first is 0, and the last is -1.",
        ge=-_MOST,
        le=_MOST,
    )
    units: Annotated[Literal["angstrom", "bohr", "fractional"] | None, AnyCase] = option(
        None,
        "The unit of an XYZ file's coordinates. By default they are taken as Å, after a check that they look like it.",
    )
    species: list[str] = option(
        [],
        "The element of each atom type, in order, for a structure file that only numbers its types. By default the "
        "file must name the elements.",
    )
    velocities: Annotated[Literal["angstrom/fs", "angstrom/ps", "atomic", "ase", "none"] | None, AnyCase] = option(
        None,
        "The unit of the velocities in an XYZ or LAMMPS file; `none` discards the velocities of any file. By default "
        "they are taken as Å/fs, after a check of the temperature that this implies.",
    )
    cell: Annotated[tuple[Vector, Vector, Vector], BeforeValidator(_as_matrix)] | None = option(
        None, "The cell, as three edge lengths or three vectors. By default it comes from the structure file.", "Å"
    )
    periodic: Annotated[tuple[bool, bool, bool], BeforeValidator(_three_times)] | None = option(
        None,
        "Whether the system repeats, as one boolean or one for each cell vector. By default the structure file "
        "decides, and a file with no cell is not periodic.",
    )
    vacuum: PositiveLength | None = option(
        None,
        "The empty space on each side of the atoms, along axes that are not periodic. By default the cell keeps its "
        "length there; where there is no cell, `dft.accuracy` sets the space.",
        "Å",
    )
    fixed: list[Count | tuple[Count, Count]] = option(
        [],
        "Atoms that never move, counted from 1; an entry [first, last] is a range. They are held in addition to any "
        "that the structure file fixes. In a cell that changes, they keep their fractional coordinates.",
    )
    charge: float = option(
        0.0,
        "The net charge; a positive value removes electrons. If this key is left out, the structure file's charge is "
        "used.",
        "e",
    )
    magnetization: float | None = option(
        None,
        "The number of up electrons minus the number of down electrons. Setting it holds that difference fixed, and "
        "turns spin on. By default it is fixed only if the structure file fixes it.",
    )


class DftSettings(Section):
    method: Annotated[Literal["kohn-sham", "orbital-free"], AnyCase] = option(
        "kohn-sham",
        "The electronic theory. Orbital-free DFT takes the kinetic energy from the density alone, and suits simple "
        "metals.",
    )
    kinetic: Annotated[Literal["wgc98", "wgc99", "wang-teter", "tf-vw"], AnyCase] = option(
        "wgc98", "The kinetic energy functional of orbital-free DFT."
    )
    reference_density: float | None = option(
        None,
        "The electron density for which the kernel of an orbital-free kinetic functional is built. By default it is "
        "the cell's mean density, or that of bulk aluminium (0.183) if any axis is not periodic.",
        "1/Å³",
        gt=0,
    )
    xc: Annotated[str | None, AnyCase] = option(
        None,
        "The exchange-correlation functional: `lda` (Perdew-Zunger), `pbe` or `pbe0`. The 'libxc' extra adds `pbesol`, "
        "`revpbe`, `rpbe`, `blyp`, `hse06`, and any LDA or GGA by Libxc's names, as in `gga_x_b88+gga_c_pbe`. By "
        "default it is the one that the pseudopotentials were made for, or else PBE.",
    )
    accuracy: Annotated[Literal["low", "normal", "high"], AnyCase] = option(
        "normal",
        "The level of accuracy. It sets the grid spacing that the pseudopotentials need, and the defaults of the "
        "self-consistency tolerance, the vacuum and the errors allowed in dividing the system.",
    )
    spacing: PositiveLength | None = option(
        None,
        "The largest allowed distance between grid points. By default it follows from `dft.accuracy` and the "
        "pseudopotentials.",
        "Å",
    )
    grid: Counts | None = option(None, "The number of grid points along each cell vector. It overrides `dft.spacing`.")
    order: int | None = option(
        None,
        "The order of the finite differences for the kinetic energy. By default it is the lowest of 12, 16, 20 and 24, "
        "or also 28 and 32 if the stress is asked for, that meets `dft.accuracy`; and 48 in a skewed cell.",
        ge=4,
        le=48,
        multiple_of=2,
    )
    smearing: Annotated[Literal["fermi-dirac", "gaussian", "marzari-vanderbilt", "none"], AnyCase] = option(
        "fermi-dirac",
        "The function that sets the occupations of levels near the Fermi level. A run in tiles replaces `none` by a "
        "Gaussian of 0.2 eV.",
    )
    smearing_width: PositiveEnergy = option(
        0.1,
        "The width of the smearing: kT for Fermi-Dirac, or the σ of the other kinds, as in the Gaussian occupation "
        "erfc((ε - μ)/σ)/2.",
        "eV",
    )
    spin: bool | None = option(
        None,
        "Whether up and down spins have orbitals of their own (collinear spin). By default they do if the "
        "magnetization is fixed, or if the structure file has magnetic moments.",
    )
    kpoints: Annotated[Counts | Literal["auto"], AnyCase, BeforeValidator(_mesh_or_auto)] = option(
        (1, 1, 1),
        'The number of k-points along each reciprocal axis, on a mesh centred on Γ; or "auto", which chooses the mesh '
        "from `dft.accuracy`. It must be 1 along any axis that is not periodic, or is divided into domains.",
    )
    kpoint_shift: Annotated[tuple[bool, bool, bool], BeforeValidator(_three_times)] = option(
        (False, False, False),
        "Whether the mesh of k-points is moved off Γ by half a step: one boolean, or one for each axis.",
    )
    symmetry: bool = option(
        True,
        "Whether to solve only those k-points and spins that the crystal's symmetry does not relate. Molecular "
        "dynamics never uses symmetry.",
    )
    stress: bool = option(
        False,
        "Whether to compute the stress tensor. The grid and the tolerance are then chosen to bound its error too. It "
        "needs a fully periodic cell, and Kohn-Sham DFT without exact exchange.",
    )
    dispersion: Annotated[Literal["none", "d3-bj", "d3-zero"], AnyCase] = option(
        "none",
        "Grimme's D3 correction for van der Waals forces, with Becke-Johnson or zero damping. It needs the 'd3' extra.",
    )
    bands: Size | None = option(
        None,
        "The number of bands that each domain starts with, and the fewest that molecular dynamics keeps. By default "
        "it follows from the number of electrons. Bands are added whenever the highest one starts to fill.",
    )
    precision: Annotated[Literal["single", "double"], AnyCase] = option(
        "single",
        "The floating-point precision of the orbitals. Densities, sums and small matrices are always in double "
        "precision.",
    )
    exchange_cutoff: PositiveLength | None = option(
        None,
        "The distance beyond which a hybrid's exact exchange is cut off. By default it is the buffer of a divided "
        "system. An undivided one takes the sphere of its cell's volume if that cell is periodic and compact, and "
        "otherwise its Wigner-Seitz cell, with no cutoff along open axes.",
        "Å",
    )
    poisson: Annotated[Literal["fft", "multigrid"], AnyCase] = option(
        "fft",
        "The solver for the electrostatic potential: fast Fourier transforms, or multigrid. Multigrid needs a fully "
        "periodic cell.",
    )

    @property
    def mesh(self) -> Counts:
        """`kpoints`, in a plan's settings."""
        assert self.kpoints != "auto", "make_plan chooses the mesh"
        return self.kpoints

    @property
    def sampled_axes(self) -> tuple[bool, ...]:
        """Marks those that have other k-points than Γ."""
        return tuple(count > 1 or shifted for count, shifted in zip(self.mesh, self.kpoint_shift, strict=True))


class HubbardSettings(Section):
    """One element's entry in [hubbard]."""

    shell: Annotated[str, BeforeValidator(_shell_name)]
    u: Annotated[float, Field(ge=0), _quantity("energy")]


class DomainSettings(Section):
    counts: Counts | None = option(
        None,
        "The number of domains along each cell vector; [1, 1, 1] is conventional, undivided DFT. By default a model "
        "of run time picks the fastest division.",
    )
    method: Annotated[Literal["recombined", "lean", "plain"] | None, AnyCase] = option(
        None,
        "The divide-and-conquer method that joins the domains. By default it is `recombined`, or `lean` with PBE0. "
        "Naming a method also asks for the system to be divided.",
    )
    buffer: Width | None = option(
        None,
        "How far each domain extends beyond its core, including the primary buffer. For the recombined method the "
        "default is 3.6 bohr (1.9 Å) at every accuracy. For plain and lean it is 4, 6 or 8 bohr, at low, normal or "
        "high `dft.accuracy`. It must be at least 2 bohr.",
        "Å",
    )
    primary_buffer: Width | None = option(
        None,
        "How far a domain's weight reaches beyond its core. For the recombined method the default is 2.2 bohr (1.16 "
        "Å), five grid spacings or three quarters of the buffer, whichever is least. For plain and lean it is half the "
        "buffer.",
        "Å",
    )
    weights: Annotated[Literal["cubic", "sharp"], AnyCase] = option(
        "cubic",
        "How a domain's weight falls to zero in the plain and lean methods: smoothly across the primary buffer, or at "
        "once at the face of its core.",
    )
    boundary: Annotated[Literal["periodic", "wall"], AnyCase] = option(
        "periodic",
        "The boundary condition for a domain's own orbitals at the outer faces of its buffer: they repeat, or they "
        "vanish.",
    )
    xi: float = option(
        0.333,
        "The constant ξ in the lean method's boundary potential (ρ_α - ρ)/ξ, which pulls the density ρ_α of each "
        "domain towards the global density ρ. A smaller value pulls harder.",
        "a.u.",
        gt=0,
    )
    basis_error: PositiveEnergy | None = option(
        None,
        "The energy per atom that the basis of the recombined method may miss; the basis grows until it misses less. "
        "The default is 0.025, 0.006 or 0.003 eV, at low, normal or high `dft.accuracy`. Molecular dynamics makes "
        "that default 100 times smaller, and otherwise localised states make it 4 times smaller. A value given here is "
        "used as it is.",
        "eV",
    )
    solver: Annotated[Literal["auto", "whole", "localised", "tiles"], AnyCase] = option(
        "auto",
        "How the basis of the recombined method is solved: for the eigenstates of the `whole` system, for `localised` "
        "states, which needs a gap, or in `tiles`. The last two cost time in proportion to the number of atoms, and "
        "naming one also asks for the system to be divided. By default a model of run time and memory chooses.",
    )
    state_radius: PositiveLength | None = option(
        None,
        "A localised state keeps the domains whose centres lie within this distance of its own domain's, and always "
        "those that touch it. By default it follows from `dft.accuracy` and the kind of material, and is widened if "
        "the forces need that.",
        "Å",
    )
    tiles: Counts | None = option(
        None,
        "The number of tiles along each cell vector, for the recombined method. A tile is a group of domains that is "
        "solved on its own, which makes the cost linear in the number of atoms but adds an error. [1, 1, 1] solves "
        "the basis whole. By default a model of run time and memory chooses.",
    )
    tile_buffer: PositiveLength | None = option(
        None,
        "How far beyond a tile the basis functions of its neighbours are included when it is solved. The default is "
        "12, 18 or 24 bohr, at low, normal or high `dft.accuracy`, and is widened if the forces need that. It must "
        "be at least 3 Å.",
        "Å",
    )

    @property
    def asks_to_divide(self) -> bool:
        return self.method is not None or self.solver not in ("auto", "whole") or self.state_radius is not None


class ScfSettings(Section):
    tolerance: float | None = option(
        None,
        "The self-consistent loop has converged when the density residual, ∫|ρ_out - ρ_in| per electron, is below "
        "this. The default is 5e-4, 1e-4 or 1e-5, at low, normal or high `dft.accuracy`.",
        gt=0,
    )
    max_iterations: Count = option(
        100,
        "The largest number of self-consistent iterations for one geometry. A run that needs more ends as not "
        "converged.",
    )
    mixing: float = option(
        0.8,
        "The share of the preconditioned density residual that is added to the density in each iteration. Lower it if "
        "the residual oscillates.",
        gt=0,
        le=1,
    )
    history: Size = option(10, "The number of past iterations that Pulay mixing combines to find the next density.")
    eigensolver: Annotated[Literal["auto", "cg", "chebyshev", "lobpcg"], AnyCase] = option(
        "auto",
        "The method that improves the orbitals on the grid. `auto` chooses by a model of run time: as a rule, "
        "conjugate gradients (`cg`) on fine grids, and the Chebyshev filter on coarse grids and in domains. "
        "`lobpcg` means the same as `auto`.",
    )


class MdSettings(Section):
    ensemble: Annotated[Literal["nve", "nvt", "npt"], AnyCase] = option(
        "nve",
        "What the dynamics holds constant: the energy (`nve`), the temperature (`nvt`), or the temperature and the "
        "pressure (`npt`).",
    )
    timestep: Time = option(1.0, "The length of one time step.", "fs")
    steps: NonNegativeInt = option(
        100, "The total number of time steps. On a restart, it includes the steps that are already done.", le=_MOST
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
    max_force: Annotated[float, Field(gt=0), _quantity("force")] = option(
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
    max_stress: Annotated[float, Field(gt=0), _quantity("pressure")] = option(
        0.1,
        "A cell that relaxes has converged when each stress component that it can relieve balances `relax.pressure` "
        "to within this.",
        "GPa",
    )
    max_step: PositiveLength = option(0.2, "The longest distance that an atom may move in one step.", "Å")
    steps: NonNegativeInt = option(
        200,
        "The largest number of relaxation steps. On a restart, it includes the steps that are already done.",
        le=_MOST,
    )


class LcfoSettings(Section):
    energy_cut: PositiveEnergy = option(
        8.163,
        "After the plain or lean method, each domain's orbitals up to this energy above the Fermi level go into the "
        "basis. After any method, states are by default found up to half this energy.",
        "eV",
    )
    orbitals: Size | None = option(
        None,
        "The number of orbitals that each domain gives to the basis after the plain or lean method. It takes the "
        "place of `lcfo.energy_cut` in choosing them.",
    )
    overlap_cut: float = option(
        1e-3,
        "After the plain or lean method, a combination of a domain's orbitals is left out of the basis if less than "
        "this share of it lies on the domain's core.",
        gt=0,
        lt=1,
    )
    reach: Width | None = option(
        None,
        "How far beyond its core a domain's Hamiltonian acts after the plain or lean method (b′ in the paper of "
        "Yamada et al.). The default, and the largest value allowed, is the buffer.",
        "Å",
    )
    solver: Annotated[Literal["auto", "dense", "iterative"], AnyCase] = option(
        "auto",
        "How the Hamiltonian in the basis is solved, after the plain or lean method or a run in tiles. `dense` "
        "finds all states, and `iterative` only those in `lcfo.window`. `auto` is dense up to 10,000 basis functions.",
    )
    window: tuple[Energy, Energy] | None = option(
        None,
        "The lowest and highest energy of the states to find, measured from the Fermi level. Only the iterative "
        "solver heeds the lowest, and its default is [-1.5, 1.5]. Otherwise the default is every state up to half of "
        "`lcfo.energy_cut`.",
        "eV",
    )
    broadening: PositiveEnergy = option(
        0.1, "The standard deviation of the Gaussian that stands for each level in the density of states.", "eV"
    )
    axis: int | None = option(
        None,
        "The cell vector (1, 2 or 3) along which the layers of the local density of states are stacked. By default it "
        "is the longest.",
        ge=1,
        le=3,
    )
    layers: Size | None = option(
        None, "The number of layers in the local density of states. By default there is one for every 2 Å.", le=10_000
    )
    projected_dos: bool | None = option(
        None,
        "Whether to write the density of states by element, atom and shell. By default it is written if there are at "
        "most 6,000 atomic orbitals.",
    )
    cubes: list[Annotated[str, BeforeValidator(_state_name)]] = option(
        [],
        'The orbitals to write as cube files. Give their numbers, counted from 1, or names such as "homo" (the '
        'highest occupied), "homo-1" and "lumo+2" (two above the lowest unoccupied).',
    )


class EmbedSettings(Section):
    task: Annotated[Literal["forces", "relax", "md"], AnyCase] = option(
        "forces", "What `dcdft embed` does: compute the forces once, relax the atoms, or run molecular dynamics."
    )
    coupling: Annotated[Literal["classical", "periodic", "quantum"], AnyCase] = option(
        "classical",
        "How the quantum region meets the classical one: as an isolated cluster (`classical`), repeated in "
        "`embed.box` (`periodic`), or in contact with the classical atoms' electron density (`quantum`).",
    )
    box: tuple[Vector, Vector] | None = option(
        None, "Selects the quantum atoms as those in a box, which is given by its lowest and its highest corner.", "Å"
    )
    centre: Vector | None = option(
        None, "The centre of a sphere that selects the quantum atoms. It needs `embed.radius`.", "Å"
    )
    radius: PositiveLength | None = option(
        None, "The radius of a sphere that selects the quantum atoms. It needs `embed.centre`.", "Å"
    )
    atoms: list[Count | tuple[Count, Count]] = option(
        [], "Selects the quantum atoms by number, counted from 1; an entry [first, last] is a range."
    )
    column: str | None = option(
        None, "Selects the quantum atoms as those that have 1 or T in the extended XYZ column of this name."
    )
    potential: str | None = option(
        None,
        "The embedded-atom potential of the classical region, as a LAMMPS eam, eam/alloy or eam/fs file. The default "
        "is a built-in potential for aluminium.",
    )
    rescale: bool = option(
        True,
        "Whether to scale the embedded-atom potential so that it has the quantum method's lattice constant and bulk "
        "modulus.",
    )
    lattice_constant: PositiveLength | None = option(
        None,
        "The lattice constant to which the embedded-atom potential is scaled. By default it is computed with the "
        "quantum method.",
        "Å",
    )
    bulk_modulus: Annotated[float, Field(gt=0), _quantity("pressure")] | None = option(
        None,
        "The bulk modulus to which the embedded-atom potential is scaled. By default it is computed with the quantum "
        "method.",
        "GPa",
    )
    atomic_density: Annotated[Literal["gas", "crystal"], AnyCase] = option(
        "crystal",
        "The electron density that each classical atom carries in the quantum coupling: that of the free atom "
        "(`gas`), or one fitted to the perfect crystal.",
    )
    confining_box: tuple[Vector, Vector] | None = option(
        None,
        "The lowest and highest corner of the box that confines the quantum region's electrons. By default the box "
        "leaves `system.vacuum` around the quantum atoms, which for the quantum coupling defaults to about 3.5 Å.",
        "Å",
    )


class RunSettings(Section):
    checkpoint_interval: Duration = option(600.0, "The elapsed time between two checkpoints.", "s")
    checkpoint_steps: Count | None = option(
        None,
        "If this is set, dynamics and relaxation also write a checkpoint each time that they have done so many steps.",
    )
    frame_charges: bool = option(
        False, "Whether every frame of the trajectory gets the atoms' Hirshfeld charges and moments, and any dipole."
    )
    wall_time: Duration | None = option(
        None, "If this is set, the run writes a checkpoint and stops before this much time has elapsed.", "s"
    )
    memory: float | None = option(
        None,
        "The memory that a run may use on one machine; a run that is estimated to need more is refused. By default it "
        "is all that the machine, the container or the batch job allows. A limit under 10 GB also guides the choice "
        "of domains.",
        "GB",
        gt=0,
    )


class Settings(Section):
    system: SystemSettings = SystemSettings()
    pseudopotentials: dict[str, str] = {}
    dft: DftSettings = DftSettings()
    hubbard: dict[str, HubbardSettings] = {}
    domains: DomainSettings = DomainSettings()
    scf: ScfSettings = ScfSettings()
    md: MdSettings = MdSettings()
    relax: RelaxSettings = RelaxSettings()
    lcfo: LcfoSettings = LcfoSettings()
    embed: EmbedSettings = EmbedSettings()
    run: RunSettings = RunSettings()
