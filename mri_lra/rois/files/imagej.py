"""ImageJ's ``.roi`` and ``RoiSet.zip``: x is the column, and coordinates are pixel edges."""

from __future__ import annotations

import re
import zipfile
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
from numpy.typing import NDArray
from roifile import ROI_SUBTYPE, ROI_TYPE, ImagejRoi

from mri_lra.core.notice import Notice, spelled
from mri_lra.core.scan import Scan
from mri_lra.errors import InputError, OptionError
from mri_lra.io.files import limits
from mri_lra.io.files.faults import parsing
from mri_lra.io.files.text import read_bounded
from mri_lra.io.files.tree import require_deflate
from mri_lra.rois.files.imagej_outlines import outlines
from mri_lra.rois.region import (
    GridShape,
    Roi,
    box_mask,
    plane_voxels,
    require_index,
    require_inside,
    role_from_name,
    spatial_grid,
)

_OUTLINES = (ROI_TYPE.POLYGON, ROI_TYPE.FREEHAND, ROI_TYPE.TRACED)
_ANNOTATIONS = (ROI_SUBTYPE.TEXT, ROI_SUBTYPE.ARROW, ROI_SUBTYPE.IMAGE)
_TIE = 1e-7  # to ImageJ, a pixel centre on an outline is inside only if that is a right edge
# The ROI Manager's default name for a ROI on a stack is slice-y-x.
_MANAGER_NAME = re.compile(r"(\d{4,})-\d{4,}-\d{4,}(-\d+)?")


def read_imagej(
    path: Path, scan: Scan, slice_order: str | None, notices: list[Notice]
) -> list[Roi]:
    """`slice_order` says whether ImageJ's slice 1 was the scan's first or its last."""
    drawings = _load(path)
    notes = sum(drawing.subtype in _ANNOTATIONS for _, drawing in drawings)
    if notes == len(drawings):
        found = "only text labels, arrows or pictures" if notes else "no ImageJ ROI"
        raise InputError(f"{path}: holds {found}. Give a RoiSet.zip of area selections.")
    if notes:
        text = f"{notes} text labels, arrows or pictures are not regions, and are left out."
        notices.append(Notice.warning("roi-annotations", text).about(path))
    grid, rois = spatial_grid(scan), []
    for name, drawing in drawings:
        if drawing.subtype in _ANNOTATIONS:
            continue
        who = f"{path}: ROI {name!r}"
        mask = _fill(who, drawing, scan)
        if not mask.any():
            raise InputError(f"{who} is empty: it covers no pixel's centre. Make it larger.")
        voxels = plane_voxels(grid, 2, _slice(who, name, drawing, scan, slice_order), mask)
        rois.append(Roi(name, role_from_name(name), grid, voxels))
    return rois


def _load(path: Path) -> list[tuple[str, ImagejRoi]]:
    try:
        files = _unzipped(path) if zipfile.is_zipfile(path) else [(path.stem, read_bounded(path))]
        drawings = [(stem, ImagejRoi.frombytes(content)) for stem, content in files]
    except InputError:
        raise
    except Exception as error:  # roifile and zipfile raise many types on a damaged file
        raise InputError(
            f"{path}: not a readable ImageJ ROI file ({error}). Save it again from ImageJ."
        ) from None
    return [(drawing.name or stem, drawing) for stem, drawing in drawings]


def _unzipped(path: Path) -> list[tuple[str, bytes]]:
    with zipfile.ZipFile(path) as archive:
        members = [
            (name.stem, item)
            for item in archive.infolist()
            if (name := PurePosixPath(item.filename)).suffix.lower() == ".roi"
            and not name.name.startswith("._")
        ]
        limits.require_header(path, sum(item.file_size for _, item in members), len(members))
        require_deflate(path, [item for _, item in members])
        files = []
        for stem, item in members:
            with archive.open(item) as stream:  # without a size, all is unpacked before any check
                files.append((stem, stream.read(item.file_size)))
        return files


