"""Turn magnitude noise into nearly Gaussian noise of unit variance, and undo that.

A magnitude's SD falls from sigma in bright tissue to about two thirds of it in air, and its mean
lies above the signal. The forward map evens out the SD. The inverse takes the *mean* of the
stabilised values, which is what a denoiser estimates, back to the signal (Foi, ISBI 2011).
All values are in units of sigma.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from mri_lra.kernels.pointwise import look_up
from mri_lra.kernels.simd import Floats

Doubles = NDArray[np.float64]

_PER_UNIT = 32
_TABLE_END = 400.0


@dataclass(frozen=True, eq=False)
class Stabiliser:
    """The maps for one coil count. They work in place on C-contiguous float32 arrays."""

    floor: float  # the stabilised mean of air
    _forward: Floats
    _to_signal: Floats
    _to_magnitude: Floats

    def forward(self, values: Floats) -> None:
        look_up(values.reshape(-1), self._forward, 0.0, float(_PER_UNIT))

    def inverse(self, values: Floats, bias_correction: bool) -> None:
        table = self._to_signal if bias_correction else self._to_magnitude
        look_up(values.reshape(-1), table, self.floor, float(_PER_UNIT))


@lru_cache(maxsize=8)
def stabiliser(coils: float) -> Stabiliser:
    signals = np.concatenate([np.arange(0, 4, 0.1), np.geomspace(4, 1.2 * _TABLE_END, 60)])
    magnitudes, weights = _magnitude_quadrature(signals, coils)
    means = magnitudes @ weights
    grid = np.arange(0, _TABLE_END, 1 / _PER_UNIT)

    slopes, stabilised = np.ones(signals.size), magnitudes
    for _ in range(2):  # the second pass corrects the first-order rule, slope = 1 / SD
        slopes /= np.sqrt((stabilised - (stabilised @ weights)[:, None]) ** 2 @ weights)
        excess = np.interp(grid, means, slopes) - 1
        offset = (np.cumsum(excess) - excess[0]) / _PER_UNIT
        stabilised = magnitudes + np.interp(magnitudes, grid, offset)

    levels = stabilised @ weights
    wanted = levels[0] + grid
    # Squares are smooth where the signal itself rises from zero with infinite slope.
    signal = np.sqrt(np.maximum(wanted**2 + np.interp(wanted, levels, signals**2 - levels**2), 0))
    signal[0] = 0
    magnitude = wanted + np.interp(wanted, levels, means - levels)
    tables = (table.astype(np.float32) for table in (grid + offset, signal, magnitude))
    return Stabiliser(float(levels[0]), *tables)


def _magnitude_quadrature(signals: Doubles, coils: float) -> tuple[Doubles, Doubles]:
    """Nodes ``(signal, node)`` and weights for expectations over the magnitude.

    A magnitude is the length of (signal + one normal deviate, a chi deviate with 2N - 1 degrees).
    """
    degrees = 2 * coils - 1
    along = np.arange(-4.875, 5, 0.25)
    across = max(np.sqrt(degrees - 1) - 4, 0) + np.arange(0.125, 8, 0.25)
    log_density = (degrees - 1) * np.log(across) - across**2 / 2 - along[:, None] ** 2 / 2
    weights = np.exp(log_density - log_density.max()).ravel()
    nodes = np.hypot((signals[:, None] + along)[..., None], across)
    return nodes.reshape(signals.size, -1), weights / weights.sum()
