"""Pair an image with its reference: arrays by their shape, and all else through its geometry."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.announcing import announce
from mri_lra.core.geometry import mask_notices, mask_on, reoriented
from mri_lra.core.scan import Scan
from mri_lra.errors import InputError
from mri_lra.io.discovery import read_one
from mri_lra.io.objects.adapters import channel_first_notices, is_image_object
from mri_lra.quality.metrics.pair import Pair


def pair_images(
    image: Any, reference: Any, mask: Any, slice_axis: int | None, data_range: float | None = None
) -> Pair:
    """The pair for any kinds of image. A bare mask may differ from volume to volume."""
    if all(map(_is_bare, (image, reference, mask))):
        announce(*channel_first_notices(getattr(reference, "shape", ())), subject="image")
        return Pair(image, reference, mask, 2 if slice_axis is None else slice_axis, data_range)
    scan, truth = read_one(image), read_one(reference)
    if slice_axis is None and _is_bare(reference):
        slice_axis = 2 if _is_bare(image) else scan.slice_axis
    if not _is_bare(mask):
        region = read_one(mask)
        announce(*mask_notices(region, truth))
        mask = mask_on(region, truth)
    return pair_scans(scan, truth, mask, slice_axis, data_range)


def pair_scans(
    scan: Scan, truth: Scan, mask: Any, slice_axis: int | None, data_range: float | None
) -> Pair:
    """The pair on `truth`'s grid, which `mask` is on too, less what its header calls padding."""
    voxels = voxels_on(truth, scan).reshape(truth.data.shape)
    if np.shape(mask) == (*truth.data.shape, 1):
        mask = np.asarray(mask)[..., 0]
    axis = truth.slice_axis if slice_axis is None else slice_axis
    return Pair(voxels, truth.data, mask, axis, data_range, truth.padding)


def voxels_on(truth: Scan, scan: Scan) -> NDArray[Any]:
    """The volumes of `scan`, turned to lie as those of `truth` do."""
    # Interpolation smooths noise, which would flatter the image; so only exact moves are made.
    voxels = reoriented(scan, truth)
    if voxels is None:
        raise InputError(
            f"They differ in size, position or orientation (shapes {scan.data.shape} and "
            f"{truth.data.shape}). Resample the reference onto the image's grid first."
        )
    if voxels.shape != truth.volumes.shape:
        raise InputError(
            f"They hold {voxels.shape[3]} and {truth.volumes.shape[3]} volumes. "
            "Give a reference with one volume for each of the image's."
        )
    return voxels


def _is_bare(image: Any) -> bool:
    return not (isinstance(image, str | os.PathLike) or is_image_object(image))
