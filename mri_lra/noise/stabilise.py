"""Turn magnitude noise into nearly Gaussian noise of unit variance, and undo that.

A magnitude's SD falls from sigma in bright tissue to about two thirds of it in air, and its mean
lies above the signal. The forward map evens out the SD. The inverse takes the *mean* of the
stabilised values, which is what a denoiser estimates, back to the signal (Foi, ISBI 2011).
Near the floor that mean says little about the signal, so there the inverse gives the root of the
posterior mean power, which is smooth, never zero and no darker than the plain inverse. All values
are in units of sigma.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mri_lra.core.arrays import Doubles, Floats
from mri_lra.kernels.pointwise import look_up

# Chosen: table entries per sigma, and the magnitude beyond which every map has slope one.
_PER_UNIT, _TABLE_END = 32, 400.0
# Fitted on diffusion scans whose fluid lies on the floor: the error of a denoised value.
_DENOISED_ERROR = 0.1
# Derived: this far above the floor, the posterior mean is the plain inverse to three digits.
_NEAR_FLOOR = 8.0
# Chosen, for three correct digits: the signals that are tabulated, the steps of the posterior's
# sum, and the nodes of the quadrature, in SDs about each deviate's mode.
_SIGNALS = np.concatenate([np.arange(0, 4, 0.1), np.geomspace(4, 1.2 * _TABLE_END, 60)])
_STEPS_PER_ERROR = 16
_NORMAL_NODES, _CHI_NODES = np.arange(-4.875, 5, 0.25), np.arange(0.125, 8, 0.25)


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
        look_up(values.reshape(-1), table, 0.0, float(_PER_UNIT))


@lru_cache(maxsize=8)
def stabiliser(coils: float) -> Stabiliser:
    signals = _SIGNALS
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
    floor = float(levels[0])
    signal = np.sqrt(_signal_power(grid, signals, levels))
    near = grid < floor + _NEAR_FLOOR
    signal[near] = _posterior_signal(grid[near], signals, levels)
    # A region under the floor, such as air that the scanner has dimmed, must not be brightened.
    dimmed = np.maximum(grid, 1 / _PER_UNIT) * means[0] / floor
    magnitude = np.where(grid < floor, dimmed, grid + np.interp(grid, levels, means - levels))
    tables = (grid + offset, np.minimum(signal, magnitude), magnitude)
    return Stabiliser(floor, *(table.astype(np.float32) for table in tables))


def _signal_power(means: Doubles, signals: Doubles, levels: Doubles) -> Doubles:
    """The plain inverse, squared: the signal itself rises from zero with infinite slope."""
    return np.maximum(means**2 + np.interp(means, levels, signals**2 - levels**2), 0)


def _posterior_signal(denoised: Doubles, signals: Doubles, levels: Doubles) -> Doubles:
    """The RMS signal behind each denoised value. `levels` are the stabilised means of `signals`.

    The prior makes every mean above the floor equally likely.
    """
    step = _DENOISED_ERROR / _STEPS_PER_ERROR
    expected = np.arange(levels[0] + step / 2, denoised[-1] + 1, step)
    misfit = np.square(np.subtract.outer(denoised, expected) / _DENOISED_ERROR) / 2
    likelihood = np.exp(misfit.min(axis=1, keepdims=True) - misfit)
    power = likelihood @ _signal_power(expected, signals, levels) / likelihood.sum(axis=1)
    return np.asarray(np.sqrt(power))


def _magnitude_quadrature(signals: Doubles, coils: float) -> tuple[Doubles, Doubles]:
    """Nodes ``(signal, node)`` and weights for expectations over the magnitude.

    A magnitude is the length of (signal + one normal deviate, a chi deviate with 2N - 1 degrees).
    """
    degrees = 2 * coils - 1
    along = _NORMAL_NODES
    across = max(np.sqrt(degrees - 1) - _CHI_NODES.mean(), 0) + _CHI_NODES
    log_density = (degrees - 1) * np.log(across) - across**2 / 2 - along[:, None] ** 2 / 2
    weights = np.exp(log_density - log_density.max()).ravel()
    nodes = np.hypot((signals[:, None] + along)[..., None], across)
    return nodes.reshape(signals.size, -1), weights / weights.sum()
