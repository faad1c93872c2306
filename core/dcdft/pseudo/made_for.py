"""Which functional a pseudopotential was made for, and whether it suits the run's.

A Pseudopotential spells it as dft.xc does, where it can: "lda" is Perdew-Zunger, and "lda-FORM" another form of LDA.
"""

import re
from collections.abc import Collection, Iterable

from dcdft.errors import InputError, warn
from dcdft.pseudo.model import Pseudopotential
from dcdft.xc import libxc
from dcdft.xc.functionals import BY_SHORT_NAME, Functional, functional_named, missing_half, missing_term

# Each functional's names in UPF files; ABINIT's code for it; and Libxc's numbers for its exchange and its correlation.
# In UPF, an LDA has one word for its correlation. Others have words for their parts, in any order, or a short name that
# is not dcdft's. Among Libxc's numbers, 0 stands beside a functional that is both.
_NAMES: dict[str, tuple[list[str], int | None, list[tuple[int, int]]]] = {
    "lda": (["PZ"], 2, [(1, 9), (1, 10)]),
    "lda-pw92": (["PW"], 7, [(1, 12), (1, 13)]),
    "lda-vwn": (["VWN"], None, [(1, 7)]),
    "lda-wigner": (["WIG"], 4, [(1, 2)]),
    "lda-hedin-lundqvist": (["HL"], 5, [(1, 4)]),
    "lda-gunnarsson-lundqvist": (["GL"], None, [(1, 5)]),
    "lda-teter": ([], 1, [(0, 20)]),
    "pbe": ([], 11, [(101, 130)]),
    "pbesol": (["SLA PW PSX PSC"], None, [(116, 133)]),
    "revpbe": (["SLA PW RPB PBC", "SLA PW REVX PBC"], 14, [(102, 130)]),
    "rpbe": (["SLA PW HHNX PBC"], 15, [(117, 130)]),
    "blyp": (["SLA LYP B88 BLYP"], None, [(106, 131)]),
    "bp86": (["SLA PZ B88 P86", "B88 P86", "BP"], None, [(106, 132)]),
    "olyp": (["NOX LYP OPTX BLYP"], None, []),
    "pw91": (["SLA PW GGX GGC"], None, [(109, 134)]),
    "wc": (["SLA PW WCX PBC"], 23, [(118, 130)]),
    "hcth120": (["NOX NOC HCTH HCTH", "HCTH"], None, []),
    "pbe0": ([], 41, [(0, 406)]),
    "hse06": (["SLA PW HSE PBC", "HSE"], None, [(0, 428)]),
}
_UPF_CORRELATIONS = {words: name for name, row in _NAMES.items() for words in row[0] if name.startswith("lda")}
_UPF_OTHERS = {words: name for name, row in _NAMES.items() for words in row[0] if words not in _UPF_CORRELATIONS}
_ABINIT_CODES = {code: name for name, (_, code, _) in _NAMES.items() if code}
_LIBXC_PAIRS = {pair: name for name, (_, _, pairs) in _NAMES.items() for pair in pairs}


def from_upf_name(name: str) -> str:
    """From a short name such as "PBE", or one for each part, such as "SLA PW NOGX NOGC"."""
    words = [word for word in re.split(r"[\s+-]+", name.upper()) if word]
    if words[:1] == ["PBE"] or (len(words) > 3 and words[2] in ("PBX", "PBE") and words[3] in ("PBC", "PBE")):
        return "pbe"
    if words[2:4] == ["PB0X", "PBC"]:
        return "pbe0"
    if words and {"SLA", "LDA", "NOGX", "NOGC", *_UPF_CORRELATIONS}.issuperset(words):
        return next((_UPF_CORRELATIONS[word] for word in words if word in _UPF_CORRELATIONS), "lda")
    by_parts = (functional for parts, functional in _UPF_OTHERS.items() if set(parts.split()) == set(words[:4]))
    return next(by_parts, " ".join(words).lower())


