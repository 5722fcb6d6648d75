"""The noise of one image of uniform liquid, read from its spectrum.

Liquid has no fine structure, so all power away from the lowest frequencies is noise, whatever
filter the scanner has applied. The sum of that power needs no model of the filter, and so it
repeats from scan to scan as closely as the number of pixels allows.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import sqrt

import numpy as np
from scipy import ndimage

from mri_lra.core.arrays import Floats, Mask, Reals
from mri_lra.rois.automatic.signal import without_shading

# Chosen, as fractions of Nyquist: shading lies under the first, and the noise that it hides is read
# between the two.
_SHADING, _BESIDE_SHADING = 0.15, 0.3
_TAPER = 4  # pixels; chosen
_FEWEST_PIXELS = 100  # chosen
# Derived: the power of noise at one frequency is exponential, and exceeds this many times its mean
# once in 3000. What lies higher is a stripe or a ripple.
_PEAK = 8.0
_NEIGHBOURS = 9  # frequencies along each axis; chosen


@dataclass(frozen=True)
class LiquidNoise:
    """`scatter` is the relative SD that chance gives `sigma`."""

    sigma: float
    scatter: float


def radial_frequency(shape: tuple[int, ...]) -> Reals:
    """The distance of each term of a 2-D Fourier transform from zero, where Nyquist is 1."""
    u, v = (2 * np.fft.fftfreq(side) for side in shape)
    return np.asarray(np.hypot(u[:, None], v))


def tapered(inside: Mask, width: float) -> Reals:
    """A window that rises from 0 outside to 1 at `width` pixels inside."""
    depth = ndimage.distance_transform_edt(np.pad(inside, 1))[1:-1, 1:-1]
    return np.asarray(np.sin(np.pi / 2 * np.minimum(depth / width, 1)) ** 2)


def liquid_noise(image: Floats, inside: Mask) -> LiquidNoise | None:
    """σ² = the mean over all frequencies of |FFT(w · detail)|² / Σw², for a window w on `inside`.

    Both arrays are one slice. None if the ROI is too small, or free of noise.
    """
    if inside.sum() < _FEWEST_PIXELS:
        return None
    (box,) = ndimage.find_objects(inside.astype(np.uint8))
    inside, window = inside[box], tapered(inside[box], _TAPER)
    detail = without_shading(image[box], inside)
    power = np.abs(np.fft.fft2(detail * window)) ** 2 / (window**2).sum()
    radius = radial_frequency(power.shape)
    beside = (radius >= _SHADING) & (radius < _BESIDE_SHADING)
    if not (beside.any() and power.any()):
        return None
    power[radius < _SHADING] = np.median(power[beside]) / np.log(2)
    usual = ndimage.median_filter(power, _NEIGHBOURS, mode="wrap") / np.log(2)
    noise = np.where(power > _PEAK * usual, usual, power)
    # Derived: a window and a filter each lower the number of independent samples.
    samples = (window**2).sum() ** 2 / (window**4).sum() * 2 * noise.mean() ** 2 / (noise**2).mean()
    return LiquidNoise(sqrt(noise.mean()), 1 / sqrt(2 * samples))
