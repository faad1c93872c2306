"""Local pseudopotentials, in the forms that their libraries ship them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import erf

import dcdft
from dcdft.base.units import BOHR, HARTREE
from dcdft.pseudo.library import read_pseudopotential
from dcdft.pseudo.model import RADII
from dcdft.pseudo.recpot import goodwin_needs_heine

MESH = np.linspace(0, 10, 201)
ZEROS, BUMP = "0 " * len(MESH), " ".join(map(str, MESH * np.exp(-(MESH**2))))


def model(radii, valence=3):
    """The potential of a Gaussian charge, whose transform is -4πZ exp(-q²/2)/q²."""
    return -valence * erf(np.maximum(radii, 1e-9) / np.sqrt(2)) / np.maximum(radii, 1e-9)


def recpot(points=1000, padding=0, columns=3, valence=3, unit=1.0):
    q = np.linspace(0, 15, points)[1:]
    values = np.concatenate([[2 * np.pi * valence], -4 * np.pi * valence * np.exp(-(q**2) / 2) / q**2, [0] * padding])
    words = [f"{value:.9e}" for value in values * unit * HARTREE * BOHR**3]
    rows = "\n".join(" ".join(words[i : i + columns]) for i in range(0, len(words), columns))
    return f"START COMMENT\nEND COMMENT\n3 5\n{15 / BOHR}\n{rows}\n1000\n"


def upf(beta=None, coupling="0", attributes='angular_momentum="0"'):
    projector = f"<PP_BETA.1 {attributes}>{beta}</PP_BETA.1>" + (f"<PP_DIJ>{coupling}</PP_DIJ>" if coupling else "")
    return (
        f'<PP_HEADER element="Al" functional="PZ" z_valence="3" number_of_proj="{int(beta is not None)}"/>'
        f"<PP_R>{' '.join(map(str, MESH))}</PP_R><PP_LOCAL>{' '.join(map(str, 2 * model(MESH)))}</PP_LOCAL>"
        + projector
        * (beta is not None)
    )


def psp8(strength):
    def block(values):
        return "".join(f"{i} {r} {value}\n" for i, (r, value) in enumerate(zip(MESH, values, strict=True), 1))

    head = "title\n13 3 0 zatom\n8 2 0 4 201 0 pspcod\n0 -1 0\n1 0 0 0 0\n0\n"
    return f"{head}0 {strength}\n{block(np.array(BUMP.split()))}4\n{block(model(MESH))}"


def read(text):
    Path("Al.any").write_text(text)
    return read_pseudopotential(Path("Al.any"), "Al")


def energy(text):
    read(text)
    tables = {"dft": {"method": "orbital-free", "xc": "lda"}, "pseudopotentials": {"Al": "Al.any"}}
    return dcdft.ground_state(bulk("Al", cubic=True), **tables).free_energy


@pytest.mark.slow
@settings(max_examples=15)
@given(st.integers(400, 1500), st.integers(0, 4), st.integers(1, 5), st.integers(1, 13), st.floats(0.99995, 1.00005))
def test_a_recpot_table_means_the_same_however_it_is_laid_out(points, padding, columns, valence, unit):
    found = read(recpot(points, padding, columns, valence, unit))
    assert found.valence == valence
    assert np.allclose(found.local, model(RADII, valence), rtol=5e-5, atol=0)
    assert found.local[-1] * RADII[-1] == pytest.approx(-valence, rel=1e-6)


def test_every_form_gives_one_energy():
    found = [energy(text) for text in (recpot(), recpot(padding=2), upf(), upf(ZEROS))]
    assert np.ptp(found) < 1e-3


def test_a_fractional_valence_is_kept_and_pointed_out():
    with pytest.warns(dcdft.DcdftWarning, match="Al.any.*2.5 valence electrons"):
        assert read(recpot(valence=2.5)).valence == 2.5


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (recpot().replace("\n1000\n", "\n0\n1.5 0\n1 2 3\n1000\n"), "nonlocal parts"),
        (recpot() + "1 2 3\n", "nonlocal parts"),
        (recpot()[:5000], "closing line"),
        (recpot(points=5), "too short"),
        (recpot(valence=-1), "no attractive Coulomb tail"),
        (upf("", attributes='size="201" angular_momentum="0"'), "has no values"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_no_whole_local_potential_is_refused(text, cause):
    with pytest.raises(dcdft.InputError, match=f"Al.any.*{cause}"):
        read(text)


PLACEHOLDERS = {
    "zeros": upf(ZEROS, "1"),
    "zeros, cut off at once": upf(ZEROS, attributes='angular_momentum="0" cutoff_radius_index="1"'),
    "one zero, and no coupling": upf("0.0", "", 'size="1"'),
    "empty": upf("", "", 'size="0"'),
    "version 1": upf("1 0 Beta L\n2\n0.0 0.0\n", "0 nonzero", ""),
    "coupling of zero": upf(BUMP),
    "psp8": psp8(0),
}


@pytest.mark.parametrize("form", PLACEHOLDERS)
def test_a_projector_that_does_nothing_is_none(form):
    found = read(PLACEHOLDERS[form])
    assert len(found.projectors) == len(found.momenta) == found.coupling.size == 0
    assert np.allclose(found.local, model(RADII), atol=1e-6)


def test_a_projector_that_does_something_stays():
    assert len(read(upf(BUMP, "1e-3")).projectors) == len(read(psp8(1e-3)).projectors) == 1


def test_a_checkpoints_idle_projector_does_not_bar_a_restart():
    active = read(upf(BUMP, "1"))
    assert replace(active, coupling=np.zeros((1, 1))).resembles(read(upf(BUMP)))
    assert not active.resembles(read(upf(BUMP)))


def test_a_recpot_table_gives_the_closed_forms_potential():
    q = np.linspace(0, 12, 3001)[1:]
    form = ((3 - 0.1107 * 1.15) * np.cos(1.15 * q) + 0.1107 / q * np.sin(1.15 * q)) * np.exp(-((q / 3.5) ** 6))
    values = np.append(0, -4 * np.pi / q**2 * form) * HARTREE * BOHR**3
    rows = "\n".join(" ".join(map(str, values[i : i + 3])) for i in range(0, len(values), 3))
    Path("Al.recpot").write_text(f"START COMMENT\nEND COMMENT\n3 5\n{12 / BOHR}\n{rows}\n1000\n")
    found = read_pseudopotential(Path("Al.recpot"), "Al")
    assert found.valence == 3
    assert np.allclose(found.local, goodwin_needs_heine().local, atol=1e-6)
