"""PLUMED in a process of its own. This is run as a script, and answers pickled requests until its input closes.

A kernel from conda-forge needs its own C++ and MPI libraries, and cannot be loaded once NumPy and mpi4py have
brought in others. PLUMED also writes to the current folder, and may print or abort.
"""

import ctypes
import os
import pickle
import signal
import sys
from contextlib import suppress
from typing import Any


class Session:
    """Takes and gives atomic units, but masses in amu."""

    def __init__(self, settings: list[tuple[str, Any]], masses: list[float]) -> None:
        if kernel := os.environ.get("PLUMED_KERNEL"):
            ctypes.CDLL(kernel)  # first, so that the libraries it needs are its own
        import numpy
        import plumed

        self._numpy, self._plumed, self._masses = numpy, plumed.Plumed(), numpy.array(masses)
        for name, value in settings:
            self._plumed.cmd(name, value)
        self._plumed.cmd("init")
        self._plumed.cmd("readInputLine", "FLUSH STRIDE=1")  # a checkpoint records how long the files are

    def evaluate(self, step: int, is_step: bool, *point: Any) -> tuple[float, Any, Any, bool]:
        """The bias, the forces and ∂E/∂ε with it, and whether to stop. Only for a step are hills and lines added."""
        numpy, cmd = self._numpy, self._plumed.cmd
        energy, positions, box, forces, by_strain = (numpy.array(each, float, order="C") for each in point)
        bias, stop = numpy.zeros(1), numpy.zeros(1, numpy.intc)
        cmd("setStep", step)
        cmd("setStopFlag", stop)
        cmd("setBox", box)
        cmd("setMasses", self._masses)
        cmd("setPositions", positions)
        cmd("setForces", forces)
        cmd("setVirial", by_strain)
        cmd("prepareCalc")
        cmd("setEnergy", energy.reshape(1))
        cmd("performCalcNoUpdate")
        cmd("getBias", bias)
        if is_step:
            cmd("update")
        return float(bias[0]), forces, by_strain, bool(stop[0])

    def close(self) -> None:
        self._plumed.cmd("runFinalJobs")
        self._plumed.finalize()


def serve() -> None:
    for number in signal.SIGINT, signal.SIGTERM, signal.SIGUSR1:
        signal.signal(number, signal.SIG_IGN)  # the run stops when it has finished its step
    answers, session = os.fdopen(os.dup(1), "wb"), None
    os.dup2(2, 1)
    with suppress(EOFError, BrokenPipeError):
        while True:
            request, result, failure = pickle.load(sys.stdin.buffer), None, ""
            try:
                if session is None:
                    session = Session(*request)
                else:
                    result = session.evaluate(*request)
            except Exception as error:
                failure = str(error) or type(error).__name__
            pickle.dump((result, failure), answers)
            answers.flush()
    if session:
        session.close()


if __name__ == "__main__":
    serve()
