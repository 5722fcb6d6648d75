"""Ghosts, sought where the phantom's own copy falls at every shift along either axis."""

from __future__ import annotations

import numpy as np
from scipy import fft, ndimage

from mri_lra.core.arrays import Floats, Mask, Reals, robust_sd
from mri_lra.phantom.artefacts.air import FEWEST_AIR_PIXELS, corners
from mri_lra.rois.automatic.body import grow, shrink

_CHANCE = 4.0  # standard errors; chosen, for the some hundreds of shifts that are tried
_SMALLEST_COPY = 0.05  # of the object's area; chosen: a thinner crescent is mostly ringing
_DIM = 0.03  # of the signal; chosen: fainter things cannot fail as ghosts
_SAME_SHAPE = 0.9  # of the larger object; chosen
_EXPLAINED = 0.8  # of the dim pixels; chosen


def _under_copies(values: Reals, own: Mask, axis: int) -> Reals:
    """For each shift along `axis`, the sum of `values` under the shifted object."""
    first, second = (fft.rfft(one.astype(float), axis=axis) for one in (values, own))
    product = (first * second.conj()).sum(axis=1 - axis)
    return np.asarray(fft.irfft(product, own.shape[axis]))


def copy_levels(image: Floats, own: Mask, air: Mask, axis: int) -> tuple[Reals, Reals]:
    """For each shift, the mean of the air under the object's copy, and its number of pixels.

    The mean is NaN where too little of the copy lies in the air.
    """
    counts = _under_copies(air.astype(float), own, axis).round()
    enough = counts >= max(FEWEST_AIR_PIXELS, _SMALLEST_COPY * own.sum())
    sums = _under_copies(np.abs(image).astype(float) * air, own, axis)
    return np.where(enough, sums / np.maximum(counts, 1), np.nan), counts


def background(image: Floats, objects: Mask, air: Mask) -> tuple[float, float]:
    """The mean and SD of the air that no ghost reaches; zeros if the scanner has masked it."""
    values = np.abs(image[air & corners(objects)])
    if values.size < FEWEST_AIR_PIXELS:
        values = np.abs(image[corners(objects)])
    if values.size < FEWEST_AIR_PIXELS:  # the phantom spans the image, so take the darkest air
        values = np.sort(np.abs(image[air]))[: air.sum() // 2]
    return (float(values.mean()), float(values.std())) if values.size else (0.0, 0.0)


def brightest_ghost(image: Floats, own: Mask, objects: Mask, air: Mask) -> float | None:
    """The most by which a copy of `own` raises the air; None if there is no air to show one."""
    floor, spread = background(image, objects, air)
    profiles = [copy_levels(image, own, air, axis) for axis in (0, 1)]
    excess = []
    for (levels, counts), (across, _) in zip(profiles, profiles[::-1], strict=True):
        # A ghost lies along one axis. A halo, or noise that rises inwards, lies along both.
        usual = max(floor, float(np.nanmin(across))) if np.isfinite(across).any() else floor
        excess += list(levels - usual - _CHANCE * spread / np.sqrt(np.maximum(counts, 1)))
    return max(float(np.nanmax(excess)), 0.0) if np.isfinite(excess).any() else None


def is_copy(faint: Mask, bright: Mask) -> bool:
    """Whether one object is the other, shifted along an axis."""
    shared = max(_under_copies(faint.astype(float), bright, axis).max() for axis in (0, 1))
    return bool(shared >= _SAME_SHAPE * max(faint.sum(), bright.sum()))


def has_dim_objects(image: Floats, objects: Mask, air: Mask, level: float) -> bool:
    """Whether the air holds things that no one shift of the objects explains, such as dim vials."""
    if not air.any():
        return False
    smooth = ndimage.gaussian_filter(np.abs(image), 1)
    rise = max(_DIM * level, _CHANCE * robust_sd(smooth[air] - np.median(smooth[air])))
    dim = shrink(air & (smooth > np.median(smooth[air]) + rise), 1)
    if dim.sum() < FEWEST_AIR_PIXELS:
        return False
    covered = (_under_copies(dim.astype(float), grow(objects, 1), axis).max() for axis in (0, 1))
    return bool(max(covered) < _EXPLAINED * dim.sum())
