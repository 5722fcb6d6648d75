"""Smooth a complex image along its own phase slope, so that a steep phase does not cancel."""

from __future__ import annotations

import numpy as np

from mri_lra.core.arrays import Complexes, Floats
from mri_lra.kernels.jit import plain_kernel


@plain_kernel
def smooth_columns(image: Complexes, steps: Complexes, weights: Floats) -> Complexes:
    """``Σₖ weights[|k|] image[y + k, x] steps[y, x]⁻ᵏ``, with zeros beyond the image.

    `steps` has size 1, and the angle by which the phase turns from one row to the next.
    """
    height, width = image.shape
    total, rotation = image * weights[0], np.empty(width, np.complex64)
    for y in range(height):
        rotation[:] = 1
        for k in range(1, weights.size):
            for x in range(width):
                rotation[x] *= steps[y, x]
            if y + k < height:
                for x in range(width):
                    total[y, x] += weights[k] * image[y + k, x] * rotation[x].conjugate()
            if y >= k:
                for x in range(width):
                    total[y, x] += weights[k] * image[y - k, x] * rotation[x]
    return total
