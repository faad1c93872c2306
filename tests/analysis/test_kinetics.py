"""Species, diffusion and infrared spectra, for motions in which they are known."""

import numpy as np
import pytest
from ase import Atoms, units
from ase.io import write

from dcdft.analysis.diffusion import fit_diffusion
from dcdft.analysis.motion import mean_square_displacement
from dcdft.analysis.species import hill_formula
from dcdft.io.structure_files.frame import Frame
from helpers import call, call_json


def save(symbols, positions, step=1.0, infos=None, **box):
    infos = infos or [{}] * len(positions)
    frames = [Atoms(symbols, x, info={"time": n * step} | infos[n], **box) for n, x in enumerate(positions)]
    for frame in frames:
        frame.wrap()
    write("t.xyz", frames)


def water_with_bonds(lengths):
    """It lies across the faces of its cell."""
    save("OH2", [[[0, 0, 0], [-length, 0, 0], [0.2, -0.95, 0]] for length in lengths], cell=[8] * 3, pbc=True)


def test_a_vibration_beyond_the_cutoff_is_no_reaction():
    water_with_bonds(1.2 + 0.35 * np.cos(2 * np.pi * np.arange(61) / 12))  # stretched in the first frame and the last
    table = call_json("analyze", "species", "t.xyz")
    assert table["H2O"] == [1] * 61 and table["bond_changes"] == 0 and "HO" not in table
    assert sum(call_json("analyze", "species", "t.xyz", "--lifetime", 0)["HO"]) == 26


@pytest.mark.parametrize(("length", "frames"), [(1.5, 30), (2.5, 2)], ids=["lasting", "beyond doubt"])
def test_a_reaction_counts_from_the_frame_in_which_it_began(length, frames):
    water_with_bonds([1.0] * 25 + [1.4] + [length] * frames + [1.3] + [1.0] * 3)
    table = call_json("analyze", "species", "t.xyz")
    assert table["HO"] == table["H"] == [0] * 25 + [1] * (frames + 1) + [0] * 4
    assert table["H2O"] == [1 - count for count in table["HO"]] and table["time"][-1] == frames + 29


def test_molecules_on_a_metal_can_be_counted_alone():
    Atoms("AlOH3", [[0, 0, 0], [0, 0, 1.8], [0, 0.8, 2.3], [4, 0, 0], [4, 0, 0.8]]).write("t.xyz")
    assert list(call_json("analyze", "species", "t.xyz")["units"])[:2] == ["H2", "AlHO"]
    table = call_json("analyze", "species", "t.xyz", "--only", "O,H")
    assert (table["frame"], table["HO"], table["H2"]) == ([0], [1], [1]) and "Al" not in table


def test_hills_order():
    assert hill_formula({"H": 3, "Br": 1, "C": 1, "O": 0}) == "CH3Br" and hill_formula({"H": 1, "Cl": 1}) == "ClH"


@pytest.mark.parametrize(("walkers", "size", "lags"), [(1, 1, 6), (4, 1, 30), (25, 1, 30), (25, 1, 8), (15, 3, 12)])
def test_the_error_of_d_is_its_scatter_among_random_walks(walkers, size, lags):
    paths = np.random.default_rng(1).normal(size=(60, 400, walkers, 3)).cumsum(axis=0).repeat(size, axis=2)
    squares = np.array([((paths[lag:] - paths[: 60 - lag]) ** 2).mean(axis=0).sum(axis=2) for lag in range(lags)])
    fits = [fit_diffusion(squares[:, run], 60, np.arange(walkers).repeat(size)) for run in range(400)]
    constants, errors = np.transpose([(fit.constant, fit.error) for fit in fits])
    assert constants.mean() == pytest.approx(0.5, abs=3 * constants.std() / 20)
    assert errors.mean() == pytest.approx(constants.std(), rel=0.1)
    assert np.mean([fit.is_diffusive for fit in fits]) > 0.98


def test_the_free_flight_of_one_atom_is_not_taken_for_a_chance_of_diffusion():
    fit = fit_diffusion(np.arange(51.0)[:, None] ** 2, 100, np.zeros(1))
    assert fit.exponent == pytest.approx(2) and not fit.is_diffusive


def test_the_atoms_of_a_molecule_are_one_walker():
    paths = np.random.default_rng(1).normal(0, 0.3, (100, 40, 3)).cumsum(axis=0) + 20 * np.arange(40)[:, None]

    def table_for(symbols, positions):
        frames = (Frame(symbols, x, np.ones(len(symbols))) for x in positions)
        return mean_square_displacement(frames, 1.0, 10).summary

    single, paired = table_for(["N"] * 40, paths), table_for(["N"] * 80, np.hstack([paths, paths + [0, 0, 1.1]]))
    assert paired == pytest.approx(single) and 0.01 < single["diffusion_error"] / single["diffusion"] < 0.1


@pytest.mark.parametrize("motion", ["walk", "flight", "vibration"])
def test_motion_that_is_not_diffusive_is_named(motion):
    steps = np.random.default_rng(1).normal(0, 0.1, (40, 30, 3))
    paths = {"walk": steps.cumsum(axis=0), "flight": np.arange(40)[:, None, None] * steps[0], "vibration": steps}
    save("Ar30", paths[motion] + 5 * np.arange(30)[:, None])
    done = call("analyze", "msd", "t.xyz")
    assert ("not diffusive" in done.stderr) == (motion != "walk")
    digits = done.stdout.split("= ")[1].split()[0].split("e")[0].lstrip("-0.").replace(".", "")
    assert len(digits) <= 3


@pytest.mark.parametrize("periodic", [True, False])
def test_an_oscillating_charge_absorbs_as_much_as_a_harmonic_band(periodic):
    """A charge of 0.5 e and a mass of 2 amu have an intensity of 974.9 × 0.5²/2 km/mol."""
    omega, times, cell = 2 * np.pi / 12, 2.0 * np.arange(600), np.array([[10, 0, 0], [2, 10, 0], [0, 0, 10]])
    amplitude = np.sqrt(2 * units.kB * 300 / 2) * units.fs / omega  # at which its energy is kT
    dipoles = np.outer(0.5 * amplitude * np.sin(omega * times), [0, 1, 0]) + cell[1] / 2
    dipoles -= periodic * np.round(dipoles @ np.linalg.inv(cell)) @ cell  # so it jumps by a cell vector all the time
    infos = [{"temperature": 300, "cell_dipole" if periodic else "dipole": dipole} for dipole in dipoles]
    save("H", np.zeros((600, 1, 3)), 2.0, infos, cell=cell, pbc=periodic)
    table = call_json("analyze", "ir", "t.xyz", "--lags", 100)
    assert table["peak"] == pytest.approx(33356.4 / 12, abs=15)
    assert np.trapezoid(table["intensity"], table["wavenumber"]) == pytest.approx(974.9 / 8, rel=0.01)
    assert ("absorption" in table) == periodic
    if periodic:  # of a concentration of 1.66 mmol/cm³
        assert np.trapezoid(table["absorption"], table["wavenumber"]) == pytest.approx(
            974.9e5 / 8 * 1.6605e-3, rel=0.01
        )
