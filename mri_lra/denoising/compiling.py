"""Share the first run's compilation with a second process, since Numba itself uses one core.

The run compiles its kernels as it meets them. The helper starts on those that come last, and the
run then finds them in the cache. If the helper fails or is late, the run compiles them itself.
"""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import numpy as np

from mri_lra.core.arrays import Floats
from mri_lra.denoising.guard import restore_details
from mri_lra.kernels.algebra import project, shift
from mri_lra.kernels.collaborative import Groups, filter_groups
from mri_lra.kernels.jit import is_first_run
from mri_lra.kernels.patches import Grouping
from mri_lra.kernels.pointwise import gentle_gains, zero_fill
from mri_lra.kernels.simd import LANES
from mri_lra.kernels.spanning import spanning_wiener
from mri_lra.methods.wiener import in_pilot_basis

_CODE = "from mri_lra.denoising.compiling import compile_last_kernels as run; run({series})"


@contextmanager
def compiling_ahead(threads: int, series: bool) -> Iterator[None]:
    with ExitStack() as ending:
        # Every run compiles `zero_fill` first. In a frozen application, the executable is no
        # Python.
        if threads > 1 and not hasattr(sys, "frozen") and is_first_run(zero_fill):
            command = [sys.executable or "", "-P", "-c", _CODE.format(series=series)]
            nowhere = subprocess.DEVNULL
            with suppress(OSError):
                helper = subprocess.Popen(command, stdin=nowhere, stdout=nowhere, stderr=nowhere)
                ending.enter_context(helper)
                ending.callback(helper.kill)
        yield


def compile_last_kernels(series: bool) -> None:
    """Run all that follows the first eigen-decomposition on a few voxels, of a real run's types."""
    noise = np.random.default_rng(0).standard_normal((1, LANES, LANES), np.float32)
    one_group = [(np.zeros((1, 1), np.int64), np.zeros((1, 1), np.float32))]
    filter_groups(noise, Grouping((1, 4, 4), (1, 4, 4), (0, 0, 0), 1), _shrink, matches=one_group)
    if series:
        flat, first = np.zeros(2 * LANES, np.float32), np.zeros((1, 1), np.int64)
        spanning_wiener(flat, flat, flat.copy(), flat[:LANES].copy(), first, first[0], 1, 1.0)
    else:
        in_pilot_basis(Groups(noise.copy(), noise.copy(), noise[0], (1, 4, 4)), 1.0)
    restore_details(noise, np.zeros_like(noise), False, 1)


def _shrink(groups: Groups) -> tuple[Floats, Floats]:
    patches, ones = groups.noisy, np.ones((1, groups.voxels), np.float32)
    gains = gentle_gains(ones, groups.size, groups.voxels)
    project(patches, patches.copy(), gains, np.zeros(1, np.int64))
    shift(patches, ones)
    return patches, ones[0, :1]
