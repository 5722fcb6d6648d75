"""The stripes of a spike: one bad sample of k-space is one wave across the whole slice."""

from __future__ import annotations

import numpy as np
from scipy import fft, ndimage

from mri_lra.core.arrays import Floats, Mask
from mri_lra.phantom.artefacts.air import FEWEST_AIR_PIXELS
from mri_lra.phantom.single_noise import radial_frequency, tapered
from mri_lra.rois.automatic.signal import without_shading

_FEWEST_WAVES = 4  # across the ROI; chosen, as a coil's shading can mimic fewer
_TAPER = 3  # pixels; chosen
_SMALLEST_ROI = 100  # pixels; chosen
# Derived: noise's amplitude at one frequency exceeds this many medians once in 2^25 times.
_CHANCE = 5.0
_UPPER_QUARTILE = 75  # chosen: it rises even where the troughs of a wave were cut off at zero
_QUARTILE_CHANCE = 6.0  # derived: about four standard errors of a quartile, in σ / √pixels
_NOISIEST_AIR = 17  # σ; derived: the upper quartile of 128 channels' noise is 16.5 σ


def stripe_amplitude(image: Floats, liquid: Mask) -> float:
    """The amplitude of the strongest wave in the liquid, less what noise could give."""
    if liquid.sum() < _SMALLEST_ROI:
        return 0.0
    (box,) = ndimage.find_objects(liquid.astype(np.uint8))
    window = tapered(liquid[box], _TAPER)
    # Padding finds a wave that lies between two of the ROI's own frequencies.
    padded = [fft.next_fast_len(2 * side) for side in window.shape]
    spectrum = fft.fft2(without_shading(image[box], liquid[box]) * window, padded)
    amplitudes = 2 * np.abs(spectrum) / window.sum()
    fine = amplitudes[radial_frequency(spectrum.shape) >= 2 * _FEWEST_WAVES / min(window.shape)]
    return max(float(fine.max() - _CHANCE * np.median(fine)), 0.0)


def air_glow(planes: Floats, air: Mask, sigma: float) -> tuple[float, int]:
    """How far a wave has raised the air of any of `planes` (slice, u, v), and on which.

    The air is compared with that of the other slices, and with the most that noise of SD `sigma`
    can give. It shows a spike on a slice with inserts too.
    """
    if air.sum() < FEWEST_AIR_PIXELS:
        return 0.0, 0
    levels = np.percentile(np.abs(planes[:, air]), _UPPER_QUARTILE, axis=1)
    usual = min(float(np.median(levels)), _NOISIEST_AIR * sigma)
    chance = _QUARTILE_CHANCE * sigma / np.sqrt(air.sum())
    return max(float(levels.max() - usual - chance), 0.0), int(levels.argmax())
