"""Seeded image pairs in the range 0 to 255."""

import numpy as np
from scipy import ndimage


def scene(shape, seed=0):
    """Blobs with sharp borders on a smooth background."""
    # The legacy generator's stream is frozen, and values from other programs are pinned to it.
    field = ndimage.gaussian_filter(np.random.RandomState(seed).standard_normal(shape), 4)
    field /= np.abs(field).max()
    return 110 + 50 * field + 50 * (field > 0.1)


def noisy(image, sigma, seed=1):
    return np.clip(image + sigma * np.random.RandomState(seed).standard_normal(image.shape), 0, 255)


def degraded_pair(shape, sigma, blur):
    reference = scene(shape)
    return noisy(ndimage.gaussian_filter(reference, blur), sigma), reference
