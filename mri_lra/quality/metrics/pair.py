"""An image and its reference, checked once and then scored slice by slice."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import isfinite
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mri_lra.core.arrays import Doubles, Mask
from mri_lra.errors import InputError, OptionError

# Every metric is a ratio of two sums. A slice gives both, so that slices can be pooled exactly.
SliceSums = Callable[[Doubles, Doubles, Mask], tuple[float, float]]


@dataclass(frozen=True)
class Score:
    """A metric over all slices, and for each: NaN where it is undefined."""

    overall: float
    per_slice: NDArray[np.float64]

    def select(self, per_slice: bool) -> Any:
        return self.per_slice if per_slice else self.overall


class Pair:
    """Two arrays of one shape, the voxels to score, and the axis along which slices lie."""

    def __init__(
        self,
        image: ArrayLike,
        reference: ArrayLike,
        mask: ArrayLike | None = None,
        slice_axis: int = 2,
        data_range: float | None = None,
        padding: Mask | None = None,
    ) -> None:
        image, reference = _real_array(image, "image"), _real_array(reference, "reference")
        if image.shape != reference.shape:
            raise InputError(
                f"The image has shape {image.shape} and the reference {reference.shape}. "
                "Give two images on one grid."
            )
        if slice_axis not in (0, 1, 2):
            raise OptionError(f"slice_axis is {slice_axis!r}. Give 0, 1 or 2.")
        if data_range is not None and not (
            isinstance(data_range, Real) and isfinite(data_range) and float(data_range) > 0
        ):
            raise OptionError(f"data_range is {data_range!r}. Give a number above 0.")
        self._given_range = data_range
        chosen = _spread_mask(mask, image.shape)
        chosen = chosen if padding is None else chosen & ~padding
        scored = chosen & np.isfinite(image) & np.isfinite(reference)
        self.voxels = int(np.count_nonzero(scored))
        self.not_finite = int(np.count_nonzero(chosen)) - self.voxels
        if not self.voxels:
            raise InputError(
                "No voxel is left to compare. Give a mask that is not empty, "
                "and images that have finite values inside it."
            )
        self.image, self.reference, self.scored = (
            np.moveaxis(np.atleast_3d(array), slice_axis if image.ndim > 2 else 2, 2)
            for array in (image, reference, scored)
        )

    @cached_property
    def data_range(self) -> float:
        """The given range, or else that of the whole reference, whatever the mask."""
        if self._given_range is not None:
            return float(self._given_range)
        finite = self.reference[np.isfinite(self.reference)]
        span = float(finite.max()) - float(finite.min())
        if span == 0:
            raise InputError("The reference is constant, so it sets no scale. Give a data range.")
        return span

    def score(self, slice_sums: SliceSums) -> Score:
        sums = np.zeros((2, *self.image.shape[2:]))
        for index in np.ndindex(self.image.shape[2:]):
            at = (slice(None), slice(None), *index)
            if self.scored[at].any():
                planes = _finite_planes(self.image[at], self.reference[at])
                sums[(slice(None), *index)] = slice_sums(*planes, self.scored[at])
        total, weight = sums
        with np.errstate(invalid="ignore"):
            return Score(float(total.sum() / weight.sum()), total / weight)


def _real_array(values: ArrayLike, role: str) -> NDArray[Any]:
    array = np.asarray(values)
    if array.dtype.kind not in "biufc" or not 2 <= array.ndim <= 4:
        raise InputError(
            f"The {role} is a {type(values).__name__} with shape {array.shape}. "
            "Give a numeric array indexed (x, y[, slice[, volume]])."
        )
    return np.abs(array) if array.dtype.kind == "c" else array


def _spread_mask(mask: ArrayLike | None, shape: tuple[int, ...]) -> Mask:
    """The mask over every voxel: a spatial mask serves each volume."""
    if mask is None:
        return np.broadcast_to(True, shape)
    values = _real_array(mask, "mask")
    if values.shape not in (shape, shape[:3]):
        raise InputError(
            f"The mask has shape {values.shape} and the image {shape}. "
            "Give a mask on the image's grid."
        )
    inside = (values != 0) & ~np.isnan(values)
    return np.broadcast_to(inside if inside.shape == shape else inside[..., None], shape)


def _finite_planes(image: NDArray[Any], reference: NDArray[Any]) -> tuple[Doubles, Doubles]:
    """Both slices as float64, made equal where either is not finite, so filters spread nothing."""
    known = np.isfinite(reference)
    filled = np.where(known, reference, 0).astype(np.float64)
    return np.where(known & np.isfinite(image), image, filled), filled
