"""Measure one stack by every method that applies, and draw the conclusions."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from statistics import fmean

from mri_lra.core.notice import Notice, Severity
from mri_lra.core.threads import single_threaded_libraries
from mri_lra.quality.fidelity.verdict import check_denoising
from mri_lra.quality.results import ALL_ROIS, Finding, GroupSnr, Measurement, RoiSummary, StackSnr
from mri_lra.quality.snr.findings import about_rois, about_run, about_snr, beside, doubts_about
from mri_lra.quality.snr.inputs import SnrInputs
from mri_lra.quality.snr.measure import Signal, contrasts, measure_roi, over_all_rois
from mri_lra.quality.snr.methods import METHODS, Sources
from mri_lra.quality.snr.volumes import volume_groups
from mri_lra.rois.automatic.signal import MAIN_TISSUE
from mri_lra.rois.region import Roi


@single_threaded_libraries()
def assess_stack(inputs: SnrInputs) -> StackSnr:
    as_run, before = inputs, Sources(inputs)
    denoising = None if inputs.denoised is None else check_denoising(before)
    if inputs.run.own_model:  # a level that the user typed is no measurement
        inputs = replace(inputs, model=inputs.run.own_model)
        before = Sources(inputs)
    after = None if inputs.denoised is None else Sources(inputs, apparent=True)
    signals = [Signal(inputs, region) for region in inputs.signal]
    rows = {
        method.name: [measure_roi(method, signal, before, after) for signal in signals]
        for method in METHODS
        if method.needs(inputs)
    }
    measurements: list[Measurement] = []
    for method, found in rows.items():
        measurements += [row.measurement for row in found] or [_no_signal(inputs, method)]
        if len(found) > 1:
            measurements.append(over_all_rois(found))
    # What bears on the scan and on its denoising comes before the remarks on SNR methods.
    headline = _headline(inputs, measurements)
    leading = [*(one.notice for one in denoising.findings), *about_run(as_run)] if denoising else []
    first, *remarks = about_snr(before, headline, measurements)
    remarks += [*about_rois(inputs), *(() if denoising else about_run(inputs))]
    findings = [
        Finding.of(first, "snr"),
        *(Finding.of(one) for one in sorted(leading, key=_urgency)),
        *(Finding.of(one, "snr", beside(one, headline)) for one in sorted(remarks, key=_urgency)),
    ]
    notices = [finding.notice for finding in findings]
    measurements = [replace(m, warnings=doubts_about(m.method, notices)) for m in measurements]
    headline = _headline(inputs, measurements)
    return StackSnr(
        name=inputs.scan.name,
        headline=headline,
        findings=tuple(findings),
        noise=as_run.model.summary(),
        slice_axis=inputs.scan.slice_axis,
        rois=tuple(_describe(inputs, roi) for roi in inputs.placement.rois),
        measurements=tuple(measurements),
        contrasts=tuple(contrasts(rows[headline.method])),
        denoising=denoising,
        by_group=tuple(_by_group(inputs, headline)),
    )


def _urgency(notice: Notice) -> int:
    return list(Severity).index(notice.severity)


def _no_signal(inputs: SnrInputs, method: str) -> Measurement:
    reason = "the scan holds no signal to place a ROI in"
    return Measurement(stack=inputs.scan.name, method=method, roi=ALL_ROIS, reason=reason)


def _headline(inputs: SnrInputs, measurements: Sequence[Measurement]) -> Measurement:
    """The most trusted method's figure. A mean over automatic tissues would be unstable."""
    names = [item.roi for item in measurements]
    roi = next((name for name in (MAIN_TISSUE, ALL_ROIS) if name in names), names[0])
    candidates = [item for item in measurements if item.roi == roi]
    fallback = next(item for item in candidates if item.method == "noise-map")
    measured = [item for item in candidates if item.snr is not None]
    if measured and measured[0].method == "subtraction":
        copied = not inputs.independent(measured[0].volumes[0])
        measured = [m for m in measured if not (copied and m.method in ("subtraction", "temporal"))]
    return measured[0] if measured else fallback


def _by_group(inputs: SnrInputs, headline: Measurement) -> Iterator[GroupSnr]:
    """The volumes share one σ, so its error does not average out."""
    groups = volume_groups(inputs)
    for group in groups if len(groups) > 1 else ():
        if points := [point for point in headline.by_volume if point.index in group.volumes]:
            yield GroupSnr(
                label=group.label,
                volumes=group.volumes,
                snr=fmean(point.snr for point in points),
                ci_low=fmean(point.ci_low for point in points),
                ci_high=fmean(point.ci_high for point in points),
            )


def _describe(inputs: SnrInputs, roi: Roi) -> RoiSummary:
    region = inputs.region(roi)
    values = region.take(inputs.volumes)
    return RoiSummary(
        name=roi.name,
        role=str(roi.role),
        automatic=roi.automatic,
        voxels=region.roi.size,
        slices=len(region.rows_by_slice),
        mean=float(values.mean()) if values.size else None,
        sd=float(values.std(ddof=1)) if values.size > 1 else None,
    )
