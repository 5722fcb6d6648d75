"""Conclusions in plain words: how far the figures can be trusted."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

from mri_lra.core.formatting import figure, interval, listed, ratio
from mri_lra.core.notice import Notice, Severity, spelled
from mri_lra.noise.model import Doubt
from mri_lra.quality.results import ALL_ROIS, Measurement
from mri_lra.quality.snr.background import FEWEST_GREY_LEVELS, Background, expected_ratio
from mri_lra.quality.snr.inputs import SnrInputs
from mri_lra.quality.snr.methods import HEADLINE_WORDS, METHOD_WORDS, METHODS, Sources
from mri_lra.quality.snr.sampling import NotMeasurableError
from mri_lra.quality.snr.volumes import volume_groups
from mri_lra.rois.automatic.placement import ENOUGH_AIR

_SLIGHT_MOTION = 0.3  # voxels
# Chosen: two levels disagree beyond this factor, and physiology may explain up to the second.
_DISAGREEMENT, _PHYSIOLOGY = 1.25, 2.0
_VAGUE = 3.0  # Chosen: the ratio of an interval's ends.
_NAMED_ROIS = 20
_ACCELERATIONS = (
    "ParallelReductionFactorInPlane",
    "ParallelReductionFactorOutOfPlane",
    "MultibandAccelerationFactor",
)


_AIR_METHODS = ("air-sd", "air-mean", "plain-air-sd")
_NOTES_ON_AIR = ("air-in-shadow", "little-air", "no-apparent-air")
# The methods that each warning casts doubt on.
_CONCERNS = {
    **dict.fromkeys(("parallel-imaging", "intensity-normalisation"), _AIR_METHODS),
    **dict.fromkeys(("air-distribution", "air-disagrees", "air-rounded"), _AIR_METHODS),
    **dict.fromkeys((Doubt.ROUGH_LEVEL, "map-disagrees"), ("noise-map",)),
    "noise-scan-distribution": ("noise-scan",),
    "repeat-motion": ("subtraction",),
    "repeat-not-independent": ("subtraction", "temporal"),
    "already-denoised": tuple(method.name for method in METHODS),
}


def doubts_about(method: str, findings: Sequence[Notice]) -> tuple[str, ...]:
    return tuple(f.code for f in findings if method in _CONCERNS.get(f.code, ()))


def beside(notice: Notice, headline: Measurement) -> tuple[str, ...]:
    """The methods that a remark belongs beside, if it does not bear on the headline."""
    methods = _AIR_METHODS if notice.code in _NOTES_ON_AIR else _CONCERNS.get(notice.code, ())
    # This one says why the repeat did not give the headline.
    return () if headline.method in methods or notice.code == "repeat-not-independent" else methods


def about_rois(inputs: SnrInputs) -> Iterator[Notice]:
    for problem in dict.fromkeys(roi.problem for roi in inputs.given_rois if roi.problem):
        names = [repr(roi.name) for roi in inputs.given_rois if roi.problem == problem]
        more = f" and {len(names) - _NAMED_ROIS} more" if len(names) > _NAMED_ROIS else ""
        listing = f"{', '.join(names[:_NAMED_ROIS])}{more}"
        which = (
            f"ROI {listing} is skipped. It"
            if len(names) == 1
            else f"ROIs {listing} are skipped. Each"
        )
        yield Notice.warning("roi-skipped", f"{which} {problem}", headline="Some ROIs are skipped")


def about_run(inputs: SnrInputs) -> Iterator[Notice]:
    """The noise model's doubts, and what else the reader or the denoiser had to say."""
    yield from (doubt.notice for doubt in inputs.model.doubts)
    for notice in inputs.scan.notices:
        if notice.code not in inputs.model.doubts:
            yield Notice.warning(
                "input", f"{_capital(notice).rstrip('.')}.", headline=_capital(notice.headline)
            )


def _capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def headline_volumes(inputs: SnrInputs, headline: Measurement) -> str:
    """Which volumes of a series the headline is for, with their shell; empty for a lone volume."""
    if inputs.contrasts.count == 1 or not headline.volumes:
        return ""
    groups = volume_groups(inputs)
    labels = [group.label for group in groups if set(headline.volumes) <= set(group.volumes)]
    return listed(headline.volumes) + (f" ({labels[0]})" if labels and len(groups) > 1 else "")


