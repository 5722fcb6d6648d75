"""Turn each method's noise into SNR and CNR with 95% confidence intervals."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import combinations
from math import hypot, sqrt
from statistics import fmean

import numpy as np

from mri_lra.quality.results import ALL_ROIS, Contrast, Measurement, Point
from mri_lra.quality.snr.background import sd_over_sigma, true_snr
from mri_lra.quality.snr.inputs import SnrInputs
from mri_lra.quality.snr.methods import Z_95, Noise, NoiseOnSlices, SnrMethod, Sources
from mri_lra.quality.snr.sampling import NotMeasurableError, Region, correlation_from_neighbours

_FEWEST_VOXELS = 9
_MOST_PAIRED_ROIS = 12


@dataclass(frozen=True)
class Estimate:
    """An SNR, and the standard errors that come from its ROI's mean and from the noise."""

    snr: float
    low: float
    high: float
    mean: float
    mean_error: float  # in units of σ
    sigma: float
    noise: Noise

    def point(self, index: int) -> Point:
        return Point(index=index, snr=self.snr, ci_low=self.low, ci_high=self.high)


class Signal:
    """A signal ROI's values, read once for all methods."""

    def __init__(self, inputs: SnrInputs, region: Region) -> None:
        self.region = region
        self._values = region.take(inputs.volumes)
        self._blank = inputs.body_map.on_grid(inputs.body_map.blank)[region.indices]
        correlation = correlation_from_neighbours(inputs.model.correlation)
        self._inflation = {flat: region.inflation(correlation, flat) for flat in (False, True)}
        self.volume_means: list[float] = []
        if inputs.contrasts.count > 1 and region.roi.volume is None and region.roi.size:
            every = region.take(inputs.volumes, range(inputs.contrasts.count))
            self.volume_means = every.mean(axis=0).tolist()

    def require_usable(self, slices: Sequence[int] | None = None) -> None:
        blank = self._blank[self.region.rows(slices)]
        if blank.size < _FEWEST_VOXELS:
            raise NotMeasurableError(
                f"too few voxels: a signal ROI needs {_FEWEST_VOXELS}, and this has {blank.size}"
            )
        if blank.mean() > 0.1:
            raise NotMeasurableError(f"{blank.mean():.0%} of the ROI is masked or zero-filled")

    def estimate(self, noise_on: NoiseOnSlices, slices: Sequence[int] | None = None) -> Estimate:
        self.require_usable(slices)
        values = self._values[self.region.rows(slices)]
        fraction = self._inflation[slices is not None] / values.size
        return _estimate(float(values.mean()), sqrt(fraction), noise_on(slices))

    def by_volume(self, whole: Estimate) -> dict[int, Estimate]:
        """Each volume's mean over the one σ: noise does not depend on contrast."""
        noise = replace(whole.noise, sd=whole.sigma, in_signal=False)
        error = sqrt(self._inflation[False] / self.region.roi.size)
        means = enumerate(self.volume_means)
        return {v: _estimate(mean, error, noise) for v, mean in means if np.isfinite(mean)}


def _estimate(mean: float, mean_error: float, noise: Noise) -> Estimate:
    ratio = abs(mean) / noise.sd
    margin = Z_95 * hypot(ratio * noise.error, mean_error)
    below = margin / (1 + Z_95 * noise.error) if noise.as_factor else margin
    snr, low, high = (
        true_snr(value, noise.coils, noise.in_signal)
        for value in (ratio, ratio - below, ratio + margin)
    )
    sigma = noise.sd / float(sd_over_sigma(snr, noise.coils)) if noise.in_signal else noise.sd
    return Estimate(snr, low, high, mean, mean_error, sigma, noise)


@dataclass(frozen=True)
class Row:
    """One ROI by one method; `whole` is None where it is not measurable."""

    measurement: Measurement
    whole: Estimate | None
    slices: dict[int, Estimate]
    volumes: dict[int, Estimate]


