"""Run under mpiexec by test_structure_dialects.py: plans a run on each file, and every other command on one."""

import sys

from dcdft_cli.main import main
from helpers import DATA, SOFT

PLAN = ["--dry-run", "--json"]
POTENTIALS = [f"--set=pseudopotentials.{element}={path}" for element, path in SOFT.items()]


def dcdft(*arguments, status=0):
    try:
        main(list(map(str, arguments)))
    except SystemExit as stop:
        assert (stop.code or 0) == status, arguments


samples = DATA / "structures"
for file in sys.argv[1:]:
    dcdft("scf", file, *PLAN, *POTENTIALS)
for command in "md", "relax", "lcfo":
    dcdft(command, samples / "flags-skewed.vasp", *PLAN, *POTENTIALS)
dcdft("embed", samples / "unknown-occupancy.cif", "--set=embed.atoms=[1]", *PLAN, *POTENTIALS)
dcdft("scf", samples / "numeric-types.xyz", *PLAN, status=2)
dcdft("init", samples / "origin-2.cif", *POTENTIALS)
dcdft("analyze", "rdf", samples / "cell-as-lines.xyz", "--json")
