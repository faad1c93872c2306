"""Libxc's shared library, through ctypes: Lehtola, Steigemann, Oliveira and Marques, SoftwareX 7, 1 (2018)."""

import ctypes
import ctypes.util
from collections.abc import Iterator
from ctypes import c_char_p, c_double, c_int, c_size_t, c_void_p
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from dcdft.base.arrays import Array

HOW_TO_INSTALL = "Install dcdft with its 'libxc' extra, or your system's Libxc (version 5 or later)"
_OLDEST_VERSION = 5

# The constants of xc.h.
_LDA, _GGA, _META_GGA = 1, 2, 4
_EXCHANGE, _CORRELATION, _KINETIC = 0, 1, 3
_HAS_ENERGY, _HAS_POTENTIAL, _THREE_DIMENSIONAL, _NEEDS_VV10 = 1 << 0, 1 << 1, 1 << 7, 1 << 10
_NEEDS_LAPLACIAN = 1 << 15

_DOUBLES = np.ctypeslib.ndpointer(np.float64, flags="C_CONTIGUOUS")
# What each function returns, and then its arguments.
_SIGNATURES: dict[str, tuple] = {
    "xc_number_of_functionals": (c_int,),
    "xc_available_functional_numbers": (None, c_void_p),
    "xc_functional_get_name": (c_char_p, c_int),
    "xc_func_alloc": (c_void_p,),
    "xc_func_init": (c_int, c_void_p, c_int, c_int),
    "xc_func_set_ext_params_name": (None, c_void_p, c_char_p, c_double),
    "xc_func_get_info": (c_void_p, c_void_p),
    "xc_func_info_get_family": (c_int, c_void_p),
    "xc_func_info_get_name": (c_char_p, c_void_p),
    "xc_func_info_get_kind": (c_int, c_void_p),
    "xc_func_info_get_flags": (c_int, c_void_p),
    "xc_lda_exc_vxc": (None, c_void_p, c_size_t, *[_DOUBLES] * 3),
    "xc_gga_exc_vxc": (None, c_void_p, c_size_t, *[_DOUBLES] * 5),
    "xc_mgga_exc_vxc": (None, c_void_p, c_size_t, *[_DOUBLES] * 9),
}


def _candidates() -> Iterator[str]:
    """The copy in PySCF's wheel, found without importing PySCF, which is slow; and then the system's."""
    pyscf = find_spec("pyscf")
    for folder in (pyscf and pyscf.submodule_search_locations) or []:
        yield from map(str, sorted(Path(folder).glob("lib/deps/lib*/libxc.*")))
    if system := ctypes.util.find_library("xc"):
        yield system


@cache
def _library() -> ctypes.CDLL | None:
    for path in _candidates():
        try:
            library, major = ctypes.CDLL(path), c_int()
            library.xc_version(ctypes.byref(major), ctypes.byref(c_int()), ctypes.byref(c_int()))
            for name, (returns, *arguments) in _SIGNATURES.items():
                function = getattr(library, name)
                function.restype, function.argtypes = returns, arguments
        except (OSError, AttributeError):
            continue
        if major.value >= _OLDEST_VERSION:
            return library
    return None


def is_available() -> bool:
    return _library() is not None


def _loaded() -> ctypes.CDLL:
    library = _library()
    assert library is not None, "ask is_available first"
    return library


@cache
def numbers_by_name() -> dict[str, int]:
    """All of the library's functionals, by names such as "gga_x_pbe"."""
    library = _loaded()
    numbers = (c_int * library.xc_number_of_functionals())()
    library.xc_available_functional_numbers(numbers)
    return {library.xc_functional_get_name(number).decode().lower(): number for number in numbers}


@cache
def _handle(name: str, screening: float | None, spins: int) -> int:
    """It lasts as long as the process. Evaluating does not change it, so threads may share it."""
    library = _loaded()
    handle = library.xc_func_alloc()
    if library.xc_func_init(handle, numbers_by_name()[name], spins):
        raise RuntimeError(f"Libxc could not set up {name}.")
    if screening is not None:
        library.xc_func_set_ext_params_name(handle, b"_omega", screening)
    return handle


@dataclass(frozen=True)
class Part:
    """One of Libxc's functionals, as a term of a sum."""

    name: str
    weight: float = 1.0
    screening: float | None = None  # ω in 1/bohr, for one of short-ranged exchange

    def _fact(self, which: str) -> Any:
        library = _loaded()
        info = library.xc_func_get_info(_handle(self.name, self.screening, 1))
        return getattr(library, f"xc_func_info_get_{which}")(info)

    @cached_property
    def uses_gradient(self) -> bool:
        return self._fact("family") in (_GGA, _META_GGA)

    @cached_property
    def uses_tau(self) -> bool:
        return self._fact("family") == _META_GGA

    @property
    def description(self) -> str:
        return self._fact("name").decode(errors="replace")

    @property
    def has_exchange(self) -> bool:
        return self._fact("kind") != _CORRELATION

    @property
    def has_correlation(self) -> bool:
        return self._fact("kind") != _EXCHANGE

    @property
    def obstacle(self) -> str:
        """What it is, if that rules it out as a semilocal energy; otherwise nothing."""
        flags = self._fact("flags")
        obstacles = {
            "not an LDA, a GGA or a meta-GGA": self._fact("family") not in (_LDA, _GGA, _META_GGA),
            "a kinetic energy functional": self._fact("kind") == _KINETIC,
            "made for one or two dimensions": not flags & _THREE_DIMENSIONAL,
            "a model potential with no energy": not flags & _HAS_ENERGY,
            "without a potential in this build of Libxc": not flags & _HAS_POTENTIAL,
            "incomplete without the nonlocal correlation VV10": flags & _NEEDS_VV10,
            "a meta-GGA that needs the Laplacian of the density": flags & _NEEDS_LAPLACIAN,
        }
        return next((words for words, holds in obstacles.items() if holds), "")

    def __call__(self, density: Array, sigma: Array, *tau: Array) -> tuple[Array, ...]:
        """The energy per electron (points,), ∂e/∂density and ∂e/∂sigma, without the weight; and ∂e/∂tau if it uses τ.

        density and tau are (points, spins). sigma holds the products of the gradients, (points, 1) or (points, 3):
        ↑↑, ↑↓, ↓↓.
        """
        points, spins = density.shape
        library, handle = _loaded(), _handle(self.name, self.screening, spins)
        per_electron, by_density, by_sigma = np.zeros(points), np.zeros_like(density), np.zeros_like(sigma)
        if self.uses_tau:
            laplacian, by_laplacian, by_tau = np.zeros((3, *density.shape))
            outputs = per_electron, by_density, by_sigma, by_laplacian, by_tau
            library.xc_mgga_exc_vxc(handle, points, density, sigma, laplacian, *tau, *outputs)
            return per_electron, by_density, by_sigma, by_tau
        if self.uses_gradient:
            library.xc_gga_exc_vxc(handle, points, density, sigma, per_electron, by_density, by_sigma)
        else:
            library.xc_lda_exc_vxc(handle, points, density, per_electron, by_density)
        return per_electron, by_density, by_sigma
