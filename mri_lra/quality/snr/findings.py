"""Conclusions in plain words: how far the figures can be trusted."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

from mri_lra.core.formatting import figure, interval, ratio
from mri_lra.noise.model import Doubt
from mri_lra.quality.results import ALL_ROIS, Finding, Measurement
from mri_lra.quality.snr.background import FEWEST_GREY_LEVELS, Background, expected_ratio
from mri_lra.quality.snr.inputs import SnrInputs
from mri_lra.quality.snr.methods import METHOD_WORDS, METHODS, Sources
from mri_lra.quality.snr.sampling import NotMeasurableError
from mri_lra.quality.snr.volumes import listed, volume_groups
from mri_lra.rois.automatic.placement import ENOUGH_AIR

_SLIGHT_MOTION = 0.3  # voxels
# Chosen: two levels disagree beyond this factor, and physiology may explain up to the second.
_DISAGREEMENT, _PHYSIOLOGY = 1.25, 2.0
_NAMED_ROIS = 20
_ACCELERATIONS = (
    "ParallelReductionFactorInPlane",
    "ParallelReductionFactorOutOfPlane",
    "MultibandAccelerationFactor",
)


_AIR_METHODS = ("air-sd", "air-mean", "plain-air-sd")
# The methods that each warning casts doubt on.
_CONCERNS = {
    **dict.fromkeys(("parallel-imaging", "intensity-normalisation"), _AIR_METHODS),
    **dict.fromkeys(("air-distribution", "air-disagrees", "air-rounded"), _AIR_METHODS),
    **dict.fromkeys((Doubt.ROUGH_LEVEL, Doubt.GIVEN_LEVEL_HIGH, "map-disagrees"), ("noise-map",)),
    "noise-scan-distribution": ("noise-scan",),
    "repeat-motion": ("subtraction",),
    "repeat-not-independent": ("subtraction", "temporal"),
    "already-denoised": tuple(method.name for method in METHODS),
}


def doubts_about(method: str, findings: Sequence[Finding]) -> tuple[str, ...]:
    return tuple(f.code for f in findings if method in _CONCERNS.get(f.code, ()))


def about_run(inputs: SnrInputs) -> Iterator[Finding]:
    """The noise model's doubts, and what else the reader or the denoiser had to say."""
    doubts = {doubt.message: doubt for doubt in inputs.model.doubts}
    for text, doubt in doubts.items():
        yield Finding.warning(str(doubt), text)
    for problem in dict.fromkeys(roi.problem for roi in inputs.given_rois if roi.problem):
        names = [repr(roi.name) for roi in inputs.given_rois if roi.problem == problem]
        more = f" and {len(names) - _NAMED_ROIS} more" if len(names) > _NAMED_ROIS else ""
        listing = f"{', '.join(names[:_NAMED_ROIS])}{more}"
        which = (
            f"ROI {listing} is skipped. It"
            if len(names) == 1
            else f"ROIs {listing} are skipped. Each"
        )
        yield Finding.warning("roi-skipped", f"{which} {problem}")
    for text in inputs.scan.warnings:
        if text not in doubts:
            yield Finding.warning("input", f"{text[:1].upper()}{text[1:].rstrip('.')}.")


def headline_volumes(inputs: SnrInputs, headline: Measurement) -> str:
    """Which volumes of a series the headline is for, with their shell; empty for a lone volume."""
    if inputs.series.count == 1 or not headline.volumes:
        return ""
    groups = volume_groups(inputs)
    labels = [group.label for group in groups if set(headline.volumes) <= set(group.volumes)]
    return listed(headline.volumes) + (f" ({labels[0]})" if labels and len(groups) > 1 else "")


