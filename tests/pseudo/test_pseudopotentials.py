import gzip
import warnings
from pathlib import Path

import numpy as np
import pytest
from ase.data import chemical_symbols
from hypothesis import given
from hypothesis import strategies as st

from dcdft import DcdftWarning, InputError
from dcdft.pseudo import gth, upf
from dcdft.pseudo.atom import solve_atom
from dcdft.pseudo.bessel import MEASURE, bessel
from dcdft.pseudo.filtering import band_limit
from dcdft.pseudo.library import load_pseudopotentials, read_pseudopotential
from dcdft.pseudo.made_for import functional_for
from dcdft.pseudo.model import RADII
from dcdft.pseudo.upf_writer import format_upf
from helpers import DATA, outside_folder

SOURCE = read_pseudopotential(DATA / "soft.gth", "Al")
STRENGTHS, ROTATION = np.linalg.eigh(SOURCE.coupling + np.diag(100 * SOURCE.momenta))
STRENGTHS -= 100 * SOURCE.momenta
BETAS = RADII * (ROTATION.T @ SOURCE.projectors)


def numbers(values):
    return "\n".join(f"{value:.12E}" for value in np.ravel(values))


def upf_2(points=1001, **changes):
    header = {
        "element": "Al",
        "pseudo_type": "NC",
        "core_correction": ".true.",
        "functional": "SLA PW PBX PBC",
        "z_valence": "3.0",
    }
    attributes = "\n".join(f'{key} = "{value}"' for key, value in (header | changes).items())
    betas = "".join(
        f'<PP_BETA.{i}\n angular_momentum="{ell}"\n>{numbers(beta[:points])}</PP_BETA.{i}>'
        for i, (ell, beta) in enumerate(zip(SOURCE.momenta, BETAS, strict=True), 1)
    )
    return (
        f'<UPF version="2.0.1"><PP_INFO>&input a<b / R&D</PP_INFO>\n<PP_HEADER {attributes} comment="a > b"/>'
        f"<PP_R>{numbers(RADII[:points])}</PP_R><PP_RAB>1</PP_RAB><PP_LOCAL>"
        f"{numbers(2 * SOURCE.local[:points])}</PP_LOCAL>"
        f"{betas}<PP_DIJ>{numbers(2 * np.diag(STRENGTHS))}</PP_DIJ><PP_NLCC>"
        f"{numbers(SOURCE.core_density[:points])}</PP_NLCC></UPF>"
    )


def upf_1():
    betas = "".join(
        f"<PP_BETA>\n{i} {ell} Beta L\n900\n{numbers(BETAS[i][:900])}\n 2.0 2.0\n</PP_BETA>"
        for i, ell in enumerate(SOURCE.momenta)
    )
    coupling = "\n".join(f"{i} {i} {2 * value}" for i, value in enumerate(STRENGTHS, 1))
    return (
        "<PP_HEADER>\n0 Version\nAl Element\nNC Norm\nT Core\n"
        "SLA PW PBE PBE PBE Exchange-Correlation\n3.0 Z\n</PP_HEADER>"
        f"<PP_R>{numbers(RADII)}</PP_R><PP_NLCC>{numbers(SOURCE.core_density)}</PP_NLCC>"
        f"<PP_LOCAL>{numbers(2 * SOURCE.local)}</PP_LOCAL>{betas}<PP_DIJ>\n4 nonzero\n{coupling}\n</PP_DIJ>"
    )


def psp8(switch=1, functional=11):
    def block(*columns):
        rows = zip(RADII, *columns, strict=True)
        return "".join(f"{i} {' '.join(f'{x:.12E}' for x in row)}\n" for i, row in enumerate(rows, 1)).replace("E", "D")

    text = f"title\n13.0 3.0 0 zatom,zion,pspd\n8 {functional} 2 4 1001 0 pspcod\n5.0 1.0 0.0\n2 1 1 0 0\n{switch} 1\n"
    for ell in range(3):
        text += f"{ell} {' '.join(map(str, STRENGTHS[ell == SOURCE.momenta]))}\n" + block(*BETAS[ell == SOURCE.momenta])
    return text + "4\n" + block(SOURCE.local) + block(4 * np.pi * SOURCE.core_density)


def read(content, name="Al.any"):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_pseudopotential(Path(name), "Al")


def kernel(pseudo):
    return pseudo.projectors[:, 5::20].T @ pseudo.coupling @ pseudo.projectors[:, 5::20]