def measure_roi(method: SnrMethod, signal: Signal, before: Sources, after: Sources | None) -> Row:
    region = signal.region
    unmeasured = Measurement(
        stack=before.inputs.scan.name,
        method=method.name,
        roi=region.roi.name,
        voxels=region.roi.size,
        volumes=region.volumes,
        assumptions=method.assumptions,
    )
    try:
        signal.require_usable()
        noise_on = method.noise_on(before, region)
        whole = signal.estimate(noise_on)
    except NotMeasurableError as problem:
        return Row(replace(unmeasured, reason=str(problem)), None, {}, {})
    slices = {}
    for index in region.rows_by_slice:
        with suppress(NotMeasurableError):
            slices[index] = signal.estimate(noise_on, [index])
    volumes = signal.by_volume(whole)
    measurement = replace(
        unmeasured,
        snr=whole.snr,
        ci_low=whole.low,
        ci_high=whole.high,
        mean=whole.mean,
        sigma=whole.sigma,
        coils=whole.noise.coils,
        noise_samples=whole.noise.samples,
        apparent_snr=_apparent(method, region, after) if after else None,
        by_slice=tuple(estimate.point(index) for index, estimate in slices.items()),
        by_volume=tuple(estimate.point(index) for index, estimate in volumes.items()),
    )
    return Row(measurement, whole, slices, volumes)


def _apparent(method: SnrMethod, region: Region, after: Sources) -> float | None:
    try:
        snr = (
            abs(float(region.take(after.volumes).mean())) / method.noise_on(after, region)(None).sd
        )
    except NotMeasurableError:
        return None
    return snr if np.isfinite(snr) else None


def over_all_rois(rows: Sequence[Row]) -> Measurement:
    """The stack's figure by one method: the mean SNR of the ROIs that could be measured."""
    measured = [row for row in rows if row.whole]
    parts = [row.measurement for row in measured or rows]
    combined = replace(parts[0], roi=ALL_ROIS, voxels=sum(part.voxels for part in parts))
    wholes = [row.whole for row in measured if row.whole]
    if not wholes:
        return combined
    mean = _mean_point(0, wholes)
    apparent = [part.apparent_snr for part in parts if part.apparent_snr is not None]
    samples = [whole.noise.samples or 0 for whole in wholes]
    return replace(
        combined,
        snr=mean.snr,
        ci_low=mean.ci_low,
        ci_high=mean.ci_high,
        mean=fmean(whole.mean for whole in wholes),
        sigma=fmean(whole.sigma for whole in wholes),
        noise_samples=(max(samples) if wholes[0].noise.shared else sum(samples)) or None,
        volumes=tuple(sorted({volume for part in parts for volume in part.volumes})),
        apparent_snr=fmean(apparent) if len(apparent) == len(parts) else None,
        by_slice=_mean_points([row.slices for row in measured]),
        by_volume=_mean_points([row.volumes for row in measured]),
    )


def _mean_points(curves: list[dict[int, Estimate]]) -> tuple[Point, ...]:
    return tuple(
        _mean_point(index, [curve[index] for curve in curves if index in curve])
        for index in sorted(set().union(*curves))
    )


def _mean_point(index: int, estimates: list[Estimate]) -> Point:
    snr = fmean(each.snr for each in estimates)
    # An error in a σ that the ROIs share does not average out.
    if estimates[0].noise.shared:
        low, high = fmean(each.low for each in estimates), fmean(each.high for each in estimates)
        return Point(index=index, snr=snr, ci_low=low, ci_high=high)
    margin = hypot(*((each.high - each.low) / 2 for each in estimates)) / len(estimates)
    return Point(index=index, snr=snr, ci_low=max(snr - margin, 0.0), ci_high=snr + margin)


def contrasts(rows: Sequence[Row]) -> Iterator[Contrast]:
    """The CNR of each pair of ROIs; among many ROIs, of each against the first."""
    measured = [(row.measurement, row.whole) for row in rows if row.whole]
    pairs = list(combinations(measured, 2))
    if len(measured) > _MOST_PAIRED_ROIS:
        pairs = pairs[: len(measured) - 1]
    for (first, a), (second, b) in pairs:
        levels = [np.sign(each.mean) * each.snr * each.sigma for each in (a, b)]
        cnr = float(abs(levels[0] - levels[1])) / sqrt((a.sigma**2 + b.sigma**2) / 2)
        errors = (a.noise.error, b.noise.error)
        sigma_error = (sum(errors) if a.noise.shared else hypot(*errors)) / 2
        margin = Z_95 * hypot(a.mean_error, b.mean_error, cnr * sigma_error)
        yield Contrast(
            method=first.method,
            roi=first.roi,
            other=second.roi,
            cnr=cnr,
            ci_low=max(cnr - margin, 0.0),
            ci_high=cnr + margin,
        )
