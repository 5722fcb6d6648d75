"""Each metric of a checked pair, overall and per slice."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from mri_lra.core.arrays import Doubles, Mask
from mri_lra.quality.metrics.features import fsim_sums
from mri_lra.quality.metrics.pair import Pair, Score, SliceSums

_EDGE_SIGMA, _EDGE_RADIUS = 2.0, 6
_THRESHOLD = 0.75
_DISTANCE_PENALTY = 1 / 9
_ROUNDING = 1e-12
_NEIGHBOURS = ndimage.generate_binary_structure(2, 1)
_SIGMA, _RADIUS = 1.5, 5
_LUMINANCE_FLOOR, _CONTRAST_FLOOR = 0.01**2, 0.03**2
_WHOLE_WINDOWS = (slice(_RADIUS, -_RADIUS),) * 2


def merit_sums(image: Doubles, reference: Doubles, scored: Mask) -> tuple[float, float]:
    """The credit that the image's edges earn, and the larger of the two counts of edge pixels.

    This is Pratt's figure on Laplacian-of-Gaussian edges (Zhang et al. 2014, equation 16).
    """
    found, true = find_edges(image) & scored, find_edges(reference)
    count = max(np.count_nonzero(found), np.count_nonzero(true & scored))
    if not true.any():
        return 0, int(count)
    distance = ndimage.distance_transform_edt(~true)[found]
    return (1 / (1 + _DISTANCE_PENALTY * distance**2)).sum(), int(count)


def find_edges(plane: Doubles) -> Mask:
    """Steep zero crossings of the Laplacian of Gaussian: the pixel on them, or just below."""
    response = _laplacian_of_gaussian(plane - plane.min())
    response[np.abs(response) < _ROUNDING * np.ptp(plane)] = 0
    highest = ndimage.maximum_filter(response, footprint=_NEIGHBOURS)
    lowest = ndimage.minimum_filter(response, footprint=_NEIGHBOURS)
    crossing = (response <= 0) & (lowest < 0) & (highest > 0)
    return crossing & (highest - response > _THRESHOLD * np.abs(response).mean())


def _laplacian_of_gaussian(plane: Doubles) -> Doubles:
    window = {"sigma": _EDGE_SIGMA, "radius": _EDGE_RADIUS, "mode": "nearest"}
    # A truncated kernel does not sum to zero, so brightness alone would shift the crossings.
    leak = ndimage.gaussian_laplace(np.ones((1, 1)), **window).item()
    return ndimage.gaussian_laplace(plane, **window) - leak * ndimage.gaussian_filter(
        plane, **window
    )


def ssim_sums(image: Doubles, reference: Doubles, scored: Mask) -> tuple[float, float]:
    """The sum and count of local SSIM, for slices in units of the data range.

    After Wang, Bovik, Sheikh and Simoncelli, IEEE Trans. Image Process. 2004.
    """
    mean_x, mean_y = _local_mean(image), _local_mean(reference)
    product, squares = mean_x * mean_y, mean_x**2 + mean_y**2
    covariance = _local_mean(image * reference) - product
    variances = _local_mean(image**2 + reference**2) - squares
    luminance = (2 * product + _LUMINANCE_FLOOR) / (squares + _LUMINANCE_FLOOR)
    structure = (2 * covariance + _CONTRAST_FLOOR) / (variances + _CONTRAST_FLOOR)
    values = (luminance * structure)[scored[_WHOLE_WINDOWS]]
    return values.sum(), values.size


def _local_mean(plane: Doubles) -> Doubles:
    return ndimage.gaussian_filter(plane, _SIGMA, radius=_RADIUS)[_WHOLE_WINDOWS]


def _absolute_errors(image: Doubles, reference: Doubles, scored: Mask) -> tuple[float, float]:
    errors = (image - reference)[scored]
    return np.abs(errors).sum(), errors.size


def _squared_errors(image: Doubles, reference: Doubles, scored: Mask) -> tuple[float, float]:
    errors = (image - reference)[scored]
    return np.square(errors).sum(), errors.size


def _score_in_range_units(pair: Pair, slice_sums: SliceSums) -> Score:
    span = pair.data_range
    return pair.score(lambda image, truth, scored: slice_sums(image / span, truth / span, scored))


def _psnr(pair: Pair) -> Score:
    error = _score_in_range_units(pair, _squared_errors)
    with np.errstate(divide="ignore"):
        return Score(float(-10 * np.log10(error.overall)), -10 * np.log10(error.per_slice))


METRICS: dict[str, Callable[[Pair], Score]] = {
    "psnr": _psnr,
    "ssim": lambda pair: _score_in_range_units(pair, ssim_sums),
    "fsim": lambda pair: _score_in_range_units(pair, fsim_sums),
    "figure_of_merit": lambda pair: pair.score(merit_sums),
    "mae": lambda pair: pair.score(_absolute_errors),
}
