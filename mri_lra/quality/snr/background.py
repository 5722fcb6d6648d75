"""Signal-free voxels: whether they are usable, and the floor that their noise puts under tissue."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.arrays import Mask
from mri_lra.noise.chi import chi_mean, chi_sd, coils_for_ratio, noncentral_mean, noncentral_sd
from mri_lra.options import MOST_COILS
from mri_lra.quality.snr.sampling import NoiseSample, NotMeasurableError, Region, Spread, Values

FEWEST_GREY_LEVELS = 1.5  # Chosen: rounding biases a smaller SD.
_CHANCE = 3.0  # standard errors
_MATTERS = 0.04  # a smaller departure of mean over SD is harmless, however certain
# A magnitude's mean lies above the true signal, and its SD below σ (Koay and Basser, J Magn Reson
# 2006). With 8 channels, mean over σ reads 7% high at an SNR of 10. The curves are tabulated here.
_SNR = np.concatenate([np.linspace(0, 2, 80, endpoint=False), np.geomspace(2, 2000, 400)])


@dataclass(frozen=True, eq=False)
class Background:
    """A sample of magnitude noise, or of Gaussian noise where `coils` is None.

    Attributes
    ----------
    coils
        The user's channel count, or else the one that fits the sample's mean over SD.
    fitted
        Whether Rayleigh noise was ruled out, and the count taken from the sample.
    resolved
        Whether the count is known well enough to add no uncertainty.
    fits
        Whether the sample's mean over SD is that of `coils` channels.
    grey_levels
        The SD in steps between stored values.
    """

    sample: NoiseSample
    whole: Spread
    coils: float | None
    fitted: bool
    resolved: bool
    fits: bool
    grey_levels: float

    @property
    def ratio(self) -> float:
        return self.whole.mean / self.whole.sd

    @property
    def sd_factor(self) -> float:
        return 1.0 if self.coils is None else chi_sd(self.coils)

    @property
    def sigma(self) -> float:
        return self.whole.sd / self.sd_factor

    def near(self, slices: Sequence[int]) -> Spread:
        """The statistics on these slices, or on all if they hold too little of the sample."""
        shared = [index for index in slices if index in self.sample.region.rows_by_slice]
        try:
            return self.sample.spread(shared)
        except NotMeasurableError:
            return self.whole


def expected_ratio(coils: float) -> float:
    return chi_mean(coils) / chi_sd(coils)


def examine(
    what: str, region: Region, values: Values, blank: Mask, signed: bool, coils: float | None
) -> Background:
    """Judge the `values` of a signal-free region. `blank` marks its zero-filled voxels."""
    if blank.size and blank.mean() > 0.02:
        raise NotMeasurableError(
            f"{what} is masked or zero-filled ({blank.mean():.0%} of the ROI holds no data)"
        )
    if values.size and not signed and (zeros := float(np.mean(values == 0))) > 0.25:
        raise NotMeasurableError(
            f"{what} is clipped or rounded to zero in {zeros:.0%} of its voxels"
        )
    sample = NoiseSample(region, values)
    whole = sample.spread()
    steps = np.diff(np.unique(values[:: 1 + len(values) // 5000]))
    grey_levels = whole.sd / float(np.median(steps)) if steps.size else 0.0
    if grey_levels < 0.7:
        raise NotMeasurableError(
            f"the noise of {what} is lost in rounding (its SD is {grey_levels:.1f} grey levels)"
        )
    if signed:
        centred = abs(whole.mean) <= max(_CHANCE * whole.mean_error, 0.25 * whole.sd)
        return Background(sample, whole, None, False, True, centred, grey_levels)
    if whole.mean / whole.sd > expected_ratio(MOST_COILS):
        raise NotMeasurableError(
            f"{what} holds signal or an offset (its mean is {whole.mean / whole.sd:.0f} SDs)"
        )
    assumed = coils or 1
    fitted = not coils and not _fits(whole, 1) and whole.mean / whole.sd > expected_ratio(1)
    assumed, resolved = _fit_coils(whole) if fitted else (assumed, True)
    return Background(sample, whole, assumed, fitted, resolved, _fits(whole, assumed), grey_levels)


def _fits(spread: Spread, coils: float) -> bool:
    departure = abs(spread.mean / spread.sd / expected_ratio(coils) - 1)
    return departure <= max(_CHANCE * spread.relative_ratio_error, _MATTERS)


def _fit_coils(spread: Spread) -> tuple[float, bool]:
    """The effective channel count, and whether it is known to be that whole number."""
    coils = coils_for_ratio(spread.mean / spread.sd)
    error = 2 * coils * spread.relative_ratio_error
    if error < 0.2 and abs(coils - round(coils)) <= _CHANCE * error:
        return round(coils), True
    return round(coils, 2), False


@lru_cache(maxsize=16)
def _curves(coils: float) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The magnitude's mean and SD, over σ, at each SNR of the table."""
    return noncentral_mean(_SNR, coils), noncentral_sd(_SNR, coils)


def true_snr(ratio: float, coils: float | None, over_own_sd: bool) -> float:
    """The SNR whose magnitude has this mean over σ, or over its own SD. None coils: no floor."""
    if coils is None or ratio >= _SNR[-1]:
        return max(ratio, 0.0)
    mean, sd = _curves(coils)
    return float(np.interp(ratio, mean / sd if over_own_sd else mean, _SNR))


def sd_over_sigma(snr: Any, coils: float | None) -> Any:
    """The SD of the magnitude at this SNR, over σ."""
    return np.ones_like(snr) if coils is None else np.interp(snr, _SNR, _curves(coils)[1])


def mean_over_sigma(value: Any, coils: float, removed: float = 1.0) -> Any:
    """The magnitude's mean, from what is left of it once a fraction of its floor is `removed`."""
    floor = _curves(coils)[0] - _SNR
    return value + np.interp(value, _SNR + (1 - removed) * floor, removed * floor)
