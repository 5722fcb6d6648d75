"""The helper that shares the first run's compilation."""

import subprocess
import sys

import pytest

from mri_lra.denoising import compiling

# Lists each kernel that the helper compiled, and that a real run then needs for other types.
PROGRAM = """
import gc, numba, numpy as np, mri_lra
from mri_lra.denoising.compiling import compile_last_kernels

def signatures():
    found = (o for o in gc.get_objects() if type(o) is numba.core.registry.CPUDispatcher)
    return {o.__name__: set(o.signatures) for o in found if o.signatures}

compile_last_kernels(SERIES)
ahead = signatures()
image = np.random.default_rng(0).normal(100, 5, (32, 32, 8, 6 if SERIES else 1))
mri_lra.denoise(image, sigma=5, volumes="joint" if SERIES else "auto", threads=1)
print(len(ahead), [name for name, types in signatures().items() if types != ahead.get(name, types)])
"""


@pytest.mark.parametrize("series", [False, True])
def test_the_helper_compiles_for_the_types_that_a_run_uses(series):
    program = f"SERIES = {series}\n{PROGRAM}"
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    count, others = done.stdout.strip().split(" ", 1)
    assert int(count) >= 4
    assert others == "[]"


@pytest.fixture
def helpers(monkeypatch):
    """The helpers that were started in a first run. Each would outlast the test."""
    started, start = [], subprocess.Popen

    def record(*arguments, **keywords):
        started.append(start(*arguments, **keywords))
        return started[-1]

    monkeypatch.setattr(compiling, "is_first_run", lambda _: True)
    monkeypatch.setattr(compiling, "_CODE", "import time; time.sleep(60)")
    monkeypatch.setattr(subprocess, "Popen", record)
    return started


def test_the_helper_ends_with_the_run_even_if_that_fails(helpers):
    with pytest.raises(ZeroDivisionError), compiling.compiling_ahead(2, series=False):
        raise ZeroDivisionError
    assert [helper.poll() is not None for helper in helpers] == [True]


def test_one_thread_means_no_helper(helpers):
    with compiling.compiling_ahead(1, series=False):
        assert not helpers


def test_a_python_that_cannot_be_started_does_not_stop_the_run(helpers, monkeypatch):
    monkeypatch.setattr(sys, "executable", None)
    with compiling.compiling_ahead(2, series=False):
        assert not helpers
