"""Sort the stacks of one visit to a scanner into phantom scans, their repeats and noise scans."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import time
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from mri_lra.core.arrays import magnitude
from mri_lra.core.geometry import reoriented
from mri_lra.core.notice import spelled
from mri_lra.core.scan import Kind, Scan
from mri_lra.grouping.protocols import RECEIVER_SETTINGS, can_have_repeat, differing, same_encoding
from mri_lra.grouping.visits import same_visit, seconds_apart
from mri_lra.io.image_type import names_a_localiser
from mri_lra.io.occasion import Occasion
from mri_lra.phantom.protocol import describe, scanner_of
from mri_lra.phantom.reading import Reading
from mri_lra.phantom.recognise import (
    Recognition,
    is_noise,
    plane_spacing,
    planes_of,
    recognise,
)
from mri_lra.phantom.stability.recognise import is_time_series, planned_noise

# Chosen: a repeat's shading differs by under 0.05 of the signal, two elements' by over 0.5.
_OTHER_SHADING = 0.25
_MOST_ELEMENTS = 128


@dataclass(frozen=True, eq=False)
class CoilStack:
    """One stack: a combined image, or one coil element's."""

    scan: Scan
    header: Reading
    noise: Scan | None = None  # its own volumes that hold no signal
    skipped: int = 0  # how many of those come first in the file
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Exposure:
    """One acquisition: a combined image, or the images of all of its coil elements."""

    channels: tuple[CoilStack, ...]
    occasion: Occasion = field(repr=False)

    @property
    def scan(self) -> Scan:
        return self.channels[0].scan

    @property
    def header(self) -> Reading:
        return self.channels[0].header

    @property
    def is_time_series(self) -> bool:
        return len(self.channels) == 1 and is_time_series(self.scan)

    @cached_property
    def planes(self) -> NDArray[np.float32]:
        """The first volume, as the root sum of squares if there are elements; or a run's mean."""
        if self.is_time_series:
            return planes_of(magnitude(self.scan.volumes).mean(axis=3), self.scan.slice_axis)
        images = (
            planes_of(magnitude(one.scan.volumes[..., 0]), one.scan.slice_axis)
            for one in self.channels
        )
        if len(self.channels) == 1:
            return next(images)
        return np.sqrt(sum(take_slices.astype(float) ** 2 for take_slices in images)).astype(
            np.float32
        )

    @cached_property
    def recognition(self) -> Recognition:
        middle = len(self.planes) // 2 if self.is_time_series else None
        return recognise(self.planes, plane_spacing(self.scan), middle)

    def channel(self, element: str) -> CoilStack | None:
        return next((one for one in self.channels if one.header.element == element), None)


def why_unsuitable(scan: Scan, others: Sequence[Scan], chosen: bool) -> str | None:
    """What the header alone has against a stack. The user may have `chosen` a localiser."""
    if scan.already_denoised:
        return "it has been denoised, so its SNR says nothing about the scanner"
    header = scan.acquisition
    words = f"{header.get('SeriesDescription', '')} {header.get('ImageType', '')}"
    if not chosen and names_a_localiser(words):
        remedy = f"name it with {spelled('series')} to measure it"
        return f"it is a localiser or a calibration scan; {remedy}"
    if scan.kind in (Kind.REAL, Kind.IMAGINARY) and any(
        other.kind is Kind.MAGNITUDE
        and other.acquisition.get("SeriesNumber", -1) == header.get("SeriesNumber")
        for other in others
    ):
        return "the magnitude image of the same series is measured instead"
    return None


def exposures_of(stacks: Sequence[tuple[Scan, Occasion]]) -> list[Exposure]:
    """The acquisitions among the stacks, in the order in which they were made."""
    by_series: dict[Hashable, list[tuple[Scan, Occasion]]] = defaultdict(list)
    for scan, occasion in stacks:
        header = scan.acquisition
        series: Hashable = occasion.series or (occasion.clock, header.get("SeriesNumber", id(scan)))
        # Some scanners give each element a series of its own, at one and the same time.
        if header.get("CoilElement") and occasion.clock is not None:
            series = occasion.day, occasion.clock
        key = series, str(header.get("EchoTime")), scan.kind, scan.data.shape, scan.affine.tobytes()
        by_series[key].append((scan, occasion))
    exposures = [one for members in by_series.values() for one in _exposures(members)]
    return sorted(
        exposures,
        key=lambda one: (
            one.header.date or "",
            one.occasion.clock or time(),
            one.scan.acquisition.get("SeriesNumber", 0),
        ),
    )


