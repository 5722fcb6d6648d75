"""Structural similarity (Wang, Bovik, Sheikh and Simoncelli, IEEE Trans. Image Process. 2004)."""

from scipy import ndimage

from mri_lra.quality.metrics.pair import Mask, Plane

_SIGMA, _RADIUS = 1.5, 5
_LUMINANCE_FLOOR, _CONTRAST_FLOOR = 0.01**2, 0.03**2
_WHOLE_WINDOWS = (slice(_RADIUS, -_RADIUS),) * 2


def ssim_sums(image: Plane, reference: Plane, scored: Mask) -> tuple[float, float]:
    """The sum and count of local SSIM, for slices in units of the data range."""
    mean_x, mean_y = _local_mean(image), _local_mean(reference)
    product, squares = mean_x * mean_y, mean_x**2 + mean_y**2
    covariance = _local_mean(image * reference) - product
    variances = _local_mean(image**2 + reference**2) - squares
    luminance = (2 * product + _LUMINANCE_FLOOR) / (squares + _LUMINANCE_FLOOR)
    structure = (2 * covariance + _CONTRAST_FLOOR) / (variances + _CONTRAST_FLOOR)
    values = (luminance * structure)[scored[_WHOLE_WINDOWS]]
    return values.sum(), values.size


def _local_mean(plane: Plane) -> Plane:
    return ndimage.gaussian_filter(plane, _SIGMA, radius=_RADIUS)[_WHOLE_WINDOWS]
