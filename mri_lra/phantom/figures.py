"""Uniformity and ghosting as the ACR defines them, and SNR normalised for the protocol."""

from __future__ import annotations

from dataclasses import dataclass
from math import pi, sqrt

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from mri_lra.core.acquisition import sequence_tr
from mri_lra.core.arrays import Floats, Mask, Reals
from mri_lra.core.scan import Scan
from mri_lra.phantom.artefacts.air import FEWEST_AIR_PIXELS, air_around
from mri_lra.phantom.outline import Ellipse, Outline
from mri_lra.phantom.recognise import SIGNAL_FRACTION
from mri_lra.quality.snr.sampling import NotMeasurableError

# Published by the ACR, in mm². An ellipse in air is four times as long as it is wide.
_LARGE_ROI, _SMALL_ROI, _AIR_ROI = 20_000.0, 100.0, 1_000.0
_AIR_WIDTH = sqrt(_AIR_ROI / pi)
_WIDEST_MM = 213.0  # chosen: the widest phantom that takes the ACR's ROI
_REFERENCE_BANDWIDTH = 60_000  # Hz across the image; published, in hazen


@dataclass(frozen=True, eq=False)
class Uniformity:
    """The percent integral uniformity, and the two circles that gave it."""

    percent: float
    brightest: Mask
    darkest: Mask
    high: float
    low: float


@dataclass(frozen=True, eq=False)
class Ghosting:
    """The percent signal ghosting, and the ghost's own amplitude without the noise floor.

    `means` has those of the ellipses along each axis, and `smallest` is a fraction of 10 cm².
    """

    percent: float
    amplitude: float
    air: Mask
    sides: int
    means: tuple[list[float], ...]
    smallest: float


def large_roi_area(outline: Outline) -> float:
    """The ACR's 200 cm² in a phantom of about the ACR's size, and 75% of any other."""
    area = outline.ellipse.area
    fraction = SIGNAL_FRACTION * area
    return min(fraction, _LARGE_ROI) if area < pi * (_WIDEST_MM / 2) ** 2 else fraction


def uniformity(image: Floats, spacing: Reals, large: Mask) -> Uniformity:
    """From the brightest and the darkest 1 cm² circle that lie wholly in the large ROI."""
    radius = sqrt(_SMALL_ROI / pi)
    reach = (radius / spacing).astype(int)
    circle = Ellipse(reach * spacing, np.eye(2) / radius**2)
    disc = circle.mask(tuple(2 * reach + 1), spacing)
    fits = signal.fftconvolve(large.astype(float), disc, "same") > disc.sum() - 0.5
    if fits.sum() < 2:
        raise NotMeasurableError("the ROI is too small to hold circles of 1 cm²")
    means = np.abs(signal.fftconvolve(image.astype(float), disc / disc.sum(), "same"))[fits]
    high, low = float(means.max()), float(means.min())
    if high == 0:
        raise NotMeasurableError("the ROI holds no signal")
    centres = np.argwhere(fits)[[means.argmax(), means.argmin()]] * spacing
    marks = (Ellipse(centre, circle.form).mask(image.shape, spacing) for centre in centres)
    brightest, darkest = marks
    return Uniformity(100 * (1 - (high - low) / (high + low)), brightest, darkest, high, low)


