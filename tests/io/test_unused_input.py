"""Whatever another program's file says is used, known to be harmless, or named in one warning."""

import numpy as np
import pytest
from ase.geometry import cell_to_cellpar

from dcdft import InputError
from dcdft.base.units import AMU, BOHR
from dcdft.io.structure_files.evidence import element_of_label, element_of_mass
from structure_samples import plan_noting, read, read_noting, sample


def section(name, *lines):
    return "\n".join([f"&{name}", *lines, "&END"])


def cp2k(atoms=("H 1.6 2 2", "H 2.4 2 2"), cell="ABC 4 4 4", subsys="", dft="", rest=""):
    subsystem = section("SUBSYS", section("CELL", cell), section("COORD", *atoms), subsys)
    return section("FORCE_EVAL", "METHOD Quickstep", section("DFT", dft), subsystem) + f"\n{rest}\n"


def pw(system="", species="Si 28.085 Si.upf", cards=""):
    label = species.split()[0]
    namelist = f"&system\n ibrav = 1, A = 5.0, nat = 2, ntyp = 1, ecutwfc = 20\n {system}\n/"
    return f"{namelist}\nATOMIC_SPECIES\n{species}\nATOMIC_POSITIONS angstrom\n{label} 0 0 0\n{label} 2.3 0 0\n{cards}"


def xyz(comment, more=""):
    return f"2\n{comment}\nAr 0 0 0 {more}\nAr 3.5 0 0 {more}\n"


def in_motion(*names):
    text = names[-1]
    for name in reversed(("MOTION", *names[:-1])):
        text = section(name, text)
    return cp2k(rest=text)


CUBE = 'Lattice="7 0 0 0 7 0 0 0 7"'
NAMED = {
    "&BS": cp2k(subsys=section("KIND H", section("BS", section("ALPHA", "NEL 1")))),
    "&DFT_PLUS_U": cp2k(subsys=section("KIND H", section("DFT_PLUS_U", "L 2"))),
    "CORE_CORRECTION": cp2k(subsys=section("KIND H", "CORE_CORRECTION -0.25")),
    "MAGNETIZATION without UKS": cp2k(subsys=section("KIND H", "MAGNETIZATION 1")),
    "&RESTRAINT": in_motion("CONSTRAINT", "FIXED_ATOMS", "LIST 1\n" + section("RESTRAINT", "K 0.01")),
    "MOLNAME": in_motion("CONSTRAINT", "FIXED_ATOMS", "LIST 1\nMOLNAME H2O"),
    "EXTERNAL_PRESSURE": in_motion("CELL_OPT", "EXTERNAL_PRESSURE [GPa] 10"),
    "&EXT_RESTART": cp2k(rest=section("EXT_RESTART", "RESTART_FILE_NAME a.restart")),
    "&PERIODIC_EFIELD": cp2k(dft=section("PERIODIC_EFIELD", "INTENSITY 0.005")),
    "&FROM_A_LATER_RELEASE": cp2k(dft=section("FROM_A_LATER_RELEASE")),
    "METHOD XTB": cp2k(dft=section("QS", "METHOD xTB")),
    "&XC_FUNCTIONAL BLYP": cp2k(dft=section("XC", section("XC_FUNCTIONAL BLYP"))),
    "&XC_FUNCTIONAL PBE": cp2k(dft=section("XC", section("XC_FUNCTIONAL", section("PBE", "PARAMETRIZATION REVPBE")))),
    "ELECTRONIC_TEMPERATURE": cp2k(dft=section("SCF", section("SMEAR", "TELEC [K] 3e4"))),
    "CELL_FILE_NAME": cp2k(cell="ABC 4 4 4\nCELL_FILE_NAME a.cell"),
    "ts_vdw": pw("ts_vdw = .true."),
    "xdm": pw("xdm = T"),
    "nspin = 4": pw("nspin = 4, starting_magnetization(1) = 0.5"),
    "starting_magnetization": pw("nspin = 2, starting_magnetization(1) = 1.0"),
    "tot_magnetization": pw("nspin = 2, tot_magnetization = -1"),
    "degauss": pw("degauss = 0.2"),
    "from_a_later_release": pw("from_a_later_release = 3"),
    "tot_charge outside": pw("/\ntot_charge = 1"),
    "the card LATER_CARD": pw(cards="LATER_CARD {bohr}\n1 2 3"),
    "Si has a mass of 72.63 amu, like Ge": pw(species="Si 72.63 Si.upf"),
    "the key efield": xyz(f"{CUBE} efield=0.1 energy=-3"),
    "the key units": xyz(f"{CUBE} units=furlong"),
    "the column fixed": xyz(f"{CUBE} Properties=species:S:1:pos:R:3:fixed:L:1", "T"),
    "bohr": xyz("# CELL(abcABC): 15 15 15 90 90 90 cell{angstrom}"),
    "the record MTRIX": "MTRIX1   1  1.0\n" + sample("silicon.pdb"),
    "_atom_site_spin": sample("origin-2.cif") + "\n_atom_site_spin 2\n",
}


@pytest.mark.parametrize("name", NAMED)
def test_what_is_not_used_is_named(name):
    assert name in read_noting("input", NAMED[name])[1]


def test_all_of_it_is_in_one_warning_which_shrinks_as_keys_are_set():
    text = pw("london = .true., tefield = .true., input_dft = 'blyp'", cards="K_POINTS automatic\n2 2 2 0 0 0")
    (warning,) = read_noting("input", text)[1].splitlines()
    assert all(name in warning for name in ("london", "tefield", "input_dft", "K_POINTS"))
    warning = plan_noting("input", text, dft={"xc": "lda", "kpoints": [2, 2, 2]})[1]
    assert "tefield" in warning and "input_dft" not in warning and "K_POINTS" not in warning


