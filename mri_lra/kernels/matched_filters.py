"""Search a residual for small shapes, and take them out of it.

The residual is flat, with a margin of zeros wide enough for every access. A bank is `taps`, the
offsets of all shapes' voxels; `bounds`, where each shape's taps begin; and `scales`, which turn
the sum over a shape into a z-score.
"""

from __future__ import annotations

import numpy as np

from mri_lra.kernels.jit import kernel, step
from mri_lra.kernels.simd import (
    LANES,
    Floats,
    Ints,
    absolute,
    lane_max,
    lanes_less,
    load,
    lowest_bit,
    maximum,
    splat,
    store,
)

Bank = tuple[Ints, Ints, Floats]

_MOST_PARTS = 24
# A neighbourhood's mean square must exceed this before it counts as noisier than the model says.
_ROUGH = 1.3


@kernel
def responses(residual: Floats, places: Ints, bank: Bank) -> Floats:
    """Each shape's z-scores at a vector's worth of voxels from each place."""
    taps, bounds, scales = bank
    scores = np.empty((scales.size, places.size * LANES), np.float32)
    for n in range(places.size):
        for shape in range(scales.size):
            total = splat(0)
            for tap in range(bounds[shape], bounds[shape + 1]):
                total += load(residual, places[n] + taps[tap])
            store(scores, (shape * places.size + n) * LANES, total * splat(scales[shape]))
    return scores


@kernel
def find_peaks(
    residual: Floats, start: int, end: int, bank: Bank, threshold: float
) -> tuple[Ints, Floats]:
    """The voxels in a range where some shape scores above `threshold`, with a score to rank by."""
    taps, bounds, scales = bank
    places, scores = np.empty(end - start, np.int64), np.empty(end - start, np.float32)
    lanes, count = np.empty(LANES, np.float32), 0
    for at in range(start, end, 4 * LANES):
        b0 = b1 = b2 = b3 = splat(0)
        for shape in range(scales.size):
            t0 = t1 = t2 = t3 = splat(0)
            for tap in range(bounds[shape], bounds[shape + 1]):
                first = at + taps[np.uint64(tap)]
                t0, t1 = t0 + load(residual, first), t1 + load(residual, first + LANES)
                t2 += load(residual, first + 2 * LANES)
                t3 += load(residual, first + 3 * LANES)
            scale = splat(scales[shape])
            b0, b1 = maximum(b0, absolute(t0) * scale), maximum(b1, absolute(t1) * scale)
            b2, b3 = maximum(b2, absolute(t2) * scale), maximum(b3, absolute(t3) * scale)
        if lane_max(maximum(maximum(b0, b1), maximum(b2, b3))) <= threshold:
            continue
        for n, best in enumerate((b0, b1, b2, b3)):
            store(lanes, 0, best)
            bits = lanes_less(splat(threshold), best)
            while bits and at + n * LANES + lowest_bit(bits) < end:
                places[count] = at + n * LANES + lowest_bit(bits)
                scores[count] = lanes[lowest_bit(bits)]
                count += 1
                bits &= bits - 1
    return places[:count].copy(), scores[:count].copy()


@kernel
def pursue(
    residual: Floats,
    peaks: Ints,
    bank: Bank,
    around: Ints,
    surroundings: Ints,
    limits: tuple[int, int],
    thresholds: tuple[float, float],
) -> int:
    """Remove the best-fitting shape at each peak, strongest first; return how many were removed.

    A confirmed structure then grows by the shapes `around` its parts that pass the second, lower
    threshold with the same sign, so that its outline need not be in the bank.
    """
    taps, bounds, _ = bank
    parts, found = np.empty(_MOST_PARTS, np.int64), 0
    for peak in peaks:
        shape, score = _best_shape(residual, peak, bank, 0.0)
        if abs(score) <= thresholds[0]:
            continue  # it was the flank of a stronger structure
        roughness = _roughness(residual, peak, surroundings, score)
        if abs(score) <= thresholds[0] * roughness:
            continue
        found += 1
        sign, place, count, searching = 1.0 if score > 0 else -1.0, peak, 0, 0
        while searching <= count < _MOST_PARTS:
            if abs(score) > thresholds[1] * roughness:
                _subtract_mean(residual, place, taps[bounds[shape] : bounds[shape + 1]])
                parts[count] = place
                count += 1
            else:
                searching += 1
            if searching == count:
                break
            score = 0.0
            for offset in around:
                at = parts[searching] + offset
                if limits[0] <= at < limits[1]:
                    other, other_score = _best_shape(residual, at, bank, sign)
                    if abs(other_score) > abs(score):
                        place, shape, score = at, other, other_score
    return found


@step
def _best_shape(residual: Floats, at: int, bank: Bank, sign: float) -> tuple[int, float]:
    """The shape that scores highest at a voxel, with the given sign unless that is zero."""
    taps, bounds, scales = bank
    best, best_score = 0, 0.0
    for shape in range(scales.size):
        total = np.float32(0)
        for tap in range(bounds[shape], bounds[shape + 1]):
            total += residual[np.uint64(at + taps[np.uint64(tap)])]
        score = np.float64(total * scales[shape])
        if score * sign >= 0 and abs(score) > abs(best_score):
            best, best_score = shape, score
    return best, best_score


@step
def _roughness(residual: Floats, at: int, surroundings: Ints, score: float) -> float:
    """By how much the noise around a peak exceeds the model's, the peak's own energy aside."""
    energy = 0.0
    for offset in surroundings:
        energy += min(residual[at + offset] ** 2, 16.0)
    return np.sqrt(max(1.0, (energy - score**2) / surroundings.size / _ROUGH))


@step
def _subtract_mean(residual: Floats, at: int, taps: Ints) -> None:
    total = 0.0
    for tap in taps:
        total += residual[at + tap]
    for tap in taps:
        residual[at + tap] -= total / taps.size
