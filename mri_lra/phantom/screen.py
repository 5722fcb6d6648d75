"""Run the artefact detectors on a phantom scan and its repeat, and keep the worst of each."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import sqrt

import numpy as np

from mri_lra.core.arrays import Floats, Mask, magnitude, robust_sd
from mri_lra.core.geometry import reoriented
from mri_lra.phantom.artefacts import ghosts, stripes, voids
from mri_lra.phantom.artefacts.air import air_around, air_figures, corners
from mri_lra.phantom.artefacts.zipper import zipper_amplitude
from mri_lra.phantom.exposures import Exposure
from mri_lra.phantom.measures import Measure
from mri_lra.phantom.outline import Outline, covered_by, pixel_noise
from mri_lra.phantom.reading import Reading
from mri_lra.phantom.recognise import (
    ACR_SLICES,
    BRIGHTEST_GHOST,
    Subject,
    plane_spacing,
    planes_of,
    signal_mask,
    texture,
)
from mri_lra.phantom.regions import Target
from mri_lra.rois.automatic.body import evenly, grow, shrink

CROWDED = "dim objects lie in the air, and they cannot be told from ghosts"
_TWIN = "this dim bottle has the shape of a bright one in line with it, and may be its ghost"

_MOST_SLICES = 32  # chosen: the zipper is sought on so many, as it spans them all as a rule
_LIT = 0.25  # of the signal; chosen: on another slice, this is no air
_SOLID = 0.5  # of the signal; chosen: on another slice, this is the phantom and no ghost
_WALL = 3  # pixels inside the liquid that still ring strongly; chosen
_NOTABLE = 1.0  # percent; chosen: the slice of a smaller finding is not named

Finding = tuple[Measure, float, int]
"""A measure, its value and the slice that gave it."""


@dataclass(frozen=True, eq=False)
class _Regions:
    """Where the detectors look, in every volume alike.

    `level` is the first volume's signal, so that a dark repeat does not hide its own fault or
    divide by zero.
    """

    outline: Outline
    inside: Mask
    objects: Mask
    air: Mask
    corner_air: Mask
    level: float

    @classmethod
    def of(cls, exposure: Exposure, outline: Outline, blank: Mask) -> _Regions:
        recognition, spacing = exposure.recognition, plane_spacing(exposure.scan)
        inside, objects = signal_mask(outline, spacing), covered_by(recognition.outlines)
        air = air_around(objects, blank, spacing)
        level = abs(float(exposure.planes[recognition.index][inside].mean())) or 1.0
        return cls(outline, inside, objects, air, air & corners(objects), level)


def screened(
    reading: Reading, exposure: Exposure, repeat: Exposure | None, target: Target, blank: Mask
) -> Reading:
    """The reading with its `artefacts`. A phantom with inserts cannot be screened."""
    if (outline := target.outline) is None:
        return reading
    recognition, spacing = exposure.recognition, plane_spacing(exposure.scan)
    index, worst = recognition.index, dict[Measure, tuple[float, int]]()
    regions, empty, airs = _Regions.of(exposure, outline, blank), set[int](), []
    for planes in _volumes(exposure, repeat):
        if recognition.subject is Subject.ACR:
            empty |= _empty_acr_slices(planes, exposure, outline)
        airs.append(_air_in_percent(planes[index], regions))
        for measure, value, place in _in_volume(planes, exposure, regions, target, blank):
            worst[measure] = max(worst.get(measure, (value, place)), (value, place))
    found = {str(measure): value for measure, (value, _) in worst.items()}
    seen = [recognition, *([repeat.recognition] if repeat else [])]
    # The repeat has outlines of its own, and a hole shows in those.
    twins = [one for each in seen for one in each.outlines if (one.hull & outline.hull).any()]
    odd = sorted({place for each in seen for place in each.odd_slices})
    found |= {
        str(Measure.VOID): 100 * max(map(voids.void_fraction, twins)),
        str(Measure.OUTLINE): 100 * max(voids.missing_fraction(one, spacing) for one in twins),
        str(Measure.ODD_SLICES): float(len({*odd, *empty})),
    }
    notes = [f"Slice {place + 1} should show plain liquid, and does not." for place in odd]
    notes += [f"Slice {place + 1} does not show the phantom." for place in sorted(empty)]
    notes += [
        f"The figure for {measure} is from slice {place + 1}."
        for measure, (value, place) in worst.items()
        if place != index and value > _NOTABLE
    ]
    missing = dict(reading.missing)
    if target.crowded or _may_be_ghost(outline, recognition.outlines):
        found.pop(Measure.GHOST_PEAK, None)
        missing[str(Measure.GHOST_PEAK)] = CROWDED if target.crowded else _TWIN
    if air := max(filter(None, airs), default=None):
        reading = replace(reading, air_level=air[0], air_scatter=air[1])
    return replace(reading, artefacts=found, missing=missing, notes=(*reading.notes, *notes))


def _empty_acr_slices(planes: Floats, exposure: Exposure, outline: Outline) -> set[int]:
    """A stack with more slices than the ACR's may reach beyond the phantom's ends."""
    index, spacing = exposure.recognition.index, plane_spacing(exposure.scan)
    empty = set(voids.empty_slices(planes, outline, index, spacing))
    if len(planes) <= ACR_SLICES:
        return empty
    shown = set(range(len(planes))) - empty
    return {one for one in empty if min(shown, default=0) < one < max(shown, default=0)}


def _air_in_percent(image: Floats, regions: _Regions) -> tuple[float, float] | None:
    found, percent = air_figures(image, regions.corner_air), 100 / regions.level
    return None if found is None else (percent * found[0], percent * found[1])


def _may_be_ghost(own: Outline, outlines: Sequence[Outline]) -> bool:
    brighter = (one for one in outlines if own.level < BRIGHTEST_GHOST * one.level)
    return any(ghosts.is_copy(own.hull, one.hull) for one in brighter)


def _volumes(exposure: Exposure, repeat: Exposure | None) -> Iterator[Floats]:
    """Each volume as (slice, u, v). A time series is seen as its mean: it has a test for spikes."""
    yield exposure.planes
    scan = exposure.scan
    if exposure.is_time_series or len(exposure.channels) > 1:
        return
    again = reoriented(repeat.scan, scan) if repeat else None
    for volumes in (scan.volumes[..., 1:], *([] if again is None else [again])):
        for volume in np.moveaxis(volumes, 3, 0):
            yield planes_of(magnitude(volume), scan.slice_axis)


def _in_volume(
    planes: Floats, exposure: Exposure, regions: _Regions, target: Target, blank: Mask
) -> Iterator[Finding]:
    index, spacing = exposure.recognition.index, plane_spacing(exposure.scan)
    image, outline, inside = planes[index], regions.outline, regions.inside
    level, objects, air = regions.level, regions.objects, regions.air
    percent = 100 / level

    yield Measure.STRIPES, percent * stripes.stripe_amplitude(image, inside), index
    sigma = pixel_noise(np.where(inside, image, np.nan))
    if exposure.is_time_series:  # averaging lowers the noise, but not the level that it gives air
        series = magnitude(np.take(exposure.scan.volumes, index, exposure.scan.slice_axis))
        steps = np.diff(series[inside].astype(np.float32), axis=-1)
        sigma = max(sigma, robust_sd(steps) / sqrt(2))
    glow, place = stripes.air_glow(planes, regions.corner_air, sigma)
    yield Measure.STRIPES, percent * glow, place
    yield Measure.TEXTURE, 100 * texture(image, inside), index

    liquid = shrink(outline.liquid, _WALL)
    yield Measure.ZIPPER, percent * zipper_amplitude(image, air | liquid), index
    others = set(evenly(np.arange(len(planes)), _MOST_SLICES).tolist()) - {index}
    # The phantom's wall and fittings lie elsewhere on other slices, but a zipper is not as broad.
    for place in others:
        broad = grow(shrink(np.abs(planes[place]) > _LIT * level, _WALL), 3 * _WALL)
        yield Measure.ZIPPER, percent * zipper_amplitude(planes[place], air & ~broad), place

    if target.crowded:
        return
    airs = {index: air}
    # The ACR phantom is a cylinder, so one outline serves all slices, but for a tilt or a fitting.
    if exposure.recognition.subject is Subject.ACR:
        for place in others:
            solid = shrink(np.abs(planes[place]) > _SOLID * level, 1)
            airs[place] = air_around(objects | grow(solid, 1), blank, spacing)
    for place, free in airs.items():
        ghost = ghosts.brightest_ghost(planes[place], outline.hull, objects, free)
        if ghost is not None:
            yield Measure.GHOST_PEAK, percent * ghost, place
