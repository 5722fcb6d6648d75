"""Rotate a complex slice onto the real axis, where its noise is Gaussian and has no floor.

Phase changes from shot to shot, so raw real and imaginary parts share little across volumes. With
each slice's smooth phase rotated away, the real part is the anatomy. But a phase that is missed by
an angle δ darkens it by cos δ, so the magnitude takes over wherever that could matter.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mri_lra.core.arrays import Complexes, Floats
from mri_lra.kernels.demodulation import smooth_columns

# Fitted: the SDs, in voxels, of the windows that the phase and its slope are smoothed with.
_NARROW = 1.5
_WIDE = 3.0
_SLOPE_WINDOW = 3.5
# Chosen, in noise SDs: over this range the magnitude takes over. Pure noise seldom reaches it.
_BRIGHT = (3.0, 4.5)
# Chosen: the magnitude also takes over as the imaginary part's mean square crosses this range,
# in noise variances. In a window of this SD, chance moves it from 1 by 0.16.
_MISFIT = (1.15, 1.75)
_MISFIT_WINDOW = 2.5


def smooth_phase(image: Complexes) -> Complexes:
    """A factor of size 1 with the smooth phase of a ``(y, x)`` slice.

    Each voxel and those that touch it are left out of its own estimate. Otherwise its noise would
    turn towards the real axis, and bring the floor back.
    """
    largest = np.abs(image).max()
    if not largest > 0:
        return np.ones_like(image)
    image = np.ascontiguousarray(image / largest)
    down, across = _changes(image), _changes(image.T)

    def along(slopes: Callable[[Complexes], Complexes], window: float) -> Complexes:
        return _unit(_sum_of_surroundings(image, slopes(down), slopes(across), window))

    # One slope for the slice is steadier in heavy noise, and local ones follow a curved phase.
    phases = along(_even_slope, _WIDE), along(_local_slope, _WIDE), along(_local_slope, _NARROW)
    return min(phases, key=lambda phase: np.abs((image * phase.conj()).imag).sum())


def real_signal(image: Complexes) -> Floats:
    """An unbiased, noisy estimate of the signal's size in a slice whose noise has SD 1.

    It is the real part after rotation, or where the magnitude m takes over, ``√(m² - 1)``.
    """
    rotated, size = image * smooth_phase(image).conj(), np.abs(image)
    weight = np.maximum(_ramp(size, _BRIGHT), misfit(rotated))
    without_floor = size * np.sqrt(1 - np.reciprocal(np.maximum(size, 1)) ** 2)
    return np.asarray(rotated.real + weight * (without_floor - rotated.real), np.float32)


def misfit(rotated: Complexes) -> Floats:
    """From 0 to 1, how surely the dim voxels nearby have signal in their imaginary part."""
    from scipy.ndimage import gaussian_filter

    dim = (1 - _ramp(np.abs(rotated), (_BRIGHT[1], 2 * _BRIGHT[1]))) * (rotated != 0)
    power, count = (
        gaussian_filter(values, _MISFIT_WINDOW) for values in (np.square(dim * rotated.imag), dim)
    )
    return _ramp(power / np.maximum(count, 1e-6), _MISFIT)


def _ramp(values: Floats, ends: tuple[float, float]) -> Floats:
    return np.clip((values - ends[0]) / (ends[1] - ends[0]), 0, 1)


def _changes(image: Complexes) -> Complexes:
    """Products of neighbours down each column, whose angle is the phase's slope."""
    products = image[1:] * image[:-1].conj()
    changes = np.zeros(image.shape, np.complex64)
    changes[1:] += products
    changes[:-1] += products
    return changes


def _even_slope(changes: Complexes) -> Complexes:
    return np.full(changes.shape, _unit(changes.sum(keepdims=True)), np.complex64)


def _local_slope(changes: Complexes) -> Complexes:
    from scipy.ndimage import gaussian_filter

    return _unit(gaussian_filter(changes, _SLOPE_WINDOW, mode="constant", truncate=2.5))


def _sum_of_surroundings(
    image: Complexes, down: Complexes, across: Complexes, window: float
) -> Complexes:
    """A Gaussian window with its middle 3×3 voxels cut out. `across` is transposed."""

    def blurred(reach: int) -> Complexes:
        weights = np.exp(-0.5 * (np.arange(reach + 1, dtype=np.float32) / window) ** 2)
        columns = smooth_columns(image, down, weights)
        return smooth_columns(np.ascontiguousarray(columns.T), across, weights).T

    return blurred(round(2.5 * window)) - blurred(1)


def _unit(values: Complexes) -> Complexes:
    size = np.abs(values)
    return np.divide(values, size, out=np.ones(values.shape, np.complex64), where=size > 1e-20)