FORMS = {
    "UPF 2": upf_2(),
    "even mesh": upf_2(900),
    "UPF 1": upf_1(),
    "psp8": psp8(),
    "gzip": gzip.compress(upf_2().encode()),
    "CRLF": psp8().replace("\n", "\r\n"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_format_gives_the_same_potential(form):
    found = read(FORMS[form])
    assert (found.valence, found.functional, found.momenta.tolist()) == (3, "pbe", [0, 0, 1, 2])
    assert np.allclose([found.local, found.core_density], [SOURCE.local, SOURCE.core_density], atol=1e-7)
    assert np.allclose(kernel(found), kernel(SOURCE), atol=1e-7)


def test_a_local_only_file():
    assert len(read(upf_2(number_of_proj=0)).projectors) == 0


REFUSED = {
    "ultrasoft.*pseudo-dojo": upf_2(pseudo_type="US"),
    "PAW.*pseudo-dojo": upf_2(is_paw="T"),
    "spin-orbit.*pseudo-dojo": upf_2(has_so="T"),
    "spin-orbit": psp8(3),
    "for Si, not Al": upf_2(element="Si"),
    "never closed": upf_2()[:60000],
    "cut short": psp8()[:60000],
    "not a UPF, psp8, recpot or CP2K": "<html>404</html>",
}


@pytest.mark.parametrize("cause", REFUSED)
def test_unusable_files_are_refused_by_name(cause):
    with pytest.raises(InputError, match=f"Al.any.*{cause}"):
        read(REFUSED[cause])


def test_a_folder_is_matched_by_content():
    read(psp8(), "misnamed.txt")
    Path("Al.upf").write_text(upf_2(pseudo_type="US"))
    assert load_pseudopotentials(["Al"], {"directory": "."}, None)["Al"].origin == "misnamed.txt"
    with pytest.raises(InputError, match="no file for O"):
        load_pseudopotentials(["O"], {"directory": "."}, None)
    read(upf_2(z_valence=2), "other")
    with pytest.raises(InputError, match="several files fit Al"):
        load_pseudopotentials(["Al"], {"directory": "."}, None)


def functional_and_warnings(pseudo, requested=None):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DcdftWarning)
        return functional_for(requested, {pseudo.element: pseudo}).name, " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("name", "form"),
    [
        *[(name, "") for name in ("PZ", "LDA", " SLA  PZ   NOGX NOGC", 2, -1009)],
        *[(name, "PW92") for name in ("PW", "SLA  PW   NOGX NOGC", "sla-pw", 7, -1012, -12001, -1013)],
        *[(name, "VWN") for name in ("VWN", "SLA+VWN", -1007)],
        *[(name, "TETER") for name in (1, -20)],
    ],
)
def test_another_form_of_lda_runs_as_perdew_zunger_with_a_warning(name, form):
    pseudo = read(upf_2(functional=name) if isinstance(name, str) else psp8(functional=name))
    for requested in None, "lda":
        xc, said = functional_and_warnings(pseudo, requested)
        assert xc == "lda"
        assert ("Al.any" in said and form in said and "Perdew-Zunger" in said) if form else not said


def test_the_form_of_lda_is_kept_in_files_and_chooses_the_other_elements():
    assert read(upf_1().replace("SLA PW PBE PBE PBE", "SLA PW NOGX NOGC PW")).functional == "lda-pw92"
    assert read(format_upf(read(psp8(functional=-1007)))).functional == "lda-vwn"
    assert load_pseudopotentials(["Al", "H"], {"Al": "Al.any"}, None)["H"].functional == "lda"
    read(upf_2(z_valence=2), "other")
    assert load_pseudopotentials(["Al"], {"directory": "."}, "lda")["Al"].functional == "lda-vwn"


def test_only_a_named_library_fills_a_gap_in_the_folder():
    read(psp8(functional=2))
    found = load_pseudopotentials(["Al", "H"], {"directory": ".", "library": "gth"}, None)
    assert (found["Al"].origin, found["H"].origin) == ("Al.any", "built-in GTH LDA")


def cp2k_entry(names, depth):
    return f"Al {names}\n 2 1\n 0.9 1 {depth}\n 1\n 0.8 1 1.5\n"


CP2K_NEIGHBOURS = [
    "Al ALLELECTRON ALL\n 6 7 0\n 0.45 0\n",
    "Si ALL\n 6 8 0\n 0.44 0\n",
    "Al GTH-PBE-q11\n NA\n",
    "Al OWN-MAKE\n 2 1\n 0.5 0\n 0\n",
    "Some_ECP\nAl nelec 10\nAl ul\n2 1.0 0.0\nEND\n",
    "Al GTH-NLCC-PBE-q3 GTH-NLCC-PBE\n 2 1\n 0.9 1 -3\n NLCC 1\n 0.9 1 0.6\n 0\n",
    cp2k_entry("GTH-PBE0-q3 GTH-HYB-q3", -2),
    cp2k_entry("GTH-BLYP-q3 GTH-BLYP", -4),
    "# a comment\n\n",
]


