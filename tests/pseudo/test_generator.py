import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dcdft import InputError
from dcdft.api import plan_for
from dcdft.pseudo.generator.atoms import all_electron_atom, format_configuration, parse_configuration
from dcdft.pseudo.generator.construction import Construction, built_in
from dcdft.pseudo.generator.mesh import LogMesh
from dcdft.pseudo.generator.radial import RadialEquation, count_nodes
from dcdft.pseudo.generator.recipe import built_in_recipes, recipe_for
from dcdft.pseudo.library import read_pseudopotential
from helpers import call, call_json, run_json, silicon

ALPHA = 1 / 137.035999084


def test_one_electron_levels_are_bohrs_and_diracs():
    mesh = LogMesh(49)
    plain, fast = (RadialEquation(mesh, -49 / mesh.r, relativistic) for relativistic in (False, True))
    assert plain.bound_state(4, 2, -1.0)[0] == pytest.approx(-0.5 * (49 / 4) ** 2, 1e-8)
    assert fast.bound_state(1, 0, -1.0)[0] == pytest.approx((np.sqrt(1 - (49 * ALPHA) ** 2) - 1) / ALPHA**2, 1e-6)


@pytest.mark.parametrize("xc", ["lda", "pbe"])
def test_a_level_is_the_slope_of_the_energy(xc):
    def atom(electrons):
        return all_electron_atom(LogMesh(8), parse_configuration(f"[He] 2s2 2p{electrons}"), xc, False)

    assert (atom(3.51).energy - atom(3.49).energy) / 0.02 == pytest.approx(atom(3.5).states[2, 1][0], abs=1e-5)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("ld1.x"), reason="needs Quantum ESPRESSO's ld1.x on PATH")
@pytest.mark.parametrize(("element", "xc"), [("C", "lda"), ("Si", "pbe"), ("Rb", "lda"), ("In", "pbe")])
def test_the_atom_agrees_with_ld1(element, xc):
    built = Construction(recipe_for(element, xc=xc))
    shells = format_configuration(built.core | built.valence)
    script = f"&input zed={built.mesh.charge}, config='{shells}', rel=1, dft='{xc.replace('lda', 'pz')}' /\n"
    output = subprocess.run(["ld1.x"], input=script, capture_output=True, text=True, check=True).stdout
    levels = [float(level) for level in re.findall(r"\d[SPDF] 1\(.*?\)\s+(\S+)", output)]
    ours = [2 * level for level, _ in built.atom.states.values()]
    assert ours == pytest.approx(levels, abs=1e-4, rel=3e-6)
    assert 2 * built.atom.energy == pytest.approx(float(re.search(r"Etot =\s+(\S+) Ry", output)[1]), abs=2e-4, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("xc", ["lda", "pbe"])
@pytest.mark.parametrize("element", built_in_recipes())
def test_every_recipe_stands_in_for_its_atom(element, xc):
    built = Construction(recipe_for(element, xc=xc))
    built.check_ghosts()
    ground, valence = built.pseudo_atom(built.valence), built.excitations()["ionised"]
    for shell in built.valence:
        assert ground.states[shell][0] == pytest.approx(built.atom.states[shell][0], abs=3e-5)
        assert built.mesh.integral(built.orbitals[shell[1]] ** 2) == pytest.approx(1, abs=1e-6)
        assert count_nodes(built.orbitals[shell[1]]) == 0
    exact = built.all_electron(valence).energy - built.atom.energy
    assert built.pseudo_atom(valence).energy - ground.energy == pytest.approx(exact, abs=1.2e-3)


@pytest.mark.slow
def test_a_generated_file_is_the_built_in_potential():
    report = call_json("pseudo", "generate", "ga", "--plot", "ga.png")
    pseudo = read_pseudopotential(Path("Ga.pbe-tm.upf"), "Ga")
    assert pseudo.resembles(built_in("Ga", "pbe"))
    assert pseudo.local[-1] * 10 == pytest.approx(-3, abs=1e-4)
    shown = call_json("pseudo", "show", "Ga.pbe-tm.upf")
    assert shown["spacing"] == report["spacing"]
    assert (shown["valence"], shown["projectors"], shown["core_correction"]) == (3, ["s", "d"], True)
    assert "--overwrite" in call("pseudo", "generate", "Ga", status=2).stderr


def test_a_ghost_is_refused_and_nothing_is_written():
    assert "ghost" in call("pseudo", "generate", "In", "--local", "d", *["--radius", 2.7] * 3, status=2).stderr
    assert not os.listdir()


@pytest.mark.parametrize(
    ("element", "changes", "message"),
    [
        ("Fe", {}, "none for Fe"),
        ("Si", {"valence": "3s2 3p4"}, "more than the 14"),
        ("Si", {"valence": "4s2 3p2"}, "first above"),
        ("Si", {"valence": "3s3"}, "not a shell"),
        ("Si", {"radii": (2.0,)}, "radii"),
        ("Si", {"radii": (0.5, 2.0, 2.0)}, "node"),
    ],
)
def test_bad_recipes_are_explained(element, changes, message):
    with pytest.raises(InputError, match=message):
        Construction(recipe_for(element, **changes))


@given(st.dictionaries(st.sampled_from([(1, 0), (2, 1), (3, 2), (5, 0), (4, 3)]), st.sampled_from([0, 0.25, 1, 2])))
def test_configurations_read_back(shells):
    assert parse_configuration(format_configuration(shells).upper()) == shells


@pytest.mark.filterwarnings("ignore:The cell is too small")
def test_one_key_chooses_the_library():
    plan = plan_for(silicon(), {"pseudopotentials": {"library": "Troullier_Martins"}, "dft": {"xc": "lda"}})
    assert plan.pseudopotentials["Si"].origin == "built-in Troullier-Martins LDA"
    with pytest.raises(InputError, match="Did you mean 'troullier-martins'"):
        plan_for(silicon(), {"pseudopotentials": {"library": "troulier-martin"}})


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pw.x"), reason="needs Quantum ESPRESSO's pw.x on PATH")
def test_pw_reads_our_files_and_agrees():
    atoms = silicon()
    atoms.symbols[:2] = "AlP"
    atoms.symbols[2:4] = "InP"
    atoms.write("alloy.xyz")
    options = ["--set", "pseudopotentials.library=troullier-martins", "--set", "dft.accuracy=high"]
    found = run_json("bench", "espresso", "alloy.xyz", *options, "--cutoff", 60, "--cores", 1)
    assert abs(found["energy_difference"]) < 3
    assert found["force_difference"] < 15
