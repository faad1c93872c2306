"""The exchange-correlation functionals, each as one object that says all that the rest of the code needs of it."""

import re
from dataclasses import dataclass
from difflib import get_close_matches
from functools import partial
from typing import Protocol

from dcdft.base.arrays import Array
from dcdft.errors import InputError, suggestion, warn
from dcdft.xc import lda_and_pbe, libxc
from dcdft.xc.libxc import Part
from dcdft.xc.libxc_formula import LibxcFormula
from dcdft.xc.meta_formula import MetaFormula
from dcdft.xc.r2scan import R2scan


class Formula(Protocol):
    """A semilocal energy density e(n, ∇n), evaluated on some of a grid's points."""

    def __call__(self, density: Array, slopes: Array, metric: Array, potential: Array, points: slice) -> Array:
        """Return e at `points`. There, store ∂e/∂density in `potential`, and ∂e/∂slopes in `slopes`.

        density and potential are (spins, all points), and may be one array. Without spin, the one channel holds all
        electrons. slopes is (spins, 3, all points), with |∇n|² = slopes · metric · slopes; it is not used unless
        the functional `uses_gradient`. All are contiguous, in double precision. If it `uses_tau`, density
        has a further row for each spin's τ, and potential one for each ∂e/∂τ.
        """


@dataclass(frozen=True)
class Functional:
    name: str  # as dft.xc spells it
    semilocal: Formula  # all but the exact exchange
    uses_gradient: bool
    potentials_for: str  # "lda" or "pbe": whose pseudopotentials serve, if none are made for this one
    espresso_name: str | None = None  # pw.x's input_dft, if it has this functional
    d3_name: str | None = None  # of its parameters for Grimme's D3, if there are any
    exact_exchange: float = 0.0  # the share of exchange that comes from the orbitals
    screening: float = 0.0  # ω in 1/bohr: the exact exchange acts through erfc(ωr)/r
    uses_tau: bool = False  # the kinetic energy density, as a meta-GGA does

    @property
    def is_hybrid(self) -> bool:
        return self.exact_exchange > 0

    @property
    def borrows_potentials(self) -> bool:
        """Whether it is usual to run it with those of `potentials_for`, since hardly any are made for it."""
        return self.is_hybrid or self.uses_tau


def _compiled(name: str, espresso_name: str, exact_exchange: float = 0.0) -> Functional:
    """LDA, or PBE with any share of exact exchange."""
    pbe = name != "lda"
    formula = partial(lda_and_pbe.evaluate, pbe=pbe, exchange_share=1 - exact_exchange)
    return Functional(name, formula, pbe, "pbe" if pbe else "lda", espresso_name, name if pbe else None, exact_exchange)


LDA = _compiled("lda", "pz")  # Perdew and Zunger, Phys. Rev. B 23, 5048 (1981)
PBE = _compiled("pbe", "pbe")  # Perdew, Burke and Ernzerhof, Phys. Rev. Lett. 77, 3865 (1996)
PBE0 = _compiled("pbe0", "pbe0", exact_exchange=0.25)  # Adamo and Barone, J. Chem. Phys. 110, 6158 (1999)
_HSE_SHARE, _HSE_SCREENING = 0.25, 0.11
# Krukau, Vydrov, Izmaylov and Scuseria, J. Chem. Phys. 125, 224106 (2006). As in pw.x, the model of the exchange hole
# gives only the short-ranged part that is taken away. Libxc's own HSE06 has it stand in for all of PBE's exchange too.
HSE06 = Functional(
    name="hse06",
    semilocal=LibxcFormula((Part("gga_x_pbe"), Part("gga_c_pbe"), Part("gga_x_wpbeh", -_HSE_SHARE, _HSE_SCREENING))),
    uses_gradient=True,
    potentials_for="pbe",
    espresso_name="hse",
    d3_name="hse06",
    exact_exchange=_HSE_SHARE,
    screening=_HSE_SCREENING,
)


def _from_libxc(name: str, parts: str, espresso_name: str | None = None, d3_name: str | None = None) -> Functional:
    """`parts` are Libxc's names, joined by +."""
    uses_gradient, uses_tau = "gga_" in parts, "mgga_" in parts
    kind = R2scan if name == "r2scan" else MetaFormula if uses_tau else LibxcFormula
    formula = kind(tuple(map(Part, parts.split("+"))))
    potentials_for = "pbe" if uses_gradient else "lda"
    return Functional(name, formula, uses_gradient, potentials_for, espresso_name, d3_name, uses_tau=uses_tau)


