"""How far k-space was filled along each axis, from the spectra of long lines through tissue.

Anatomy passes through the same reconstruction filter as noise. So it does not hide where the
spectrum ends, although it does tilt the passband, which is left to `spectrum`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mri_lra.core.arrays import Doubles, Floats
from mri_lra.noise.estimation import fitted
from mri_lra.noise.estimation.sampling import ScaledVolume, even_grid, flatten, holds_noise

FREQUENCIES = np.linspace(0, 1, 257)  # Chosen: twice as fine as the longest line resolves.
# Chosen: each length, and how long an axis must be for it. The last may be cut short.
_LINE_LENGTHS = {128: 512, 64: 128, 32: 32, 16: 10}
_LONG_LINE = 32  # Chosen: a shorter line's window smears a step widely.
_MOST_LINES, _ENOUGH_LINES = 2000, 60  # Chosen: for time, and for a steady spectrum.
_BRIGHT_PERCENT = 90  # Chosen: this percentile of the lines stands for the brightest.
_LEAST_POWER = 1e-9  # Derived: below this, float32 holds only rounding.
_WINDOW_BLUR = 3.2  # Derived: over the length, how far a Hann window smears a step to each side.
_CLEAR_BLURS = 4  # Chosen: a step this many blurs above zero frequency is clear of the shading.
_FEWEST_BLURS = 2.2  # Chosen: so many are enough above the next frequency.
_LOWEST_STEP = 0.4
_SHOULDER_BLURS = 0.6  # Chosen: how far from a step its shoulder and foot are read.
# Chosen: a roll-off ends above this frequency, and above this many half waves of the line.
_LOWEST_ROLL_OFF, _FEWEST_HALF_WAVES = 0.3, 10


@dataclass(frozen=True)
class Band:
    """The fraction of the frequencies up to Nyquist that hold noise along one axis.

    `sharp` says that they end in a step. `power` is the spectrum of noise and anatomy together at
    `FREQUENCIES`, if it could be measured.
    """

    width: float = 1.0
    sharp: bool = False
    power: Doubles | None = None


def find_band(volume: ScaledVolume, axis: int) -> Band:
    lines = _quiet_lines(volume, axis)
    if lines is None:
        return Band()
    length = lines.shape[1]
    power = _line_spectrum(lines)
    edge = _sharp_edge(power, length)
    if edge is not None:
        return Band(edge, sharp=True, power=power)
    lowest = max(_LOWEST_ROLL_OFF, _FEWEST_HALF_WAVES / length)
    return Band(_soft_edge(power, lowest), power=power)


def _quiet_lines(volume: ScaledVolume, axis: int) -> Floats | None:
    """Differences of adjacent lines, the longest that lie in bright and even tissue."""
    across = 1 if axis == 0 else 0
    for length, needed in _LINE_LENGTHS.items():
        if volume.shape[axis] < needed:
            continue
        size, overlap = [1, 1, 1], [1, 1, 1]
        size[axis], size[across], overlap[axis] = length, 2, 3
        boxes = volume.boxes(even_grid(volume.shape, tuple(size), _MOST_LINES, tuple(overlap)))
        boxes = boxes[holds_noise(boxes)]
        if len(boxes) < _ENOUGH_LINES:
            continue
        # The magnitude of weak signal spreads noise beyond the band.
        dimmest = np.abs(flatten(boxes)).min(axis=1)
        boxes = boxes[dimmest >= fitted.BRIGHT_LINE * np.percentile(dimmest, _BRIGHT_PERCENT)]
        lines = flatten(np.diff(boxes, axis=across + 1))
        lines = lines[np.ptp(lines, axis=1) > 0]
        if len(lines) >= _ENOUGH_LINES:
            lines = lines - lines.mean(axis=1, keepdims=True) * np.float32(fitted.LINE_MEAN_REMOVED)
            energy = np.square(lines).sum(axis=1)
            return lines[energy <= np.median(energy)]
    return None


def _line_spectrum(lines: Floats) -> Doubles:
    windowed = lines.astype(np.float64) * np.hanning(lines.shape[1] + 2)[1:-1]
    products = windowed.T @ windowed
    lags = np.arange(len(products))
    covariance = np.array([np.trace(products, lag) for lag in lags]) * np.where(lags, 2, 1)
    power = np.cos(np.pi * np.outer(FREQUENCIES, lags)) @ covariance
    return np.maximum(power / power.max(), _LEAST_POWER)


def _sharp_edge(power: Doubles, length: int) -> float | None:
    """The half-power point of a step that ends a plateau, no wider than the window makes it."""
    blur = _WINDOW_BLUR / length
    lowest = min(_CLEAR_BLURS * blur, max(_FEWEST_BLURS * blur, _LOWEST_STEP))
    edges = FREQUENCIES[(lowest <= FREQUENCIES) & (1 - blur / 2 >= FREQUENCIES)]
    plateau = edges - blur * np.linspace(1, 2 if length >= _LONG_LINE else 1, 5)[:, np.newaxis]
    before = np.interp(plateau, FREQUENCIES, power).mean(axis=0)
    earlier = np.interp(np.maximum(edges - 3 * blur, edges / 2), FREQUENCIES, power)
    highest_beyond = np.maximum.accumulate(power[::-1])[::-1]
    after = np.interp(edges + blur, FREQUENCIES, highest_beyond)
    halved = np.interp(edges, FREQUENCIES, power) <= (before + after) / 2
    steps = np.flatnonzero(
        halved & (before > fitted.STEP_DROP * after) & (earlier < fitted.PLATEAU_DROP * before)
    )
    if not steps.size:
        return None
    step = steps[0]
    shoulder, foot = np.interp(
        edges[step] + np.array([-1, 1]) * _SHOULDER_BLURS * blur, FREQUENCIES, power
    )
    least_shoulder = fitted.SHORT_STEP_SHOULDER if length < _LONG_LINE else fitted.STEP_SHOULDER
    if (
        shoulder < least_shoulder * before[step]
        or foot - after[step] > fitted.STEP_FOOT * before[step]
    ):
        return None
    # Cutting into the signal costs more than keeping an empty frequency.
    return float(edges[step] + FREQUENCIES[1])


def _soft_edge(power: Doubles, lowest: float) -> float:
    """Where a gradual roll-off has taken most of the power that half that frequency has."""
    highest_beyond = np.maximum.accumulate(power[::-1])[::-1]
    half, quarter = (np.interp(FREQUENCIES / n, FREQUENCIES, power) for n in (2, 4))
    # Anatomy alone decays no faster than exponentially.
    faded = highest_beyond / half < np.minimum(
        fitted.ROLL_OFF, fitted.UNDER_DECAY * (half / quarter) ** 2
    )
    faded &= lowest <= FREQUENCIES
    return float(FREQUENCIES[np.argmax(faded)]) if faded.any() else 1.0