def about_snr(
    sources: Sources, headline: Measurement, measurements: Sequence[Measurement]
) -> Iterator[Notice]:
    """The headline comes first."""
    inputs = sources.inputs
    if headline.snr is None:
        yield Notice.warning(
            "no-snr",
            f"The SNR is not measurable: {headline.reason}.",
            headline="The SNR is not measurable",
        )
    else:
        where = "over all signal ROIs" if headline.roi == ALL_ROIS else f"in ROI {headline.roi!r}"
        where += f" of {volumes}" if (volumes := headline_volumes(inputs, headline)) else ""
        yield Notice.ok(
            "snr",
            f"The input's SNR {where} is {ratio(headline.snr)} (95% interval "
            f"{interval(headline)}), by {HEADLINE_WORDS[headline.method]}.",
        )
    if (headline.ci_high or 0) > _VAGUE * (headline.ci_low or 0):
        text = "That interval is too wide for the SNR to be quoted."
        remedy = f"Acquire the scan twice, and give the second to `snr` as {spelled('repeat')}."
        if not headline.ci_low:
            text, remedy = "The ROI's signal cannot be told from the noise floor.", ""
        yield Notice.note("vague-snr", text, remedy)
    if inputs.scan.already_denoised:
        yield Notice.warning(
            "already-denoised",
            "The input has been denoised already, so every SNR here is only apparent.",
            "Measure the original, and give this scan as the denoised one.",
            "The input has been denoised already",
        )
    by_method = {item.method: item for item in measurements if item.roi == headline.roi}
    yield from _unmeasured(inputs, measurements, headline)
    yield from _about_repeats(inputs, by_method)
    plain = by_method.get("plain-air-sd")
    if inputs.denoised is not None and plain and plain.snr and plain.apparent_snr is None:
        yield Notice.note(
            "no-apparent-air",
            "Denoising has left the air zero or flat, so the air methods give no apparent SNR "
            "after it.",
            f"Removing the noise floor does that; {spelled('bias_correction', False)} keeps it.",
        )
    with suppress(NotMeasurableError):
        yield from _about_air(
            inputs,
            sources.air(headline.volumes or inputs.contrasts.main),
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
) -> Iterator[Notice]:
    """One finding for each reason that stops a method in every ROI."""
    working = {item.method for item in measurements if item.snr is not None}
    stopped = {m.method: m.reason for m in reversed(measurements) if m.method not in working}
    asked = {"noise-scan", "subtraction" if inputs.repeat is not None else ""}
    for reason in dict.fromkeys(reversed(stopped.values())):
        methods = [method for method in reversed(stopped) if stopped[method] == reason]
        if reason != headline.reason:
            words = " or ".join(METHOD_WORDS[method] for method in methods)
            words = "the air methods" if tuple(methods) == _AIR_METHODS else words
            level = Notice.warning if asked & set(methods) else Notice.note
            yield level("not-measurable", f"Not measurable by {words}: {reason}.")


def _about_repeats(inputs: SnrInputs, by_method: dict[str, Measurement]) -> Iterator[Notice]:
    main, count, repeat = inputs.contrasts.main, inputs.contrasts.count, inputs.repeat
    if unsteady := inputs.contrasts.unsteady:
        text = f"Left out as not yet steady: {listed(unsteady)}."
        yield Notice.note("not-steady", text)
    if len(main) + len(unsteady) < count:
        yield Notice.note(
            "mixed-contrast",
            f"The {count} volumes differ in contrast. ROIs that name no volume are measured in "
            f"{listed(main)}; the SNR by volume covers the rest.",
        )
    subtraction, mapped = by_method.get("subtraction"), by_method.get("noise-map")
    if subtraction is None or subtraction.sigma is None:
        if repeat and repeat.given and repeat.name:
            yield Notice.note("repeat-found", f"The given repeat is {repeat.name}.")
        return
    volume = subtraction.volumes[0]
    if repeat is None:
        other, pairs = f"volume {inputs.next_like(volume)}", len(subtraction.volumes) // 2
        found = f"Volumes {volume} and {inputs.next_like(volume)} are the two repeats."
        if pairs > 1:
            found = (
                f"The noise is from {pairs} pairs of successive volumes, without any that motion "
                "disturbed. The interval includes the scatter between them."
            )
    elif not repeat.given:
        other = f"stack {repeat.name}"
        found = f"Stack {repeat.name} has the same geometry and settings: it is the repeat."
    else:
        other = repeat.name or "the given repeat"
        found = f"The repeat is {repeat.name}." if repeat.name else ""
    if not inputs.independent(volume):
        yield Notice.warning(
            "repeat-not-independent",
            f"The noise of {other} is largely the same as this image's, as in two reconstructions "
            "of one acquisition. It is no independent repeat: the subtraction SNR is too high, "
            "and neither the headline nor any check rests on it.",
            headline="The repeat is not independent",
        )
        return
    if found:
        yield Notice.note("repeat-found", found)
    lone_pair = repeat is not None or len(subtraction.volumes) < 4
    if lone_pair and (shift := inputs.agreement(volume).shift) > _SLIGHT_MOTION:
        yield Notice.warning(
            "repeat-motion",
            f"The repeats' edges lie about {shift:.1f} voxels apart, which lowers the subtraction "
            "SNR in any ROI that holds structure.",
            headline="The repeats are shifted",
        )
    if mapped and mapped.sigma and _disagree(mapped.sigma, subtraction.sigma):
        cause = (
            "Fine anatomy may have been taken for noise"
            if mapped.sigma > subtraction.sigma
            else "The map may be too low, or motion and pulsation add to the repeats' difference"
        )
        # Between the volumes of a living subject, some excess over thermal noise is the rule.
        in_series = inputs.repeat is None and 1 < subtraction.sigma / mapped.sigma < _PHYSIOLOGY
        yield Notice(
            "map-disagrees",
            Severity.NOTE if in_series else Severity.WARNING,
            f"In the ROI the noise map gives σ {figure(mapped.sigma)}, but subtraction gives "
            f"{figure(subtraction.sigma)}. {cause}.",
            headline="The noise map and subtraction disagree",
        )


