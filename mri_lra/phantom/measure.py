"""Measure one phantom scan: a reading for each of its regions and coil elements."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import sqrt
from statistics import median
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.arrays import Floats, Mask, magnitude
from mri_lra.core.geometry import reoriented
from mri_lra.core.scan import Scan, as_volumes
from mri_lra.noise.estimation.estimate import estimate
from mri_lra.noise.model import Doubt
from mri_lra.options import NoiseOptions
from mri_lra.phantom import figures
from mri_lra.phantom.exposures import CoilStack, Exposure
from mri_lra.phantom.measures import Measure
from mri_lra.phantom.outline import Outline
from mri_lra.phantom.recognise import Recognition, plane_spacing, planes_of
from mri_lra.phantom.records import Reading
from mri_lra.phantom.regions import Target, targets_of
from mri_lra.phantom.ringing import without_ringing
from mri_lra.quality.assess import assess_stack
from mri_lra.quality.results import StackSnr
from mri_lra.quality.snr.inputs import Repeat, SnrInputs
from mri_lra.quality.snr.methods import Z_95
from mri_lra.quality.snr.sampling import NotMeasurableError
from mri_lra.rois.automatic.signal import PHANTOM
from mri_lra.rois.region import Roi

# Fitted on simulated floods: the SNR by the noise map scatters by this over √voxels.
_MAP_SCATTER = 1.2
_FAINTEST = 0.1  # chosen: a lower SNR is as good as none
_ALIVE = 0.1  # of the best element's SNR; chosen
_ROUGH = "fine structure in the image makes its noise level rough; scan a pair to measure it"


@dataclass(frozen=True, eq=False)
class Measured:
    """A reading, with the slice and the ROIs that its picture shows."""

    reading: Reading
    scan: Scan
    image: Floats
    signal: Mask
    large: Mask | None = None
    circles: Mask | None = None
    air: Mask | None = None


def measure_exposure(
    exposure: Exposure,
    repeat: Exposure | None,
    noise: Exposure | None,
    rois: Sequence[Roi],
    threads: int,
) -> list[Measured]:
    targets, recognition = targets_of(exposure, rois), exposure.recognition
    by_element: list[list[Measured]] = [[] for _ in exposure.channels]
    for channel, found in zip(exposure.channels, by_element, strict=True):
        element = channel.header.element
        second, empty = (one.channel(element) if one else None for one in (repeat, noise))
        studies: dict[int, SnrInputs] = {}
        for target in targets:
            if target.index not in studies:
                study = _slice_study(channel, second, empty, target.index, recognition, threads)
                studies[target.index] = study
            header = replace(
                channel.header,
                phantom=str(target.phantom),
                region=target.name,
                own_rois=target.given,
                parts=len(targets) * len(exposure.channels),
                slice=target.index,
                repeat_fingerprint=second.header.fingerprint if second else "",
                repeat_series=second.header.series if second else "",
                noise_series=empty.header.series if empty else "",
            )
            found.append(_measure(header, studies[target.index], target))
    return _with_element_shares(by_element)


def _slice_study(
    channel: CoilStack,
    repeat: CoilStack | None,
    noise: CoilStack | None,
    index: int,
    recognition: Recognition,
    threads: int,
) -> SnrInputs:
    """One slice as a scan of its own, so that no insert on another passes for noise."""
    scan, axis = channel.scan, channel.scan.slice_axis

    def cut(volumes: NDArray[Any]) -> NDArray[Any]:
        return np.take(as_volumes(volumes), [index], axis)

    padding = None if scan.padding is None else cut(scan.padding)
    single = replace(scan, data=cut(scan.data), padding=padding)
    others: dict[str, Any] = {}
    if repeat and (volumes := reoriented(repeat.scan, scan)) is not None:
        others["repeat"] = Repeat(magnitude(cut(volumes)), given=True)
    if (empty := channel.noise or (noise.scan if noise else None)) is not None:
        aligned = reoriented(empty, scan)
        others["noise_scan"] = magnitude(empty.volumes if aligned is None else cut(aligned))
    smoothed = _for_noise_estimate(
        single, recognition.outlines if index == recognition.index else ()
    )
    return SnrInputs(scan=single, model=estimate(smoothed, NoiseOptions(), threads), **others)


def _for_noise_estimate(single: Scan, outlines: Sequence[Outline]) -> Scan:
    """The slice as the noise estimate is to see it. In a series, ringing cancels by itself."""
    if single.volumes.shape[3] > 1 or np.iscomplexobj(single.data):
        return single
    (image,) = planes_of(single.volumes[..., 0], single.slice_axis)
    for outline in outlines:
        image = without_ringing(image, outline.liquid)
    return replace(single, data=image.reshape(single.data.shape))


def _measure(header: Reading, study: SnrInputs, target: Target) -> Measured:
    axis = study.scan.slice_axis
    signal = _signal_roi(study, target)
    roi = Roi.from_mask(PHANTOM, "signal", np.expand_dims(signal, axis))
    stack = assess_stack(replace(study, given_rois=[roi]))
    reading = _with_snr(header, stack, figures.normalising_factor(study.scan))
    reading = replace(reading, notes=(*target.notes, *reading.notes))
    if reading.method == "noise-map" and Doubt.ROUGH_LEVEL in study.model.doubts:
        reading = replace(reading, snr_doubt=_ROUGH)
    found = Measured(reading, study.scan, study.body_map.image[0], signal)
    if header.element:  # one element sees a part of the phantom, so it has no uniformity
        return found
    return _with_ghosting(_with_uniformity(found, target), target, study.body_map.blank[0])


def _signal_roi(study: SnrInputs, target: Target) -> Mask:
    """On a flood phantom, the very ROI of `mri-lra snr`, unless a bubble lies in it."""
    if target.liquid is not None and not study.scan.acquisition.get("CoilElement"):
        for roi in study.placement.signal:
            mask = np.take(roi.mask(), 0, study.scan.slice_axis)
            if roi.name == PHANTOM and target.liquid[mask].all():
                return np.asarray(mask)
    return target.signal


def _with_snr(header: Reading, stack: StackSnr, factor: float | None) -> Reading:
    found = stack.headline
    notes = tuple(_doubts(stack, header))
    if found.snr is None or found.ci_low is None or found.ci_high is None:
        missing = {str(Measure.SNR): str(found.reason)}
        return replace(header, method=found.method, missing=missing, notes=notes)
    if found.noise_samples is None:  # the noise map's interval is mostly its bias
        # Derived: taking out the noise floor magnifies an error in σ by 1 + 2 / SNR².
        scatter = _MAP_SCATTER / sqrt(found.voxels) * (1 + 2 / max(found.snr, _FAINTEST) ** 2)
    else:
        scatter = (found.ci_high - found.ci_low) / (2 * Z_95 * (found.snr or 1))
    return replace(
        header,
        method=found.method,
        snr=found.snr,
        ci_low=found.ci_low,
        ci_high=found.ci_high,
        snr_scatter=scatter,
        normalised_snr=None if factor is None else found.snr * factor,
        signal=found.mean,
        sigma=found.sigma,
        notes=notes,
    )


def _doubts(stack: StackSnr, header: Reading) -> Iterator[str]:
    """The findings that bear on the method that was used, and why no better one was."""
    # The text on a rough level names a flag that QA lacks; `snr_doubt` stands for it.
    codes = {*stack.headline.warnings, "input", "repeat-not-independent"} - {Doubt.ROUGH_LEVEL}
    yield from (finding.text for finding in stack.findings if finding.code in codes)
    for item in stack.measurements:
        if item.method == stack.headline.method:
            return
        if item.reason and item.method != "temporal" and not header.element:
            yield f"The {item.method} method could not be used: {item.reason}."


def _missing(found: Measured, measure: Measure, problem: Exception) -> Measured:
    missing = {**found.reading.missing, str(measure): str(problem)}
    return replace(found, reading=replace(found.reading, missing=missing))


def _with_uniformity(found: Measured, target: Target) -> Measured:
    try:
        result = figures.uniformity(found.image, plane_spacing(found.scan), target.large)
    except NotMeasurableError as problem:
        return _missing(found, Measure.UNIFORMITY, problem)
    reading = replace(found.reading, uniformity=result.percent)
    circles = result.brightest | result.darkest
    return replace(found, reading=reading, large=target.large, circles=circles)


def _with_ghosting(found: Measured, target: Target, blank: Mask) -> Measured:
    spacing = plane_spacing(found.scan)
    try:
        result = figures.ghosting(
            found.image, spacing, target.large, target.body, target.bodies, blank
        )
    except NotMeasurableError as problem:
        return _missing(found, Measure.GHOSTING, problem)
    notes = found.reading.notes
    if result.sides < 4:
        notes += (f"Ghosting is from {result.sides} ellipses: the other air is too narrow.",)
    reading = replace(
        found.reading, ghosting=result.percent, ghost_amplitude=result.amplitude, notes=notes
    )
    return replace(found, reading=reading, air=result.air)


def _with_element_shares(by_element: list[list[Measured]]) -> list[Measured]:
    """Compare each element with the median of those that give a signal.

    Each counts in the region that it sees best: in a breast coil, the other bottle is not its job.
    """
    best = [max(found, key=_snr) for found in by_element]
    snrs = [_snr(one) for one in best]
    typical = median([snr for snr in snrs if snr > _ALIVE * max(snrs)] or [1.0])
    return [
        replace(one, reading=replace(one.reading, element_share=100 * _snr(one) / typical))
        if len(best) > 1 and one in best
        else one
        for found in by_element
        for one in found
    ]


def _snr(found: Measured) -> float:
    return found.reading.snr or 0.0
