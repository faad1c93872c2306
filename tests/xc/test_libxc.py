"""The functionals against Libxc, where its shared library is installed."""

import ctypes
import ctypes.util

import numpy as np
import pytest

from dcdft.xc.lda_and_pbe import evaluate


def libxc_energy(number, density, sigma):
    library = ctypes.CDLL(ctypes.util.find_library("xc") or pytest.skip("needs Libxc's shared library"))
    library.xc_func_alloc.restype = ctypes.c_void_p
    functional, energy = ctypes.c_void_p(library.xc_func_alloc()), np.zeros(len(density))
    library.xc_func_init(functional, number, 2)
    arrays = [density, energy] if number < 100 else [density, sigma, energy]
    call = library.xc_lda_exc if number < 100 else library.xc_gga_exc
    call(functional, ctypes.c_size_t(len(density)), *(ctypes.c_void_p(a.ctypes.data) for a in arrays))
    return energy * density.sum(axis=1)


@pytest.mark.parametrize("numbers", [(1, 9), (101, 130)], ids=["lda", "pbe"])
def test_energy_density(numbers):
    random = np.random.default_rng(1)
    density = np.exp(random.normal(-2, 2, (2, 200)))
    slopes = random.standard_normal((2, 3, 200)) * density[:, None] * 2
    sigma = np.stack([(slopes[a] * slopes[b]).sum(axis=0) for a, b in ((0, 0), (0, 1), (1, 1))], axis=1)
    expected = sum(libxc_energy(number, density.T.copy(), sigma) for number in numbers)
    used = slopes if numbers[0] > 100 else np.zeros((2, 3, 0))
    found = evaluate(density, used, np.eye(3), np.empty_like(density), slice(0, 200), pbe=used.size > 0)
    assert np.allclose(found, expected, rtol=1e-6)
