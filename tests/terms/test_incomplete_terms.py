"""Functionals that lack a part, U on shells that are not there, and potentials that cannot be read."""

from pathlib import Path

import pytest
from ase.data import atomic_numbers, chemical_symbols

from dcdft import InputError
from dcdft.api import plan_for
from dcdft.errors import DcdftWarning
from dcdft.pseudo import gth
from dcdft.pseudo.atom import configuration
from dcdft.pseudo.library import load_pseudopotentials
from dcdft.terms.hubbard import _shell_of
from dcdft.xc import libxc
from dcdft.xc.functionals import BY_SHORT_NAME, functional_named, missing_term, require_complete
from helpers import in_box, lay_out, soft

needs_libxc = pytest.mark.skipif(not libxc.is_available(), reason="needs Libxc")


@needs_libxc
@pytest.mark.parametrize(
    ("name", "lacking"),
    [
        ("gga_xc_beefvdw", "nonlocal"),
        ("gga_x_optb88_vdw+lda_c_pw", "nonlocal"),
        ("gga_x_c09x+lda_c_pw", "nonlocal"),
        ("gga_xc_vv10", "nonlocal"),
        ("lda_x_erf+lda_c_pw", "range"),
        ("gga_x_hjs_pbe+gga_c_pbe", "range"),
        ("gga_xc_oblyp_d", "dispersion"),
        ("b97-d", "Set dft.dispersion"),
        ("gga_xc_b97_d", "Set dft.dispersion"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*was made for")
def test_a_fragment_of_a_functional_is_refused(name, lacking):
    with pytest.raises(InputError, match=lacking):
        plan_for(in_box("Si2"), soft(dft={"xc": name}))


@needs_libxc
def test_dispersion_completes_b97_d_and_a_run_that_began_without_it_goes_on():
    assert [name for name, functional in BY_SHORT_NAME.items() if missing_term(functional)] == ["b97-d"]
    assert not missing_term(functional_named("b97-d"), has_dispersion=True)
    with pytest.warns(DcdftWarning, match="dispersion"):
        require_complete(functional_named("b97-d"), "none", has_begun=True)


def test_core_and_valence_add_up_for_the_whole_table():
    for element in chemical_symbols[1:87]:
        valence = gth.built_in(element, "pbe").valence
        core, outer = configuration(element, valence)
        assert sum(outer.values()) == valence and sum(core.values()) == atomic_numbers[element] - valence
        assert all(count == 4 * ell + 2 for (_, ell), count in core.items())


@pytest.mark.parametrize(("element", "valence", "n"), [("Ce", 11, 4), ("Gd", 11, 4), ("Yb", 11, 4), ("U", 11, 5)])
def test_a_small_valence_leaves_the_f_shell_in_the_core(element, valence, n):
    core, outer = configuration(element, valence)
    assert (n, 3) in core and outer == {(n + 1, 0): 2, (n + 1, 1): 6, (n + 1, 2): 1, (n + 2, 0): 2}


def test_u_is_refused_on_a_core_shell_and_accepted_on_the_d_shell_of_lanthanum():
    with pytest.raises(InputError, match="3d shell in its core"):
        _shell_of(gth.built_in("Ge", "pbe"), "3d")
    lanthanum = gth.built_in("La", "pbe")
    assert [(shell.ell, shell.electrons) for shell in (_shell_of(lanthanum, "5d"), _shell_of(lanthanum, "4f"))] == [
        (2, 1),
        (3, 1),
    ]


@pytest.mark.parametrize("name", ["Si.psml", "a.psml", "14-Si.LDA.fhi", "si.psf", "Si/POTCAR"])
def test_a_potential_in_another_format_is_not_passed_over(name):
    lay_out({f"p/{name}": '<psml version="1.1">\n<pseudo-atom-spec atomic-number="14"/>', "p/H.xyz": "a structure"})
    with pytest.warns(DcdftWarning, match=Path(name).parts[0]) as caught:
        load_pseudopotentials(["Si", "H"], {"directory": "p", "library": "gth"}, None)
    assert len(caught) == 1
    with pytest.raises(InputError, match="not in a format that is read"):
        load_pseudopotentials(["Si"], {"directory": "p"}, None)
