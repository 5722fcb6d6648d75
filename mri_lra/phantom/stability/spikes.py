"""Find the slices of single volumes that a spike has spoilt.

A spike is one wave across the slice, so it stands out at one spatial frequency of what is left
once the steady image is taken away. Each frequency is compared with itself in the other volumes,
which allows for any filter, acceleration or mask. It is also compared with its neighbours in the
same volume, since a spike that comes back in most volumes is the usual state of its frequency.
"""

from __future__ import annotations

import numpy as np
from scipy import fft, stats

from mri_lra.core.arrays import Floats, Mask, Reals
from mri_lra.phantom.stability.figures import trend_terms
from mri_lra.phantom.stability.recognise import SETTLING_VOLUMES

FALSE_ALARMS = 0.002  # chosen: the most that a clean run is to give, over all of its tests
_OBJECT = 0.15  # of the signal; chosen
# Chosen: a power above so many medians is kept out of the usual power, as it may be another spike.
_OUTLIER = 40.0
_FAINTEST = 1e-6  # of the signal; derived: float32 alone leaves this much
_DROPOUT = 0.1  # chosen: a slice whose signal is off by this fraction is spoilt, stripes or not
_SETTLED = 0.01  # chosen: a first volume that is further off is not yet in the steady state
_LEAST_OBJECT = 50  # pixels; chosen
_PEAK = 2  # frequencies to each side; chosen: the phantom's outline spreads a wave over so many
_NEIGHBOURS = 4  # frequencies to each side; chosen
# Chosen: white noise is so many times the greatest of its neighbours under once in 10^8 volumes.
_ABOVE_NEIGHBOURS = 25.0
_RAISED_AIR = 2.0  # times the usual air; chosen


def threshold(tests: int, others: int) -> float:
    """The ratio of powers that chance exceeds with the probability FALSE_ALARMS / `tests`.

    It is Student's t squared, with `others` degrees of freedom. That holds where the spectrum is
    real, and errs on the safe side where it is complex.
    """
    return float(stats.t.isf(FALSE_ALARMS / tests / 2, others) ** 2)


def spoilt_volumes(series: Floats, level: float, slices: int) -> list[int]:
    """Those of one slice, shaped (time, u, v), of a run with so many `slices` and this signal."""
    count = len(series)
    left, gain = _without_steady_image(series, level)
    spectra = fft.rfft2(left).reshape(count, -1)
    floor = (_FAINTEST * level) ** 2 * series[0].size
    settling = np.arange(count) < SETTLING_VOLUMES
    dropped = np.abs(gain) > _DROPOUT
    clean = ~settling & ~dropped & ~_far_from_median(spectra, floor)
    # Spikes pull the trend towards themselves, so the second pass fits without those of the first.
    for _ in range(2):
        if clean.sum() < count / 2:
            clean = ~settling
        power = _detrended_power(spectra, clean)
        peaked = _above_neighbours(power, series.shape[1:], floor)
        found = peaked | _above_other_volumes(power, clean, floor, spectra.size * slices)
        if not (found & clean).any():
            break
        clean &= ~found
    off_trend = np.abs(gain - _fit(clean) @ gain[clean])
    # Settling changes the whole image, but makes no single wave and leaves the air as it is.
    early = peaked | (found & ((off_trend < _SETTLED) | _raised_air(series, gain, level)))
    spoilt = np.where(settling, early, found | (off_trend > _DROPOUT))
    return [int(volume) for volume in np.flatnonzero(spoilt)]


def _fit(clean: Mask) -> Reals:
    """The matrix from the clean volumes to their trend in all volumes."""
    terms = trend_terms(len(clean))
    return np.asarray(terms @ np.linalg.pinv(terms[clean]))


