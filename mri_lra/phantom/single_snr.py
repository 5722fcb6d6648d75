"""The SNR of a scan without a repeat: one that repeats to 3%, or else says that it may not."""

from __future__ import annotations

from dataclasses import replace
from math import hypot

from mri_lra.core.arrays import Floats, Mask
from mri_lra.phantom.outline import Outline
from mri_lra.phantom.reading import BY_SPECTRUM, Reading
from mri_lra.phantom.ringing import without_ringing
from mri_lra.phantom.single_noise import liquid_noise
from mri_lra.quality.snr.methods import Z_95

_REPEATS_TO = 0.03  # chosen: half of the change at which an SNR warns
_BIAS = 0.06  # measured: the furthest from subtraction on the real pairs, rounded up
_LEAST_SNR = 10.0  # chosen: below it the noise floor matters, which only the noise model knows
# Chosen: the noise model discounts what looks like structure. If that leaves an SNR so many times
# as high, the liquid is not as plain as the spectrum takes it to be.
_STRUCTURED = 1.3
_IN_LIQUID = 0.99  # of the ROI; chosen
_REMEDY = "scan a pair to measure it"


def with_single_scan_snr(
    reading: Reading, image: Floats, roi: Mask, outline: Outline | None
) -> Reading:
    """Replace the noise model's SNR by that from the spectrum, if `roi` lies in plain liquid."""
    if reading.snr is None or reading.signal is None:
        return reading
    noise = None
    if outline and outline.liquid[roi].mean() >= _IN_LIQUID and reading.snr >= _LEAST_SNR:
        noise = liquid_noise(without_ringing(image, outline.liquid, whole_band=True), roi)
    if noise is None:
        doubt = f"in this ROI, one scan's SNR may not repeat to {_REPEATS_TO:.0%}; {_REMEDY}"
        return replace(
            reading, snr_doubt=reading.snr_doubt or doubt, snr_comparable=not reading.snr_doubt
        )
    snr, doubt = abs(reading.signal) / noise.sigma, reading.snr_doubt
    error = hypot(_BIAS, Z_95 * noise.scatter)
    low, high = snr / (1 + error), snr * (1 + error)
    if doubt or reading.snr > _STRUCTURED * snr:
        doubt = doubt or f"fine structure in the image may count as noise; {_REMEDY}"
        high = max(high, reading.ci_high or high)
    elif (chance := Z_95 * noise.scatter) > _REPEATS_TO:
        doubt = f"with so few pixels, one scan's SNR repeats only to {chance:.1%}"
    factor = reading.normalised_snr and reading.normalised_snr / reading.snr
    return replace(
        reading,
        snr=snr,
        sigma=noise.sigma,
        ci_low=low,
        ci_high=high,
        snr_scatter=noise.scatter,
        snr_doubt=doubt,
        snr_comparable=True,
        normalised_snr=factor and factor * snr,
        noise_estimator=BY_SPECTRUM,
        map_snr=reading.snr,
    )