def _exposures(members: list[tuple[Scan, Occasion]]) -> Iterator[Exposure]:
    labels = [
        str(scan.acquisition.get("CoilElement") or occasion.elements) for scan, occasion in members
    ]
    if all(labels) and len(set(labels)) == len(labels) > 1:
        named = zip(members, labels, strict=True)
        channels = (_element(scan, occasion, label) for (scan, occasion), label in named)
        yield Exposure(tuple(channels), members[0][1])
        return
    for scan, occasion in members:
        if _volumes_are_elements(scan):
            count = scan.volumes.shape[3]
            parts = (_element(_volumes(scan, [v]), occasion, str(v + 1)) for v in range(count))
            yield Exposure(tuple(parts), occasion)
        else:
            yield Exposure((_with_own_noise(scan, occasion),), occasion)


def _element(scan: Scan, occasion: Occasion, label: str) -> CoilStack:
    scan = replace(scan, acquisition={**scan.acquisition, "CoilElement": label})
    return CoilStack(scan, describe(scan, occasion))


def _volumes(scan: Scan, chosen: list[int]) -> Scan:
    padding = None if scan.padding is None else scan.padding[..., chosen]
    return replace(scan, data=scan.volumes[..., chosen], padding=padding)


def _middle_slices(scan: Scan) -> NDArray[np.float32]:
    """The middle slice of each volume."""
    middle = scan.volumes.shape[scan.slice_axis] // 2
    return planes_of(magnitude(np.take(scan.volumes, middle, scan.slice_axis)), 2)


def _with_own_noise(scan: Scan, occasion: Occasion) -> CoilStack:
    """Set apart the volumes without excitation that some scanners append to a series."""
    noise, skipped, notes = None, 0, []
    if scan.volumes.shape[3] > 1 and "bvals" not in scan.acquisition:
        empty = np.array([is_noise(plane) for plane in _middle_slices(scan)])
        apart, told = planned_noise(empty), "Only noise is in {} of the {} volumes. {}"
        if apart.any() and not apart.all():
            skipped = int(apart.argmin())
            scan, noise = (_volumes(scan, np.flatnonzero(m).tolist()) for m in (~apart, apart))
            notes.append(told.format(apart.sum(), len(empty), "That is taken for a noise scan."))
        if faulty := (empty & ~apart).sum():
            notes.append(
                told.format(faulty, len(empty), "That is a fault, and spoils the figures.")
            )
    return CoilStack(scan, describe(scan, occasion), noise, skipped, tuple(notes))


def _volumes_are_elements(scan: Scan) -> bool:
    """Whether the fourth axis holds coil elements that no header names: their shading differs."""
    if not 1 < scan.volumes.shape[3] <= _MOST_ELEMENTS or "bvals" in scan.acquisition:
        return False
    lit = [plane for plane in _middle_slices(scan) if not is_noise(plane)]
    if not lit:
        return False
    # The volume nearest to the median, since any one volume may be spoilt.
    typical = lit[np.abs(lit - np.median(lit, axis=0)).sum(axis=(1, 2)).argmin()]
    others = sum(shading_differs(typical, plane) for plane in lit)
    return others > 0 and others >= (len(lit) - 1) / 2


def shading_differs(first: NDArray[np.float32], second: NDArray[np.float32]) -> bool:
    """Whether two slices are bright in different places, whatever their scale."""
    a, b = (np.abs(ndimage.uniform_filter(x, max(x.shape) // 8 + 1)) for x in (first, second))
    sizes = np.linalg.norm(a), np.linalg.norm(b)
    return bool(all(sizes) and np.linalg.norm(a / sizes[0] - b / sizes[1]) > _OTHER_SHADING)


def may_repeat(first: Exposure, second: Exposure) -> bool:
    """Whether the headers allow it."""
    return (
        can_have_repeat(first.scan)
        and can_have_repeat(second.scan)
        and _together(first, second)
        and not differing(first.header.settings, second.header.settings)
        and same_encoding(first.scan, second.scan)
        and reoriented(second.scan, first.scan) is not None
    )


def noise_scan_for(exposure: Exposure, candidates: Sequence[Exposure]) -> Exposure | None:
    """The noise scan with the same coil and receiver settings that is nearest in time."""
    own = exposure.header.settings
    fitting = [
        other
        for other in candidates
        if _together(exposure, other)
        and not differing(own, other.header.settings, RECEIVER_SETTINGS)
    ]
    return min(
        fitting,
        key=lambda other: (
            len(differing(own, other.header.settings)),
            seconds_apart(exposure.occasion, other.occasion) or 0,
        ),
        default=None,
    )


def _together(first: Exposure, second: Exposure) -> bool:
    """Whether two acquisitions were made with one coil, in one sitting at one scanner."""
    setups = [
        (scanner_of(one.header), one.header.coil, {c.header.element for c in one.channels})
        for one in (first, second)
    ]
    return setups[0] == setups[1] and same_visit(first.occasion, second.occasion)
