"""Measure one row of a study. This is all that runs on a worker."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import prod, sqrt

from mri_lra.api.inputs import Inputs
from mri_lra.cohort.execution import version_fault, worker_threads
from mri_lra.cohort.study.results import StudyRow
from mri_lra.cohort.study.table import Entry
from mri_lra.core.announcing import holding
from mri_lra.core.notice import Notice, Severity, spelling_flags
from mri_lra.core.scan import Scan
from mri_lra.errors import MriLraError
from mri_lra.io.files.faults import quietly
from mri_lra.options import GivenKind
from mri_lra.quality.results import ALL_ROIS, Measurement, SnrResult, StackSnr


@dataclass(frozen=True)
class Measured:
    """A result row, with what the comparisons and the caller's warnings need.

    `by_method` has the ROI's measurements from the headline's method down. `stack` is a place,
    from 1, among the scan's `stacks`.
    """

    row: StudyRow
    by_method: Mapping[str, Measurement] = field(default_factory=dict)
    notices: Sequence[Notice] = ()
    stack: int = 1
    stacks: int = 1


@dataclass(frozen=True)
class Measurer:
    """`flags` says whether messages name the command's flags."""

    kind: GivenKind
    threads: int | None
    flags: bool

    def here(self, entry: Entry) -> list[Measured]:
        """Whatever goes wrong is a row too."""
        if entry.problem:
            return failed(entry, entry.problem)
        try:
            with quietly(), spelling_flags(self.flags):
                return list(self._measure(entry))
        except MriLraError as error:
            return failed(entry, str(error))
        except MemoryError:
            return failed(entry, "Out of memory. Run it again with a larger allocation.")
        except Exception as error:  # the text of another library's error may quote a header
            cause = f"An unexpected {type(error).__name__} stopped it."
            return failed(entry, f"{cause} Run `mri-lra snr` on it alone to see where.")

    def on_worker(self, entry: Entry, version: str) -> list[Measured]:
        if cause := version_fault(version):
            return failed(entry, cause)
        return replace(self, threads=worker_threads(self.threads)).here(entry)

    def _measure(self, entry: Entry) -> Iterator[Measured]:
        from mri_lra.api.snr import measure_snr

        files = entry.files
        with holding() as held:
            result = measure_snr(
                files["scan"],
                files.get("roi_file"),
                repeat=files.get("repeat"),
                noise_scan=files.get("noise_scan"),
                denoised=files.get("denoised"),
                kind=self.kind,
                threads=self.threads,
            )
        about_files = _beside_findings(held, result)
        headers = Inputs().plan(files["scan"], volumes=True, relatives=True, kind=self.kind).stacks
        for place, (stack, header) in enumerate(zip(result.stacks, headers, strict=True), 1):
            for one in _of_stack(entry, stack, header.load(), about_files):
                yield replace(one, stack=place, stacks=len(headers))


def failed(entry: Entry, cause: str) -> list[Measured]:
    reason = f"line {entry.line}: {cause.removesuffix('.')}."
    return [
        Measured(StudyRow(columns=entry.cells, line=entry.line, status="failed", reason=reason))
    ]


def _beside_findings(held: Sequence[Notice], result: SnrResult) -> list[Notice]:
    """The warnings that came from reading the files, such as of ROIs that fit no stack."""
    findings = {f.notice.about(stack.name) for stack in result.stacks for f in stack.findings}
    return [one for one in held if one.severity is Severity.WARNING and one not in findings]


def _of_stack(
    entry: Entry, stack: StackSnr, scan: Scan, about_files: Sequence[Notice]
) -> Iterator[Measured]:
    method, (volume, seconds) = stack.headline.method, _cost(scan)
    notices = [*about_files, *(one.notice.about(stack.name) for one in stack.warnings)]
    by_headline = [one for one in stack.measurements if one.method == method]
    # A scan without signal has only the figure for all ROIs, which gives the reason.
    for one in [one for one in by_headline if one.roi != ALL_ROIS] or by_headline:
        contrast = next((c for c in stack.contrasts if one.roi in (c.roi, c.other)), None)
        per_volume = one.snr / volume if one.snr is not None and volume else None
        per_time = per_volume / sqrt(seconds) if per_volume is not None and seconds else None
        row = StudyRow(
            columns=entry.cells,
            line=entry.line,
            stack=stack.name,
            roi=one.roi,
            automatic_roi=next((roi.automatic for roi in stack.rois if roi.name == one.roi), None),
            method=method,
            snr=one.snr,
            ci_low=one.ci_low,
            ci_high=one.ci_high,
            cnr=contrast.cnr if contrast else None,
            cnr_roi=({contrast.roi, contrast.other} - {one.roi}).pop() if contrast else None,
            voxel_mm3=volume,
            scan_seconds=seconds,
            snr_per_mm3=per_volume,
            snr_per_mm3_root_s=per_time,
            verdict=str(stack.denoising.verdict) if stack.denoising else None,
            advice=str(stack.denoising.advice) if stack.denoising else None,
            warnings=tuple(dict.fromkeys(notice.code for notice in notices)),
            status="unmeasured" if one.snr is None else "measured",
            reason=one.reason,
        )
        # A method that the headline passed over is not to be trusted on this stack.
        of_roi = [other for other in stack.measurements if other.roi == one.roi]
        usable = {other.method: other for other in of_roi[of_roi.index(one) :] if other.snr}
        yield Measured(row, usable if one.snr else {}, notices)


def _cost(scan: Scan) -> tuple[float | None, float | None]:
    """The voxel's volume in mm³, and the scan time in seconds."""
    from mri_lra.io.duration import stated_seconds

    sides = list(scan.spacing)
    if thickness := scan.slice_thickness or scan.acquisition.get("SliceThickness"):
        sides[scan.slice_axis] = thickness
    volume = float(prod(sides)) if scan.oriented and min(sides) > 0 else None
    # The SNR of a series is that of one volume, but its header gives the time of them all.
    return volume, stated_seconds(scan) if scan.volumes.shape[3] == 1 else None
