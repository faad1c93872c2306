"""Which functional a pseudopotential was made for, and whether it suits the run's.

A Pseudopotential names "lda" for Perdew-Zunger, the form that dcdft runs, and "lda-FORM" for another form of LDA.
"""

import re
import warnings
from collections.abc import Iterable

from dcdft.errors import DcdftWarning
from dcdft.pseudo.model import Pseudopotential
from dcdft.xc.functionals import Functional, functional_named

# Local correlation functionals, by their names in UPF files.
_UPF_CORRELATIONS = {
    "PZ": "lda",
    "PW": "lda-pw92",
    "VWN": "lda-vwn",
    "WIG": "lda-wigner",
    "HL": "lda-hedin-lundqvist",
    "GL": "lda-gunnarsson-lundqvist",
}
_ABINIT_CODES = {
    1: "lda-teter",
    2: "lda",
    4: "lda-wigner",
    5: "lda-hedin-lundqvist",
    7: "lda-pw92",
    11: "pbe",
    41: "pbe0",
}
# Libxc's numbers for exchange and for correlation; 0 stands beside a functional that is both.
_LIBXC_PAIRS = {
    (0, 20): "lda-teter",
    (1, 2): "lda-wigner",
    (1, 4): "lda-hedin-lundqvist",
    (1, 5): "lda-gunnarsson-lundqvist",
    (1, 7): "lda-vwn",
    (1, 9): "lda",
    (1, 10): "lda",
    (1, 12): "lda-pw92",
    (1, 13): "lda-pw92",
    (101, 130): "pbe",
    (0, 406): "pbe0",
}


def from_upf_name(name: str) -> str:
    """From a short name such as "PBE", or one for each part, such as "SLA PW NOGX NOGC"."""
    words = [word for word in re.split(r"[\s+-]+", name.upper()) if word]
    if words[:1] == ["PBE"] or (len(words) > 3 and words[2] in ("PBX", "PBE") and words[3] in ("PBC", "PBE")):
        return "pbe"
    if words[2:4] == ["PB0X", "PBC"]:
        return "pbe0"
    if words and {"SLA", "LDA", "NOGX", "NOGC", *_UPF_CORRELATIONS}.issuperset(words):
        return next((_UPF_CORRELATIONS[word] for word in words if word in _UPF_CORRELATIONS), "lda")
    return " ".join(words).lower()


def upf_name(functional: str) -> str:
    """The reverse of `from_upf_name`, for pw.x."""
    forms = {form: f"SLA {word} NOGX NOGC" for word, form in _UPF_CORRELATIONS.items()}
    # pw.x lacks Teter's form, so it gets the one that dcdft would run.
    return (forms | {"lda": "PZ", "lda-teter": "PZ", "": "PBE"}).get(functional, functional.upper())


def from_abinit_code(code: int) -> str:
    """From pspxc. A negative one holds two of Libxc's numbers, with three digits each, in either order."""
    low, high = sorted(divmod(-code, 1000))
    return (_LIBXC_PAIRS.get((low, high)) if code < 0 else _ABINIT_CODES.get(code)) or f"pspxc {code}"


def family(functional: str) -> str:
    """Every form of LDA is "lda"; any other functional is itself."""
    return "lda" if functional.startswith("lda-") else functional


def default_functional(pseudos: Iterable[Pseudopotential]) -> str:
    return "lda" if {family(pseudo.functional) for pseudo in pseudos} - {""} == {"lda"} else "pbe"


def functional_for(requested: str | None, pseudos: dict[str, Pseudopotential]) -> Functional:
    """The run's functional, with a warning for each potential that was made for one that does not serve."""
    functional = functional_named(requested or default_functional(pseudos.values()))
    xc = functional.name
    for pseudo in pseudos.values():
        if pseudo.functional in ("", xc, functional.potentials_for):
            continue
        message = f"{pseudo.origin} was made for the functional '{pseudo.functional}', but this run uses '{xc}'"
        if family(pseudo.functional) == xc:
            message += ", which is Perdew-Zunger's form. Total energies will differ from those of a code that uses "
            message += f"{pseudo.functional.removeprefix('lda-').upper()}; to compare, set that code to Perdew-Zunger."
        else:
            message += ". Check dft.xc, and the files under [pseudopotentials]."
        warnings.warn(message, DcdftWarning, stacklevel=3)
    return functional
