"""Forces over the i-PI protocol, for ASE and for i-PI itself."""

import json
import os
import shutil
import signal
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from ase import units
from ase.calculators.socketio import IPIProtocol, SocketIOCalculator
from ase.io import read
from ase.md.verlet import VelocityVerlet
from scipy.spatial.transform import Rotation

import dcdft
from dcdft.api import plan_for
from dcdft.base.parallel.communicator import SERIAL
from dcdft.drivers.replicas import Replicas
from dcdft.io.ipi_socket import Address, Connection, Request, try_to_connect
from helpers import BIN, chain, command, converge, engine_for, molecule, run, soft, solve, write_input

PATIENCE = 100  # seconds
RING_POLYMER = """
<simulation verbosity='quiet' threading='false'>
  <output prefix='beads'>
    <properties filename='out' stride='1'> [step, conserved{{electronvolt}}, potential{{electronvolt}}] </properties>
    <trajectory filename='pos' stride='1' format='ase'> positions </trajectory>
  </output>
  <total_steps>10</total_steps>
  <prng><seed>1</seed></prng>
  <ffsocket name='dcdft' mode='unix'><address>{name}</address></ffsocket>
  <system>
    <initialize nbeads='2'>
      <file mode='ase'> run.xyz </file>
      <velocities mode='thermal' units='kelvin'> 300 </velocities>
    </initialize>
    <forces><force forcefield='dcdft'/></forces>
    <ensemble><temperature units='kelvin'> 300 </temperature></ensemble>
    <motion mode='dynamics'><dynamics mode='nve'><timestep units='femtosecond'> 0.5 </timestep></dynamics></motion>
  </system>
</simulation>
"""
pytestmark = pytest.mark.filterwarnings("ignore:The cell is too small")


@pytest.fixture
def name():
    """Of a socket that no other test or user has."""
    with tempfile.TemporaryDirectory(prefix="dcdft") as folder:
        yield Path(folder).name
    Path(Address(Path(folder).name, "", None).path).unlink(missing_ok=True)


@contextmanager
def started(arguments, **options):
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


def outcome(process, status=0):
    output, errors = process.communicate(timeout=PATIENCE)
    assert process.returncode == status, errors
    return json.loads(output), errors


@pytest.mark.slow
def test_ase_drives_an_md_and_strains_the_cell_on_two_ranks(name):
    atoms = chain(1)
    reference = engine_for(atoms, dft={"stress": True}, scf={"tolerance": 1e-6})
    with started(
        command("serve", write_input(atoms, dft={"stress": True}), "--unix", name, "--json", ranks=2)
    ) as client:
        with SocketIOCalculator(unixsocket=name, timeout=PATIENCE) as atoms.calc:
            VelocityVerlet(atoms, units.fs).run(7)
            atoms.set_cell(atoms.cell @ [[1, 0.01, 0], [0, 1, 0], [0, -0.004, 0.99]], scale_atoms=True)
            energy, forces, stress = atoms.get_potential_energy(), atoms.get_forces(), atoms.get_stress(voigt=False)
        results, _ = outcome(client)
    reference.move(atoms.positions / units.Bohr, atoms.cell[:] / units.Bohr)
    expected = converge(reference)
    assert energy == pytest.approx(expected.free_energy, abs=1e-4)
    assert forces == pytest.approx(expected.forces, abs=3e-3)
    assert stress == pytest.approx(expected.stress, abs=2e-4)
    assert (results["requests"], results["ended_by"]) == (9, "disconnected")
    assert results["predicted_from"][7] >= 4


