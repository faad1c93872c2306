"""Run on two ranks, with the name of one of these functions: what users' scripts do under mpiexec."""

import sys

import numpy as np
import pytest
from mpi4py import MPI

import dcdft
from dcdft.base.parallel import lockstep
from dcdft.drivers.follower import Follower
from helpers import in_box

world = MPI.COMM_WORLD
ORBITAL_FREE = {"dft": {"method": "orbital-free", "accuracy": "low"}, "pseudopotentials": {"library": "gth"}}


def energy(atoms=None, comm=None, **tables):
    atoms = atoms or in_box("Al2")
    atoms.calc = dcdft.Calculator(comm=comm, **ORBITAL_FREE | tables)
    return atoms.get_potential_energy()


def differing():
    moved, overlapping, rounded = (in_box("Al2") for _ in range(3))
    moved.positions[0, 0] += 0.01 * world.rank
    overlapping.positions[1] *= 1 - world.rank
    rounded.positions[0, 0] += 1e-13 * world.rank
    for calculate, complaint in [
        (lambda: energy(moved), "different positions"),
        (lambda: dcdft.ground_state(moved, **ORBITAL_FREE), "different positions"),
        (lambda: energy(in_box("Al" * (1 + world.rank))), "different elements"),
        (lambda: energy(scf={"max_iterations": 50 + world.rank}), r"different \[scf\]"),
        (lambda: energy(overlapping), "overlap"),
        (lambda: energy(run={"memory": 1e-3 + 9 * world.rank}), "GB"),
    ]:
        with pytest.raises(dcdft.InputError, match=complaint):
            calculate()
    sending, note = world.Isend(np.array([5]), 1 - world.rank), np.zeros(1, int)
    assert energy(rounded) == pytest.approx(dcdft.ground_state(rounded, **ORBITAL_FREE).free_energy, abs=1e-6)
    world.Recv(note, 1 - world.rank)
    sending.Wait()
    assert note == 5
    for _ in range(2100):  # MPICH has 2,048 communicators
        own = world.Dup()
        for comm in own, world:
            assert dcdft.Calculator(comm=comm)._ranks.total(1) == 2
        own.Free()
    if world.rank:
        MPI.Finalize()


def raising():
    if world.rank:
        raise OSError("no such folder")
    energy()


def leaving():
    energy()
    if world.rank:
        sys.exit()
    energy()


def leaving_unused():
    dcdft.Calculator()
    if not world.rank:
        energy()


def failing_within():
    if world.rank:
        lockstep._PATIENCE = 0.5
        Follower.__call__ = lambda *_: 1 / 0
    try:
        energy()
    except ZeroDivisionError:
        world.Barrier()


globals()[sys.argv[1]]()