def test_ordinary_inputs_draw_no_warning():
    scf = section("SCF", "EPS_SCF 1e-6", section("OT", "MINIMIZER DIIS"), section("SMEAR ON", "TELEC [K] 300"))
    dft = ["BASIS_SET_FILE_NAME BASIS_MOLOPT", section("MGRID", "CUTOFF 400"), section("QS", "EPS_DEFAULT 1e-12"), scf]
    dft += [section("XC", section("XC_FUNCTIONAL PBE")), "SURFACE_DIPOLE_CORRECTION F", section("SCCS OFF", "ALPHA 1")]
    kind = section("KIND H", "BASIS_SET DZVP-MOLOPT-GTH", "POTENTIAL GTH-PBE-q1", "CORE_CORRECTION 0.0E+00")
    rest = section("GLOBAL", "RUN_TYPE GEO_OPT") + "\n" + section("MOTION", section("GEO_OPT", "MAX_ITER 9"))
    assert read("input", cp2k(subsys=kind, dft="\n".join(dft), rest=rest)).formula == "H2"
    usual = "occupations='smearing', degauss=0.02, nosym=.true., tefield=.false., conv_thr=1d-8, mixing_beta=.3"
    assert read("input", pw(usual)).formula == "Si2"


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("ABC 5 5 6\nANGLES 90 90 120", [5, 5, 6, 90, 90, 120]),
        ("ABC=5,5,6\nSYMMETRY HEXAGONAL", [5, 5, 6, 90, 90, 60]),
        ("ABC [nm]0.4 0.5 0.6\nSYMMETRY CUBIC", [5, 5, 5, 90, 90, 90]),
    ],
)
def test_cp2k_cells(cell, expected):
    system, warned = read_noting("input", cp2k(cell=cell))
    assert cell_to_cellpar(system.cell * BOHR) == pytest.approx(expected)
    assert ("SYMMETRY" in warned) == ("SYMMETRY" in cell)


def test_cp2k_electrons_and_boundaries():
    assert read("input", cp2k(dft="CHARGE=1")).charge == 1
    smear = section("SCF", section("SMEAR", "FIXED_MAGNETIC_MOMENT 2"))
    assert read("input", cp2k(dft=f"UKS\n{smear}")).magnetization == 2
    system, warned = read_noting("input", cp2k(dft=section("POISSON", "PERIODIC NONE", "PSOLVER MT")))
    assert not any(system.periodic) and "&POISSON" in warned
    assert read_noting("input", NAMED["&RESTRAINT"])[0].movable.all()
    with pytest.raises(InputError, match="CHARGE in &DFT takes 1"):
        read("input", cp2k(dft="CHARGE 1\nCHARGE 1"))


def test_cp2k_labels_fall_back_on_their_elements_kind():
    kind = section("KIND H", "MASS 2.014", "MAGNETIZATION 1")
    system = read("input", cp2k(["H1 1.6 2 2", "H2 2.4 2 2"], subsys=kind, dft="LSD"))
    assert system.masses / AMU == pytest.approx(2.014) and system.moments.tolist() == [1, 1]


@pytest.mark.parametrize(
    ("label", "kind", "element"),
    [
        ("POT", "KIND K", "K"),
        ("CO", "KIND CO\nPOTENTIAL GTH-PBE-q4", "C"),
        ("CO", "KIND CO\nPOTENTIAL GTH-PBE-q17", "Co"),
        ("CA", "KIND CA\nATOMIC_MASS 12.011", "C"),
        ("HO1", "KIND H", "H"),
        ("CA", "KIND C", "C"),
        ("Co1", "KIND C", "Co"),
    ],
)
def test_cp2k_elements_follow_the_evidence(label, kind, element):
    assert read("input", cp2k([f"{label} 0 0 0"], subsys=section(kind))).formula == element


def test_pw_takes_the_element_from_the_potential():
    system, warned = read_noting("input", pw(species="Si 72.63 Ge.upf"))
    assert system.formula == "Ge2" and "Ge.upf" in warned
    assert read("input", pw(species="X1 0 si_pbe_v1.upf")).formula == "Si2"
    assert read("input", pw(species="Si 0 sg15_Si.upf")).formula == "Si2"
    assert read("input", pw(species="CA 12.011 C.upf")).formula == "C2"


def test_system_units_leaves_a_cell_that_has_its_own():
    system = read("input", NAMED["bohr"].replace("3.5", "7"), units="bohr")
    assert np.allclose([system.positions[1, 0], system.cell[0, 0] * BOHR], [7, 15])


@pytest.mark.parametrize(
    ("mass", "element"),
    [(28.0855, "Si"), (16.0, "O"), (58.71, "Ni"), (208.98, "Bi"), (2.014, "H"), (3.016, ""), (40.0, ""), (1.0, "")],
)
def test_a_mass_gives_an_element_only_if_no_other_fits(mass, element):
    guess = element_of_mass(mass)
    assert (guess.symbol, guess.doubt) == (element, "") if element else guess is None


def test_doubtful_elements_say_so():
    assert "taken for N" in element_of_mass(14.027).doubt  # CH₂
    assert "may be N" in element_of_label("NAP").doubt
    assert "4 electrons" in element_of_label("Co", valence=4).doubt