@pytest.mark.slow
def test_ipi_moves_two_beads_and_each_is_predicted(name):
    program = shutil.which("i-pi", path=BIN) or pytest.skip("needs i-PI: pip install ipi")
    path = write_input(chain(1))
    Path("input.xml").write_text(RING_POLYMER.format(name=name))
    with (
        started([program, "input.xml"], env=os.environ | {"PATH": BIN}) as driver,
        started(command("serve", path, "--unix", name, "--json")) as client,
    ):
        results, _ = outcome(client)
        driver.communicate(timeout=PATIENCE)
    assert (results["ended_by"], len(set(results["replicas"]))) == ("exit", 2)
    assert min(results["predicted_from"][-8:]) >= 4
    assert np.mean(results["scf_iterations"][-8:]) < np.mean(results["scf_iterations"][2:4])
    _, conserved, potential = np.loadtxt("beads.out").T
    assert np.ptp(conserved) < 0.02 * np.ptp(potential)
    beads = [read(path, -1, "extxyz") for path in sorted(Path().glob("beads.pos_*"))]
    assert potential[-1] == pytest.approx(np.mean([solve(bead).free_energy for bead in beads]), abs=2e-4)


@contextmanager
def driven(path):
    """A client on the loopback interface, and the driver's end of its socket."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(PATIENCE)
        client_command = command("serve", path, "--port", listener.getsockname()[1], "--json")
        with started(client_command) as client, listener.accept()[0] as link:
            link.settimeout(PATIENCE)
            yield client, IPIProtocol(link)


@pytest.mark.slow
def test_a_molecule_gets_its_dipole_and_a_signal_stops_an_idle_client():
    atoms = molecule()
    with driven(write_input(atoms, run={"frame_charges": True})) as (client, driver):
        extras = json.loads(driver.calculate(atoms.positions, np.zeros((3, 3)))["morebytes"].tobytes())
        client.send_signal(signal.SIGTERM)
        results, _ = outcome(client, 128 + signal.SIGTERM)
    assert np.array(extras["dipole"]) * units.Bohr == pytest.approx(results["dipole"])
    assert (extras["charges"], results["ended_by"]) == (results["charges"], "signal")


@pytest.mark.slow
def test_unconverged_forces_are_never_sent():
    atoms = chain(1)
    with driven(write_input(atoms, scf={"max_iterations": 2})) as (client, driver):
        with pytest.raises(OSError):
            driver.calculate(atoms.positions, atoms.cell[:])
        results, errors = outcome(client, 3)
    assert "did not converge" in errors and not results["converged"]


@pytest.mark.slow
def test_a_missing_driver_is_reported(name):
    errors = run("serve", write_input(chain(1)), "--unix", name, "--wait", 0, status=1).stderr
    assert f"/tmp/ipi_{name}: no driver" in errors
    assert "Give one of them" in run("serve", "run.toml", "--unix", name, "--port", 1, status=2).stderr
    assert try_to_connect(Address(name, "", None)) is None


@pytest.mark.parametrize(
    ("message", "complaint"),
    [
        (b"POSDATA     " + bytes(144) + np.int32(5).tobytes(), "sent 5 atoms"),
        (b"POSDATA     " + bytes(100), "middle of a message"),
        (b"INIT        " + np.int32([0, 12]).tobytes() + b"batch_size:4", "batches"),
        (b"INIT        " + np.int32([0, -1]).tobytes(), "does not allow"),
        (b"GETFORCE    ", "does not allow"),
        (b"HTTP/1.1 400", "does not allow"),
    ],
)
def test_a_faulty_message_is_named(message, complaint):
    ours, theirs = socket.socketpair()
    with ours, theirs:
        theirs.sendall(message)
        theirs.shutdown(socket.SHUT_WR)
        with pytest.raises(dcdft.DcdftError, match=complaint):
            Connection(ours, Address("test", "", None), atoms=3).listen(1)


@pytest.mark.parametrize(
    ("tables", "cell_scale", "position_scale", "complaint"),
    [
        ({}, 1 / units.Bohr, 1, "driver's units"),
        ({"dft": {"stress": False}}, 1.01, 1, "cannot change"),
        ({}, 1, 0.1, "overlap"),
        ({}, 1, np.nan, "not finite"),
    ],
)
def test_a_foreign_geometry_is_refused(tables, cell_scale, position_scale, complaint):
    plan = plan_for(chain(1), soft(**tables))
    request = Request(0, position_scale * plan.system.positions, cell_scale * plan.system.cell)
    with pytest.raises(dcdft.InputError, match=complaint):
        Replicas(plan, SERIAL, 1, lambda _: None).solve(request)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The highest levels are partly filled")
def test_replicas_beyond_the_memory_share_orbitals():
    plan = plan_for(chain(1), soft()).for_dynamics()
    replicas, system = Replicas(plan, SERIAL, 1, lambda _: None), plan.system
    moved = system.positions + [[0.2, 0, 0], [0, 0, 0], [0, 0.1, 0]]
    first = replicas.solve(Request(0, system.positions, system.cell))[1]
    with pytest.warns(dcdft.DcdftWarning, match="only 1 of the driver's replicas"):
        second = replicas.solve(Request(1, moved, system.cell))[1]
    again = replicas.solve(Request(0, system.positions, system.cell))[1]
    assert abs(second.forces - first.forces).max() > 1e-3
    assert again.forces == pytest.approx(first.forces, abs=5e-5)


@pytest.mark.filterwarnings("ignore:The highest levels are partly filled")
def test_atoms_that_come_to_overlap_are_refused():
    plan = plan_for(chain(1), soft())
    replicas, system = Replicas(plan, SERIAL, 1, lambda _: None), plan.system
    replicas.solve(Request(0, system.positions, system.cell))
    with pytest.raises(dcdft.InputError, match=r"overlap.*time step"):
        replicas.solve(Request(0, system.positions[[0, 1, 1]] + np.outer([0, 0, 1], system.cell[0]), system.cell))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("periodic", "stress", "stretch"),
    [(True, True, 1.01), (True, False, 1), ([True, True, False], False, 1), ([True, False, False], False, 1)],
)
@pytest.mark.filterwarnings("ignore:The highest levels are partly filled")
def test_a_rotated_cell_gets_rotated_forces_and_stress(periodic, stress, stretch):
    atoms, turn = chain(1), Rotation.from_rotvec([0.4, -0.9, 0.6]).as_matrix()
    atoms.pbc = periodic
    atoms.center(4.0, np.flatnonzero(~atoms.pbc))
    plan = plan_for(atoms, soft(dft={"stress": stress, "accuracy": "low"}))
    replicas = Replicas(plan, SERIAL, 1, lambda _: None)
    positions, cell = stretch * plan.system.positions, stretch * plan.system.cell
    turned = replicas.solve(Request(0, positions @ turn, cell @ turn))[1]
    plain = replicas.solve(Request(0, positions, cell))[1]
    assert turned.forces == pytest.approx(plain.forces @ turn, abs=2e-4)
    if stress:
        assert turned.stress == pytest.approx(turn.T @ plain.stress @ turn, abs=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("degrees", [2, 50])
@pytest.mark.filterwarnings("ignore:The highest levels are partly filled")
def test_the_calculator_follows_a_rotated_cell_and_refuses_an_overlap(degrees):
    atoms, turn = chain(1), Rotation.from_rotvec([0, 0, degrees], degrees=True).as_matrix()
    atoms.calc = dcdft.Calculator(**soft(dft={"stress": True}))
    stress, forces = atoms.get_stress(voigt=False), atoms.get_forces()
    atoms.set_cell(atoms.cell @ turn, scale_atoms=True)
    assert atoms.get_forces() == pytest.approx(forces @ turn, abs=5e-3)
    assert atoms.get_stress(voigt=False) == pytest.approx(turn.T @ stress @ turn, abs=3e-4)
    atoms.positions[2] = atoms.positions[1]
    with pytest.raises(dcdft.InputError, match="overlap"):
        atoms.get_forces()
