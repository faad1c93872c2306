"""The relaxed vacancy's formation energy, with the periodic coupling and with orbital-free DFT on every atom.

python vacancy.py [CELLS]     CELLS cubic cells along each edge; 10 gives 4,000 atoms
"""

import json
import subprocess
import sys
import tempfile

from ase.build import bulk

A = 4.0352
cells = int(sys.argv[1]) if len(sys.argv) > 1 else 6
perfect = bulk("Al", a=A, cubic=True) * cells
perfect.translate(A / 4)
vacancy = perfect.copy()
del vacancy[abs(perfect.positions - 1.25 * A).sum(axis=1).argmin()]


def relaxed_energy(atoms, *options):
    with tempfile.TemporaryDirectory() as folder:
        atoms.write(f"{folder}/al.xyz")
        command = ["dcdft", "relax", f"{folder}/al.xyz", "-o", f"{folder}/out", "--json"]
        for option in "dft.method=orbital-free", "dft.spacing=0.3363", "relax.max_force=0.01", *options:
            command += ["--set", option]
        return json.loads(subprocess.check_output(command))["free_energy"]


per_atom = relaxed_energy(perfect) / len(perfect)
print(f"orbital-free: {relaxed_energy(vacancy) - per_atom * len(vacancy):.4f} eV")
embedded = "embed.coupling=periodic", f"embed.box={[[0] * 3, [3 * A] * 3]}"
print(f"embedded:     {relaxed_energy(vacancy, *embedded) - relaxed_energy(perfect, *embedded) + per_atom:.4f} eV")
