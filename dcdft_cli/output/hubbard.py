"""DFT+U's part of the text report."""

import numpy as np

from dcdft.base.arrays import Tree


def format_occupations(atoms: list[Tree]) -> str:
    """A result's `hubbard_occupations`: each atom's totals, and then its matrices, with the spins side by side."""
    has_spin = len(atoms[0]["matrices"]) == 2
    lines = [f"Hubbard occupations (electrons{'; spin up, then down' * has_spin})"]
    for atom in atoms:
        moment = f", moment {atom['moment']:.4f}" * has_spin
        lines.append(f"{atom['atom']:>7} {atom['element']:<3}{atom['shell']}: {atom['electrons']:.4f}{moment}")
        for rows in np.swapaxes(atom["matrices"], 0, 1):
            lines.append(" " * 10 + "    ".join("".join(f"{value:z7.3f}" for value in row) for row in rows))
    return "\n".join(lines)