def upf_name(functional: str) -> str:
    """The reverse of `from_upf_name`, for pw.x."""
    forms = {form: f"SLA {word} NOGX NOGC" for word, form in _UPF_CORRELATIONS.items()}
    others = {"bp86": "BP", "hcth120": "HCTH", "hse06": "HSE"}
    # pw.x lacks Teter's form, so it gets the one that dcdft would run.
    return (forms | others | {"lda": "PZ", "lda-teter": "PZ", "": "PBE"}).get(functional, functional.upper())


def from_abinit_code(code: int) -> str:
    """From pspxc. A negative one holds two of Libxc's numbers, with three digits each, in either order."""
    if code >= 0:
        return _ABINIT_CODES.get(code, f"pspxc {code}")
    low, high = sorted(divmod(-code, 1000))
    return _LIBXC_PAIRS.get((low, high)) or _from_libxc_numbers({low, high} - {0}) or f"pspxc {code}"


def _from_libxc_numbers(numbers: set[int]) -> str:
    """Nothing, if Libxc is not there to say what they stand for, or if dcdft cannot run it."""
    known = libxc.numbers_by_name() if libxc.is_available() else {}
    names = [name for name, number in known.items() if number in numbers]
    functional = _if_it_runs("+".join(names)) if len(names) == len(numbers) else None
    return functional.name if functional else ""


def _if_it_runs(name: str) -> Functional | None:
    try:
        return functional_named(name)
    except InputError:
        return None


def family(functional: str) -> str:
    """Every form of LDA is "lda"; any other functional is itself."""
    return "lda" if functional.startswith("lda-") else functional


def lda_or_pbe(pseudos: Iterable[Pseudopotential]) -> str:
    """Which of the two compiled functionals suits the potentials better."""
    return "lda" if {family(pseudo.functional) for pseudo in pseudos} - {""} == {"lda"} else "pbe"


def default_functional(pseudos: Collection[Pseudopotential]) -> str:
    """The one that all potentials were made for, if it can be run; otherwise LDA or PBE.

    Every form of LDA gives Perdew-Zunger's, and a hybrid or meta-GGA gives PBE, since released inputs rely on both.
    """
    named = {family(pseudo.functional) for pseudo in pseudos} - {""}
    own = _if_it_runs(named.pop()) if len(named) == 1 else None
    serves = own and not own.borrows_potentials and not missing_term(own, has_dispersion=True)
    return own.name if own and serves else lda_or_pbe(pseudos)


def functional_for(requested: str | None, pseudos: dict[str, Pseudopotential]) -> Functional:
    """The run's functional, with a warning for each potential that was made for one that does not serve."""
    functional = functional_named(requested or default_functional(pseudos.values()))
    if half := missing_half(functional):
        warn(f"The functional '{functional.name}' has no {half}. If that is not meant, add one to dft.xc after a +.")
    serving = {"", functional.name, functional.potentials_for if functional.borrows_potentials else ""}
    for pseudo in pseudos.values():
        if pseudo.functional not in serving:
            warn(_mismatch(pseudo, functional))
    return functional


def _mismatch(pseudo: Pseudopotential, functional: Functional) -> str:
    own = pseudo.functional
    message = f"{pseudo.origin} was made for the functional '{own}', but this run uses '{functional.name}'"
    if family(own) == functional.name:
        message += (
            ", which is Perdew-Zunger's form. Total energies will differ from those of a code that uses "
            f'{own.removeprefix("lda-").upper()}. To use that form here too, set dft.xc = "{own}".'
        )
    else:
        message += ". Check dft.xc, and the files under [pseudopotentials]."
    is_in_libxc = own.startswith("pspxc -") or own in BY_SHORT_NAME
    if is_in_libxc and not _if_it_runs(own) and not libxc.is_available():
        message += f" '{own}' needs Libxc. {libxc.HOW_TO_INSTALL}."
    return message
