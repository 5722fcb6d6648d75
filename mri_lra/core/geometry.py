"""Voxel grids: which axis holds the slices, and how one scan lies on another's grid."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.notice import Notice
from mri_lra.core.scan import Scan, spacing_of
from mri_lra.errors import InputError

Affine = NDArray[np.float64]

# Its own inverse, so it also turns RAS into LPS.
LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
# Grids whose corners agree to this fraction of a voxel are the same grid.
SAME_GRID_VOXELS = 0.05
_CLEARLY_COARSER = 1.15
_FAR_SHORTER = 0.5


def spacing_affine(spacing: Sequence[float]) -> Affine:
    """The affine of an image without orientation; missing or senseless steps are 1 mm."""
    steps = [abs(float(s)) if 1e-9 < abs(s) < 1e9 else 1.0 for s in spacing[:3]]
    return np.diag([*steps, *[1.0] * (4 - len(steps))])


def is_usable(affine: Affine) -> bool:
    """Whether an affine is finite and spans three dimensions."""
    if not (np.abs(affine) < 1e12).all():
        return False
    steps = np.linalg.norm(affine[:3, :3], axis=0)
    return bool(steps.min() > 1e-9 and abs(np.linalg.det(affine[:3, :3] / steps)) > 1e-3)


def is_sheared(affine: Affine) -> bool:
    directions = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    return not np.allclose(directions.T @ directions, np.eye(3), atol=1e-3)


def guess_slice_axis(shape: Sequence[int], affine: Affine, declared: int | None = None) -> int:
    """The axis along which slices are stacked. Converters leave `declared` stale, so it is last."""
    lengths = np.array([*shape, 1][:3])
    steps = np.array(spacing_of(affine))
    if lengths.min() == 1:
        return int(np.flatnonzero(lengths == 1)[-1])
    if steps.max() >= _CLEARLY_COARSER * np.median(steps):
        return int(steps.argmax())
    if lengths.min() < _FAR_SHORTER * np.median(lengths):
        return int(lengths.argmin())
    return 2 if declared is None else declared


def same_grid(shape: Sequence[int], first: Affine, second: Affine) -> bool:
    """Whether two affines put each voxel of an image of this `shape` at the same place."""
    lengths = [*shape, 1][:3]
    corners = np.array(list(product(*[(0, length - 1) for length in lengths], [1]))).T
    apart = np.linalg.norm((first - second) @ corners, axis=0).max()
    return bool(apart <= SAME_GRID_VOXELS * min(spacing_of(first)))


def reoriented(other: Scan, scan: Scan) -> NDArray[Any] | None:
    """`other`'s volumes on `scan`'s grid if only flips and axis swaps are needed, else None.

    Where either has no orientation, equal shapes are taken to mean the same grid.
    """
    shape, volumes = scan.volumes.shape[:3], other.volumes
    if not (other.oriented and scan.oriented):
        return volumes if volumes.shape[:3] == shape else None
    mapping = np.linalg.solve(other.affine, scan.affine)
    axes = [int(axis) for axis in np.abs(mapping[:3, :3]).argmax(axis=0)]
    if len(set(axes)) < 3 or tuple(volumes.shape[axis] for axis in axes) != shape:
        return None
    exact = np.zeros((4, 4))
    exact[3, 3] = 1
    flipped = [column for column, axis in enumerate(axes) if mapping[axis, column] < 0]
    for column, axis in enumerate(axes):
        exact[axis, column] = -1 if column in flipped else 1
        exact[axis, 3] = shape[column] - 1 if column in flipped else 0
    corners = np.array(list(product(*[(0, length - 1) for length in shape], [1]))).T
    if np.abs((mapping - exact) @ corners).max() > SAME_GRID_VOXELS:
        return None
    return np.flip(volumes.transpose(*axes, 3), tuple(flipped))


def on_grid(
    other: Scan, scan: Scan, *, smooth: bool = False, outside: float | None = 0
) -> NDArray[Any]:
    """`other`'s voxels on `scan`'s grid, shaped ``(x, y, slice, volumes of other)``.

    Flips and axis swaps are exact, and may return a view. Any other grid is resampled, by nearest
    neighbour unless `smooth`. Voxels that `other` does not cover get the value `outside`, or the
    nearest one if that is None.

    Raises
    ------
    InputError
        If the two do not overlap, or cannot be related for want of an orientation.
    """
    if (exact := reoriented(other, scan)) is not None:
        return exact
    if not (other.oriented and scan.oriented):
        raise InputError(
            f"{other.name}: its shape {other.data.shape} is not that of {scan.name}, "
            f"{scan.data.shape}, and one of them has no orientation. Give both on one grid."
        )
    if not (other.regular and scan.regular):
        raise InputError(
            f"{other.name}: it cannot be resampled onto {scan.name}, as the slices are unevenly "
            "spaced. Give an image with the same slices."
        )
    result, covered = _resample(other, scan, smooth)
    if not covered.any():
        raise InputError(
            f"{other.name}: it does not overlap {scan.name} in patient space. "
            "Give an image from the same session, or register it first."
        )
    if outside is not None:
        result[~covered] = outside
    return result


def mask_on(mask: Scan, scan: Scan) -> NDArray[np.bool_]:
    """A mask as booleans on `scan`'s grid ``(x, y, slice)``: true where it is not 0 or NaN."""
    inside = (np.isfinite(mask.volumes) & (mask.volumes != 0)).any(axis=3)
    placed = on_grid(replace(mask, data=inside.view(np.uint8)), scan)[..., 0].astype(bool)
    if not placed.any():
        raise InputError(
            f"{mask.name}: the mask is empty within {scan.name}. Give one that is not 0 there."
        )
    return placed


def mask_notices(mask: Scan, scan: Scan) -> Iterator[Notice]:
    if mask.volumes.shape[:3] == scan.volumes.shape[:3] and reoriented(mask, scan) is None:
        yield Notice.warning(
            "mask-moved",
            f"the mask has the shape of {scan.name} but another position or orientation, and was "
            "placed by those.",
            "Check that it was saved with the right affine",
        ).about(mask.name)


def _resample(other: Scan, scan: Scan, smooth: bool) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    from scipy import ndimage

    shape, volumes = scan.volumes.shape[:3], other.volumes
    mapping = np.linalg.solve(other.affine, scan.affine)
    result = np.empty((*shape, volumes.shape[3]), volumes.dtype, order="F")
    for index in range(volumes.shape[3]):
        result[..., index] = ndimage.affine_transform(
            volumes[..., index], mapping, output_shape=shape, order=int(smooth), mode="nearest"
        )
    extent = np.ones(volumes.shape[:3], np.uint8)
    covered = ndimage.affine_transform(
        extent, mapping, output_shape=shape, order=0, mode="grid-constant"
    )
    return result, covered.astype(bool)


class OnGrid(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def affine(self) -> Affine: ...


def on_one_grid(first: OnGrid, second: OnGrid) -> bool:
    alike = (*first.shape, 1)[:3] == (*second.shape, 1)[:3]
    return alike and same_grid(first.shape, first.affine, second.affine)