# A short name, Libxc's names, and those that pw.x and D3 have for it. Libxc holds the references.
_LIBXC_SUMS = (
    ("pbesol", "gga_x_pbe_sol+gga_c_pbe_sol", "pbesol", "pbesol"),
    ("revpbe", "gga_x_pbe_r+gga_c_pbe", "revpbe", "revpbe"),
    ("rpbe", "gga_x_rpbe+gga_c_pbe", "rpbe", "rpbe"),
    ("blyp", "gga_x_b88+gga_c_lyp", "blyp", "blyp"),
    ("bp86", "gga_x_b88+gga_c_p86", "bp", "bp"),
    ("olyp", "gga_x_optx+gga_c_lyp", None, "olyp"),
    ("pw91", "gga_x_pw91+gga_c_pw91", "pw91", "pw91"),
    ("wc", "gga_x_wc+gga_c_pbe", "wc", None),
    ("am05", "gga_x_am05+gga_c_am05", None, None),
    ("b97-d", "gga_xc_b97_d", None, "b97d"),
    ("hcth120", "gga_xc_hcth_120", None, "hcth120"),
    ("hcth407", "gga_xc_hcth_407", None, "hcth407"),
    ("r2scan", "mgga_x_r2scan+mgga_c_r2scan", None, "r2scan"),
    ("rscan", "mgga_x_rscan+mgga_c_rscan", None, "rscan"),
    ("scan", "mgga_x_scan+mgga_c_scan", None, "scan"),
    ("tpss", "mgga_x_tpss+mgga_c_tpss", None, "tpss"),
    ("revtpss", "mgga_x_revtpss+mgga_c_revtpss", None, "revtpss"),
    ("m06-l", "mgga_x_m06_l+mgga_c_m06_l", None, "m06l"),
    ("lda-pw92", "lda_x+lda_c_pw", "sla+pw", None),
    ("lda-vwn", "lda_x+lda_c_vwn", "sla+vwn", None),
    ("lda-teter", "lda_xc_teter93", None, None),
    ("lda-wigner", "lda_x+lda_c_wigner", None, None),
    ("lda-hedin-lundqvist", "lda_x+lda_c_hl", "sla+hl", None),
    ("lda-gunnarsson-lundqvist", "lda_x+lda_c_gl", "sla+gl", None),
)
_COMPILED = {functional.name: functional for functional in (LDA, PBE, PBE0)}
BY_SHORT_NAME = _COMPILED | {HSE06.name: HSE06} | {row[0]: _from_libxc(*row) for row in _LIBXC_SUMS}
_SHORT_NAMES = {parts: name for name, parts, *_ in _LIBXC_SUMS} | {
    "lda_x+lda_c_pz": "lda",
    "gga_x_pbe+gga_c_pbe": "pbe",
    "hyb_gga_xc_pbeh": "pbe0",
    "hyb_gga_xc_hse06": "hse06",
}
# Kinds that dcdft cannot run, with patterns for Libxc's names and the common short ones.
_OTHER_KINDS = {
    "a meta-GGA that needs the Laplacian of the density": r"(r2)?scan_?l|tb09|mbj",
    "a hybrid other than PBE0 and HSE06": r"hyb_.*|(cam_)?[bxo]3lyp|b3pw91|hse(03|sol)|revpbe0|pbesol0|wb97.*|hf"
    r"|(r2)?scan(0|h|50)|tpss[0h]|m06(_?2x)?",
    "a nonlocal van der Waals functional": r"vdw_df.*|(rev_|c09_)vdw.*|r?vv10|(opt(b88|b86b|pbe)|beef)(_?vdw)?"
    r"|b97m_?r?v|(r2)?scan_r?vv10",
}
# Libxc holds only the semilocal part of these, and flags none but those of VV10. So they are told by patterns for
# "name: description", each with what is lacking and the remedy.
_USE_D3 = 'For van der Waals forces, set dft.xc to "pbe", "revpbe" or "b97-d", with dft.dispersion.'
_FRAGMENTS = (
    (
        r"vdw|^gga_x_(b86_r|lv_rpw86):|^mgga_x_vcml:",
        "the nonlocal van der Waals correlation that it was made for",
        _USE_D3,
    ),
    (r"dispersion|_d:|^gga_(xc_b97_3c|x_s12g):", "the dispersion term that it was fitted with", _USE_D3),
    (
        r"^(?!gga_x_wpbeh:).*((short|long).range|screened)",  # unless its ω is set, wPBEh has the whole range
        "the other range of a range-separated interaction",
        'For screened exact exchange, set dft.xc = "hse06".',
    ),
    (
        r"^gga_c_(bmk|(hyb_)?tau_hcth|n12_sx|sogga11_x|scan_e0):"
        r"|^mgga_c_(dldf|cf22d|mn12_sx|mn15|(rev)?m11|m08_.*|m05(_2x)?|(rev|pi_)?m06(_hf|_sx|_2x.*)?):",
        "the rest of the hybrid or meta-GGA that it is part of",
        'Choose another correlation, such as "gga_c_pbe".',
    ),
    (r"electron-proton", "the correlation among electrons", 'Choose another correlation, such as "lda_c_pw".'),
)
_WHAT_RUNS = 'dcdft runs any LDA or GGA, meta-GGAs of τ alone, such as "r2scan", and the hybrids "pbe0" and "hse06".'


