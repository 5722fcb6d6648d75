"""Label images as ROIs, matched to the scan through both geometries."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_lra.errors import InputError, MriLraWarning
from mri_lra.io.geometry import on_grid, reoriented
from mri_lra.io.rois.drawing import spatial_grid
from mri_lra.roi import Indices, Roi, role_from_name
from mri_lra.scan import Scan

Names = Mapping[tuple[int, int], str]
"""A ROI's name by its layer (the fourth axis) and label value."""

_MOST_LABELS = 500
_OUTSIDE = 0.02  # the share of a ROI that resampling may push over the edge


def label_rois(source: str, labels: Scan, scan: Scan, names: Names | None = None) -> list[Roi]:
    """One ROI for each entry of `names`, or else for each non-zero value. Errors name `source`."""
    labels = replace(labels, data=_whole_numbers(source, labels.volumes), name=source)
    drawn = _voxels_by_label(labels.volumes)
    names = _numbered(source, list(drawn)) if names is None else names
    who = {key: f"{source}: ROI {name!r}" for key, name in names.items()}
    resampled = reoriented(labels, scan) is None and labels.oriented and scan.oriented
    for key in names:
        if key not in drawn:
            raise InputError(f"{who[key]} is empty. Paint it, or remove it.")
        if resampled:
            _require_inside(who[key], drawn[key], labels, scan)
    placed = _voxels_by_label(on_grid(labels, scan))
    if lost := [key for key in names if key not in placed]:
        raise InputError(
            f"{who[lost[0]]} is empty: it holds no voxel centre of {scan.name}. Enlarge it."
        )
    return [
        Roi(name, role_from_name(name), spatial_grid(scan), placed[key])
        for key, name in names.items()
    ]


def _whole_numbers(source: str, values: NDArray[Any]) -> NDArray[np.int32]:
    values = np.nan_to_num(np.real(values), posinf=0, neginf=0)
    whole = np.rint(values) if values.dtype.kind == "f" else values
    if values.dtype.kind == "f" and np.abs(values - whole).max() > 0.01:
        raise InputError(
            f"{source}: it holds fractions, so it is not a label image. "
            "Threshold it, or resample it by nearest neighbour."
        )
    return whole.astype(np.int32)


def _voxels_by_label(layers: NDArray[Any]) -> dict[tuple[int, int], Indices]:
    found = {}
    for layer in range(layers.shape[3]):
        values = layers[..., layer].ravel()
        flat = np.flatnonzero(values)
        flat = flat[np.argsort(values[flat], kind="stable")]
        labels, starts = np.unique(values[flat], return_index=True)
        for label, voxels in zip(labels.tolist(), np.split(flat, starts[1:]), strict=False):
            found[layer, label] = voxels
    return found


def _numbered(source: str, keys: list[tuple[int, int]]) -> Names:
    if not keys:
        raise InputError(f"{source}: the ROI is empty, since every voxel is 0. Paint a label.")
    if len(keys) > _MOST_LABELS:
        raise InputError(
            f"{source}: it has {len(keys)} different values, so it looks like a scan. "
            "Give a label image."
        )
    layered = len({layer for layer, _ in keys}) > 1
    return {(n, value): f"layer-{n}-" * layered + f"label-{value}" for n, value in keys}


def _require_inside(who: str, voxels: Indices, labels: Scan, scan: Scan) -> None:
    """A ROI may reach past the first and last slice, as a thin slab cuts through anatomy."""
    mapping = np.linalg.solve(scan.affine, labels.affine)
    points = np.array(np.unravel_index(voxels, spatial_grid(labels)))
    points = mapping[:3, :3] @ points + mapping[:3, 3:]
    reach = 0.5 + 0.5 * np.abs(mapping[:3, :3]).sum(axis=1, keepdims=True)
    beyond = (points <= -reach) | (points >= np.array(spatial_grid(scan))[:, None] - 1 + reach)
    in_slab = ~beyond[scan.slice_axis]
    if not in_slab.any() or beyond.any(axis=0)[in_slab].mean() > _OUTSIDE:
        raise InputError(
            f"{who} is out of bounds: it lies outside {scan.name}, wholly or in part. "
            "Register or crop the mask, or select the stack it was drawn on with --series."
        )
    if in_slab.mean() < 1 - _OUTSIDE:
        text = f"{who} reaches past the slices of {scan.name}; {in_slab.mean():.0%} of it is used."
        warnings.warn(text, MriLraWarning, stacklevel=2)


def label_layers(rois: Sequence[Roi]) -> tuple[NDArray[np.uint16], Names]:
    """The ROIs as labels 1, 2, … in as few layers as their overlaps allow."""
    layers: list[NDArray[np.uint16]] = []
    names = {}
    for label, roi in enumerate(rois, 1):
        free = (n for n, layer in enumerate(layers) if not layer.flat[roi.flat].any())
        if (number := next(free, len(layers))) == len(layers):
            layers.append(np.zeros(roi.grid, np.uint16))
        layers[number].flat[roi.flat] = label
        # A label image has no place for the role but the name.
        unmarked = roi.role == "air" and not role_from_name(roi.name)
        names[number, label] = f"air {roi.name}" if unmarked else roi.name
    return np.stack(layers, axis=3), names
