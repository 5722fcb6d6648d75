"""The fBIRN figures as functions on arrays. Time is always the last axis."""

from __future__ import annotations

import numpy as np

from mri_lra.core.arrays import Mask, Reals

ROI_WIDTH = 21  # voxels; published, in the fBIRN protocol
_ORDER = 2  # of the polynomial in time; published likewise


def trend_terms(count: int) -> Reals:
    """The polynomials up to second order, shaped (time, 3)."""
    return np.asarray(np.polynomial.legendre.legvander(np.linspace(-1, 1, count), _ORDER), float)


def trend(series: Reals) -> Reals:
    """The least-squares polynomial of second order through each time course."""
    basis = np.linalg.qr(trend_terms(series.shape[-1])).Q
    return np.asarray(series @ basis @ basis.T)


def detrended_sd(series: Reals) -> Reals:
    return np.asarray((series - trend(series)).std(axis=-1, ddof=1))


def sfnr_image(series: Reals) -> Reals:
    """Each voxel's mean over its detrended SD; 0 where it never changes."""
    varies = np.ptp(series, axis=-1) > 0
    return np.where(varies, series.mean(axis=-1) / np.where(varies, detrended_sd(series), 1), 0)


def odd_minus_even(series: Reals) -> Reals:
    """The sum of the odd volumes less that of the even ones. A last one without a pair is left."""
    pairs = series.shape[-1] // 2
    return np.asarray((series[..., : 2 * pairs : 2] - series[..., 1 : 2 * pairs : 2]).sum(axis=-1))


def static_snr(voxels: Reals) -> float | None:
    """mean / √(var(odd − even) / number of volumes), for `voxels` shaped (voxel, time)."""
    variance = odd_minus_even(voxels).var(ddof=1) / (voxels.shape[-1] // 2 * 2)
    return float(voxels.mean() / np.sqrt(variance)) if variance else None


def fluctuation(course: Reals) -> float:
    """100 × the detrended SD of one time course, over its mean."""
    return float(100 * detrended_sd(course) / course.mean()) if np.ptp(course) else 0.0


def drift(course: Reals) -> float:
    """100 × the range of the fitted polynomial, over the mean."""
    return float(100 * np.ptp(trend(course)) / course.mean()) if np.ptp(course) else 0.0


def square(shape: tuple[int, ...], centre: tuple[int, int], width: int) -> Mask:
    """An even width has its extra row and column before the centre."""
    u, v = (np.arange(side) - at + width // 2 for side, at in zip(shape, centre, strict=True))
    return np.asarray(((u >= 0) & (u < width))[:, None] & (v >= 0) & (v < width))


def weisskoff(series: Reals, roi: Mask, centre: tuple[int, int], widest: int) -> list[float]:
    """The fluctuation of the part of `roi` in the square of each width, for a (u, v, time) slice.

    The last is that of the whole ROI, even if a bubble has pushed `centre` from its middle.
    """
    masks = [*(roi & square(roi.shape, centre, width) for width in range(1, widest)), roi]
    return [fluctuation(series[mask].mean(axis=0)) for mask in masks]


def spectrum(course: Reals, time_step: float) -> tuple[Reals, Reals]:
    """The frequencies, and the amplitude of the detrended course at each in percent of its mean."""
    amplitudes = 2 * np.abs(np.fft.rfft(course - trend(course))) / len(course)
    frequencies = np.asarray(np.fft.rfftfreq(len(course), time_step), float)
    return frequencies[1:], 100 * amplitudes[1:] / (course.mean() or 1)
