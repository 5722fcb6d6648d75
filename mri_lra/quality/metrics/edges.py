"""Pratt's figure of merit on Laplacian-of-Gaussian edges (Zhang et al. 2014, equation 16)."""

import numpy as np
from scipy import ndimage

from mri_lra.quality.metrics.pair import Mask, Plane

_SIGMA, _RADIUS = 2.0, 6
_THRESHOLD = 0.75
_DISTANCE_PENALTY = 1 / 9
_ROUNDING = 1e-12
_NEIGHBOURS = ndimage.generate_binary_structure(2, 1)


def merit_sums(image: Plane, reference: Plane, scored: Mask) -> tuple[float, float]:
    """The credit that the image's edges earn, and the larger of the two counts of edge pixels."""
    found, true = find_edges(image) & scored, find_edges(reference)
    count = max(np.count_nonzero(found), np.count_nonzero(true & scored))
    if not true.any():
        return 0, int(count)
    distance = ndimage.distance_transform_edt(~true)[found]
    return (1 / (1 + _DISTANCE_PENALTY * distance**2)).sum(), int(count)


def find_edges(plane: Plane) -> Mask:
    """Steep zero crossings of the Laplacian of Gaussian: the pixel on them, or just below."""
    response = _laplacian_of_gaussian(plane - plane.min())
    response[np.abs(response) < _ROUNDING * np.ptp(plane)] = 0
    highest = ndimage.maximum_filter(response, footprint=_NEIGHBOURS)
    lowest = ndimage.minimum_filter(response, footprint=_NEIGHBOURS)
    crossing = (response <= 0) & (lowest < 0) & (highest > 0)
    return crossing & (highest - response > _THRESHOLD * np.abs(response).mean())


def _laplacian_of_gaussian(plane: Plane) -> Plane:
    window = {"sigma": _SIGMA, "radius": _RADIUS, "mode": "nearest"}
    # A truncated kernel does not sum to zero, so brightness alone would shift the crossings.
    leak = ndimage.gaussian_laplace(np.ones((1, 1)), **window).item()
    return ndimage.gaussian_laplace(plane, **window) - leak * ndimage.gaussian_filter(
        plane, **window
    )
