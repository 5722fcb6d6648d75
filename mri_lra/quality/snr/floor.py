"""Take the noise floor out of a magnitude image's ratio of mean to noise.

A magnitude's mean lies above the true signal, and its SD below σ (Koay and Basser, J Magn Reson
2006). With 8 channels, mean over σ reads 7% high at an SNR of 10.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_lra.noise.chi import noncentral_mean, noncentral_sd

_SNR = np.concatenate([np.linspace(0, 2, 80, endpoint=False), np.geomspace(2, 2000, 400)])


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


def floor_over_sigma(snr: Any, coils: float) -> Any:
    """How far the magnitude's mean lies above the true signal, over σ."""
    return np.interp(snr, _SNR, _curves(coils)[0] - _SNR)
