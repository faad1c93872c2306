"""The options of [dft]: the theory, and how it is discretised."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from dcdft.model.options import (
    AnyCase,
    Counts,
    PositiveEnergy,
    PositiveLength,
    Section,
    Size,
    fold_case,
    option,
    quantity,
    three_times,
)

_FieldStrength = Annotated[float, quantity("field")]


def _mesh_or_auto(value: Any) -> Any:
    if isinstance(value, str) and fold_case(value) != "auto":
        raise ValueError(f'{value!r} is no mesh. Write three counts, such as [4, 4, 4], or "auto".')
    return value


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
        "`revpbe`, `rpbe`, `blyp`, `r2scan`, `hse06`, and any LDA, GGA or meta-GGA of τ by Libxc's names, as in "
        "`gga_x_b88+gga_c_pbe`. By default it is the one that the pseudopotentials were made for, or else PBE.",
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
    match: str | None = option(
        None,
        "The output folder of another run, or a file with the JSON of its dry run. This run takes its spacing, order, "
        "filters and grid for exchange and correlation, so that the two energies can be subtracted.",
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
    kpoint_shift: Annotated[tuple[bool, bool, bool], BeforeValidator(three_times)] = option(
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
    electric_field: tuple[_FieldStrength, _FieldStrength, _FieldStrength] = option(
        (0.0, 0.0, 0.0),
        "A uniform electric field, as its components along x, y and z. It pushes a positive charge the way that it "
        "points, and may have no part along a periodic axis.",
        "V/Å",
    )
    bands: Size | None = option(
        None,
        "The number of bands that each domain starts with, and the fewest that molecular dynamics keeps. By default "
        "it follows from the number of electrons. Bands are added whenever the highest one starts to fill.",
    )
    precision: Annotated[Literal["single", "double"], AnyCase] = option(
        "single",
        "The floating-point precision of the orbitals, and of the fields on a doubled grid for an LDA or GGA. Other "
        "densities, sums and small matrices are always in double precision.",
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
