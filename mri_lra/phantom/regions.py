"""Where a phantom scan is measured: in each object that was found, or in the user's ROIs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mri_lra.core.arrays import Mask
from mri_lra.core.scan import Scan
from mri_lra.phantom.artefacts.air import air_around
from mri_lra.phantom.artefacts.ghosts import has_dim_objects
from mri_lra.phantom.exposures import Exposure
from mri_lra.phantom.figures import large_roi_area
from mri_lra.phantom.outline import Outline, covered_by, find_outlines
from mri_lra.phantom.recognise import (
    SIGNAL_FRACTION,
    Subject,
    holes,
    plane_spacing,
    signal_mask,
)
from mri_lra.rois.region import Roi

_NOTABLE_BUBBLE = 50.0  # mm²; chosen, to pass over the tip of the ACR phantom's notch
_FAINTEST_OBJECT = 0.1  # of the brightest


@dataclass(frozen=True, eq=False, kw_only=True)
class Target:
    """One region on slice `index`.

    Attributes
    ----------
    signal, large
        The ROI for SNR, and the one for uniformity and ghosting.
    body, bodies
        The object that it lies in, and all objects on the slice.
    liquid
        For a flood phantom, the part that is free of bubbles.
    given
        Whether the ROI is the user's.
    outline
        Its object on the uniform slice, if the phantom has one.
    crowded
        Whether the air holds dim objects that are no ghosts.
    """

    name: str
    phantom: Subject
    index: int
    signal: Mask
    large: Mask
    body: Mask
    bodies: Mask
    liquid: Mask | None = None
    given: bool = False
    outline: Outline | None = None
    crowded: bool = False
    notes: tuple[str, ...] = ()


def targets_of(exposure: Exposure, rois: Sequence[Roi]) -> list[Target]:
    """`rois` are the user's signal ROIs, if any."""
    if rois:
        return [_given(exposure, roi) for roi in rois]
    recognition, spacing = exposure.recognition, plane_spacing(exposure.scan)
    outlines = _in_reading_order(recognition.outlines, exposure.scan)
    bodies = covered_by(outlines)
    crowded = _is_crowded(exposure)
    return [
        Target(
            name=f"bottle {number}" if len(outlines) > 1 else "",
            phantom=recognition.subject,
            index=recognition.index,
            signal=signal_mask(outline, spacing),
            large=signal_mask(outline, spacing, large_roi_area(outline)),
            body=outline.hull,
            bodies=bodies,
            outline=outline,
            crowded=crowded,
            liquid=outline.liquid if recognition.subject is Subject.FLOOD else None,
            notes=()
            if recognition.subject is Subject.ACR
            else _about_bubbles(outline, exposure.scan),
        )
        for number, outline in enumerate(outlines, 1)
    ]


def _is_crowded(exposure: Exposure) -> bool:
    """Only among bottles: beside a single phantom, whatever lies in the air is a fault."""
    recognition = exposure.recognition
    if recognition.subject is not Subject.BOTTLES:
        return False
    image = exposure.planes[recognition.index]
    bodies = covered_by(recognition.outlines)
    air = air_around(bodies, image == 0, plane_spacing(exposure.scan))
    return has_dim_objects(image, bodies, air, min(one.level for one in recognition.outlines))


def _about_bubbles(outline: Outline, scan: Scan) -> tuple[str, ...]:
    spacing = plane_spacing(scan)
    lost = holes(outline, spacing, SIGNAL_FRACTION)
    if (area := lost.sum() * spacing.prod()) < _NOTABLE_BUBBLE:
        return ()
    return (f"A bubble or signal void was left out of the ROIs ({area / 100:.1f} cm²).",)


def _in_reading_order(outlines: Sequence[Outline], scan: Scan) -> list[Outline]:
    """Row by row, as a radiologist views them, however the file stores its axes."""
    axes = np.delete(scan.affine[:3, :3], scan.slice_axis, axis=1) / plane_spacing(scan)
    normal = int(np.abs(np.cross(*axes.T)).argmax())
    # On the screen, right and down both run against the two remaining RAS axes.
    places = {one: -np.delete(axes @ one.ellipse.centre, normal) for one in outlines}
    ordered: list[Outline] = []
    while left := [one for one in outlines if one not in ordered]:
        top = min(left, key=lambda one: places[one][1])
        row = [one for one in left if places[one][1] - places[top][1] < top.ellipse.radii[1]]
        ordered += sorted(row, key=lambda one: places[one][0])
    return ordered


def _given(exposure: Exposure, roi: Roi) -> Target:
    """A ROI on several slices is measured on the uniform one, or else on its middle one."""
    recognition, masks = exposure.recognition, np.moveaxis(roi.mask(), exposure.scan.slice_axis, 0)
    touched = np.flatnonzero(masks.any(axis=(1, 2))).tolist()
    uniform = bool(recognition.outlines) and recognition.index in touched
    index = recognition.index if uniform else touched[len(touched) // 2]
    spacing, mask = plane_spacing(exposure.scan), masks[index]
    outlines = (
        recognition.outlines
        if uniform
        else find_outlines(exposure.planes[index], spacing, _FAINTEST_OBJECT)
    )
    hulls = [outline.hull for outline in outlines]
    return Target(
        name=roi.name,
        phantom=recognition.subject if recognition.outlines else Subject.OTHER_PHANTOM,
        index=index,
        signal=mask,
        large=mask,
        body=np.any([mask, *(hull for hull in hulls if hull[mask].any())], axis=0),
        bodies=np.any([mask, *hulls], axis=0),
        given=True,
        outline=max(recognition.outlines, key=lambda one: one.hull[mask].sum(), default=None),
        crowded=_is_crowded(exposure),
        notes=(f"The ROI spans {len(touched)} slices; one was measured.",) * (len(touched) > 1),
    )