def _without_steady_image(series: Floats, level: float) -> tuple[Floats, Reals]:
    """Also take out what a change of gain or a small shift explains, and give that gain."""
    steady = np.median(series, axis=0)
    left, body = series - steady, np.where(steady > _OBJECT * level, steady, 0)
    if np.count_nonzero(body) < _LEAST_OBJECT:
        return left, np.zeros(len(series))
    terms = np.stack([body, *np.gradient(body)]).reshape(3, -1)
    weights = left.reshape(len(series), -1) @ np.linalg.pinv(terms)
    return left - (weights @ terms).reshape(series.shape), weights[:, 0].astype(float)


def _raised_air(series: Floats, gain: Reals, level: float) -> Mask:
    air = np.abs(series.mean(axis=0)) < _OBJECT * level
    if np.count_nonzero(air) < _LEAST_OBJECT:
        return np.zeros(len(series), bool)
    levels = np.median(np.abs(series[:, air]), axis=1)
    usual = np.median(levels) * (1 + np.abs(gain))
    return np.asarray(levels > _RAISED_AIR * usual + _SETTLED * level)


def _far_from_median(spectra: np.ndarray, floor: float) -> Mask:
    """The volumes to keep out of the first fit. Medians hold until half of them have spikes."""
    power = sum((part - np.median(part, axis=0)) ** 2 for part in (spectra.real, spectra.imag))
    return np.asarray((power > _OUTLIER * np.maximum(np.median(power, axis=0), floor)).any(axis=1))


def _above_neighbours(power: Floats, shape: tuple[int, ...], floor: float) -> Mask:
    """The volumes whose strongest frequency towers over all those around it.

    The lowest frequencies are passed over: a ghost or a shading that varies has its peak there.
    """
    rows, columns = shape
    half = power.reshape(len(power), rows, -1)
    low = (np.abs(fft.fftfreq(rows, 1 / rows)) <= _PEAK)[:, None] & (
        np.arange(half.shape[2]) <= _PEAK
    )
    strongest = np.where(low.ravel(), 0, power).argmax(axis=1)
    peak_u, peak_v = (at[:, None] for at in np.unravel_index(strongest, low.shape))
    steps = np.indices((2 * _NEIGHBOURS + 1,) * 2).reshape(2, -1) - _NEIGHBOURS
    u, v = (peak_u + steps[0]) % rows, (peak_v + steps[1]) % columns
    # A real image's spectrum is stored by half, and has every peak a second time, mirrored.
    sign, volumes = np.where(v < half.shape[2], 1, -1), np.arange(len(power))
    around = half[volumes[:, None], sign * u % rows, sign * v % columns]
    for side in (1, -1):
        near_u = (u - side * peak_u + _PEAK) % rows <= 2 * _PEAK
        around[near_u & ((v - side * peak_v + _PEAK) % columns <= 2 * _PEAK)] = 0
    usual = np.maximum(around.max(axis=1), floor)
    return np.asarray(power[volumes, strongest] > _ABOVE_NEIGHBOURS * usual)


def _detrended_power(spectra: np.ndarray, clean: Mask) -> Floats:
    fit = _fit(clean)
    # A volume lies nearer to a fit that it is part of, and further from one that it is not.
    leverage = (fit**2).sum(axis=1)
    spread = np.where(clean, 1 - leverage, 1 + leverage).astype(np.float32)
    left = spectra - fit.astype(np.float32) @ spectra[clean]
    return np.asarray(np.abs(left) ** 2 / spread[:, None])


def _above_other_volumes(power: Floats, clean: Mask, floor: float, tests: int) -> Mask:
    counted = clean[:, None] & (power <= _OUTLIER * np.median(power[clean], axis=0))
    kept = np.where(counted, power, 0)
    others = np.maximum(counted.sum(axis=0) - counted, 1)
    usual = np.maximum((kept.sum(axis=0) - kept) / others, floor)
    freedom = int(clean.sum()) - 1 - trend_terms(1).shape[1]
    return np.asarray((power > threshold(tests, freedom) * usual).any(axis=1))
