"""Moments of the magnitude of `coils` complex channels summed in squares.

Everything is in units of the noise SD per real channel. With no signal the magnitude follows the
chi distribution with ``2 * coils`` degrees of freedom, and with signal the non-central chi; one
coil gives the Rayleigh and Rice distributions (Koay and Basser, J Magn Reson 2006).
"""

from __future__ import annotations

from math import exp, lgamma, pi, sqrt
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike, NDArray

# Derived: the range and step of log t that give the integral below to double precision.
_LOG_REACH, _LOG_STEP = 66, 0.3
# Derived: from this SNR and this count on, the limiting forms are good to six and three digits.
_GAUSSIAN_SNR, _MANY_COILS = 1e3, 1024
_TABLE_STEPS = 41  # Chosen: four counts to each doubling.


def chi_mean(coils: float = 1) -> float:
    """The mean of air, ``√2 Γ(N + ½) / Γ(N)`` for N coils: 1.253 for one."""
    return sqrt(2) * exp(lgamma(coils + 0.5) - lgamma(coils))


def chi_sd(coils: float = 1) -> float:
    """The SD of air, ``√(2N - mean²)``: 0.655 for one coil."""
    return sqrt(2 * coils - chi_mean(coils) ** 2)


def chi_skewness(coils: float = 1) -> float:
    """The skewness of air, ``mean (1 - 2 SD²) / SD³``: 0.631 for one coil."""
    sd = chi_sd(coils)
    return chi_mean(coils) * (1 - 2 * sd**2) / sd**3


def noncentral_mean(signal: ArrayLike, coils: float = 1) -> NDArray[np.float64]:
    """The mean magnitude where the true signal is `signal`. Meant for tables, not whole images.

    Integrates ``sqrt(q) = ∫ (1 - exp(-t q)) t**-1.5 dt / (2 sqrt(pi))`` over the squared magnitude
    q, since library versions of the closed form overflow for many coils.
    """
    squared = np.square(signal, dtype=np.float64)[..., np.newaxis]
    step = _LOG_STEP
    t = np.exp(np.arange(-_LOG_REACH, _LOG_REACH, step)) / (squared + 2 * coils)
    log_transform = -coils * np.log1p(2 * t) - squared * t / (1 + 2 * t)
    return np.sum(-np.expm1(log_transform) / np.sqrt(t), axis=-1) * step / (2 * sqrt(pi))


def noncentral_sd(signal: ArrayLike, coils: float = 1) -> NDArray[np.float64]:
    """The SD of the magnitude, ``√(signal² + 2N - mean²)``, shaped like `signal`."""
    # Beyond this the SD is 1 to about four digits, and the subtraction below would only lose them.
    signal = np.minimum(np.abs(signal), _GAUSSIAN_SNR)
    power = np.square(signal, dtype=np.float64) + 2 * coils
    return np.sqrt(power - noncentral_mean(signal, coils) ** 2)


def coils_for_ratio(mean_over_sd: float) -> float:
    """The coil count, at least 1 and not always whole, whose air has this mean over SD."""
    coils = max(mean_over_sd**2 / 4, 1.0)
    if coils > _MANY_COILS:
        return coils
    for _ in range(4):  # The squared ratio grows by almost exactly 4 per coil.
        coils = max(coils + (mean_over_sd**2 - (chi_mean(coils) / chi_sd(coils)) ** 2) / 4, 1.0)
    return coils


def coils_for_skewness(skewness: float) -> float:
    """The coil count, at least 1, whose air has this skewness; infinite if it has none."""
    counts = np.geomspace(1, _MANY_COILS, _TABLE_STEPS)
    skews = [chi_skewness(count) for count in counts]
    return float(np.interp(-skewness, np.negative(skews), counts, right=np.inf))


def chi_square_quantile(fraction: float, degrees: int) -> float:
    """Wilson and Hilferty's approximation, which spares loading SciPy."""
    spread = 2 / (9 * degrees)
    return degrees * (1 - spread + NormalDist().inv_cdf(fraction) * sqrt(spread)) ** 3
