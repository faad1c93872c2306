"""Every input option, declared once with its type, unit, default and help. Values are in user units."""

import re
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from dcdft.model.dft_settings import DftSettings
from dcdft.model.motion_settings import MdSettings, RelaxSettings
from dcdft.model.options import (
    MOST,
    AnyCase,
    AtomNumbers,
    Count,
    Counts,
    Duration,
    Energy,
    PositiveEnergy,
    PositiveLength,
    Section,
    Size,
    Vector,
    Width,
    as_matrix,
    option,
    quantity,
    three_times,
)
from dcdft.model.steering_settings import ConstraintSettings, WallSettings
from dcdft.model.study_settings import NebSettings, VibrationSettings

LIBRARIES = ("gth", "troullier-martins", "spms")  # of pseudopotentials; the first is the default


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


class SystemSettings(Section):
    structure: str | None = option(
        None,
        "The file that holds the atoms: XYZ, extended XYZ, CIF, POSCAR, a pw.x or CP2K input, or any other format "
        "that ASE reads. This key is required.",
    )
    frame: int | None = option(
        None,
        "The frame to use from a structure file that holds several. The first is 0, and the last is -1.",
        ge=-MOST,
        le=MOST,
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
    cell: Annotated[tuple[Vector, Vector, Vector], BeforeValidator(as_matrix)] | None = option(
        None, "The cell, as three edge lengths or three vectors. By default it comes from the structure file.", "Å"
    )
    periodic: Annotated[tuple[bool, bool, bool], BeforeValidator(three_times)] | None = option(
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
    fixed: AtomNumbers = option(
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


class HubbardSettings(Section):
    """One element's entry in [hubbard]."""

    shell: Annotated[str, BeforeValidator(_shell_name)]
    u: Annotated[float, Field(ge=0), quantity("energy")]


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
    atoms: AtomNumbers = option(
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
    bulk_modulus: Annotated[float, Field(gt=0), quantity("pressure")] | None = option(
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
        False,
        "Whether every frame of the trajectory gets the atoms' Hirshfeld charges and moments, and any dipole, that of "
        "a periodic cell included. The infrared spectrum and the profile of the charge need it.",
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
    neb: NebSettings = NebSettings()
    vibrations: VibrationSettings = VibrationSettings()
    constraints: list[ConstraintSettings] = []
    walls: list[WallSettings] = []
    lcfo: LcfoSettings = LcfoSettings()
    embed: EmbedSettings = EmbedSettings()
    run: RunSettings = RunSettings()


# The tables that may repeat, as [[name]].
LISTS: dict[str, type[Section]] = {"constraints": ConstraintSettings, "walls": WallSettings}
