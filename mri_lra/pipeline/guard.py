"""The detail guard: give back the small structures that a denoiser took for noise.

Low-rank filtering keeps what is common, and a small lesion is rare. The residual should be white
noise of SD 1 at most, so a blob, disc or line in it that noise cannot explain is anatomy.
"""

from __future__ import annotations

from functools import cache
from itertools import product
from statistics import NormalDist

import numpy as np

from mri_lra.kernels.matched_filters import Bank, find_peaks, pursue, responses
from mri_lra.kernels.simd import LANES, Floats, Ints
from mri_lra.threads import ordered_map, run_all

# Per voxel of pure noise, as a union bound over the bank. Shapes overlap, so fewer occur.
_FALSE_ALARMS = 1e-5
_REACH = 5
_CALIBRATION_PLACES = 384
_MAD_TO_SD = 1.4826


def restore_details(noisy: Floats, denoised: Floats, volume: bool, threads: int) -> int:
    """Put the lost structures back into `denoised`, in place, and return their number."""
    depth, height, width = noisy.shape
    margin = _REACH if volume else 0
    # One margin serves as both the end of a row, or a slice, and the start of the next.
    row = width + _REACH
    plane = (height + _REACH) * row
    first = margin * plane + _REACH * (row + 1)
    last = first + depth * plane
    residual = np.zeros(last + first + 4 * LANES, np.float32)
    inner = residual[first:last].reshape(depth, -1, row)[:, :height, :width]
    run_all(lambda z: np.subtract(noisy[z], denoised[z], out=inner[z]), range(depth), threads)

    strides = np.array([plane, row, 1])
    bank = _calibrated_bank(residual, (first, last), [s @ strides for s in _shapes(volume)])
    threshold = NormalDist().inv_cdf(1 - _FALSE_ALARMS / (2 * len(bank[2])))

    def search(start: int) -> tuple[Ints, Floats]:
        return find_peaks(residual, start, start + plane, bank, threshold)

    found = ordered_map(search, range(first, last, plane), threads)
    peaks, scores = map(np.concatenate, zip(*found, strict=True))
    strongest_first = peaks[np.argsort(-scores, kind="stable")]
    touching, nearby, surrounding = (_box(min(r, 2) * volume, r) @ strides for r in (1, 2, _REACH))
    neighbourhoods = touching, nearby, surrounding
    count = pursue(residual, strongest_first, bank, neighbourhoods, (first, last), threshold)
    run_all(lambda z: np.subtract(noisy[z], inner[z], out=denoised[z]), range(depth), threads)
    return count


def _calibrated_bank(residual: Floats, limits: tuple[int, int], shapes: list[Ints]) -> Bank:
    """The bank, made stricter for any shape whose scores spread more than white noise's would."""
    sizes = np.array([len(shape) for shape in shapes])
    taps, bounds = np.concatenate(shapes), np.append(0, np.cumsum(sizes))
    scales = (sizes**-0.5).astype(np.float32)
    places = np.random.default_rng(0).integers(*limits, _CALIBRATION_PLACES)
    scores = np.abs(responses(residual, places, (taps, bounds, scales)))
    scores = scores.compress(scores[0] > 1e-4, axis=1)  # shape 0 is a voxel: skip noiseless ones
    if scores.size:
        middle = scores.shape[1] // 2
        scales /= np.maximum(_MAD_TO_SD * np.partition(scores, middle)[:, middle], 1)
    return taps, bounds, scales


@cache
def _shapes(volume: bool) -> list[Ints]:
    """Voxel offsets ``(slice, y, x)`` of a point, and of blobs, discs and lines."""
    cube = _box(2 * volume, 2)
    squared = (cube**2).sum(axis=1)
    corner = ((cube == 0) | (cube == 1)).all(axis=1)
    shapes = [cube[squared <= limit] for limit in (0, 1, 2, 5)] + [cube[corner]]
    if volume:
        shapes.append(cube[squared <= 3])
        for axis in range(3):
            shapes += [cube[(cube[:, axis] == 0) & part] for part in (corner, squared <= 2)]
    for end in cube[np.abs(cube).max(axis=1) == 2]:
        if tuple(end) > (0, 0, 0):  # a line has two ends
            along_axis, diagonal = np.count_nonzero(end) == 1, not (end % 2).any()
            halves = (1, 2, 4) if along_axis or not volume else (2,) if diagonal else (3,)
            shapes += [np.floor(np.outer(range(-h, h + 1), end / 2) + 0.5) for h in halves]
    return [shape.astype(np.int64) for shape in shapes]


def _box(depth: int, radius: int) -> Ints:
    span = range(-radius, radius + 1)
    return np.array(list(product(range(-depth, depth + 1), span, span)), np.int64)
