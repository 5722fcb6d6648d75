"""3D Slicer's box markups (``.mrk.json``), placed by their physical position."""

from __future__ import annotations

import json
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.notice import spelled
from mri_lra.core.scan import Scan
from mri_lra.errors import InputError
from mri_lra.io.files import limits
from mri_lra.io.files.text import read_text
from mri_lra.io.formats.units import millimetres
from mri_lra.rois.region import Roi, role_from_name, spatial_grid

_TO_RAS = {"LPS": np.diag([-1.0, -1.0, 1.0]), "RAS": np.eye(3)}
_CORNERS = np.array(list(product((-0.5, 0.5), repeat=3))).T
# A face that passes through voxel centres takes them on one side only, despite rounding.
_FACE_TOLERANCE = 1e-6


def read_markups(path: Path, scan: Scan) -> list[Roi]:
    boxes = _load(path)
    if not scan.oriented:
        raise InputError(
            f"{path}: markups are in patient coordinates, and {scan.name} has none. "
            "Pass the scan as a file or an image object, or use a ROI table."
        )
    stem = path.stem.removesuffix(".mrk")
    rois = []
    for number, box in enumerate(boxes, 1):
        name = str(box.get("name") or (stem if len(boxes) == 1 else f"{stem}-{number}"))
        who = f"{path}: ROI {name!r}"
        flat = _voxels(who, np.linalg.inv(scan.affine) @ _unit_cube_to_ras(who, box), scan)
        rois.append(Roi(name, role_from_name(name), spatial_grid(scan), flat))
    return rois


def _load(path: Path) -> list[dict[str, Any]]:
    limits.require_nesting(path, text := read_text(path))
    try:
        content = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}: not valid JSON (line {error.lineno}: {error.msg}). Save it again from Slicer."
        ) from None
    markups = content.get("markups") if isinstance(content, dict) else None
    boxes = [
        markup
        for markup in (markups if isinstance(markups, list) else [])
        if isinstance(markup, dict) and str(markup.get("type")).strip().upper() == "ROI"
    ]
    if not boxes:
        raise InputError(
            f"{path}: holds no markup of type ROI. Draw a box with Slicer's ROI tool; "
            "points, lines and curves enclose no voxels."
        )
    return boxes


def _unit_cube_to_ras(who: str, box: dict[str, Any]) -> NDArray[np.float64]:
    """The affine that takes the cube from −0.5 to 0.5 onto the box."""
    system = str(box.get("coordinateSystem") or "LPS").strip().upper()
    unit = box.get("coordinateUnits") or "mm"
    unit = str(unit[0] if isinstance(unit, list) else unit).strip().lower()
    if system not in _TO_RAS or not (scale := millimetres(unit)):
        raise InputError(f"{who} is in {system} and {unit}. Save it in LPS or RAS, and mm.")
    if box.get("insideOut") not in (None, False):
        raise InputError(f"{who} is marked inside out. Clear that setting in Slicer.")
    try:
        centre = np.array(box.get("center") or box["controlPoints"][0]["position"], float).reshape(
            3
        )
        size = np.array(box["size"], float).reshape(3)
        axes = np.array(box.get("orientation") or np.eye(3), float).reshape(3, 3)
        np.asarray_chkfinite([*centre, *size, *axes.flat])
    except (LookupError, TypeError, ValueError):
        raise InputError(
            f"{who} needs a center and a size of 3 numbers each, and an orientation of 9. "
            "Save it again from Slicer."
        ) from None
    affine = np.eye(4)
    affine[:3] = scale * _TO_RAS[system] @ np.column_stack([axes * size, centre])
    if size.min() <= 0 or np.linalg.det(axes) == 0:
        raise InputError(f"{who} is empty: its size is {size.tolist()}. Give it a volume.")
    return affine


def _voxels(who: str, to_index: NDArray[np.float64], scan: Scan) -> NDArray[np.intp]:
    """The voxels whose centres the box holds. It may reach past the first and last slice."""
    grid = np.array(spatial_grid(scan))
    corners = to_index[:3, :3] @ _CORNERS + to_index[:3, 3:]
    in_plane = np.arange(3) != scan.slice_axis
    # One voxel beyond the slice's edge is enough to see that the box crosses it.
    low = np.maximum(np.floor(corners.min(axis=1)), np.where(in_plane, -1, 0))
    high = np.minimum(np.ceil(corners.max(axis=1)), grid - 1 + in_plane)
    found = np.empty((3, 0), np.intp)
    if (low <= high).all():
        near = np.indices(tuple((high - low + 1).astype(int))).reshape(3, -1)
        near += low.astype(int)[:, None]
        cube = np.linalg.solve(to_index[:3, :3], near - to_index[:3, 3:]) + _FACE_TOLERANCE
        found = near[:, ((cube >= -0.5) & (cube < 0.5)).all(axis=0)]
    if (low > high).any() or ((found < 0) | (found >= grid[:, None])).any():
        raise InputError(
            f"{who} is out of bounds: the box reaches outside {scan.name}. "
            f"Move it, or select the stack it was drawn on with {spelled('series')}."
        )
    if not found.size:
        raise InputError(f"{who} is empty: it holds no voxel centre of {scan.name}. Enlarge it.")
    return np.asarray(np.ravel_multi_index(tuple(found), tuple(grid)))
