"""Tissue probability maps, which become labels by a threshold."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.notice import spelled
from mri_lra.errors import InputError

# Chosen: a voxel that is partly another tissue biases the mean, and its edge adds to the noise.
DEFAULT_THRESHOLD = 0.9
_WHOLE_WITHIN = 0.01
_OVERSHOOT = 0.25  # Chosen: what spline resampling may add to a probability of 0 or 1.
_STORED_WITHIN = 1e-6  # Derived: float32 keeps 0.9 as a little less.
# Chosen: whole numbers are grades if there are so many, and so few voxels equal their neighbour.
_FEWEST_GRADES, _MOST_ALIKE = 50, 0.2


def has_fractions(values: NDArray[Any]) -> bool:
    return values.dtype.kind == "f" and np.abs(values - np.rint(values)).max() > _WHOLE_WITHIN


def is_probability(values: NDArray[Any]) -> bool:
    """Whether the values are fractions up to 1, and more than one mask's single value."""
    top = values.max()
    return has_fractions(values) and top <= 1 + _OVERSHOOT and top > values[values > 0].min()


def is_graded(values: NDArray[Any]) -> bool:
    """Whether whole numbers vary from voxel to voxel, as per cent do and labels do not."""
    between = (values > 0) & (values < values.max())
    pairs = between[1:] & between[:-1]
    if not pairs.any() or np.unique(values[between]).size < _FEWEST_GRADES:
        return False
    return bool(np.mean(values[1:][pairs] == values[:-1][pairs]) < _MOST_ALIKE)


def above_threshold(source: str, values: NDArray[Any], threshold: float | None) -> NDArray[Any]:
    """Where a map reaches the threshold. One above 1 is for a map in per cent or in bytes."""
    top, threshold = float(values.max()), threshold or DEFAULT_THRESHOLD
    if values.min() < -_OVERSHOOT * top or (top > 1 + _OVERSHOOT and threshold <= 1):
        raise InputError(
            f"{source}: it holds fractions or grades up to {top:g}, so it is neither a label image "
            "nor a probability map from 0 to 1. Resample labels by nearest neighbour, or give "
            f"{spelled('roi_threshold')} on the map's own scale."
        )
    inside = values >= threshold * (1 - _STORED_WITHIN)
    if not inside.any():
        raise InputError(
            f"{source}: the ROI is empty. Its fractions are taken as probabilities, and the "
            f"highest is {top:.3g}, under the threshold of {threshold:g}. Lower "
            f"{spelled('roi_threshold')}."
        )
    return inside.view(np.uint8)


def tissue_name(stem: str) -> str:
    """The ``label`` entity of a BIDS name, or else the whole name."""
    entity = re.search(r"(?:^|_)label-([A-Za-z0-9+]+)", stem)
    return entity[1] if entity else stem
