"""Small systems, and ways to run them."""

import ctypes.util
import importlib.util
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from click.testing import CliRunner

from dcdft.api import plan_for
from dcdft.base.parallel.communicator import SERIAL
from dcdft.drivers.engine import Engine
from dcdft.io.inputs import format_tables
from dcdft.pseudo import spms
from dcdft_cli.main import main

DATA = Path(__file__).parent / "data"
EXAMPLES = Path(__file__).parents[1] / "examples"
SOFT = dict.fromkeys(["Si", "H", "Al"], str(DATA / "soft.gth"))
BIN = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
needs_spms = pytest.mark.skipif(not spms.installed_files(), reason="needs the spms extra")


def rattled(atoms, amplitude=0.08, seed=1):
    atoms.rattle(amplitude, seed)
    return atoms


def silicon(repeat=(1, 1, 1)):
    atoms = bulk("Si", a=5.43, cubic=True) * repeat
    atoms.translate(5.43 / 8)
    return rattled(atoms)


def chain(cells=4):
    """A thin periodic bar with a bonded pair and a hydrogen atom or two in each cell."""
    unit = Atoms("SiH2", [[0.7, 1, 1], [1.9, 2.1, 1.4], [2.2, 0.4, 2.3]], cell=[3.2, 3.3, 3.1], pbc=True)
    return rattled(unit * (cells, 1, 1))


def skewed():
    atoms = Atoms("SiAlH", [[0, 0, 0], [1.5, 1.3, 1.2], [3, 2.6, 2.9]], pbc=True)
    atoms.cell = [[0.3, 2.9, 2.7], [2.8, 2.7, 0.1], [2.6, 0.2, 2.8]]
    return atoms


def molecule():
    return Atoms("SiH2", [[0, 0, 0], [1.2, 1.0, 0.1], [-1.1, 1.1, 0]])


def merged(*tables):
    result = {}
    for table in tables:
        for name, values in table.items():
            result[name] = result.get(name, {}) | values
    return result


def soft(**tables):
    return merged({"pseudopotentials": SOFT, "dft": {"smearing_width": 0.3}}, tables)


def engine_for(atoms, **tables):
    return Engine(plan_for(atoms, soft(**tables)), SERIAL)


def converge(engine, thorough=False):
    engine.mixer.forget()
    assert list(engine.iterations())[-1].converged
    return engine.result(thorough)


def solve(atoms, thorough=False, **tables):
    return converge(engine_for(atoms, **tables), thorough)


def write_input(atoms, name="run", **tables):
    atoms.write(f"{name}.xyz")
    Path(f"{name}.toml").write_text(format_tables(merged({"system": {"structure": f"{name}.xyz"}}, soft(**tables))))
    return f"{name}.toml"


def overrides(*settings):
    return [f"--set={each}" for each in settings]


def aluminium_run(**md):
    """The arguments of a command for four atoms in orbital-free DFT, whose steps cost next to nothing."""
    rattled(bulk("Al", cubic=True)).write("al.xyz")
    settings = "dft.method=orbital-free", "dft.accuracy=low", *(f"md.{key}={value}" for key, value in md.items())
    return ["al.xyz", "-o", "run.out", *overrides(*settings)]


def launcher(ranks):
    if ranks == 1:
        return []
    pytest.importorskip("mpi4py", reason="needs the mpi or mpich extra")
    return [shutil.which("mpiexec", path=BIN) or pytest.skip("needs mpiexec"), "-n", str(ranks)]


def open_mpi(ranks):
    mpiexec, mpi4py = shutil.which("mpiexec.openmpi"), importlib.util.find_spec("mpi4py")
    if not (mpiexec and ctypes.util.find_library("mpi")):
        pytest.skip("needs Debian's openmpi-bin")
    if not (mpi4py and list(Path(mpi4py.origin).parent.glob("MPI.openmpi.*"))):
        pytest.skip("needs mpi4py's wheel, which can load Open MPI")
    return [mpiexec, "--allow-run-as-root", "--oversubscribe", "--bind-to", "none", "-n", str(ranks)]


def command(*arguments, ranks=1):
    return [*launcher(ranks), shutil.which("dcdft", path=BIN), *map(str, arguments)]


def run(*arguments, ranks=1, status=0, **options):
    done = subprocess.run(command(*arguments, ranks=ranks), capture_output=True, text=True, timeout=150, **options)
    assert done.returncode == status, done.stderr
    return done


def run_json(*arguments, **options):
    return json.loads(run(*arguments, "--json", **options).stdout)


def call(*arguments, status=0):
    """Like `run`, but in this process, which saves a second or two of start-up. `status` may list several."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)}
    try:
        done = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    assert done.exit_code in np.atleast_1d(status), done.stderr
    return done


def call_json(*arguments, **options):
    return json.loads(call(*arguments, "--json", **options).stdout)


def assert_ranks_agree(script, ranks):
    """Runs a script whose every rank prints "agreed" once its checks have passed."""
    words = [*launcher(ranks), sys.executable, "-m", "mpi4py", script]
    done = subprocess.run(words, capture_output=True, text=True, timeout=200)
    assert done.stdout.count("agreed") == ranks, done.stderr


def outside_folder(variable, contents):
    if not os.environ.get(variable):
        pytest.skip(f"set {variable} to {contents}")
    return Path(os.environ[variable])


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def random_values(seed, shape, dtype):
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *shape))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


def lay_out(files):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(f"{text}\n")


def in_box(symbols, length=5.0):
    return Atoms(symbols, [[2.2 * i, 0, 0] for i in range(len(Atoms(symbols)))], cell=[length] * 3, pbc=True)
