"""Quantum ESPRESSO's Unified Pseudopotential Format, versions 1 and 2.

Real files are often not valid XML (bare ampersands, Fortran input inside), so tags are found by pattern.
"""

import re

import numpy as np
from scipy.integrate import simpson

from dcdft.base.arrays import Array
from dcdft.base.text import parse_number, parse_numbers
from dcdft.model.elements import parse_element
from dcdft.pseudo.made_for import from_upf_name
from dcdft.pseudo.model import RADII, Pseudopotential, UnsupportedKind, coulomb_tail, resample

_RYDBERG = 0.5
_TAG_BODY = r"""((?:"[^"]*"|'[^']*'|[^>"'])*)"""


def _sections(text: str, name: str) -> list[tuple[dict[str, str], str]]:
    """Attributes and content of each <name ...> or <name.N ...>."""
    found = []
    for tag in re.finditer(rf"<{name}(?:\.\d+)?(?=[\s/>]){_TAG_BODY}>", text, re.I):
        pairs = re.findall(r"""(\w+)\s*=\s*(["'])(.*?)\2""", tag[1], re.S)
        end = re.compile(rf"</\s*{name}", re.I).search(text, tag.end())
        if not end and not tag[1].endswith("/"):
            raise ValueError(f"<{name}> is never closed")
        content = text[tag.end() : end.start()] if end and not tag[1].endswith("/") else ""
        found.append(({key.lower(): value.strip() for key, _, value in pairs}, content))
    return found


def _section(text: str, name: str) -> tuple[dict[str, str], str]:
    found = _sections(text, name)
    if not found:
        raise ValueError(f"<{name}> is missing")
    return found[0]


def _is_true(flag: str) -> bool:
    return flag.strip(".").lower().startswith("t")


def _header(text: str) -> dict[str, str]:
    """The header in version 2's terms."""
    attributes, content = _section(text, "PP_HEADER")
    if attributes:
        return attributes
    lines = content.strip().splitlines()
    first = [line.split()[0] for line in lines[:6]]
    relativistic = any(re.search(r"^\s*\d+\s+\d\.50*\s*$", body, re.M) for _, body in _sections(text, "PP_ADDINFO"))
    return {
        "element": first[1],
        "pseudo_type": first[2],
        "core_correction": first[3],
        "functional": re.split("exchange", lines[4], flags=re.I)[0],
        "z_valence": first[5],
        "has_so": "T" if relativistic else "F",
    }


def _refuse_unsupported(header: dict[str, str]) -> None:
    kind = header.get("pseudo_type", "").upper()
    if kind == "PAW" or _is_true(header.get("is_paw", "")):
        raise UnsupportedKind("a PAW data set")
    if kind.startswith("US") or _is_true(header.get("is_ultrasoft", "")):
        raise UnsupportedKind("an ultrasoft pseudopotential")
    if _is_true(header.get("has_so", "")):
        raise UnsupportedKind("a spin-orbit (fully relativistic) pseudopotential")


def _projector(attributes: dict[str, str], content: str, radii: Array) -> tuple[int, Array]:
    """l, and β on RADII. The file holds r·β, which counts up to its cutoff index."""
    if attributes:
        values = parse_numbers(content)[: int(attributes.get("cutoff_radius_index", 0)) or None]
    else:
        title, count, *rest = content.strip().splitlines()
        values = parse_numbers(" ".join(" ".join(rest).split()[: int(count.split()[0])]))
    if not values.any():  # a local potential's placeholder, of any length
        if not len(values) and int(attributes.get("size", 0)):
            raise ValueError("a projector has no values")
        return 0, np.zeros_like(RADII)
    return int(attributes["angular_momentum"] if attributes else title.split()[1]), resample(radii, values, power=1)