def functional_named(name: str) -> Functional:
    """For a value of dft.xc: a short name, or Libxc's names joined by +. Raises InputError if it cannot be run."""
    if name in BY_SHORT_NAME:
        functional = BY_SHORT_NAME[name]
        if name not in _COMPILED:
            _require_libxc(name)
        return functional
    words = [word.removeprefix("xc_") for word in re.split(r"\s*[+,\s]\s*", name.lower().replace("-", "_"))]
    joined = "+".join(sorted(words, key=lambda word: "_c_" in word))  # exchange comes first
    if joined in _SHORT_NAMES:
        return functional_named(_SHORT_NAMES[joined])
    for word in words:
        _check_part(word, name)
    parts = list(map(Part, words))
    if sum(part.has_exchange for part in parts) > 1 or sum(part.has_correlation for part in parts) > 1:
        raise InputError(
            f"dft.xc: '{joined}' counts exchange or correlation twice, since each of Libxc's GGAs includes its LDA. "
            "Name one functional for exchange and one for correlation, or one that is both."
        )
    return _from_libxc(joined, joined)


def missing_half(functional: Functional) -> str:
    """The half, "exchange" or "correlation", that a sum of Libxc's functionals lacks; otherwise nothing."""
    if not isinstance(functional.semilocal, LibxcFormula):
        return ""
    if not any(part.has_exchange for part in functional.semilocal.parts):
        return "exchange"
    return "" if any(part.has_correlation for part in functional.semilocal.parts) else "correlation"


def missing_term(functional: Functional, has_dispersion: bool = False) -> str:
    """A message, if it is only a fragment of a published functional, which dft.dispersion does not complete."""
    if not isinstance(functional.semilocal, LibxcFormula):
        return ""
    for part in functional.semilocal.parts:
        for pattern, term, remedy in _FRAGMENTS:
            if re.search(pattern, f"{part.name}: {part.description}", re.I):
                if functional.d3_name is None:
                    return f"dft.xc: '{part.name}' lacks {term}, which dcdft cannot add. {remedy}"
                if not has_dispersion:
                    return f'dft.xc: \'{functional.name}\' lacks {term}. Set dft.dispersion to "d3-bj" or "d3-zero".'
    return ""


def require_complete(functional: Functional, dispersion: str, has_begun: bool) -> None:
    """A run that has begun with an incomplete functional may go on."""
    if message := missing_term(functional, dispersion != "none"):
        if not has_begun:
            raise InputError(message)
        warn(message)


def _require_libxc(name: str) -> None:
    if not libxc.is_available():
        raise InputError(f"dft.xc: '{name}' needs Libxc. {libxc.HOW_TO_INSTALL}.")


def _check_part(word: str, name: str) -> None:
    """One of the words in the value `name` of dft.xc."""
    for kind, pattern in _OTHER_KINDS.items():
        if re.fullmatch(pattern, word):
            raise InputError(f"dft.xc: '{word}' is {kind}. {_WHAT_RUNS}")
    if re.match(r"d3(\W|_|bj|$)", word) or "_d3" in word:
        raise InputError(f"dft.xc: '{name}' is not a choice. Name the functional alone, and set dft.dispersion.")
    if not word.startswith(("lda_", "gga_", "mgga_")):
        raise InputError(
            f"dft.xc: '{name}' is not a choice. {suggestion(name, BY_SHORT_NAME)} "
            'Libxc\'s names serve too, as in "gga_x_b88+gga_c_pbe".'
        )
    _require_libxc(word)
    if word not in libxc.numbers_by_name():
        close = get_close_matches(word, libxc.numbers_by_name(), n=1)
        remedy = f"Did you mean '{close[0]}'?" if close else "Its names are listed at libxc.gitlab.io/functionals."
        raise InputError(f"dft.xc: Libxc has no functional '{word}'. {remedy}")
    if obstacle := Part(word).obstacle:
        raise InputError(f"dft.xc: '{word}' is {obstacle}. {_WHAT_RUNS}")
