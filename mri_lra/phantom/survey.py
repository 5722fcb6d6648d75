"""From the stacks of one visit to readings, and to a reason for each stack that gives none."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from mri_lra.core.notice import spelled
from mri_lra.core.scan import Scan
from mri_lra.core.threads import single_threaded_libraries
from mri_lra.io.occasion import Occasion
from mri_lra.phantom.exposures import (
    Exposure,
    exposures_of,
    may_repeat,
    noise_scan_for,
    why_unsuitable,
)
from mri_lra.phantom.measure import Measured, measure_exposure
from mri_lra.phantom.reading import Reading
from mri_lra.phantom.recognise import Subject
from mri_lra.phantom.records import LeftOut
from mri_lra.rois.region import Roi

RoiSource = Callable[[Scan], Sequence[Roi]]

_REASONS = {
    Subject.PERSON: "it looks like a person, or at least like no uniform phantom",
    Subject.OTHER_PHANTOM: "it shows a phantom without a uniform slice; give {roi} to measure it",
    Subject.NOISE: "it holds only noise, and no phantom scan has its coil and receiver settings",
    Subject.TOO_SMALL: "its slices are too small to measure",
}


@dataclass(frozen=True)
class Rejection:
    """A stack that was left out for what its pixels show. A `repeat` repeats a measured scan."""

    left_out: LeftOut
    header: Reading
    subject: Subject
    repeat: bool = False


@dataclass
class Survey:
    """What became of the stacks of one visit."""

    measured: list[Measured] = field(default_factory=list)
    left_out: list[LeftOut] = field(default_factory=list)
    rejections: list[Rejection] = field(default_factory=list)

    def leave(self, exposure: Exposure, reason: str) -> None:
        self.left_out.append(_left_out(exposure, reason))

    def reject(self, exposure: Exposure, repeat: bool = False) -> None:
        subject = exposure.recognition.subject
        item = _left_out(exposure, _REASONS[subject].format(roi=spelled("rois")))
        self.rejections.append(Rejection(item, exposure.header, subject, repeat))


def _left_out(exposure: Exposure, reason: str) -> LeftOut:
    # The day on which a person was scanned is an identifier, and noise or a thumbnail may be one's.
    recognition = exposure.recognition
    is_phantom = recognition.outlines or recognition.subject is Subject.OTHER_PHANTOM
    day = exposure.header.date if is_phantom else None
    return LeftOut(name=exposure.scan.name, reason=reason, date=day)


@single_threaded_libraries()
def survey_visit(
    stacks: Sequence[tuple[Scan, Occasion]], rois: RoiSource | None, chosen: bool, threads: int
) -> Survey:
    """Measure the phantom scans among `stacks`. `chosen` says that the user picked them."""
    survey, scans, suitable = Survey(), [scan for scan, _ in stacks], []
    for scan, occasion in stacks:
        if reason := why_unsuitable(scan, scans, chosen):
            survey.left_out.append(LeftOut(name=scan.name, reason=reason))
        else:
            suitable.append((scan, occasion))
    phantoms, noise_scans = _sort(exposures_of(suitable), survey, rois is not None)
    unused, pairs = list(noise_scans), list[Exposure]()
    while phantoms:
        exposure = phantoms.pop(0)
        given = [roi for roi in rois(exposure.scan) if roi.role != "air"] if rois else []
        if not (given or exposure.recognition.outlines):
            survey.reject(exposure)
            continue
        repeat = next((other for other in phantoms if may_repeat(exposure, other)), None)
        if repeat is None and any(may_repeat(first, exposure) for first in pairs):
            survey.leave(exposure, "it is a further repeat of a pair that was measured")
            continue
        noise = noise_scan_for(exposure, noise_scans)
        unused = [other for other in unused if other is not noise]
        found = measure_exposure(exposure, repeat, noise, given, threads)
        if repeat and any(one.reading.method == "subtraction" for one in found):
            phantoms.remove(repeat)
            pairs.append(exposure)
        elif repeat:  # The phantom moved or the signal changed, so each stands alone.
            found = [_unpaired(one) for one in found]
        survey.measured += found
    for exposure in unused:
        survey.reject(exposure)
    return survey


def _sort(
    exposures: Sequence[Exposure], survey: Survey, has_rois: bool
) -> tuple[list[Exposure], list[Exposure]]:
    """The phantom scans and the noise scans; the survey is told of the rest."""
    phantoms, noise_scans, others = [], [], []
    seen: dict[tuple[str, ...], str] = {}
    for exposure in exposures:
        prints = tuple(channel.header.fingerprint for channel in exposure.channels)
        subject = exposure.recognition.subject
        if prints in seen:
            survey.leave(exposure, f"it is a copy of {seen[prints]}")
        elif subject is Subject.NOISE:
            noise_scans.append(exposure)
        elif exposure.recognition.outlines or (has_rois and subject is Subject.OTHER_PHANTOM):
            phantoms.append(exposure)
        else:
            others.append(exposure)
        seen.setdefault(prints, exposure.scan.name)
    for exposure in others:
        survey.reject(exposure, repeat=any(may_repeat(one, exposure) for one in phantoms))
    return phantoms, noise_scans


def _unpaired(found: Measured) -> Measured:
    return replace(found, reading=replace(found.reading, repeat_fingerprint="", repeat_series=""))