def ghosting(
    image: Floats, spacing: Reals, large: Mask, own: Mask, objects: Mask, blank: Mask
) -> Ghosting:
    """From an ellipse in the air on each side of the object `own`, clear of all `objects`.

    Where one side has no room, as with a phantom off centre, the opposite side stands for both.
    """
    taken = ~air_around(objects, blank, spacing)
    axes = []
    for axis in (0, 1):
        found = (_air_ellipse(own, taken, spacing, axis, step) for step in (-1, 1))
        if not (sides := [mask for mask in found if mask is not None]):
            masked = blank[~objects].sum() > 0.3 * np.count_nonzero(~objects)
            raise NotMeasurableError(
                "the scanner has set the air to zero"
                if masked
                else "the field of view leaves too little air beside the phantom"
            )
        # Beside a small phantom off centre, the ghost falls on one side only.
        copy = _copy_of(own, axis)
        axes.append([mask for mask in sides if copy[mask].any()] or sides)
    values = image.astype(float)
    if not (level := abs(float(values[large].mean()))):
        raise NotMeasurableError("the ROI holds no signal")

    def excess(of: Reals) -> float:
        first, second = (np.mean([of[mask].mean() for mask in sides]) for sides in axes)
        return float(abs(first - second))

    air = [mask for sides in axes for mask in sides]
    # Noise adds the same power on all sides, so it cancels in the squares but not in the means.
    amplitude = sqrt(excess(values**2))
    return Ghosting(
        100 * excess(values) / level,
        100 * amplitude / level,
        np.any(air, axis=0),
        len(air),
        tuple([float(values[mask].mean()) for mask in sides] for sides in axes),
        float(min(mask.sum() for mask in air) * spacing.prod() / _AIR_ROI),
    )


def _copy_of(own: Mask, axis: int) -> Mask:
    """Where the commonest ghost falls: half a field of view away."""
    return np.roll(own, own.shape[axis] // 2, axis)


def _air_ellipse(own: Mask, taken: Mask, spacing: Reals, axis: int, step: int) -> Mask | None:
    """An ellipse in the middle of the free air on one side, narrowed if the gap is.

    If the object's ghost would cover only a part of that air, the ellipse lies in that part.
    """
    pixels = np.argwhere(own)
    first, last = pixels.min(axis=0), pixels.max(axis=0)
    centre, across = (first + last) / 2, 1 - axis
    longest = 0.5 * (last - first)[across] * spacing[across]
    half = int(min(longest, 4 * _AIR_WIDTH) / 4 / spacing[across])
    row = round(centre[across])
    strip = np.moveaxis(taken, axis, 0)[:, max(row - half, 0) : row + half + 1]
    band = np.asarray(strip.any(axis=1))
    path = np.arange(last[axis], len(band)) if step > 0 else np.arange(first[axis], -1, -1)
    if not (free := path[~band[path]]).size:
        return None
    ghost = free[np.moveaxis(_copy_of(own, axis), axis, 0)[free, row]]
    haunted = max(_runs(ghost), key=len)
    gap = haunted if haunted.size * spacing[axis] >= _AIR_WIDTH else _runs(free)[0]
    centre[axis] = gap.mean()
    width = min(_AIR_WIDTH, gap.size * spacing[axis])
    sizes = np.empty(2)
    sizes[[axis, across]] = width, min(4 * _AIR_ROI / (pi * width), max(longest, width))
    mask = Ellipse(centre * spacing, np.diag(4 / sizes**2)).mask(own.shape, spacing) & ~taken
    return mask if gap.size >= 2 and mask.sum() >= FEWEST_AIR_PIXELS else None


def _runs(places: NDArray[np.intp]) -> list[NDArray[np.intp]]:
    return np.split(places, np.flatnonzero(np.abs(np.diff(places)) > 1) + 1)


def normalising_factor(scan: Scan) -> float | None:
    """hazen's factor from SNR to normalised SNR; None unless the header gives all of its terms."""
    header = scan.acquisition
    bandwidth, repetition = header.get("PixelBandwidth", 0), sequence_tr(header)
    averages = header.get("NumberOfAverages", 1)  # dcm2niix writes it only if it is not 1
    thickness = scan.slice_thickness or header.get("SliceThickness", 0)
    if min(bandwidth, repetition, averages, thickness) <= 0:
        return None
    columns, rows = np.delete(scan.volumes.shape[:3], scan.slice_axis)
    millilitres = np.delete(scan.spacing, scan.slice_axis).prod() * thickness / 1000
    speed = sqrt(bandwidth * columns / _REFERENCE_BANDWIDTH)
    return float(speed / (millilitres * sqrt(averages * rows * repetition)))
