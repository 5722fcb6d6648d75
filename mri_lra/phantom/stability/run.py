"""Measure the stability of one run."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mri_lra.core.arrays import Floats, Mask, Reals, magnitude
from mri_lra.core.scan import Scan
from mri_lra.phantom.artefacts.ghosts import background, copy_levels
from mri_lra.phantom.recognise import planes_of
from mri_lra.phantom.stability import figures
from mri_lra.phantom.stability.recognise import SETTLING_VOLUMES
from mri_lra.phantom.stability.record import Spike, Stability
from mri_lra.phantom.stability.spikes import spoilt_volumes

_DIGITS = 7  # derived: those of a float32


@dataclass(frozen=True, eq=False)
class StabilityImages:
    """The measured slice's mean, SFNR and odd-minus-even images, and the ROI on them."""

    mean: Reals
    sfnr: Reals
    odd_minus_even: Reals
    roi: Mask


def _series(scan: Scan, index: int) -> Floats:
    """One slice as (time, u, v)."""
    return planes_of(magnitude(scan.volumes[(slice(None),) * scan.slice_axis + (index,)]), 2)


def central_roi(body: Mask, liquid: Mask) -> tuple[Mask, tuple[int, int]]:
    """The liquid in the square around the body's middle, and its voxel nearest to that middle."""
    middle = np.floor(np.argwhere(body).mean(axis=0) + 0.5).astype(int)
    places = np.argwhere(liquid)
    nearest = places[((places - middle) ** 2).sum(axis=1).argmin()]
    roi = figures.square(body.shape, tuple(middle), figures.ROI_WIDTH) & liquid
    if not roi[tuple(nearest)]:
        roi = figures.square(body.shape, tuple(nearest), figures.ROI_WIDTH) & liquid
    return roi, (int(nearest[0]), int(nearest[1]))


def measure_stability(
    scan: Scan, index: int, body: Mask, place: tuple[Mask, tuple[int, int]], air: Mask, skipped: int
) -> tuple[Stability, StabilityImages]:
    """The figures on slice `index`. `place` is the result of `central_roi`.

    The file has `skipped` volumes before those of `scan`.
    """
    series = np.moveaxis(_series(scan, index)[SETTLING_VOLUMES:], 0, -1).astype(float)
    roi, centre = place
    images = StabilityImages(
        series.mean(axis=-1), figures.sfnr_image(series), figures.odd_minus_even(series), roi
    )
    course = series[roi].mean(axis=0)
    level, slices = abs(float(course.mean())) or 1.0, scan.volumes.shape[scan.slice_axis]
    widths = figures.weisskoff(series, roi, centre, figures.ROI_WIDTH)
    spikes = (
        Spike(volume + skipped, other)
        for other in range(slices)
        for volume in spoilt_volumes(_series(scan, other), level, slices)
    )
    ghost = _nyquist_ghost(scan, images.mean.astype(np.float32), body, air)
    record = Stability(
        sfnr=float(images.sfnr[roi].mean()) or None,
        snr=figures.static_snr(series[roi]),
        fluctuation=figures.fluctuation(course),
        drift=figures.drift(course),
        rdc=widths[0] / widths[-1] if widths[-1] else None,
        nyquist_ghost=None if ghost is None else 100 * ghost / level,
        spikes=tuple(sorted(spikes)),
        volumes=len(course),
        first_volume=skipped + SETTLING_VOLUMES,
        roi_width=figures.ROI_WIDTH,
        roi_voxels=int(roi.sum()),
        time_step=scan.acquisition.get("RepetitionTime") or getattr(scan.source, "time_step", None),
        course=tuple(float(f"{value:.{_DIGITS}g}") for value in course),
        weisskoff=tuple(widths),
    )
    return record, images


def _nyquist_ghost(scan: Scan, mean: Floats, body: Mask, air: Mask) -> float | None:
    """The air under the phantom's copy at half the field of view, above the air in the corners.

    Without a phase-encoding axis in the header, the axis with the brighter copy counts.
    """
    in_plane = [name for axis, name in enumerate("ijk") if axis != scan.slice_axis]
    header = scan.acquisition
    stated = str(header.get("PhaseEncodingDirection") or header.get("PhaseEncodingAxis", ""))[:1]
    axes = [in_plane.index(stated)] if stated in in_plane else [0, 1]
    levels = [copy_levels(mean, body, air, axis)[0][mean.shape[axis] // 2] for axis in axes]
    if not np.isfinite(levels).any():
        return None
    return max(float(np.nanmax(levels)) - background(mean, body, air)[0], 0.0)
