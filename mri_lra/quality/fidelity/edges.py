"""How steep the strongest edges are, before and after denoising."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from mri_lra.core.arrays import Floats, Mask

_STEP = 0.5
_OFFSETS = np.arange(-4.25, 4.5, _STEP)  # voxels along the edge's normal
_FEWEST_POINTS, _MOST_POINTS = 30, 6000
_ABOVE_NOISE = 4.0


def edge_sharpness(
    before: Floats, after: Floats, tissue: Mask, spacing: NDArray[np.float64]
) -> dict[str, Any]:
    """The fields of `Denoising` about edges; none if no edge stands clear of the noise.

    The profiles across many edge points are averaged first, so that noise adds no steepness.
    """
    points, normals = _edge_points(before, after, tissue)
    if points.shape[1] < _FEWEST_POINTS:
        return {}
    across = points[:, :, None] + normals[:, :, None] * _OFFSETS
    millimetres = float(np.linalg.norm(normals[1:] * spacing[:, None], axis=0).mean())
    profiles = [
        ndimage.map_coordinates(image, across, order=1, mode="nearest").mean(axis=0, dtype=float)
        for image in (before, after)
    ]
    slope_before, slope_after = (float(np.diff(p).max()) / _STEP for p in profiles)
    if slope_before <= 0:
        return {}
    height = float(np.ptp(profiles[0])) * millimetres
    return {
        "edge_sharpness_kept": slope_after / slope_before,
        "edge_width_before": height / slope_before,
        "edge_width_after": height / slope_after if slope_after > 0 else None,
    }


def _edge_points(before: Floats, after: Floats, tissue: Mask) -> tuple[NDArray[Any], NDArray[Any]]:
    """The crests of the strongest edges, and their unit normals; both are shaped (3, points).

    They are found in the result: in the input, noise would pick the points that it had steepened.
    """
    along_u, along_v = _gradient(after)
    slope = np.hypot(along_u, along_v)
    # Where noise alone makes the slope, its lower quartile is 0.76 of its SD per axis.
    quiet = np.percentile(np.hypot(*_gradient(before))[tissue], 25)
    steep = np.percentile(slope[tissue], 85)
    strong = tissue & (slope > max(steep, _ABOVE_NOISE * quiet / 0.76))
    points = np.array(np.nonzero(strong), float)
    normals = (
        np.array([np.zeros(points.shape[1]), along_u[strong], along_v[strong]]) / slope[strong]
    )
    ahead, behind = (
        ndimage.map_coordinates(slope, points + side * normals, order=1, mode="nearest")
        for side in (1, -1)
    )
    crest = np.flatnonzero((slope[strong] > ahead) & (slope[strong] >= behind))
    crest = crest[:: 1 + crest.size // _MOST_POINTS]
    rise, fall = (slope[strong] - behind)[crest], (slope[strong] - ahead)[crest]
    to_vertex = (rise - fall) / (2 * (rise + fall))
    return points[:, crest] + to_vertex * normals[:, crest], normals[:, crest]


def _gradient(image: Floats) -> tuple[Floats, ...]:
    return tuple(np.gradient(ndimage.gaussian_filter(image, (0, 1.2, 1.2)), axis=(1, 2)))
