"""Pratt's figure of merit on Laplacian-of-Gaussian edges (Zhang et al. 2014, equation 16)."""

import numpy as np
from scipy import ndimage

from mri_lra.quality.metrics.pair import Mask, Plane

_SIGMA, _RADIUS = 2.0, 6
_THRESHOLD = 0.75
_DISTANCE_PENALTY = 1 / 9


def merit_sums(image: Plane, reference: Plane, scored: Mask) -> tuple[float, float]:
    """The credit that the image's edges earn, and the larger of the two counts of edge pixels."""
    found, true = find_edges(image) & scored, find_edges(reference)
    count = max(np.count_nonzero(found), np.count_nonzero(true & scored))
    if not true.any():
        return 0, int(count)
    distance = ndimage.distance_transform_edt(~true)[found]
    return (1 / (1 + _DISTANCE_PENALTY * distance**2)).sum(), int(count)


def find_edges(plane: Plane) -> Mask:
    """The negative side of each steep zero crossing of the Laplacian of Gaussian."""
    response = _laplacian_of_gaussian(plane)
    steep = _THRESHOLD * np.abs(response).mean()
    highest = ndimage.maximum_filter(response, footprint=ndimage.generate_binary_structure(2, 1))
    return (response < 0) & (highest >= 0) & (highest - response > steep)


def _laplacian_of_gaussian(plane: Plane) -> Plane:
    def filtered(values: Plane) -> Plane:
        return ndimage.gaussian_laplace(values, _SIGMA, mode="nearest", radius=_RADIUS)

    # A truncated kernel does not sum to zero, so brightness alone would shift the crossings.
    leak = filtered(np.ones((1, 1))).item()
    plane = plane - plane.min()
    return filtered(plane) - leak * ndimage.uniform_filter(plane, 2 * _RADIUS + 1, mode="nearest")
