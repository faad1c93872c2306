"""Functionals from Libxc: their names, their derivatives, and when they are the default."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.special import erf

import dcdft
from dcdft.api import plan_for
from dcdft.drivers.engine import make_terms
from dcdft.drivers.restart import plan_record
from dcdft.grids.grid import Grid
from dcdft.io.inputs import settings_from_tables
from dcdft.pseudo.library import load_pseudopotentials
from dcdft.pseudo.made_for import from_abinit_code, from_upf_name, upf_name
from dcdft.xc import libxc
from dcdft.xc.functionals import BY_SHORT_NAME, HSE06, LDA, PBE, functional_named, missing_half
from dcdft.xc.libxc import Part
from dcdft.xc.libxc_formula import LibxcFormula
from dcdft.xc.semilocal import Semilocal
from helpers import DATA, chain, molecule, soft
from restarts import continued

needs_libxc = pytest.mark.skipif(not libxc.is_available(), reason="needs the libxc extra")
GRID = Grid(np.array([[0.5, 0.1, 0.0], [0.2, 0.4, 0.1], [0.0, -0.1, 0.6]]), (7, 6, 5), (True,) * 3)


@pytest.fixture
def without_libxc(monkeypatch):
    monkeypatch.setattr(libxc, "is_available", lambda: False)


def potentials_made_for(title):
    """The soft potentials, under the name of another functional."""
    Path("made.gth").write_text((DATA / "soft.gth").read_text().replace("GTH-PBE", f"GTH-{title}"))
    return {"pseudopotentials": dict.fromkeys(["Si", "H"], "made.gth")}


def plan_and_warnings(**tables):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", dcdft.DcdftWarning)
        plan = plan_for(chain(1), soft(**tables))
    return plan, " ".join(str(each.message) for each in caught if "functional" in str(each.message))


@needs_libxc
@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize(("compiled", "names"), [(LDA, "lda_x lda_c_pz"), (PBE, "gga_x_pbe gga_c_pbe")])
def test_libxc_agrees_with_the_compiled_functionals(compiled, names, spins):
    density = np.exp(np.random.default_rng(0).normal(-3, 1, (spins, *GRID.shape)))
    through_libxc = replace(compiled, semilocal=LibxcFormula(tuple(map(Part, names.split()))))
    (energy, potential), (expected, its_potential) = (Semilocal(GRID, f)(density) for f in (through_libxc, compiled))
    assert energy == pytest.approx(expected, rel=1e-6)
    assert np.allclose(potential, its_potential, atol=1e-6)


@needs_libxc
@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize("level", [1e-1, 1e-6], ids=["bonds", "where gradients fade"])
@pytest.mark.parametrize("name", ["blyp", "revpbe", "hse06", "lda-vwn", "lda_x+gga_c_pbe"])
def test_the_potential_is_the_energys_derivative(name, level, spins):
    random, xc = np.random.default_rng(0), Semilocal(GRID, functional_named(name))
    density = level * np.exp(random.normal(0, 0.5, (spins, *GRID.shape)))
    change = 1e-5 * density * random.normal(size=density.shape)
    difference = (xc(density + change)[0] - xc(density - change)[0]) / 2
    assert difference / GRID.dot(xc(density)[1], change) == pytest.approx(1, abs=1e-5)


@needs_libxc
@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize("name", ["pbesol", "revpbe", "rpbe", "blyp", "pw91", "hse06", "lda-pw92"])
def test_noise_in_vacuum_gives_a_small_potential(name, spins):
    random = np.random.default_rng(0)
    shape = (spins, *GRID.shape)
    density = random.choice([-1, 0, 1, 1], shape) * 10 ** random.uniform(-14, -6, shape)
    energy, potential = Semilocal(GRID, functional_named(name))(density)
    assert abs(energy) < 1e-5
    assert abs(potential).max() < 0.2


@needs_libxc
def test_hse06_takes_a_quarter_of_the_short_ranged_exchange_from_the_uniform_gas():
    """Its share is known in closed form: Toulouse, Savin and Flad, Int. J. Quantum Chem. 100, 1047 (2004)."""
    n = 0.03
    fermi = (3 * np.pi**2 * n) ** (1 / 3)
    a = HSE06.screening / (2 * fermi)
    bracket = np.sqrt(np.pi) * erf(0.5 / a) + (2 * a - 4 * a**3) * np.exp(-0.25 / a**2) - 3 * a + 4 * a**3
    short_ranged = -0.75 / np.pi * fermi * n * (1 - 8 / 3 * a * bracket) * GRID.volume
    hse, pbe = (Semilocal(GRID, functional)(np.full((1, *GRID.shape), n))[0] for functional in (HSE06, PBE))
    assert pbe - hse == pytest.approx(short_ranged / 4, rel=5e-3)


@needs_libxc
@pytest.mark.parametrize(
    ("written", "name"),
    [
        ("PBEsol", "pbesol"),
        ("XC_GGA_C_PBE_SOL, XC_GGA_X_PBE_SOL", "pbesol"),
        ("gga_x_pbe + gga_c_pbe", "pbe"),
        ("HYB_GGA_XC_HSE06", "hse06"),
        ("gga_c_pbe gga_x_b88", "gga_x_b88+gga_c_pbe"),
    ],
)
def test_spellings(written, name):
    assert functional_named(settings_from_tables({"dft": {"xc": written}}).dft.xc).name == name


@needs_libxc
def test_every_short_name_is_in_libxc_with_exchange_and_correlation():
    for name, functional in BY_SHORT_NAME.items():
        gas = [0.03, 0.3 * (3 * np.pi**2) ** (2 / 3) * 0.03 ** (5 / 3)][: 1 + functional.uses_tau]
        energy = Semilocal(GRID, functional)(np.multiply.outer(gas, np.ones(GRID.shape)))[0]
        assert not missing_half(functional)
        assert -0.32 < energy / (0.03 * GRID.volume) < -0.2, name


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("r2SCAN-L", "'r2scan_l' is a meta-GGA that needs the Laplacian"),
        pytest.param("MGGA_X_BR89+MGGA_C_TPSS", "'mgga_x_br89' is a meta-GGA that needs", marks=needs_libxc),
        ("TPSSh", "a hybrid other than"),
        ("B3LYP", "a hybrid other than"),
        ("vdW-DF2", "van der Waals"),
        ("revPBE-D3", "set dft.dispersion"),
        ("pbsol", "Did you mean 'pbesol'"),
        ("", "not a choice"),
        pytest.param("gga_x_pbe_soll", "Did you mean 'gga_x_pbe_sol'", marks=needs_libxc),
        pytest.param("gga_k_tfvw", "kinetic", marks=needs_libxc),
        pytest.param("gga_x_lb+lda_c_pw", "no energy", marks=needs_libxc),
        pytest.param("lda_x_2d", "two dimensions", marks=needs_libxc),
        pytest.param("gga_xc_vv10", "nonlocal", marks=needs_libxc),
        pytest.param("lda_x+gga_x_b88+gga_c_lyp", "twice", marks=needs_libxc),
    ],
)
def test_what_cannot_run_is_refused_by_name(name, message):
    with pytest.raises(dcdft.InputError, match=f"dft.xc.*{message}"):
        settings_from_tables({"dft": {"xc": name}})


@needs_libxc
def test_exchange_alone_is_pointed_out():
    assert "has no correlation" in plan_and_warnings(dft={"xc": "gga_x_b88"})[1]


@pytest.mark.parametrize("name", ["pbesol", "hse06", "gga_x_b88+gga_c_pbe"])
def test_without_libxc_its_functionals_name_the_extra(name, without_libxc):
    with pytest.raises(dcdft.InputError, match="'libxc' extra"):
        settings_from_tables({"dft": {"xc": name}})


def test_files_name_their_functionals():
    assert {from_upf_name("PBESOL"), from_upf_name(" SLA  PW   PSX  PSC"), from_abinit_code(-116133)} == {"pbesol"}
    assert {from_upf_name("SLA B88 LYP BLYP"), from_upf_name("SLA LYP B88 BLYP BLYP")} == {"blyp"}
    assert from_upf_name("SLA PW RPB NOGC VDW1") not in BY_SHORT_NAME
    assert all(from_upf_name(upf_name(name)) == name for name, each in BY_SHORT_NAME.items() if each.espresso_name)


@needs_libxc
def test_a_psp8_file_may_name_any_pair():
    assert from_abinit_code(-106130) == "gga_x_b88+gga_c_pbe"
    assert from_abinit_code(-263267) == "scan"
    assert from_abinit_code(-208012) == "pspxc -208012"  # Tran and Blaha's potential


@needs_libxc
def test_the_default_is_the_potentials_own_gga():
    plan, warned = plan_and_warnings(**potentials_made_for("BLYP"))
    assert (plan.functional.name, warned) == ("blyp", "")
    plan, warned = plan_and_warnings(pseudopotentials={"Si": "made.gth"})
    assert plan.functional is PBE and "made for the functional 'blyp'" in warned
    assert plan_and_warnings(**potentials_made_for("PBE0"))[0].functional is PBE


def test_without_libxc_the_default_is_pbe_and_the_warning_names_the_extra(without_libxc):
    plan, warned = plan_and_warnings(**potentials_made_for("BLYP"))
    assert plan.functional is PBE and "'libxc' extra" in warned


@needs_libxc
def test_the_runs_functional_picks_the_entry_of_a_file():
    text = (DATA / "soft.gth").read_text()
    Path("both.gth").write_text(text + text.replace("GTH-PBE", "GTH-BLYP"))
    for xc, entry in ("blyp", "blyp"), ("revpbe", "pbe"), ("hse06", "pbe"), (None, "pbe"):
        assert load_pseudopotentials(["Si"], {"Si": "both.gth"}, xc)["Si"].functional == entry
    assert load_pseudopotentials(["Si"], {}, "lda-vwn")["Si"].functional == "lda"


@needs_libxc
@pytest.mark.filterwarnings("ignore:The cell is too small", "ignore:.*was made for")
def test_a_restart_keeps_the_functional_that_the_run_began_with(monkeypatch):
    tables = soft(**potentials_made_for("BLYP"))
    now = plan_for(chain(1), tables)
    with monkeypatch.context() as patched:
        patched.setattr(libxc, "is_available", lambda: False)
        before = plan_record(plan_for(chain(1), tables))
    assert continued(plan_record(now), now).functional.name == "blyp"
    assert continued(before, now).functional is PBE
    del before["choices"]["xc"]  # as in released checkpoints
    assert continued(before, now).functional is PBE


@needs_libxc
@pytest.mark.filterwarnings("ignore:.*was made for")
def test_d3_takes_the_functionals_own_parameters():
    interface = pytest.importorskip("dftd3.interface", reason="needs the d3 extra")
    plan = plan_for(molecule(), soft(dft={"xc": "revpbe", "dispersion": "d3-zero", "accuracy": "low"}))
    term = next(each for each in make_terms(plan, plan.system.positions).members if each.name == "dispersion")
    model = interface.DispersionModel(molecule().numbers, plan.system.positions)
    published = interface.ZeroDampingParam(s8=1.010, rs6=0.923, s9=0.0)  # Grimme et al. (2010), Table IV
    assert term.evaluate(None).energy == pytest.approx(model.get_dispersion(published, grad=False)["energy"])
    with pytest.raises(dcdft.InputError, match="no parameters for AM05.*revpbe"):
        plan_for(molecule(), soft(dft={"xc": "am05", "dispersion": "d3-bj"}))
