"""Tell from the pixels what a stack shows, and find the slice and the objects to measure."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum
from math import sqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from mri_lra.core.arrays import Floats, Mask, Reals
from mri_lra.core.scan import Scan
from mri_lra.phantom.outline import Outline, covered_by, find_outlines, form_one_disc, pixel_noise
from mri_lra.rois.automatic.body import evenly, grow, shrink
from mri_lra.rois.automatic.signal import smooth_within, without_shading

SIGNAL_FRACTION = 0.75  # of the phantom's area; published, in NEMA MS 1
# The inner diameters of the large, medium and small ACR phantoms, and their number of slices.
_ACR_MM, ACR_SLICES = (190, 165, 100), 11
_SEVENTH = (4, 6)  # the index of slice 7 in a stack that runs backwards, and forwards

# The rest is chosen, and checked on real phantoms and on scans of people.
_FLOORS = (0.1, 0.3, 0.03)  # the second rises above strong ghosts, the third keeps deep shade
_MOST_SLICES = 16
_SMALLEST_SIDE = 24
_LEAST_LIQUID = 0.85  # of the signal ROI
_LEAST_FILLED = 0.88  # of the hull
_MOST_TEXTURE, _MOST_ARTEFACT = 0.015, 0.045  # brains have 0.028 and more, floods under 0.01
_NOISE_IN_BAND = 0.04  # the variance that noise leaves in the band that texture is sought in
_MOST_BUBBLES, _WIDEST_BUBBLE = 3, 0.3  # the width is a fraction of the diameter
_PLAIN_SLICES = 0.6
_INSERT = 0.02  # the fraction of the signal ROI that is dark on a slice with an insert
_INSERT_LEVEL = 0.75  # of the plain slice's signal
_BAR_LEVEL = 0.3  # likewise
BRIGHTEST_GHOST = 0.25
_EVEN_RATIO = 1.3  # chance alone moves the mean over the scatter of noise by less
_DEEPEST_SHADE = 0.01  # of the brightest signal
_SAME_HOLES = 100.0  # mm²
_NOISE_MEAN = 17  # SDs; derived: the mean of 128 channels' noise is 16 SDs

Plain = dict[int, tuple[Outline, ...]]
"""The objects on each slice that shows nothing but uniform liquid."""


class Subject(StrEnum):
    """What a stack shows. The first three can be measured without ROIs from the user."""

    FLOOD = "flood"
    ACR = "acr"
    BOTTLES = "bottles"
    OTHER_PHANTOM = "other"
    NOISE = "noise"
    PERSON = "person"
    TOO_SMALL = "too small"


@dataclass(frozen=True, eq=False)
class Recognition:
    """The subject of a stack and, for a uniform phantom, its slice and its objects.

    `odd_slices` are those that should show plain liquid, by where they lie, and do not.
    """

    subject: Subject
    index: int = 0
    outlines: tuple[Outline, ...] = ()
    odd_slices: tuple[int, ...] = ()


def plane_spacing(scan: Scan) -> Reals:
    spacing = np.delete(scan.spacing, scan.slice_axis)
    return np.where(spacing > 0, spacing, 1.0)


def planes_of(volume: NDArray[Any], slice_axis: int) -> NDArray[np.float32]:
    """A volume as finite values, indexed ``(slice, u, v)``."""
    planes = np.moveaxis(volume, slice_axis, 0).astype(np.float32)
    return np.nan_to_num(planes, posinf=0, neginf=0)


def signal_mask(outline: Outline, spacing: Reals, area: float | None = None) -> Mask:
    """The object's central ellipse, without any bubble."""
    ellipse = outline.ellipse.with_area(area or SIGNAL_FRACTION * outline.ellipse.area)
    return ellipse.mask(outline.hull.shape, spacing) & outline.liquid


def holes(outline: Outline, spacing: Reals, fraction: float) -> Mask:
    """The bubbles and inserts in the central `fraction` of the object's area."""
    middle = outline.ellipse.with_area(fraction * outline.ellipse.area)
    return middle.mask(outline.hull.shape, spacing) & shrink(outline.hull, 3) & ~outline.liquid


