import os
import subprocess
import sys
from pathlib import Path

import pytest

from helpers import lay_out

KERNELS = """
import sys, numpy as np
from dcdft.base.compiling import kernel

@kernel()
def doubled(x):
    return 2 * x

for kind in sys.argv[1:]:
    assert doubled(np.arange(3).astype(kind)).tolist() == [0, 2, 4]
print(sum(doubled.stats.cache_hits.values()))
"""


def start(*kinds, **variables):
    Path("kernels.py").exists() or Path("kernels.py").write_text(KERNELS)
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"} | variables
    return subprocess.Popen([sys.executable, "kernels.py", *kinds], env=environment, stdout=subprocess.PIPE, text=True)


@pytest.mark.slow
def test_processes_may_fill_the_cache_at_once():
    kinds = "f4", "f8", "i4", "c16"
    assert [process.communicate()[0] for process in list(map(start, kinds))] == ["0\n"] * 4
    assert start(*kinds).communicate()[0] == "4\n"


@pytest.mark.slow
def test_kernels_work_where_no_cache_can_be_written():
    Path("__pycache__").touch()  # a file in a folder's place stops even root
    blocked = str(Path("__pycache__").resolve())
    for _ in range(2):
        assert start("f4", HOME=blocked, XDG_CACHE_HOME=blocked).communicate()[0] == "0\n"


@pytest.mark.slow
def test_a_change_in_a_module_that_a_kernel_draws_on_reaches_the_kernel():
    package = {
        "__init__": "",
        "constants": "FACTOR = 2",
        "inner": "from numba import njit\nfrom toy.constants import FACTOR\nscaled = njit(lambda x: FACTOR * x)",
        "outer": "from dcdft.base.compiling import kernel\nfrom toy import inner\n"
        "@kernel()\ndef twice(x):\n    return inner.scaled(inner.scaled(x))",
    }
    lay_out({f"toy/{name}.py": text for name, text in package.items()})
    script = [sys.executable, "-B", "-c", "from toy.outer import twice; print(twice(1))"]
    assert subprocess.check_output(script, text=True) == "4\n"
    lay_out({"toy/constants.py": "FACTOR = 3"})
    assert subprocess.check_output(script, text=True) == "9\n"
    assert len(list(Path("toy").rglob("*.nbc"))) <= 1


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["nbc", "nbi"])
def test_a_damaged_cache_file_is_replaced(ending):
    start("f4").communicate()
    next(Path().rglob(f"*.{ending}")).write_bytes(b"")
    assert [start("f4").communicate()[0] for _ in range(2)] == ["0\n", "1\n"]
