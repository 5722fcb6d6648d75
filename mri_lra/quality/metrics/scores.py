"""Each metric of a checked pair, overall and per slice."""

from collections.abc import Callable

import numpy as np

from mri_lra.quality.metrics.edges import merit_sums
from mri_lra.quality.metrics.features import fsim_sums
from mri_lra.quality.metrics.pair import Mask, Pair, Plane, Score, SliceSums
from mri_lra.quality.metrics.structure import ssim_sums


def _absolute_errors(image: Plane, reference: Plane, scored: Mask) -> tuple[float, float]:
    errors = (image - reference)[scored]
    return np.abs(errors).sum(), errors.size


def _squared_errors(image: Plane, reference: Plane, scored: Mask) -> tuple[float, float]:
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