def recognise(
    planes: NDArray[np.float32], spacing: Reals, prefer: int | None = None
) -> Recognition:
    """`prefer` is the slice of a flood to measure, if it cuts the phantom at about its widest."""
    if min(planes.shape[1:]) < _SMALLEST_SIDE:
        return Recognition(Subject.TOO_SMALL)
    sampled = evenly(np.arange(len(planes)), _MOST_SLICES)
    if all(is_noise(planes[index]) for index in sampled):
        return Recognition(Subject.NOISE)
    lit = np.abs(planes) > 0.25 * np.percentile(np.abs(planes[sampled]), 99)
    areas = lit.sum(axis=(1, 2))
    telling = evenly(np.flatnonzero(areas >= 0.3 * areas.max()), _MOST_SLICES).tolist()
    # A slice that has lost its signal must not escape by that.
    dim = np.flatnonzero(areas < 0.3 * areas.max()).tolist()
    if prefer is not None and prefer not in dim:
        telling = sorted({*telling, prefer})
    for floor in _FLOORS:
        found = {index: _uniform_objects(planes[index], spacing, floor) for index in telling}
        if plain := {index: outlines for index, outlines in found.items() if outlines}:
            clearest = _clearest(plain, spacing)
            if acr := _acr_slice(planes, spacing, clearest, telling):
                index, odd = acr
                # The phantom is a cylinder, so a spoilt slice has the outline of its neighbour.
                nearest = min(plain, key=lambda other: abs(other - acr[0]))
                return Recognition(Subject.ACR, index, plain[nearest], odd)
            if len(plain) >= _PLAIN_SLICES * len(telling):
                wide = _widest(plain)
                index = prefer if prefer in wide else wide[len(wide) // 2]
                outlines = _with_dark_side(planes[index], spacing, plain[index])
                subject = Subject.FLOOD if len(outlines) == 1 else Subject.BOTTLES
                between = (one for one in sorted(telling + dim) if wide[0] < one < wide[-1])
                odd = tuple(one for one in between if one not in wide)
                return Recognition(subject, index, outlines, odd)
    made = sum(_is_manufactured(planes[index], spacing) for index in telling)
    return Recognition(Subject.OTHER_PHANTOM if made > len(telling) / 2 else Subject.PERSON)


def is_noise(image: Floats) -> bool:
    """Whether a slice has no more coarse structure than noise, even uneven noise, would give."""
    noise = pixel_noise(image)
    if noise == 0:
        return bool(np.ptp(image) == 0)
    low, high = np.percentile(np.abs(ndimage.uniform_filter(image, 9)), [20, 99.8])
    if high < _NOISE_MEAN * noise and high - low < 2 * noise:
        return True
    # Where a scanner has scaled the noise unevenly, its mean still follows its scatter.
    window = max(15, min(image.shape) // 10)
    level, scatter = (
        ndimage.uniform_filter(np.abs(values), window)
        for values in (image[2:], image[2:] - image[:-2])
    )
    live = scatter > 0.1 * noise
    low, high = np.percentile(level[live] / scatter[live], [20, 99])
    return bool(live.mean() > 0.7 and high < min(_NOISE_MEAN, _EVEN_RATIO * low))


def _uniform_objects(image: Floats, spacing: Reals, floor: float) -> tuple[Outline, ...]:
    """The slice's objects, if it has any and each is a plain body of liquid."""
    outlines = _without_ghosts(find_outlines(image, spacing, floor), image.shape, spacing)
    if len(outlines) > 1 and form_one_disc(outlines, spacing):
        return ()
    return tuple(outlines) if all(_is_uniform(image, spacing, one) for one in outlines) else ()


def _is_uniform(image: Floats, spacing: Reals, outline: Outline) -> bool:
    if outline.filled < _LEAST_FILLED:
        return False
    inside = signal_mask(outline, spacing)
    whole = SIGNAL_FRACTION * outline.ellipse.area / spacing.prod()
    # In a small bottle the margin along the wall takes a good part of the ROI.
    whole = min(whole, shrink(outline.hull, 2).sum())
    if inside.sum() < max(_LEAST_LIQUID * whole, 30) or not _only_bubbles(outline, spacing):
        return False
    # A true circle is no person, so artefacts within it are to be measured, not turned away.
    most = _MOST_ARTEFACT if _is_circle(outline) else _MOST_TEXTURE
    return texture(image, inside) <= most


def _only_bubbles(outline: Outline, spacing: Reals) -> bool:
    """Whether the holes in the object's middle are few and small, unlike bars, rings or grids."""
    labels, count = ndimage.label(holes(outline, spacing, 1 / 3))
    widest = _WIDEST_BUBBLE * 2 * outline.ellipse.radii[0]
    return count <= _MOST_BUBBLES and all(
        (span.stop - span.start - 4) * step <= widest  # `liquid` keeps two pixels off each side
        for box in ndimage.find_objects(labels)
        for span, step in zip(box, spacing, strict=True)
    )


def texture(image: Floats, inside: Mask) -> float:
    """The RMS of the structure that neither shading nor noise explains, over the signal."""
    left = without_shading(image, inside)
    fine, coarse = (smooth_within(left, inside, width) for width in (1.5, 5))
    excess = np.var(fine - coarse) - _NOISE_IN_BAND * np.var(left[inside] - fine)
    return sqrt(max(excess, 0)) / (abs(float(image[inside].mean())) or 1)


def _without_ghosts(
    outlines: list[Outline], shape: tuple[int, ...], spacing: Reals
) -> list[Outline]:
    """Drop the faint objects that are a brighter one's copy, half a field of view away."""
    brightest = max((outline.level for outline in outlines), default=0)
    bright = [one for one in outlines if one.level >= BRIGHTEST_GHOST * brightest]
    if len(bright) == len(outlines):
        return outlines
    hulls = grow(covered_by(bright), 1)
    copies = [np.roll(hulls, shape[axis] // 2, axis) for axis in (0, 1)]
    return [
        one
        for one in outlines
        if one in bright
        or (one.filled >= _LEAST_FILLED and max(copy[one.hull].mean() for copy in copies) < 0.99)
    ]


def _is_round(outline: Outline) -> bool:
    longer, shorter = outline.ellipse.radii
    return outline.elliptical and bool(shorter > 0.93 * longer)


def _is_circle(outline: Outline) -> bool:
    return _is_round(outline) and outline.on_ellipse > 0.8


def _is_manufactured(image: Floats, spacing: Reals) -> bool:
    """Whether the slice's outline is a true circle or rectangle, as no part of a body is."""
    outlines = find_outlines(image, spacing, _FLOORS[0])
    if not outlines:
        return False
    hull = outlines[0].hull
    box = hull.any(axis=0).sum() * hull.any(axis=1).sum()
    boxlike = hull.sum() > 0.96 * box and not (hull[[0, -1]].any() or hull[:, [0, -1]].any())
    return _is_circle(outlines[0]) or bool(boxlike and outlines[0].filled > _LEAST_FILLED)


def _acr_slice(
    planes: NDArray[np.float32],
    spacing: Reals,
    plain: Plain,
    telling: list[int],
) -> tuple[int, tuple[int, ...]] | None:
    """Slice 7, by where it lies in the stack and however it looks, and the odd slices.

    It is the second of the two plain slices that follow the bar and the grid.
    """
    middle = min(plain, key=lambda index: abs(index - (len(planes) - 1) / 2))
    outline, *others = plain[middle]
    diameter = outline.diameter
    if others or not _is_round(outline) or all(abs(diameter / mm - 1) > 0.06 for mm in _ACR_MM):
        return None
    inside = signal_mask(outline, spacing)
    rim = outline.liquid & ~signal_mask(outline, spacing, 0.8 * outline.ellipse.area)
    dark, margin = {}, 3 * pixel_noise(planes[middle])
    for index in set(telling) - set(plain):
        shaded = np.abs(planes[index]) < _INSERT_LEVEL * np.abs(planes[middle]) - margin
        # The end of a sphere or a bottle is dark at its rim; an insert leaves the rim bright.
        if shaded[inside].mean() > _INSERT and shaded[rim].mean() < 0.4:
            dark[index] = float(shaded[inside].mean())
    if len(dark) < 2:
        return None
    whole = len(planes) == ACR_SLICES
    if whole and len(seventh := set(_SEVENTH) & set(plain)) == 1:
        return seventh.pop(), ()
    if whole:
        index = _SEVENTH[_has_grid_before(planes, inside)]
        return index, () if index in plain else (index,)
    before = sum(fraction for index, fraction in dark.items() if index < middle)
    step = 1 if before >= sum(dark.values()) / 2 else -1
    ahead = telling[telling.index(middle) :: step][1:2]
    if ahead and ahead[0] in plain:
        return ahead[0], ()
    # With one plain slice alone, this may be slice 6 and the next a spoilt slice 7.
    return middle, tuple(ahead) if len(plain) == 1 else ()


def _has_grid_before(planes: NDArray[np.float32], inside: Mask) -> bool:
    """Whether a whole ACR stack runs forwards: slices 2 to 4 have the bar, which is black."""
    dark = (np.abs(planes) < _BAR_LEVEL * np.abs(planes[ACR_SLICES // 2]))[:, inside].mean(axis=1)
    return bool(np.median(dark[:4]) >= np.median(dark[-4:]))


def _clearest(plain: Plain, spacing: Reals) -> Plain:
    """The slices that have about the fewest bubbles, or small inserts that pass for bubbles."""
    lost = {
        index: sum(holes(one, spacing, 0.5).sum() for one in found) * spacing.prod()
        for index, found in plain.items()
    }
    return {index: plain[index] for index in lost if lost[index] < min(lost.values()) + _SAME_HOLES}


def _widest(plain: Plain) -> list[int]:
    """The slices that cut the phantom at about its widest."""
    areas = {index: sum(one.hull.sum() for one in found) for index, found in plain.items()}
    return [index for index, area in areas.items() if area >= 0.9 * max(areas.values())]


def _with_dark_side(
    image: Floats, spacing: Reals, outlines: tuple[Outline, ...]
) -> tuple[Outline, ...]:
    """Follow the objects to their far side, which a surface coil leaves all but dark."""
    deeper = _uniform_objects(image, spacing, _DEEPEST_SHADE)
    areas = [sum(one.hull.sum() for one in found) for found in (outlines, deeper)]
    return deeper if len(deeper) == len(outlines) and areas[1] > 1.02 * areas[0] else outlines
