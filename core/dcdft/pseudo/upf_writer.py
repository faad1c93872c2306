"""Writes a pseudopotential as UPF version 2, which pw.x reads."""

from xml.sax.saxutils import escape

import numpy as np

from dcdft import __version__
from dcdft.base.arrays import Array
from dcdft.pseudo.atom import solve_atom
from dcdft.pseudo.made_for import upf_name
from dcdft.pseudo.model import RADII, Pseudopotential

_RYDBERGS = 2.0  # in a hartree


def _attributes(values: dict[str, object]) -> str:
    return "".join(f'\n  {key}="{"FT"[value] if isinstance(value, bool) else value}"' for key, value in values.items())


def _array(name: str, values: Array, **attributes: object) -> str:
    rows = (" ".join(f"{x:20.12E}" for x in values[i : i + 4]) for i in range(0, len(values), 4))
    head = _attributes({"type": "real", "size": len(values), "columns": 4} | attributes)
    return "\n".join([f"<{name}{head}>", *rows, f"</{name}>"])


def format_upf(pseudo: Pseudopotential, notes: str = "", relativistic: bool = True) -> str:
    """The orbitals and density in it are the starting guesses that dcdft itself would use."""
    atom, has_core = solve_atom(pseudo), bool(pseudo.core_density.any())
    header = {
        "generated": f"dcdft {__version__}",
        "element": pseudo.element,
        "pseudo_type": "NC",
        "relativistic": "scalar" if relativistic else "no",
        **dict.fromkeys(["is_ultrasoft", "is_paw", "is_coulomb", "has_so", "has_wfc", "has_gipaw"], False),
        "core_correction": has_core,
        "functional": upf_name(pseudo.functional),
        "z_valence": pseudo.valence,
        "l_max": pseudo.momenta.max(initial=-1),
        "l_local": -1,
        "mesh_size": len(RADII),
        "number_of_wfc": len(atom.momenta),
        "number_of_proj": len(pseudo.momenta),
    }
    reach = min(int(np.flatnonzero(pseudo.projectors.any(axis=0)).max(initial=0)) + 8 | 1, len(RADII))
    projectors = [
        _array(f"PP_BETA.{i}", RADII * values, index=i, angular_momentum=ell, cutoff_radius_index=reach)
        for i, (ell, values) in enumerate(zip(pseudo.momenta, pseudo.projectors, strict=True), 1)
    ]
    orbitals = [
        _array(f"PP_CHI.{i}", RADII * values, index=i, l=ell, occupation=electrons)
        for i, (ell, electrons, values) in enumerate(zip(atom.momenta, atom.electrons, atom.orbitals, strict=True), 1)
    ]
    parts = [
        '<UPF version="2.0.1">',
        f"<PP_INFO>\n{escape(notes or pseudo.origin)}\n</PP_INFO>",
        f"<PP_HEADER{_attributes(header)}/>",
        "<PP_MESH>", _array("PP_R", RADII), _array("PP_RAB", np.full(len(RADII), RADII[1])), "</PP_MESH>",
        *[_array("PP_NLCC", pseudo.core_density)] * has_core,
        _array("PP_LOCAL", _RYDBERGS * pseudo.local),
        "<PP_NONLOCAL>", *projectors, _array("PP_DIJ", _RYDBERGS * pseudo.coupling.ravel()), "</PP_NONLOCAL>",
        "<PP_PSWFC>", *orbitals, "</PP_PSWFC>",
        _array("PP_RHOATOM", 4 * np.pi * RADII**2 * atom.density),
        "</UPF>\n",
    ]  # fmt: skip
    return "\n".join(parts)