@given(st.lists(st.sampled_from(CP2K_NEIGHBOURS)), st.lists(st.sampled_from(CP2K_NEIGHBOURS)))
def test_a_cp2k_entry_is_not_spoilt_by_its_neighbours(before, after):
    entry = cp2k_entry("GTH-PBE-q3 GTH-PBE", -1)
    assert read("".join([*before, entry, *after])).resembles(read(entry))


def test_cp2k_entries_of_other_kinds_are_refused_by_name():
    for text, cause in (
        (CP2K_NEIGHBOURS[0], "all-electron"),
        (cp2k_entry("GTH-PBE", -1).replace("\n 1\n", "\n 1 SOC\n"), "spin-orbit"),
        (cp2k_entry("GTH-PBE", -1).replace("\n 1\n", "\n LPOT 1\n 1.0 1 1.0\n 1\n"), "extended local part"),
    ):
        with pytest.raises(InputError, match=f"Al.any.*{cause}"):
            read(text)


def test_potentials_for_pbe0_suit_pbe0():
    for text in cp2k_entry("GTH-BLYP", -4) + cp2k_entry("GTH-PBE0-q3 GTH-HYB-q3", -2), upf_2(functional="PBE0"):
        assert functional_and_warnings(read(text), "pbe0") == ("pbe0", "")
        assert "'pbe0', but this run uses 'pbe'" in functional_and_warnings(read(text), "pbe")[1]
    assert functional_and_warnings(SOURCE, "pbe0") == ("pbe0", "")


@pytest.mark.parametrize("functional", ["lda", "pbe"])
def test_the_built_in_table_runs_from_hydrogen_to_radon(functional):
    for symbol in chemical_symbols[1:87]:
        pseudo = gth.built_in(symbol, functional)
        assert pseudo.local[-1] * RADII[-1] == pytest.approx(-pseudo.valence)
        assert np.allclose(pseudo.projectors**2 @ MEASURE, 1, atol=1e-3)
    assert gth.built_in("Fr", functional) is None


@pytest.mark.parametrize(("symbol", "levels"), [("Si", [-0.1533, -0.3981]), ("O", [-0.3384, -0.8714])])
def test_free_atoms_have_the_all_electron_levels(symbol, levels):
    """Kotochigova et al., Phys. Rev. A 55, 191 (1997). The wall at 9 bohr and relativity shift them slightly."""
    assert solve_atom(gth.built_in(symbol, "lda")).levels == pytest.approx(levels, abs=8e-3)


@pytest.mark.parametrize("ell", [0, 1, 2])
def test_filtering_keeps_long_waves_and_removes_their_aliases(ell):
    values, q = RADII**ell * np.exp(-((RADII / 0.35) ** 2)), np.linspace(0, 0.5, 20) * np.pi / 0.5
    filtered = band_limit(values, ell, 0.5, 3.5)
    kept, original, aliased = (
        bessel(ell, q) @ (filtered * MEASURE),
        bessel(ell, q) @ (values * MEASURE),
        bessel(ell, 4 * np.pi - q) @ (filtered * MEASURE),
    )
    assert max(abs(kept - original).max(), abs(aliased).max()) < 0.01 * abs(original).max()
    assert not filtered[RADII >= 3.5].any()


@pytest.mark.slow
def test_every_file_of_quantum_espresso_is_read_or_refused_by_kind():
    paths = [
        p
        for p in outside_folder("DCDFT_QE_PSEUDO", "Quantum ESPRESSO's pseudo folder").iterdir()
        if p.suffix.lower() == ".upf"
    ]
    usable = 0
    for path in paths:
        try:
            pseudo = read_pseudopotential(path, upf.element_of(path.read_text(errors="replace")))
        except InputError as error:
            assert any(kind in str(error) for kind in ("ultrasoft", "PAW", "spin-orbit")), error
        else:
            assert -3 < solve_atom(pseudo).levels.min() < -0.1, path
            usable += 1
    assert usable > 5


@pytest.mark.slow
def test_every_entry_of_cp2k():
    path = outside_folder("DCDFT_CP2K_DATA", "CP2K's data folder") / "GTH_POTENTIALS"
    entries = list(gth.entries(path.read_text()))
    assert len(entries) > 300
    for entry in entries:
        assert np.allclose(entry.parameters().tabulate("").projectors ** 2 @ MEASURE, 1, atol=1e-3)
    for symbol in "H", "Fe", "Au":
        assert read_pseudopotential(path, symbol, "lda").resembles(gth.built_in(symbol, "lda"))
    assert read_pseudopotential(Path(f"{path}#GTH-PADE-q1"), "Na").valence == 1
    for entry in (found := list(gth.entries(path.with_name("POTENTIAL").read_text()))):
        assert entry.is_all_electron or entry.parameters().valence > 0
    assert len(found) > len(entries)
    assert read_pseudopotential(path.with_name("POTENTIAL"), "O").resembles(gth.built_in("O", "pbe"))
