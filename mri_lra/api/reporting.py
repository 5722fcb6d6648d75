"""Assess denoised stacks, and gather a run's quality report."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mri_lra.core.announcing import announce
from mri_lra.core.notice import Notice
from mri_lra.core.outcome import Outcome
from mri_lra.core.threads import thread_count
from mri_lra.denoising.family import Denoised, estimate_together, images_only
from mri_lra.denoising.record import Record
from mri_lra.errors import OptionError
from mri_lra.io import StrPath
from mri_lra.io.output.transaction import Transaction, writing
from mri_lra.options import OPTIONS, NoiseOptions

if TYPE_CHECKING:
    from mri_lra.api.inputs import Request
    from mri_lra.quality.results import StackSnr
    from mri_lra.quality.snr.inputs import SnrInputs
    from mri_lra.report.document import Section

# Matplotlib's settings belong to the process, and runs may overlap in its threads.
DRAWING = threading.Lock()


class Report:
    """The quality report, gathered one stack at a time. It keeps pictures, but no voxels.

    `subject` is what it is of, by default its scans' names. `cohort_page` is a link to go back by.
    """

    def __init__(self, path: StrPath, subject: str = "", cohort_page: str = "") -> None:
        self.path = Path(path)
        if self.path.suffix.lower() not in (".html", ".htm"):
            raise OptionError(f"{path}: the report is an HTML page. Give a name ending in .html.")
        self.sections: list[Section] = []
        self._subject, self._cohort_page = subject, cohort_page

    def add(self, inputs: SnrInputs, result: StackSnr, record: Record | None = None) -> None:
        from mri_lra.report.document import draw_section

        with DRAWING:
            self.sections.append(draw_section(inputs, result, record, len(self.sections)))

    def stage(self, left_out: Sequence[Outcome], transaction: Transaction) -> None:
        """Write one self-contained page, unless no stack was drawn."""
        from mri_lra.report.document import report_html

        if self.sections:
            with DRAWING:
                page = report_html(self.sections, left_out, self._subject, self._cohort_page)
            with writing(self.path):
                transaction.path(self.path).write_text(page, encoding="utf-8")


def judged(result: Denoised, report: Report | None, request: Request) -> Denoised:
    """`result` with the verdict and the advice in its record. Any harm is announced."""
    from mri_lra.quality.results import conclusion_of

    assessment = assess(result, report, request)
    announce(*harm_found(assessment), subject=result.record.name)
    assert assessment.denoising
    return result._replace(record=replace(result.record, **conclusion_of(assessment.denoising)))


def assess(result: Denoised, report: Report | None, request: Request) -> StackSnr:
    """Measure a denoised stack in automatic ROIs, as ``mri-lra snr`` would, and judge it."""
    from mri_lra.core.arrays import magnitude
    from mri_lra.quality.assess import assess_stack
    from mri_lra.quality.snr.inputs import KnownRun, SnrInputs

    original, denoised, record, family = images_only(result)
    scan = replace(original, slice_axis=record.slice_axis, warnings=record.notices)
    own_model = None
    if _overrides_noise(request):  # what the user gave is judged by what the scan itself shows
        scans = [one for one, _ in family] or [original]
        place = next(index for index, one in enumerate(scans) if one is original)
        oriented = [replace(one, slice_axis=record.slice_axis) for one in scans]
        family = estimate_together(oriented, NoiseOptions(), thread_count(request.options.threads))
        own_model = family[place][1]
    # Complex data loses its floor by being denoised, with no correction to record.
    complex_valued = np.iscomplexobj(scan.data) or record.phase_used
    floor_removed = None if complex_valued else record.bias_corrected
    inputs = SnrInputs(
        scan=scan,
        model=record.noise,
        family=family,
        denoised=magnitude(denoised.volumes),
        run=KnownRun(own_model, floor_removed, record.strength or 1, record.volumes == "separate"),
    )
    assessment = assess_stack(inputs)
    if report:
        report.add(inputs, assessment, record)
    return assessment


def _overrides_noise(request: Request) -> bool:
    names = (item.name for item in fields(NoiseOptions))
    return any(
        name in request.images or getattr(request.options, name) != OPTIONS[name].default
        for name in names
    )


def harm_found(result: StackSnr) -> list[Notice]:
    """The warnings about denoising itself, without the remarks on SNR methods."""
    findings = result.denoising.findings if result.denoising else ()
    return [finding.notice for finding in findings if finding.level == "warning"]
