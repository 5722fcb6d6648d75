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
from mri_lra.phantom.artefacts.air import air_around
from mri_lra.phantom.exposures import CoilStack, Exposure
from mri_lra.phantom.lines import same_setup
from mri_lra.phantom.measures import Measure
from mri_lra.phantom.outline import Outline
from mri_lra.phantom.reading import Reading
from mri_lra.phantom.recognise import Recognition, plane_spacing, planes_of
from mri_lra.phantom.regions import Target, targets_of
from mri_lra.phantom.ringing import without_ringing
from mri_lra.phantom.screen import CROWDED, screened
from mri_lra.phantom.single_snr import with_single_scan_snr
from mri_lra.phantom.stability.run import StabilityImages, central_roi, measure_stability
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
_SLIVER = 0.25  # of the ACR's 10 cm²; chosen
_NOISE_TWIN = (
    "Series {} has this protocol and holds only noise. If it is a repeat, that is a fault."
)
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
    stability: StabilityImages | None = None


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
                diameter=target.outline.diameter if target.outline else None,
                repeat_fingerprint=second.header.fingerprint if second else "",
                repeat_series=second.header.series if second else "",
                noise_series=empty.header.series if empty else "",
            )
            one = _measure(header, studies[target.index], target, recognition)
            notes = (*one.reading.notes, *channel.notes)
            if empty and same_setup(empty.header, header):
                notes += (_NOISE_TWIN.format(empty.header.series),)
            one = replace(one, reading=replace(one.reading, notes=notes))
            blank = studies[target.index].body_map.blank[0]
            if channel is exposure.channels[0]:  # elements are screened once, in combination
                paired = repeat if one.reading.method == "subtraction" else None
                one = replace(one, reading=screened(one.reading, exposure, paired, target, blank))
            if exposure.is_time_series:
                one = _with_stability(one, channel, target, blank)
            found.append(one)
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


def _measure(
    header: Reading, study: SnrInputs, target: Target, recognition: Recognition
) -> Measured:
    axis = study.scan.slice_axis
    signal = _signal_roi(study, target)
    roi = Roi.from_mask(PHANTOM, "signal", np.expand_dims(signal, axis))
    stack = assess_stack(replace(study, given_rois=[roi]))
    reading = _with_snr(header, stack, figures.normalising_factor(study.scan))
    reading = replace(reading, notes=(*target.notes, *reading.notes))
    if reading.method == "noise-map" and Doubt.ROUGH_LEVEL in study.model.doubts:
        reading = replace(reading, snr_doubt=_ROUGH)
    image = study.body_map.image[0]
    if reading.method == "noise-map":
        outline = target.outline if target.index == recognition.index else None
        reading = with_single_scan_snr(reading, image, signal, outline)
    found = Measured(reading, study.scan, image, signal)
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
    large = float(found.image[target.large].mean(dtype=float))
    means = {"large ROI": large, "brightest": result.high, "darkest": result.low}
    reading = replace(found.reading, uniformity=result.percent, roi_means=means)
    circles = result.brightest | result.darkest
    return replace(found, reading=reading, large=target.large, circles=circles)


def _with_ghosting(found: Measured, target: Target, blank: Mask) -> Measured:
    spacing = plane_spacing(found.scan)
    if target.crowded:
        return _missing(found, Measure.GHOSTING, NotMeasurableError(CROWDED))
    try:
        result = figures.ghosting(
            found.image, spacing, target.large, target.body, target.bodies, blank
        )
    except NotMeasurableError as problem:
        return _missing(found, Measure.GHOSTING, problem)
    notes = found.reading.notes
    if result.sides < 4:
        why = "the other air is too narrow, or out of the ghost's way"
        notes += (f"Ghosting is from {result.sides} ellipses: {why}.",)
    if result.smallest < _SLIVER:
        masked = blank[~target.bodies].mean() > _SLIVER
        cause = "The scanner has masked the air, which" if masked else "The lack of air"
        size = f"{10 * result.smallest:.1f} cm² in place of 10"
        notes += (f"{cause} cuts a ghosting ROI to a sliver of {size}.",)
    means = {"large ROI": float(found.image[target.large].mean(dtype=float))}
    (across, _), _ = found.scan.display_axes()
    for axis, sides in zip(np.delete(range(3), found.scan.slice_axis), result.means, strict=True):
        name = "air beside" if axis == across else "air above or below"
        means |= {f"{name} {number}": mean for number, mean in enumerate(sides, 1)}
    reading = replace(
        found.reading,
        ghosting=result.percent,
        ghost_amplitude=result.amplitude,
        roi_means={**found.reading.roi_means, **means},
        notes=notes,
    )
    return replace(found, reading=reading, air=result.air)


def _with_stability(found: Measured, channel: CoilStack, target: Target, blank: Mask) -> Measured:
    whole = target.outline is not None and not target.given
    liquid = target.outline.liquid if target.outline and whole else target.signal
    air = air_around(target.bodies, blank, plane_spacing(channel.scan))
    stability, images = measure_stability(
        channel.scan,
        target.index,
        target.body,
        central_roi(target.body if whole else liquid, liquid),
        air,
        channel.skipped,
    )
    notes, full = found.reading.notes, stability.roi_width**2
    if stability.roi_voxels < full:
        notes += (f"The stability ROI keeps {stability.roi_voxels} of its {full} voxels.",)
    reading = replace(found.reading, stability=stability, notes=notes)
    found = replace(found, reading=reading, stability=images)
    if stability.sfnr is None:
        return _missing(found, Measure.SFNR, NotMeasurableError("all volumes are the same"))
    return found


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