def _coupling(content: str, count: int, version_1: bool) -> Array:
    if not version_1:
        return parse_numbers(content).reshape(count, count)
    matrix = np.zeros((count, count))
    title, *lines = content.strip().splitlines()
    for line in lines[: int(title.split()[0])]:
        i, j, value = line.split()[:3]
        matrix[int(i) - 1, int(j) - 1] = matrix[int(j) - 1, int(i) - 1] = parse_number(value)
    return matrix


def _orbital_tables(text: str) -> list[tuple[str, str, str, str]]:
    """Label, l, occupation and values of each of the free atom's orbitals, as they are written."""
    if sections := _sections(text, "PP_CHI"):
        return [(tag.get("label", ""), tag["l"], tag.get("occupation", "0"), values) for tag, values in sections]
    content = "".join(content for _, content in _sections(text, "PP_PSWFC"))
    _, *parts = re.split(r"^\s*(\S*)\s+(\d)\s+(\S+)\s+Wavefunction.*$", content, flags=re.M | re.I)
    return list(zip(parts[0::4], parts[1::4], parts[2::4], parts[3::4], strict=True))


def _orbitals(text: str, radii: Array) -> tuple[Array | None, Array | None]:
    """Normalised orbitals on RADII, and n, l and the electrons of each. The file holds r·R.

    Most runs need none, so a file whose orbitals are missing or unreadable still serves, as one that has none.
    """
    orbitals, shells = [], []
    try:
        for label, ell, occupation, content in _orbital_tables(text):
            values, electrons = parse_numbers(content), parse_number(occupation)
            norm = simpson(values**2, x=radii)
            if electrons >= 0 and norm > 0:  # a negative occupation marks a state that is not bound
                orbitals.append(resample(radii, values / np.sqrt(norm), power=1))
                shells.append([int(label[0]) if label[:1].isdigit() else 0, int(ell), electrons])
    except (ValueError, KeyError):
        return None, None
    return (np.array(orbitals), np.array(shells, float)) if orbitals else (None, None)


def _without_prose(text: str) -> str:
    return re.sub(r"<PP_INFO.*?</PP_INFO\s*>|<!--.*?-->", "", text, flags=re.S | re.I)


def element_of(text: str) -> str:
    return parse_element(_header(_without_prose(text))["element"])[0]


def parse(text: str, origin: str) -> Pseudopotential:
    text = _without_prose(text)
    header = _header(text)
    _refuse_unsupported(header)
    radii = parse_numbers(_section(text, "PP_R")[1])
    valence = parse_number(header["z_valence"])

    def on_mesh(name: str) -> Array:
        values = parse_numbers(_section(text, name)[1])
        if len(values) != len(radii):
            raise ValueError(f"<{name}> has {len(values)} values for {len(radii)} radii")
        return values

    local = coulomb_tail(valence)
    if not _is_true(header.get("is_coulomb", "")):
        local = resample(radii, _RYDBERG * on_mesh("PP_LOCAL"), beyond=local)
    sections = _sections(text, "PP_BETA") if header.get("number_of_proj") != "0" else []
    if len(sections) != int(header.get("number_of_proj", len(sections))):
        raise ValueError(f"the header counts {header['number_of_proj']} projectors, but there are {len(sections)}")
    betas = [_projector(*section, radii) for section in sections]
    coupling = np.zeros((len(betas), len(betas)))
    if any(values.any() for _, values in betas):
        coupling = _coupling(_section(text, "PP_DIJ")[1], len(betas), not sections[0][0])
    has_core = _is_true(header.get("core_correction", ""))
    orbitals, orbital_shells = _orbitals(text, radii)
    return Pseudopotential(
        element=parse_element(header["element"])[0],
        valence=valence,
        functional=from_upf_name(header.get("functional", "")),
        local=local,
        momenta=np.array([ell for ell, _ in betas], int),
        projectors=np.array([values for _, values in betas]).reshape(-1, len(RADII)),
        coupling=_RYDBERG * coupling,
        core_density=resample(radii, on_mesh("PP_NLCC")) if has_core else np.zeros_like(RADII),
        origin=origin,
        orbitals=orbitals,
        orbital_shells=orbital_shells,
    )
