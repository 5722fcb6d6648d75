"""What a Shapes or Labels layer marks, as named masks on an image layer's spatial axes."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.path import Path
from napari.layers import Image, Labels, Layer, Shapes
from numpy.typing import NDArray
from scipy import ndimage

from mri_lra import InputError
from mri_lra.core.arrays import Mask

_AREAS = ("rectangle", "ellipse", "polygon")


def region_masks(regions: Shapes | Labels, image: Image) -> dict[str, Mask]:
    """The layers are matched by where napari draws them, so their scales may differ."""
    find = _shape_masks if isinstance(regions, Shapes) else _label_masks
    masks = find(regions, image)
    if not masks:
        raise InputError(f"{regions.name}: it marks nothing on {image.name}. Draw a region first.")
    return masks


def _grid(layer: Layer) -> tuple[int, ...]:
    return tuple(layer.data.shape[-3:])


def _convert(points: NDArray[Any], source: Layer, target: Layer) -> NDArray[np.float64]:
    """From one layer's data coordinates to another's, on the target's spatial axes."""
    return np.array([target.world_to_data(source.data_to_world(p)) for p in points])[:, -3:]


def _label_masks(labels: Labels, image: Image) -> dict[str, Mask]:
    values = np.asarray(labels.data[0] if labels.multiscale else labels.data)
    if values.ndim > 3:  # A region serves every volume, whichever it was painted on.
        values = values.max(axis=tuple(range(values.ndim - 3)))
    axes = len(_grid(image))
    steps = np.vstack([np.zeros(image.ndim), np.eye(image.ndim)[-axes:]])
    origin, *ends = _convert(steps, image, labels)
    coordinates = np.zeros((values.ndim, *_grid(image)), np.float32)
    for end, index in zip(ends, np.indices(_grid(image), sparse=True), strict=True):
        coordinates += np.multiply.outer(end - origin, index)
    coordinates += origin.reshape(-1, *[1] * axes)
    values = ndimage.map_coordinates(values, coordinates, order=0, mode="grid-constant")
    return {f"label-{value:d}": values == value for value in np.unique(values) if value}


def _shape_masks(shapes: Shapes, image: Image) -> dict[str, Mask]:
    given = list(shapes.features.get("name", [None] * shapes.nshapes))
    masks: dict[str, Mask] = {}
    for index, (vertices, kind) in enumerate(zip(shapes.data, shapes.shape_type, strict=True)):
        name = given[index] if isinstance(given[index], str) and given[index] else kind
        # napari copies the last shape's features to a new one, so names repeat.
        while name == kind or name in masks:
            name = f"{name}-{index + 1}"
        if kind not in _AREAS:
            raise InputError(f"{name}: a {kind} has no area. Delete it, or draw a polygon.")
        masks[name] = _fill(_convert(vertices, shapes, image), kind, _grid(image), shapes.ndim)
        if not masks[name].any():
            raise InputError(f"{name}: it covers no voxel of {image.name}. Draw it on a slice.")
    return masks


def _fill(vertices: NDArray[Any], kind: str, grid: tuple[int, ...], drawn_axes: int) -> Mask:
    if len(grid) == 2:
        return _fill_plane(vertices, kind, grid)
    mask = np.zeros(grid, bool)
    if drawn_axes == 2:  # napari shows a 2-D layer on every slice.
        mask[:] = _fill_plane(vertices[:, 1:], kind, grid[1:])
        return mask
    extent = np.ptp(vertices, axis=0)
    axis = int(extent.argmin())
    index = round(float(vertices[:, axis].mean()))
    if extent[axis] < 1 and 0 <= index < grid[axis]:
        plane = np.moveaxis(mask, axis, 0)[index]
        plane[:] = _fill_plane(np.delete(vertices, axis, axis=1), kind, plane.shape)
    return mask


def _fill_plane(vertices: NDArray[Any], kind: str, plane: tuple[int, ...]) -> Mask:
    """The pixels whose centres are inside. An ellipse comes as the corners of its box."""
    # The nudge gives a centre on the outline to one side only: a box 10 wide holds 10 pixels.
    centres = np.indices(plane).reshape(2, -1).T + 1e-3
    if kind != "ellipse":
        return Path(vertices).contains_points(centres).reshape(plane)
    semi_axes = (vertices[[1, 3]] - vertices[0]) / 2
    if np.linalg.matrix_rank(semi_axes) < 2:
        return np.zeros(plane, bool)
    on_unit_disc = (centres - vertices.mean(axis=0)) @ np.linalg.inv(semi_axes)
    return (np.square(on_unit_disc).sum(axis=1) <= 1).reshape(plane)
