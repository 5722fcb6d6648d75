"""The detail guard: give back the small structures that a denoiser took for noise.

Low-rank filtering keeps what is common, and a small lesion is rare. The residual should be white
noise of SD 1 at most, so a blob or ridge in it that noise cannot explain is anatomy.

A structure is modelled as a smooth atom whose amplitude in each of C channels is normal with SD τ.
If its z-scores in the residuals have the sum of squares E, the odds that it is there are

    π exp(s E / 2) / (1 + τ²)^(C/2),    s = τ² / (1 + τ²),

where π are its prior odds. The guard never picks one atom. It gives back the average of all that
could explain a peak, weighted by their odds, so the outline comes from the data and a doubtful
structure comes back faint.
"""

from __future__ import annotations

from math import log1p, sqrt
from typing import NamedTuple

import numpy as np

from mri_lra.core.arrays import Floats, Ints
from mri_lra.core.threads import ordered_map, run_all
from mri_lra.denoising.atoms import atoms, box, directions
from mri_lra.denoising.residuals import Residuals
from mri_lra.kernels.matched_filters import (
    HOPELESS,
    RIVAL_REACH,
    Bank,
    Trace,
    find_peaks,
    find_traces,
    pursue,
)
from mri_lra.methods.components import PrincipalAxes, mix


class _Prior(NamedTuple):
    """What a search expects: π for a blob, τ in one channel, and how a trace counts.

    A denoiser keeps a trace of a real structure, and the residual lacks that much, so the trace's
    height adds to the z-score.
    """

    odds: float
    amplitude: float
    trace: Trace | None = None


# These were chosen with benchmarks/structures.py, to keep most at about five specks per million.
_IN_IMAGE = _Prior(1.8e-4, 1.6, Trace(foot=0.1, rate=3.0, top=0.7, spots_only=False))
# In a series, what one volume keeps is mostly the others' anatomy, and so no evidence. In its
# components all anatomy stands high, so only spots count.
_IN_ONE_OF_MANY = _Prior(1e-4, 1.6)
_IN_COMPONENT = _Prior(5e-4, 1.6, Trace(foot=0.3, rate=3.0, top=3.5, spots_only=True))
_IN_ALL_CHANNELS = _Prior(2e-5, 2.6)
_TRACE_RADIUS = 2  # in voxels: where a trace's surroundings begin
_SHRINKAGE = 70.0  # Peaks are selected for being high, so their amplitudes are read too high.
# Next to a structure with these log odds, within this squared distance, z-scores gain this much.
_CERTAIN = 1.5
_NEARBY_SQUARED = 6
_NEXT_TO_CERTAIN = 1.5

_DOUBTFUL = -2.0  # Derived: at lower log odds, under an eighth of a peak comes back.
_VISIBLE = 1.0  # Chosen, in noise SDs: a structure that gets less back is not counted.
_LEADING = 8  # Chosen: so many components are guarded, or a quarter of all if that is more.
_ROUNDING = 0.01  # Chosen, in noise SDs: a smaller change is the arithmetic's.


def restore_details(noisy: Floats, denoised: Floats, volume: bool, threads: int) -> Ints:
    """Put the lost structures back into the ``(slice, y, x)`` image `denoised`, in place.

    Returns the ``(slice, y, x)`` of each that got at least one noise SD back.
    """
    return _restore(noisy[None], denoised[None], _IN_IMAGE, volume, threads)[:, 1:]


def restore_shared_details(noisy: Floats, denoised: Floats, volume: bool, threads: int) -> Ints:
    """The same for ``(channel, slice, y, x)`` images that were denoised jointly.

    A structure may show in one channel alone. If its course over the channels is a common one, it
    stands out in a principal component. If the course is its own, its energy over all channels
    gives it away. Returns each one's ``(channel, slice, y, x)``, with the channel that lost most.
    """

    def in_channel(n: int) -> Ints:
        places = _restore(noisy[n : n + 1], denoised[n : n + 1], _IN_ONE_OF_MANY, volume, 1)
        places[:, 0] = n
        return places

    found = list(ordered_map(in_channel, range(len(noisy)), threads))
    found += _restore_components(noisy, denoised, volume, threads)
    return np.concatenate([*found, _restore(noisy, denoised, _IN_ALL_CHANNELS, volume, threads)])


