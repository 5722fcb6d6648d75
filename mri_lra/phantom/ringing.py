"""Take edge ringing out of a phantom's liquid, so that a single scan's noise can be measured.

Where k-space ends abruptly, the wall rings across the whole phantom, and at a high SNR the ripple
outweighs the noise. But it has one frequency, the highest that was acquired, and noise has all.
"""

from __future__ import annotations

from math import exp, pi
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.arrays import Floats, Mask
from mri_lra.phantom.single_noise import tapered
from mri_lra.rois.automatic.signal import smooth_within, without_shading

# Fitted on simulated floods. In acquired pixels: the SDs of the Gaussians that follow the ripple's
# amplitude, that average its power, and that find what is left of the shading.
_AMPLITUDE_WIDTH, _POWER_WIDTH, _SHADING_WIDTH = 5.0, 5.0, 2.0
# Fitted likewise: noise is read at this fraction of the ripple's frequency, and this much of its
# power is left in the ripple's place.
_NOISE_FREQUENCY, _POWER_LEFT = 0.78, 1.1
_POWER_LEFT_IN_BAND = 3.0  # fitted likewise
# Chosen: these frequencies, as fractions of Nyquist, are always acquired. The band ends where the
# power falls under the given share of theirs, and the ripple lies in its last part.
_ACQUIRED, _EMPTY, _LAST_PART = (0.15, 0.35), 0.1, 0.8
_PEAK = 1.5  # times the power just below; chosen, as noise alone seldom reaches it
_TAPER = 12  # pixels; chosen


def without_ringing(image: Floats, liquid: Mask, whole_band: bool = False) -> Floats:
    """The slice with the ripple in `liquid` lowered to the level of the noise.

    The noise model reads little near the ripple's frequency. An estimate from the `whole_band`
    needs all of the noise left there.
    """
    image = image.copy()
    for axis in (0, 1):
        detail = without_shading(image, liquid)
        if frequency := _ripple_frequency(detail, liquid, axis):
            image[liquid] -= _ripple(detail, liquid, axis, frequency, whole_band)
    return image


def _ripple(
    detail: Floats, liquid: Mask, axis: int, frequency: float, whole_band: bool
) -> NDArray[np.floating]:
    """The ringing along one axis, at the pixels of `liquid`."""

    def smooth(values: NDArray[Any], width: Any) -> NDArray[Any]:
        plane = np.zeros(liquid.shape, values.dtype)
        plane[liquid] = values
        return smooth_within(plane, liquid, width)

    values = detail[liquid].astype(float)
    values -= smooth(values, _SHADING_WIDTH / frequency)
    along = np.eye(2)[axis] * _AMPLITUDE_WIDTH / frequency

    def wave(at: float) -> NDArray[np.complexfloating]:
        carrier = np.exp(1j * pi * at * np.nonzero(liquid)[axis])
        return np.asarray(smooth(values / carrier, along) * carrier)

    ripple, noise = wave(frequency), wave(_NOISE_FREQUENCY * frequency)
    power, usual = (smooth(np.abs(x) ** 2, _POWER_WIDTH / frequency) for x in (ripple, noise))
    if whole_band:  # Where the ripple is strongest, it leaks into the noise's frequency.
        usual = np.minimum(usual, np.median(usual))
    # A real wave has a positive and a negative frequency, which become one at Nyquist.
    sides = 2 / (1 + exp(-2 * (pi * along[axis] * (1 - frequency)) ** 2))
    kept = (
        (_POWER_LEFT_IN_BAND if whole_band else _POWER_LEFT)
        * usual
        / sides
        / np.maximum(power, np.finfo(np.float32).tiny)
    )
    return np.asarray(sides * ripple.real * (1 - np.sqrt(np.minimum(kept, 1))))


def _ripple_frequency(detail: Floats, liquid: Mask, axis: int) -> float | None:
    """As a share of Nyquist, which is under 1 in an interpolated image; None without a ripple."""
    window = tapered(liquid, _TAPER)
    power = (np.abs(np.fft.rfft(detail * window, axis=axis)) ** 2).sum(axis=1 - axis)
    frequencies = 2 * np.fft.rfftfreq(liquid.shape[axis])

    def between(low: float, high: float) -> NDArray[np.bool_]:
        return np.asarray((frequencies >= low) & (frequencies <= high))

    end = frequencies[power >= _EMPTY * np.median(power[between(*_ACQUIRED)])].max()
    last = between(_LAST_PART * end, end)
    before = between(_LAST_PART**2 * end, _LAST_PART * end)
    if not before.any() or power[last].max() <= _PEAK * power[before].mean():
        return None
    return float(frequencies[last][power[last].argmax()])