def _fill(who: str, drawing: ImagejRoi, scan: Scan) -> NDArray[np.bool_]:
    plane = spatial_grid(scan)[:2]
    if drawing.composite or drawing.roitype in _OUTLINES:
        with parsing(who, "its outline"):
            polygons = outlines(drawing)
        corners = np.concatenate([np.empty((0, 2)), *polygons])
        if not corners.size:
            return np.zeros(plane, bool)
        require_inside(who, scan, plane, *corners.min(axis=0), *np.ptp(corners, axis=0))
        return _inside_outlines(polygons, plane)
    if drawing.roitype not in (ROI_TYPE.RECT, ROI_TYPE.OVAL):
        raise InputError(
            f"{who} is empty: a {drawing.roitype.name.lower()} selection has no area. "
            "Remove it, or draw a rectangle, oval or polygon."
        )
    x, y, width, height = _bounds(drawing)
    require_inside(who, scan, plane, x, y, width, height)
    if drawing.roitype == ROI_TYPE.RECT and drawing.rounded_rect_arc_size:
        return _rounded_box(plane, x, y, width, height, drawing.rounded_rect_arc_size)
    return box_mask(plane, x, y, width, height, ellipse=drawing.roitype == ROI_TYPE.OVAL)


def _bounds(drawing: ImagejRoi) -> tuple[float, float, float, float]:
    if drawing.subpixelrect:
        return drawing.xd, drawing.yd, drawing.widthd, drawing.heightd
    return drawing.left, drawing.top, drawing.right - drawing.left, drawing.bottom - drawing.top


def _rounded_box(
    plane: GridShape, x: float, y: float, width: float, height: float, arc: float
) -> NDArray[np.bool_]:
    """In a box thinner than the arc, the corners are quarters of an ellipse."""
    radius_x, radius_y = min(arc, width) / 2, min(arc, height) / 2
    if min(radius_x, radius_y) <= 0:
        return np.zeros(plane, bool)
    across = np.abs(np.arange(plane[0])[:, None] + 0.5 - x - width / 2) - (width / 2 - radius_x)
    down = np.abs(np.arange(plane[1])[None, :] + 0.5 - y - height / 2) - (height / 2 - radius_y)
    return np.hypot(across.clip(0) / radius_x, down.clip(0) / radius_y) <= 1


def _inside_outlines(polygons: list[NDArray[Any]], plane: GridShape) -> NDArray[np.bool_]:
    """The even-odd rule at pixel centres, so that a composite's holes stay holes."""
    x, y = np.arange(plane[0])[:, None] + 0.5 - _TIE, np.arange(plane[1]) + 0.5
    inside = np.zeros(plane, bool)
    for points in polygons:
        for (x0, y0), (x1, y1) in zip(points, np.roll(points, -1, axis=0), strict=True):
            rows = (y0 <= y) != (y1 <= y)
            if rows.any():
                inside[:, rows] ^= x < x0 + (y[rows] - y0) * (x1 - x0) / (y1 - y0)
    return inside


def _slice(who: str, name: str, drawing: ImagejRoi, scan: Scan, slice_order: str | None) -> int:
    count = spatial_grid(scan)[2]
    named = _MANAGER_NAME.fullmatch(name)
    position = drawing.z_position or drawing.position or (int(named[1]) if named else 0)
    if count == 1:
        # ImageJ opens the repeats of a single slice as a stack.
        require_index(who, scan, "image", position or 1, scan.volumes.shape[3], first=1)
        return 0
    if not position:
        raise InputError(
            f"{who} is assigned to no slice, and {scan.name} has {count}. "
            "Set its position under Properties in ImageJ's ROI Manager."
        )
    require_index(who, scan, "slice", position, count, first=1)
    if slice_order is None:
        raise OptionError(
            f"{who} is on ImageJ's slice {position}, and ImageJ may stack slices in either order. "
            f"Give {spelled('roi_slice_order')} same or reversed, and check the ROIs in the report."
        )
    return position - 1 if slice_order == "same" else count - position