def about_snr(
    sources: Sources, headline: Measurement, measurements: Sequence[Measurement]
) -> Iterator[Finding]:
    """The headline comes first."""
    inputs = sources.inputs
    if headline.snr is None:
        yield Finding.warning("no-snr", f"The SNR is not measurable: {headline.reason}.")
    else:
        where = "over all signal ROIs" if headline.roi == ALL_ROIS else f"in ROI {headline.roi!r}"
        where += f" of {volumes}" if (volumes := headline_volumes(inputs, headline)) else ""
        yield Finding.ok(
            "snr",
            f"The input's SNR {where} is {ratio(headline.snr)} (95% interval "
            f"{interval(headline)}), by {METHOD_WORDS[headline.method]}.",
        )
    if inputs.scan.already_denoised:
        yield Finding.warning(
            "already-denoised",
            "The input has been denoised already, so every SNR here is only apparent. "
            "Measure the original, and give this scan as the denoised one.",
        )
    by_method = {item.method: item for item in measurements if item.roi == headline.roi}
    yield from _unmeasured(inputs, measurements, headline)
    yield from _about_repeats(inputs, by_method)
    plain = by_method.get("plain-air-sd")
    if inputs.denoised is not None and plain and plain.snr and plain.apparent_snr is None:
        yield Finding.note(
            "no-apparent-air",
            "Denoising has left the air zero or flat, so the air methods give no apparent SNR "
            "after it. Removing the noise floor does that; --no-bias-correction keeps it.",
        )
    with suppress(NotMeasurableError):
        yield from _about_air(
            inputs,
            sources.air(headline.volumes or inputs.series.main),
            headline,
            by_method.get("air-sd"),
        )
    if inputs.noise_scan is not None and inputs.signal:
        with suppress(NotMeasurableError):
            yield from _distribution(
                "noise-scan", "noise scan", sources.noise_only(inputs.signal[0])
            )


def _unmeasured(
    inputs: SnrInputs, measurements: Sequence[Measurement], headline: Measurement
) -> Iterator[Finding]:
    """One finding for each reason that stops a method in every ROI."""
    working = {item.method for item in measurements if item.snr is not None}
    stopped = {m.method: m.reason for m in reversed(measurements) if m.method not in working}
    asked = {"noise-scan", "subtraction" if inputs.repeat is not None else ""}
    for reason in dict.fromkeys(reversed(stopped.values())):
        methods = [method for method in reversed(stopped) if stopped[method] == reason]
        if reason != headline.reason:
            words = " or ".join(METHOD_WORDS[method] for method in methods)
            words = "the air methods" if tuple(methods) == _AIR_METHODS else words
            level = Finding.warning if asked & set(methods) else Finding.note
            yield level("not-measurable", f"Not measurable by {words}: {reason}.")


def _about_repeats(inputs: SnrInputs, by_method: dict[str, Measurement]) -> Iterator[Finding]:
    main, count = inputs.series.main, inputs.series.count
    if len(main) < count:
        yield Finding.note(
            "mixed-contrast",
            f"The {count} volumes differ in contrast. ROIs that name no volume are measured in "
            f"{listed(main)}; the SNR by volume covers the rest.",
        )
    subtraction, mapped = by_method.get("subtraction"), by_method.get("noise-map")
    if subtraction is None or subtraction.sigma is None:
        if inputs.repeat_given:
            yield Finding.note("repeat-found", f"The given repeat is {inputs.repeat_given}.")
        return
    volume = subtraction.volumes[0]
    if inputs.repeat is None:
        other = f"volume {inputs.next_like(volume)}"
        found = f"Volumes {volume} and {inputs.next_like(volume)} are the two repeats."
    elif inputs.repeat_name:
        other = f"stack {inputs.repeat_name}"
        found = f"Stack {inputs.repeat_name} has the same geometry and settings: it is the repeat."
    else:
        other = inputs.repeat_given or "the given repeat"
        found = f"The repeat is {inputs.repeat_given}." if inputs.repeat_given else ""
    if not inputs.independent(volume):
        yield Finding.warning(
            "repeat-not-independent",
            f"The noise of {other} is largely the same as this image's, as in two reconstructions "
            "of one acquisition. It is no independent repeat: the subtraction SNR is too high, "
            "and neither the headline nor any check rests on it.",
        )
        return
    if found:
        yield Finding.note("repeat-found", found)
    if (shift := inputs.agreement(volume).shift) > _SLIGHT_MOTION:
        yield Finding.warning(
            "repeat-motion",
            f"The repeats' edges lie about {shift:.1f} voxels apart, which lowers the subtraction "
            "SNR in any ROI that holds structure.",
        )
    if mapped and mapped.sigma and _disagree(mapped.sigma, subtraction.sigma):
        cause = (
            "Fine anatomy may have been taken for noise"
            if mapped.sigma > subtraction.sigma
            else "The map may be too low, or motion and pulsation add to the repeats' difference"
        )
        # Between the volumes of a living subject, some excess over thermal noise is the rule.
        in_series = inputs.repeat is None and 1 < subtraction.sigma / mapped.sigma < _PHYSIOLOGY
        yield (Finding.note if in_series else Finding.warning)(
            "map-disagrees",
            f"In the ROI the noise map gives σ {figure(mapped.sigma)}, but subtraction gives "
            f"{figure(subtraction.sigma)}. {cause}.",
        )