def _restore_components(noisy: Floats, denoised: Floats, volume: bool, threads: int) -> list[Ints]:
    axes = PrincipalAxes.of(noisy, threads, summed_axes=3 if volume else 2)
    leading = axes.vectors[: max(_LEADING, len(noisy) // 4)]
    before, after = (mix(leading, series, threads) for series in (noisy, denoised))

    def in_component(n: int) -> tuple[Ints, Floats]:
        restored = after[n : n + 1].copy()
        places = _restore(before[n : n + 1], restored, _IN_COMPONENT, volume, 1)
        places[:, 0] = np.abs(leading[n]).argmax()
        return places, restored[0] - after[n]

    found, results = [], ordered_map(in_component, range(len(leading)), threads)
    for vector, (places, change) in zip(leading, results, strict=True):
        z, y, x = np.nonzero(np.abs(change) > _ROUNDING)
        denoised[:, z, y, x] += np.outer(vector, change[z, y, x])
        found.append(places)
    return found


def _restore(noisy: Floats, denoised: Floats, prior: _Prior, volume: bool, threads: int) -> Ints:
    """Guard all channels as one, and return the structures' ``(channel, slice, y, x)``."""
    channels = len(noisy)
    residuals = Residuals(noisy, denoised, volume, threads)
    traces = _traces(denoised[0], residuals, prior.trace, threads)
    bank, coarse = _banks(prior, residuals)

    def search(start: int) -> tuple[Ints, Floats, Floats]:
        end = start + residuals.strides[0]
        peaks, scores = find_peaks(residuals.flat, traces, start, end, coarse, HOPELESS)
        return peaks, scores, np.maximum(residuals.local_variances(peaks), 1)

    found = ordered_map(search, residuals.slice_starts, threads)
    peaks, scores, variances = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(-scores, kind="stable")
    peaks, variances = peaks[order], variances[order]
    rows, shrinkage = residuals.rows(RIVAL_REACH), _SHRINKAGE * channels

    def take_out(peaks: Ints, variances: Floats) -> Floats:
        return pursue(residuals.flat, traces, peaks, variances, bank, rows, shrinkage)

    log_odds = take_out(peaks, variances)
    # The tail is judged once the structures are out, so that a crowd of them cannot pass for it.
    if (tail := residuals.tail_variance(coarse)) > 1:
        residuals.reset()
        variances *= tail
        log_odds = take_out(peaks, variances)
    if channels == 1:
        certain = log_odds > _CERTAIN
        nearby, owners = _expect_more(peaks[certain], residuals, traces)
        take_out(nearby, variances[certain][owners])

    finds = peaks[log_odds > _DOUBTFUL]
    lost = residuals.taken_out(finds)
    residuals.update_denoised()
    places = np.column_stack([np.abs(lost).argmax(axis=0), *residuals.places(finds)])
    return places[np.linalg.norm(lost, axis=0) > _VISIBLE]


def _expect_more(finds: Ints, residuals: Residuals, traces: Floats) -> tuple[Ints, Ints]:
    """Raise `traces` around certain finds, with their sign, as no one atom fits a real structure.

    Returns the places there that deserve another look, highest first, and the find each belongs to.
    """
    offsets = box(RIVAL_REACH * residuals.volume, RIVAL_REACH)
    offsets = offsets[np.square(offsets).sum(axis=1) <= _NEARBY_SQUARED] @ residuals.strides
    starts = residuals.slice_starts
    nearby = np.clip(np.add.outer(finds, offsets), starts.start, starts.stop - 1)
    nearby, first = np.unique(nearby, return_index=True)
    owners = first // len(offsets)
    signs = np.sign(residuals.taken_out(finds)[0])[owners]
    traces[nearby] = _NEXT_TO_CERTAIN * signs
    heights = residuals.flat[0, nearby] * signs
    order = np.argsort(-heights, kind="stable")[: np.count_nonzero(heights > _VISIBLE)]
    return nearby[order], owners[order]


def _traces(denoised: Floats, residuals: Residuals, rule: Trace | None, threads: int) -> Floats:
    """What the denoiser's trace of a structure adds to the z-scores, laid out as `residuals`."""
    traces = np.zeros(residuals.flat.shape[1], np.float32)
    if rule is not None:
        image, plane = np.full_like(traces, np.nan), residuals.strides[0]
        residuals.images_in(image)[...] = denoised
        steps = _TRACE_RADIUS * directions(residuals.volume, 1) @ residuals.strides
        run_all(
            lambda start: find_traces(image, traces, start, start + plane, steps, rule),
            residuals.slice_starts,
            threads,
        )
    return traces


def _banks(prior: _Prior, residuals: Residuals) -> tuple[Bank, Bank]:
    """All atoms with their odds, and the few of them that are enough to notice a peak."""
    channels = len(residuals.flat)
    sought = atoms(residuals.volume, oblique=channels == 1)
    # The energy of noise scatters by √C, so the faintest variance that can be found falls with it.
    variance = prior.amplitude**2 / sqrt(channels)
    bases = np.log(prior.odds * sought.priors) - channels / 2 * log1p(variance)
    slopes = np.full(len(bases), variance / (1 + variance) / 2, np.float32)
    taps = sought.offsets @ residuals.strides
    bank = Bank(taps, sought.weights, sought.bounds, bases.astype(np.float32), slopes)
    # Noise that whitening left correlated gives some atoms more energy.
    slopes /= np.maximum(residuals.usual_variances(bank), 1)
    few = slice(sought.coarse)
    return bank, bank._replace(bases=bank.bases[few], slopes=bank.slopes[few])
