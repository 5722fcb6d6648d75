"""Small synthetic scans whose truth is known."""

import numpy as np
from scipy import ndimage

from mri_lra.core.scan import Scan
from mri_lra.denoising.run import denoise_scan
from mri_lra.noise.model import NoiseModel
from mri_lra.options import DenoiseOptions


def blobs(shape=(56, 48, 10), seed=0):
    """Two tissues at 60 and 100, with soft borders."""
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 4, mode="wrap")
    return 80 + 20 * np.tanh(4 * field / field.std())


def with_noise(clean, sigma=8.0, coils=0, seed=1):
    """Gaussian noise, or with `coils` the root sum of squares of that many channels."""
    rng = np.random.default_rng(seed)
    if not coils:
        return (clean + sigma * rng.normal(size=clean.shape)).astype(np.float32)
    channels = sigma * rng.normal(size=(2 * coils, *clean.shape))
    channels[0] += clean
    return np.linalg.norm(channels, axis=0).astype(np.float32)


def known_noise(shape, sigma, **parts):
    sigma_map = np.broadcast_to(np.float32(sigma), (*shape, 1)[:3])
    return NoiseModel(sigma=float(np.mean(sigma)), sigma_map=sigma_map, **parts)


def scan_of(data, spacing=(1, 1, 1), **fields):
    return Scan(data, np.diag([*spacing, 1.0]), **fields)


def denoised(data, **options):
    return denoise_scan(scan_of(data), DenoiseOptions(**options))[0].data


def gain_db(noisy, result, clean):
    return 10 * np.log10(np.mean(abs(noisy - clean) ** 2) / np.mean(abs(result - clean) ** 2))


def rms(values):
    return float(np.sqrt(np.mean(np.square(values, dtype=float))))


def anatomy(shape=(40, 36, 6), seed=0):
    """Tissue about 100 bright, with detail too fine for one volume alone to tell from noise."""
    detail = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 0.8)
    return blobs(shape, seed) + 20 + 12 * detail / detail.std()


def contrasts(count, shape=(40, 36, 6)):
    """A series whose volumes mix two images in shares that change."""
    shares = np.cos(np.arange(count) * 2.4)
    return anatomy(shape)[..., None] + 0.5 * (blobs(shape, 7) - 80)[..., None] * shares


def run(data, phase=None, **options):
    result, record = denoise_scan(scan_of(data), DenoiseOptions(**options), phase=phase)
    return result.data, record