def _disagree(sigma: float, other: float) -> bool:
    return not 1 / _DISAGREEMENT <= sigma / other <= _DISAGREEMENT


def _about_air(
    inputs: SnrInputs, air: Background, headline: Measurement, in_air: Measurement | None
) -> Iterator[Finding]:
    if causes := uneven_noise(inputs):
        yield Finding.warning(
            next(iter(causes)),
            f"The header shows {' and '.join(causes.values())}. The noise then differs between air "
            "and tissue, and the air methods are unreliable.",
        )
    yield from _distribution("air", "air", air)
    if in_air and in_air.sigma and headline.sigma:
        share = in_air.sigma / headline.sigma
        if _disagree(in_air.sigma, headline.sigma):
            yield Finding.warning(
                "air-disagrees",
                f"The air gives {share:.2f} times the σ that is found in the signal ROI by "
                f"{METHOD_WORDS[headline.method]}. Do not rely on the air methods here.",
            )
    if air.grey_levels < FEWEST_GREY_LEVELS:
        text = f"The air's SD is only {air.grey_levels:.1f} grey levels; rounding biases it."
        yield Finding.warning("air-rounded", text)
    if inputs.placement.air_in_shadow:
        text = "The corners hold little air, so part of the air ROI lies where ghosts could fall."
        yield Finding.note("air-in-shadow", text)
    if air.whole.count < ENOUGH_AIR:
        text = f"The air ROI has {air.whole.count} voxels; {ENOUGH_AIR} or more are usual."
        yield Finding.note("little-air", text)


def uneven_noise(inputs: SnrInputs) -> dict[str, str]:
    """What the header says that makes the noise level vary in space, by finding code."""
    header, causes = inputs.scan.acquisition, {}
    factors = [header[key] for key in _ACCELERATIONS if isinstance(header.get(key), int | float)]
    technique = str(header.get("ParallelAcquisitionTechnique") or "none").lower()
    if factors and max(factors) > 1:
        causes["parallel-imaging"] = f"parallel imaging (factor {max(factors):g})"
    elif not factors and technique != "none":
        causes["parallel-imaging"] = "parallel imaging"
    if re.search(r"\b(NORM|PURE|SCIC|CLEAR)\b", str(header.get("ImageType", ""))):
        causes["intensity-normalisation"] = "intensity normalisation"
    return causes


def _distribution(code: str, what: str, found: Background) -> Iterator[Finding]:
    code, seen = f"{code}-distribution", f"its mean is {found.ratio:.2f} SDs"
    if found.fitted:
        yield Finding.warning(
            code,
            f"The {what} is not Rayleigh-distributed: {seen}, not 1.91. It is treated as "
            f"{found.coils:g} channels summed in squares, though a filter or an offset would look "
            "the same. Give --coils if you know the count.",
        )
    elif not found.fits:
        expected = 0 if found.coils is None else expected_ratio(found.coils)
        yield Finding.warning(
            code,
            f"The {what} is not distributed as assumed: {seen}, not {expected:.2f}. Ghosts, uneven "
            "noise or another channel count can cause that, and bias the methods that use it.",
        )
