"""The SNR methods. Each says where the noise of a signal ROI is to be read, and no more."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from mri_lra.noise.chi import chi_mean
from mri_lra.quality.snr.background import Background, examine
from mri_lra.quality.snr.inputs import SnrInputs, agreement
from mri_lra.quality.snr.sampling import NoiseSample, NotMeasurableError, Region, Spread
from mri_lra.rois.automatic.body import blank_areas
from mri_lra.rois.region import Roi

# The noise map has no sampling theory. Its interval is the model's own, and no less than the ±10%
# that it keeps on simulations.
_LEAST_MAP_ERROR = 0.1
Z_95 = 1.96
_FEWEST_IN_TIME = 3
_FALSE_SCATTER = 0.01  # Chosen: how often pure noise is found to scatter.
_DISTURBED = 1.5  # Chosen: a pair with so many times the usual SD holds motion or a spike.
_MOTION = 1.5  # voxels; less motion is part of what temporal SNR is meant to show


@dataclass(frozen=True)
class Noise:
    """A noise SD with its relative standard error.

    `coils` is None where no floor is to be removed. `in_signal` says that the SD is that of the
    ROI's own magnitudes, not σ; `shared`, that other ROIs have the same error; `as_factor`, that
    the SD may be too high or too low by one factor, rather than by one amount.
    """

    sd: float
    error: float
    samples: int | None
    coils: float | None
    in_signal: bool = False
    shared: bool = False
    as_factor: bool = False


NoiseOnSlices = Callable[[Sequence[int] | None], Noise]
"""The noise of one ROI on the given slices, or on all. It may raise NotMeasurableError."""


class Sources:
    """The methods on one study, or on its denoised scan if `apparent`."""

    def __init__(self, inputs: SnrInputs, apparent: bool = False) -> None:
        self.inputs, self.apparent = inputs, apparent
        self.volumes = (
            inputs.denoised if apparent and inputs.denoised is not None else inputs.volumes
        )
        self._air: dict[tuple[int, ...], Background | str] = {}

    def subtraction(self, region: Region) -> NoiseOnSlices:
        inputs, volume = self.inputs, region.volumes[0]
        if inputs.repeat is not None:
            self._only_on_input()
            second = region.take(inputs.partner(volume)[..., None], [0])
            difference = region.take(self.volumes, [volume]) - second
            return self._in_signal(NoiseSample(region, difference / np.sqrt(2)))
        pairs = inputs.pairs(region)
        firsts, seconds = (region.take(self.volumes, side) for side in zip(*pairs, strict=True))
        differences = (firsts - seconds) / np.sqrt(2)
        sds = differences.std(axis=0)
        inputs.partner(pairs[np.argsort(sds)[(len(pairs) - 1) // 2]][0])  # the usual pair must fit
        if len(pairs) == 1:
            return self._in_signal(NoiseSample(region, differences))
        quiet = differences[:, ~(sds > _DISTURBED * np.median(sds))]
        sample = NoiseSample(region, quiet - quiet.mean(axis=0))
        return self._in_signal(sample, _scatter(sample))

    def temporal(self, region: Region) -> NoiseOnSlices:
        volumes = region.volumes
        volumes = volumes if len(volumes) > 1 else self.inputs.contrasts.like(volumes[0])
        if len(volumes) < _FEWEST_IN_TIME:
            raise NotMeasurableError(_too_few_in_time(len(volumes)))
        ends = (self.inputs.volumes[..., volumes[end]] for end in (0, -1))
        if (shift := agreement(self.inputs.body_map, *ends).shift) > _MOTION:
            raise NotMeasurableError(
                f"the volumes are misaligned: their edges lie {shift:.1f} voxels or more apart"
            )
        # Helmert contrasts: one column fewer, uncorrelated, with each voxel's variance over time.
        values, count = region.take(self.volumes, volumes), np.arange(1, len(volumes))
        contrasts = (values[:, 1:] - values.cumsum(axis=1)[:, :-1] / count) / np.sqrt(1 + 1 / count)
        return self._in_signal(NoiseSample(region, contrasts, centred=False))

    def noise_scan(self, region: Region) -> NoiseOnSlices:
        self._only_on_input()
        background = self.noise_only(region)

        def noise_on(slices: Sequence[int] | None) -> Noise:
            own = background.sample.region is region
            spread = background.sample.spread(slices) if own else background.whole
            return _from_sd(background, spread, shared=not own)

        return noise_on

    def noise_map(self, region: Region) -> NoiseOnSlices:
        self._only_on_input()
        if self.inputs.model.sigma == 0:
            raise NotMeasurableError("the noise model holds no noise")
        variance = self.inputs.sigma_map(region.volumes)[region.indices].astype(float) ** 2
        coils, error = self.inputs.floor_coils, max(self.inputs.model.level_error, _LEAST_MAP_ERROR)
        return lambda slices: Noise(
            float(np.sqrt(variance[region.rows(slices)].mean())),
            error / Z_95,
            None,
            coils,
            shared=True,
            as_factor=True,
        )

    def air_sd(self, region: Region) -> NoiseOnSlices:
        air = self.air(region.volumes)
        if self.apparent:  # Denoised air has no known distribution: keep the input's factor.
            factor = self._input.air(region.volumes).sd_factor
            return self._in_air(region, lambda spread: _plain(spread, factor))
        return self._in_air(region, lambda spread: _from_sd(air, spread, shared=True))

    def air_mean(self, region: Region) -> NoiseOnSlices:
        self._only_on_input()
        air = self.air(region.volumes)
        if (coils := air.coils) is None:
            raise NotMeasurableError("the image is signed, so the mean of its air is zero")
        doubt = 0 if air.resolved else air.whole.relative_ratio_error

        def noise(spread: Spread) -> Noise:
            error = float(np.hypot(spread.mean_error / spread.mean, doubt))
            return Noise(spread.mean / chi_mean(coils), error, spread.count, coils, shared=True)

        return self._in_air(region, noise)

    def plain_air_sd(self, region: Region) -> NoiseOnSlices:
        return self._in_air(region, _plain)

    def air(self, volumes: tuple[int, ...]) -> Background:
        """All air ROIs as one sample."""
        if volumes not in self._air:
            try:
                self._air[volumes] = self._examine_air(volumes)
            except NotMeasurableError as problem:
                self._air[volumes] = str(problem)
        if isinstance(found := self._air[volumes], str):
            raise NotMeasurableError(found)
        return found

    def noise_only(self, region: Region) -> Background:
        """The noise-only scan within the ROI, or all of it if it lies on another grid."""
        inputs, volumes = self.inputs, self.inputs.noise_scan
        assert volumes is not None
        if volumes.shape[:3] != region.roi.grid:
            region = self._all_of_noise_scan
        values = region.take(volumes, range(volumes.shape[3]))
        blank = self._noise_scan_blank[region.indices]
        signed = bool(np.count_nonzero(values < 0) > 0.01 * values.size)
        found = examine("the noise scan", region, values, blank, signed, inputs.coils)
        if not signed and region.roi.role == "signal" and _holds_signal(inputs, region, found):
            raise NotMeasurableError("the noise scan holds signal; acquire it without excitation")
        return found

    @cached_property
    def _input(self) -> Sources:
        return Sources(self.inputs)

    @cached_property
    def _noise_scan_blank(self) -> NDArray[Any]:
        assert self.inputs.noise_scan is not None
        first = np.moveaxis(self.inputs.noise_scan[..., 0], 2, 0)
        return np.moveaxis(blank_areas(np.nan_to_num(first)), 0, 2)

    @cached_property
    def _all_of_noise_scan(self) -> Region:
        blank = self._noise_scan_blank
        return Region(Roi.from_mask("noise", "air", ~blank | blank.all()), 2, (0,))

    def _examine_air(self, volumes: tuple[int, ...]) -> Background:
        inputs = self.inputs
        rois = [roi for roi in inputs.placement.air if roi.volume in (None, *volumes)]
        if not (rois := rois or list(inputs.placement.air)):
            raise NotMeasurableError(inputs.placement.air_problem)
        voxels = np.unique(np.concatenate([roi.flat for roi in rois]))
        chosen = {roi.volume for roi in rois}
        one = chosen.pop() if len(chosen) == 1 else None
        own = volumes if one is None else (one,)
        region = Region(Roi("air", "air", rois[0].grid, voxels), inputs.scan.slice_axis, own)
        blank = inputs.body_map.on_grid(inputs.body_map.blank)[region.indices]
        # Denoised air has a shape of its own, which is not to be judged.
        signed = inputs.signed or (self.apparent and np.mean(region.take(self.volumes) == 0) < 0.5)
        return examine(
            "the air", region, region.take(self.volumes), blank, bool(signed), inputs.coils
        )

    def _in_air(self, region: Region, noise: Callable[[Spread], Noise]) -> NoiseOnSlices:
        air = self.air(region.volumes)
        return lambda slices: noise(air.near(slices or list(region.rows_by_slice)))

    def _in_signal(self, sample: NoiseSample, scatter: float = 0.0) -> NoiseOnSlices:
        """`scatter` is the relative SD by which the noise itself varies."""

        def noise_on(slices: Sequence[int] | None) -> Noise:
            spread = sample.spread(slices)
            error, coils = (
                float(np.hypot(spread.relative_sd_error, scatter)),
                self.inputs.floor_coils,
            )
            return Noise(spread.sd, error, spread.count, coils, in_signal=True)

        return noise_on

    def _only_on_input(self, applies: bool = True) -> None:
        if self.apparent and applies:
            raise NotMeasurableError("the method does not apply to a denoised scan")


def _scatter(pairs: NoiseSample) -> float:
    """The relative SD of the noise from column to column, beyond what sampling explains."""
    sds = pairs.values.std(axis=0)
    if (freedom := sds.size - 1) < 1:
        return 0.0
    seen = float(sds.var(ddof=1) / sds.mean() ** 2)
    by_chance = pairs.spread().relative_sd_error ** 2 * sds.size
    is_real = seen > by_chance * chdtri(freedom, _FALSE_SCATTER) / freedom
    return (seen - by_chance) ** 0.5 if is_real else 0.0


def _plain(spread: Spread, factor: float = 1.0) -> Noise:
    return Noise(spread.sd / factor, spread.relative_sd_error, spread.count, None, shared=True)


def _from_sd(background: Background, spread: Spread, shared: bool) -> Noise:
    sigma = spread.sd / background.sd_factor
    return Noise(sigma, spread.relative_sd_error, spread.count, background.coils, shared=shared)


def _holds_signal(inputs: SnrInputs, region: Region, noise: Background) -> bool:
    """Whether a noise scan is about as bright as the scan itself, in a ROI well above the air."""
    on_body = inputs.body_map.on_grid(inputs.body_map.bright)[region.indices].mean() > 0.5
    stands_out = on_body and not inputs.body_map.bright.all()
    return bool(stands_out and noise.whole.mean > 0.9 * region.take(inputs.volumes).mean())


@dataclass(frozen=True)
class SnrMethod:
    """One way to measure SNR.

    `words` follow "by", `needs` tells if a study has its inputs, and `standard` is the one that
    defines the method, if any.
    """

    name: str
    words: str
    title: str
    formula: str
    assumptions: str
    noise_on: Callable[[Sources, Region], NoiseOnSlices]
    needs: Callable[[SnrInputs], bool] = lambda inputs: True
    standard: str = ""


_AIR = "The air is unmasked and free of ghosts, and has the same noise level as the tissue"

# In order of trust: the first that gives a figure is the headline.
METHODS = (
    SnrMethod(
        "subtraction",
        "subtraction",
        "Subtraction of two repeats (NEMA)",
        "σ = SD(A − B) / √2 in the signal ROI",
        "The repeats are aligned and differ only by independent noise.",
        Sources.subtraction,
        lambda inputs: inputs.repeat is not None or inputs.contrasts.count > 1,
        "NEMA MS 1",
    ),
    SnrMethod(
        "temporal",
        "variation over time",
        "Temporal SNR (tSNR)",
        "σ = RMS over the ROI of each voxel's SD over time",
        "The volumes are independent repeats; drift, motion and physiology count as noise.",
        Sources.temporal,
        lambda inputs: inputs.contrasts.count > 2,
    ),
    SnrMethod(
        "noise-scan",
        "the noise scan",
        "Noise-only scan (NEMA)",
        "σ = SD of the noise scan in the signal ROI / chi factor (0.655 for one channel)",
        "The noise scan has no signal, and the same gain, bandwidth and reconstruction.",
        Sources.noise_scan,
        lambda inputs: inputs.noise_scan is not None,
        "NEMA MS 1",
    ),
    SnrMethod(
        "noise-map",
        "the noise map",
        "Noise map (needs no air)",
        "σ = RMS over the ROI of the noise model's map",
        "The noise level varies smoothly, and fine texture is weaker than the noise.",
        Sources.noise_map,
    ),
    SnrMethod(
        "air-sd",
        "the air's SD",
        "Air SD, corrected (NEMA)",
        "σ = SD of the air / chi factor (0.655 for one channel)",
        f"{_AIR}: no parallel imaging or intensity normalisation.",
        Sources.air_sd,
        standard="NEMA MS 1",
    ),
    SnrMethod(
        "air-mean",
        "the air's mean",
        "Air mean, corrected",
        "σ = mean of the air / chi factor (1.253 for one channel)",
        f"{_AIR}; the channel count is right and the image has no offset.",
        Sources.air_mean,
    ),
    SnrMethod(
        "plain-air-sd",
        "the air's plain SD",
        "Plain air SD (APCAS paper)",
        "SNR = ROI mean / SD of the air, with no correction",
        "Uncorrected: on magnitude images it reads 1.4 to 1.5 times the true SNR.",
        Sources.plain_air_sd,
    ),
)
METHOD_WORDS = {method.name: method.words for method in METHODS}
# The same with the standard's name, for a headline.
HEADLINE_WORDS = {m.name: f"{m.words} ({m.standard})" if m.standard else m.words for m in METHODS}


def tsnr_map(inputs: SnrInputs) -> NDArray[np.float32]:
    """Each voxel's mean over its SD through the steady volumes, ``(x, y, slice)``; else 0."""
    volumes = inputs.contrasts.main
    if len(volumes) < _FEWEST_IN_TIME:
        raise NotMeasurableError(_too_few_in_time(len(volumes)))
    tsnr = np.zeros(inputs.volumes.shape[:3], np.float32)
    for index in range(inputs.volumes.shape[2]):  # a slice at a time, as a run may fill the memory
        values = inputs.volumes[:, :, index, list(volumes)].astype(float)
        with np.errstate(all="ignore"):
            ratio = values.mean(axis=2) / values.std(axis=2, ddof=1)
        tsnr[:, :, index] = np.nan_to_num(ratio, posinf=0, neginf=0)
    return tsnr


def _too_few_in_time(count: int) -> str:
    return f"it needs {_FEWEST_IN_TIME} volumes of one contrast, and the series has {count}"
