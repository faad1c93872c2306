"""A potential's atomic orbitals: from its file, or from the atom solver."""

import re
from pathlib import Path

import numpy as np
import pytest

from dcdft.pseudo import gth
from dcdft.pseudo.bessel import MEASURE
from dcdft.pseudo.library import read_pseudopotential
from dcdft.pseudo.model import RADII, Pseudopotential
from dcdft.pseudo.orbitals import atomic_shells
from dcdft.pseudo.upf_writer import format_upf
from helpers import DATA

SOURCE = read_pseudopotential(DATA / "soft.gth", "Si")
GAUSSIAN = RADII**2 * np.exp(-(RADII**2) / 2)  # a d orbital that is not normalised
VALUES = "\n".join(f"{value:.10E}" for value in RADII * GAUSSIAN)


def with_orbitals(section):
    text = re.sub("<PP_PSWFC>.*</PP_PSWFC>", f"<PP_PSWFC>\n{section}\n</PP_PSWFC>", format_upf(SOURCE), flags=re.S)
    Path("Si.upf").write_text(text)
    return read_pseudopotential(Path("Si.upf"), "Si")


@pytest.mark.parametrize(
    "section",
    [
        f'<PP_CHI.1 label="3D" l="2" occupation=" 0.500">{VALUES}</PP_CHI.1>',
        f'<PP_CHI.1 l="2" occupation="0.5">{VALUES}</PP_CHI.1><PP_CHI.2 l="3" occupation="-1">{VALUES}</PP_CHI.2>',
        f"3D    2  0.50          Wavefunction\n{VALUES}",
    ],
    ids=["version 2", "no label, and an unbound state", "version 1"],
)
def test_a_files_own_orbitals_are_normalised_and_survive_a_checkpoint(section):
    (shell,) = atomic_shells(Pseudopotential(**with_orbitals(section).to_tree()))
    assert (shell.label, shell.ell, shell.electrons, shell.from_file) == ("3d", 2, 0.5, True)
    assert np.allclose(shell.radial, GAUSSIAN / np.sqrt(GAUSSIAN**2 @ MEASURE), atol=1e-6)


@pytest.mark.parametrize("section", ["", '<PP_CHI.1 label="3D" l="2" occupation="1">0.1 0.2</PP_CHI.1>'])
def test_the_atom_solver_stands_in_for_orbitals_that_are_missing_or_cut_short(section):
    shells = atomic_shells(with_orbitals(section))
    assert [(shell.label, shell.electrons, shell.from_file) for shell in shells] == [("3s", 2, False), ("3p", 2, False)]


@pytest.mark.parametrize(("element", "labels"), [("Ni", "3s 3p 3d 4s"), ("Ga", "3d 4s 4p"), ("Ce", "4f 5s 5p 6s")])
def test_the_solvers_shells_are_named_as_in_the_real_atom(element, labels):
    pseudo = gth.built_in(element, "lda")
    assert [shell.label for shell in atomic_shells(pseudo)] == labels.split()
    assert sum(shell.electrons for shell in atomic_shells(pseudo)) == pseudo.valence
