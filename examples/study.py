"""What the studies' scripts share. Each runs as: python examples/NAME/run.py [small | full] [--ranks N]

Results go to the folder NAME-SIZE.out. Finished runs are kept there, so a script that was stopped can be run again.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

CONVENTIONAL = "domains.counts=[1,1,1]"


class Study:
    def __init__(self, script):
        parser = argparse.ArgumentParser(description=__doc__)
        parser.add_argument("size", nargs="?", choices=["small", "full"], default="small")
        parser.add_argument("--ranks", type=int, default=1)
        arguments, self.inputs = parser.parse_args(), Path(script).resolve().parent
        self.size, self._launch = arguments.size, ["mpiexec", "-n", str(arguments.ranks)] * (arguments.ranks > 1)
        self.folder = Path(f"{self.inputs.name}-{self.size}.out").resolve()
        self.folder.mkdir(exist_ok=True)

    def input(self, name=""):
        return self.inputs / f"{name}{'-' * bool(name)}{self.size}.toml"

    def dcdft(self, name, *words, changes=(), parallel=True):
        """What `dcdft WORDS --set CHANGE ... --json` prints, which is kept as NAME.json."""
        kept = self.folder / f"{name}.json"
        if not kept.exists():
            options = [word for change in changes for word in ("--set", change)]
            command = [
                *self._launch * parallel,
                sys.executable,
                "-m",
                "dcdft_cli",
                *map(str, words),
                *options,
                "--json",
            ]
            kept.write_bytes(subprocess.run(command, cwd=self.folder, stdout=subprocess.PIPE, check=True).stdout)
        return json.loads(kept.read_text())

    def calculate(self, command, name, source, *changes, folder=None):
        """A calculation into the folder NAME, or another. It continues whatever was begun there."""
        (self.folder / (folder or name)).mkdir(exist_ok=True)
        resume = "--overwrite" if str(source).endswith(".h5") else "--restart"
        return self.dcdft(name, command, source, "-o", folder or name, resume, changes=changes)

    def conventional(self, name, source):
        """The levels of `source` on the same grid, undivided, up to just above the Fermi level."""
        grid = self.dcdft(f"{name}-plan", "scf", source, "--dry-run")["grid"]
        return self.calculate("lcfo", name, source, CONVENTIONAL, f"dft.grid={grid}", "lcfo.energy_cut=1")

    def panels(self, count, rows=1):
        self._figure = Figure((4.2 * count, 3.3 * rows), layout="compressed")
        return np.ravel(self._figure.subplots(rows, count)) if rows > 1 else self._figure.subplots(1, count)

    def finish(self, **numbers):
        for axes in self._figure.axes:
            if len(axes.get_legend_handles_labels()[0]) > 1:
                axes.legend(frameon=False, fontsize="small")
        self._figure.savefig(self.folder / "figure.png", dpi=90)
        for name, value in numbers.items():
            print(f"{name} = {np.round(value, 4).tolist()}")


def level_errors(result, exact):
    """In eV, with no shift, for the levels that `exact` fills by a quarter or more."""
    rows = zip(result["eigenvalues"][0], exact["eigenvalues"][0], exact["occupations"][0], strict=True)
    return np.array([a - b for row in rows for a, b, electrons in zip(*row, strict=False) if electrons > 0.5])


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))