def _disagree(sigma: float, other: float) -> bool:
    return not 1 / _DISAGREEMENT <= sigma / other <= _DISAGREEMENT


def _about_air(
    inputs: SnrInputs, air: Background, headline: Measurement, in_air: Measurement | None
) -> Iterator[Notice]:
    if causes := uneven_noise(inputs):
        yield Notice.warning(
            next(iter(causes)),
            f"The header shows {' and '.join(causes.values())}. The noise then differs between air "
            "and tissue, so the air does not give the tissue's SNR.",
            headline=f"The header shows {' and '.join(causes.values())}",
        )
    yield from _distribution("air", "air", air)
    if in_air and in_air.sigma and headline.sigma:
        fraction = in_air.sigma / headline.sigma
        if _disagree(in_air.sigma, headline.sigma):
            yield Notice.warning(
                "air-disagrees",
                f"The air gives {fraction:.2f} times the σ that is found in the signal ROI by "
                f"{METHOD_WORDS[headline.method]}.",
                f"The air methods therefore read too {'low' if fraction > 1 else 'high'} there.",
                "The air has another σ than the signal ROI",
            )
    if air.grey_levels < FEWEST_GREY_LEVELS:
        text = f"The air's SD is only {air.grey_levels:.1f} grey levels; rounding biases it."
        yield Notice.warning("air-rounded", text)
    if inputs.placement.air_in_shadow:
        text = "The corners hold little air, so part of the air ROI lies where ghosts could fall."
        yield Notice.note("air-in-shadow", text)
    if air.whole.count < ENOUGH_AIR:
        text = f"The air ROI has {air.whole.count} voxels; {ENOUGH_AIR} or more are usual."
        yield Notice.note("little-air", text)


def uneven_noise(inputs: SnrInputs) -> dict[str, str]:
    """What the header says that makes the noise level vary in space, by finding code."""
    header, causes = inputs.scan.acquisition, {}
    factors = [one for one in map(header.get, _ACCELERATIONS) if isinstance(one, int | float)]
    technique = str(header.get("ParallelAcquisitionTechnique") or "none").lower()
    if factors and max(factors) > 1:
        causes["parallel-imaging"] = f"parallel imaging (factor {max(factors):g})"
    elif not factors and technique != "none":
        causes["parallel-imaging"] = "parallel imaging"
    if re.search(r"\b(NORM|PURE|SCIC|CLEAR)\b", str(header.get("ImageType", ""))):
        causes["intensity-normalisation"] = "intensity normalisation"
    return causes


def _distribution(code: str, what: str, found: Background) -> Iterator[Notice]:
    code, seen = f"{code}-distribution", f"its mean is {found.ratio:.2f} SDs"
    if found.fitted:
        yield Notice.warning(
            code,
            f"The {what} is not Rayleigh-distributed: {seen}, not 1.91. Several coil channels, a "
            f"filter or an offset can each cause that. The methods that use the {what} allow for "
            f"it as if {found.coils:g} channels were summed. That figure serves them alone: it is "
            "not the noise model's count, nor the number of coil elements.",
            "",
            f"The {what} is not Rayleigh-distributed",
        )
    elif not found.fits:
        expected = 0 if found.coils is None else expected_ratio(found.coils)
        yield Notice.warning(
            code,
            f"The {what} is not distributed as assumed: {seen}, not {expected:.2f}. Ghosts, uneven "
            "noise or another channel count can cause that, and bias the methods that use it.",
            headline=f"The {what} is not distributed as assumed",
        )
