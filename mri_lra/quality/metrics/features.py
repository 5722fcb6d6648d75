"""Feature similarity (Zhang, Zhang, Mou and Zhang, IEEE Trans. Image Process. 2011).

Its first feature is Kovesi's phase congruency (Videre 1999), and its second the gradient.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import fft, ndimage

from mri_lra.core.arrays import Doubles, Mask

_GREY_LEVELS = 255  # The constants are stated for 8-bit images about 256 pixels across.
_VIEWING_SIZE = 256
_CONGRUENCY_FLOOR, _GRADIENT_FLOOR = 0.85, 160.0
_SCHARR = np.outer([3, 10, 3], [1, 0, -1]) / 16

_WAVELENGTHS = np.array([6.0, 12.0, 24.0, 48.0])
_ANGLES = np.arange(4) * np.pi / 4
_RADIAL_WIDTH, _ANGULAR_WIDTH = np.log(0.55), np.pi / 4 / 1.2
# The mean plus two SDs of a unit Rayleigh variable, over Kovesi's empirical correction.
_NOISE_CEILING = (np.sqrt(np.pi / 2) + 2 * np.sqrt(2 - np.pi / 2)) / 1.7
_ROUNDING = 1e-9


def fsim_sums(image: Doubles, reference: Doubles, scored: Mask) -> tuple[float, float]:
    """Weighted local similarity and its weight, for slices in units of the data range."""
    if min(image.shape) < 2:
        return 0, 0
    factor = max(1, int(min(image.shape) / _VIEWING_SIZE + 0.5))
    planes = [_shrink(plane, factor) * _GREY_LEVELS for plane in (image, reference)]
    first, second = map(_phase_congruency, planes)
    similarity = _similarity(first, second, _CONGRUENCY_FLOOR)
    similarity *= _similarity(_gradient(planes[0]), _gradient(planes[1]), _GRADIENT_FLOOR)
    weight = np.maximum(first, second) * _shrink(scored, factor)
    return (similarity * weight).sum(), weight.sum()


def _shrink(plane: Doubles | Mask, factor: int) -> Doubles:
    rows, columns = (size // factor for size in plane.shape)
    blocks = plane[: rows * factor, : columns * factor].reshape(rows, factor, columns, factor)
    return blocks.mean(axis=(1, 3))


def _similarity(first: Doubles, second: Doubles, floor: float) -> Doubles:
    return (2 * first * second + floor) / (first**2 + second**2 + floor)


def _gradient(plane: Doubles) -> Doubles:
    return np.hypot(*(ndimage.correlate(plane, k, mode="constant") for k in (_SCHARR, _SCHARR.T)))


def _phase_congruency(plane: Doubles) -> Doubles:
    """How well the scales agree in phase at each pixel, beyond what noise explains: 0 to 1."""
    spectrum = fft.fft2(plane - plane.flat[0])  # A flat slice then has exactly no response.
    energy, amplitude = np.zeros((2, *plane.shape))
    for filters, noise_gain in _filter_bank(plane.shape):
        responses = fft.ifft2(spectrum * filters)
        amplitudes = np.abs(responses)
        total = responses.sum(axis=0)
        turned = responses * (total.conj() / (np.abs(total) + _ROUNDING))
        agreement = (turned.real - np.abs(turned.imag)).sum(axis=0)
        # The finest scale is mostly noise, whose squared amplitude is exponentially distributed.
        noise_power = np.median(amplitudes[0] ** 2) / np.log(2)
        energy += np.maximum(agreement - _NOISE_CEILING * np.sqrt(noise_power * noise_gain), 0)
        amplitude += amplitudes.sum(axis=0)
    return energy / (amplitude + _ROUNDING)


@lru_cache(maxsize=1)
def _filter_bank(shape: tuple[int, ...]) -> list[tuple[Doubles, float]]:
    """For each angle: its log-Gabor filters, and their sum's noise gain over the finest one's."""
    # As in the published index, an odd axis is stretched to end on the Nyquist frequency.
    u, v = (fft.fftfreq(size) * size / (size - size % 2) for size in shape)
    frequency = u[:, None] - 1j * v
    radius = np.abs(frequency)
    with np.errstate(divide="ignore"):
        log_ratio = np.log(radius * _WAVELENGTHS[:, None, None])
    radial = np.exp(-0.5 * (log_ratio / _RADIAL_WIDTH) ** 2) / (1 + (radius / 0.45) ** 30)
    bank = []
    for angle in _ANGLES:
        deviation = np.angle(frequency * np.exp(-1j * angle))
        filters = radial * np.exp(-0.5 * (deviation / _ANGULAR_WIDTH) ** 2)
        even_kernel = fft.ifft2(filters.sum(axis=0)).real
        bank.append((filters, radius.size * (even_kernel**2).sum() / (filters[0] ** 2).sum()))
    return bank
