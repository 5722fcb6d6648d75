"""Scans of known SNR, built from their definition and from nothing in the package."""

import numpy as np

from mri_lra import NoiseModel, Scan

SIGMA = 10.0
BLUR = 0.9  # voxels; the width of the filter that correlates the noise


def disc(side=128, slices=1, radius=0.33):
    x, y = np.mgrid[:side, :side] - (side - 1) / 2
    return np.repeat((np.hypot(x, y) < radius * side)[:, :, None], slices, axis=2)


def box(shape, *ranges):
    mask = np.zeros(shape, bool)
    mask[tuple(slice(*each) for each in ranges)] = True
    return mask


def _response(frequency):
    return np.exp(-2 * (np.pi * frequency * BLUR) ** 2)


def gaussian_noise(rng, shape, correlated=False):
    noise = rng.standard_normal(shape)
    if not correlated:
        return noise
    gain = np.outer(*(_response(np.fft.fftfreq(size)) for size in shape[:2]))
    gain = (gain / np.sqrt(np.mean(gain**2))).reshape(gain.shape + (1,) * (len(shape) - 2))
    return np.fft.ifft2(np.fft.fft2(noise, axes=(0, 1)) * gain, axes=(0, 1)).real


def acquire(rng, snr, coils=1, correlated=False):
    """The root sum of squares of `coils` complex channels, for a map of true SNR."""
    power = (snr + gaussian_noise(rng, snr.shape, correlated)) ** 2
    for _ in range(2 * coils - 1):
        power += gaussian_noise(rng, snr.shape, correlated) ** 2
    return (SIGMA * np.sqrt(power)).astype(np.float32)


def true_model(shape, coils=1, correlated=False):
    power = _response((np.arange(32) + 0.5) / 64) ** 2 if correlated else None
    return NoiseModel(
        sigma=SIGMA,
        sigma_map=np.full(shape[:3], SIGMA, np.float32),
        distribution="rician" if coils == 1 else "noncentral-chi",
        coils=coils,
        spectra=(power, power, None),
    )


def as_scan(data, **fields):
    return Scan(data, fields.pop("affine", np.eye(4)), **fields)


def by_method(result, roi=None):
    return {m.method: m for m in result.measurements if m.roi == (roi or result.headline.roi)}


def codes(result, level=None):
    return {f.code for f in result.stacks[0].findings if level in (None, f.level)}
