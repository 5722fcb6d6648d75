"""The operation that measures SNR."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from mri_lra.api.reporting import Report
from mri_lra.core.arrays import Volumes, magnitude
from mri_lra.core.geometry import reoriented
from mri_lra.core.scan import Scan
from mri_lra.core.threads import thread_count
from mri_lra.errors import MriLraWarning
from mri_lra.grouping.repeats import find_twin
from mri_lra.io import StrPath
from mri_lra.io.contents import Group, Stack
from mri_lra.io.files.text import write_csv
from mri_lra.io.output.transaction import Output, Staging
from mri_lra.noise.estimation.estimate import estimate
from mri_lra.options import DenoiseOptions, NoiseOptions, Progress
from mri_lra.quality.assess import assess_stack
from mri_lra.quality.results import SnrResult, StackSnr
from mri_lra.quality.snr.inputs import SnrInputs
from mri_lra.report.table import measurements_csv
from mri_lra.rois.files import check_writable, write_rois
from mri_lra.rois.region import Roi
from mri_lra.workflow.run import Operation


class FindingWarning(MriLraWarning):
    """A warning that is also among the result's findings."""


@dataclass(kw_only=True)
class SnrOperation(Operation[StackSnr]):
    """Measures each stack. All are loaded beforehand, as a repeat may lie in any series.

    The lists hold one entry for each of `scans`, or else are empty.
    """

    scans: Mapping[Stack, Scan]
    options: DenoiseOptions
    rois: Sequence[Sequence[Roi]]
    repeats: Sequence[tuple[Volumes | str, str | None]]
    noise_scans: Sequence[Volumes | None]
    denoised: Sequence[Volumes | None]
    report: Report | None
    csv: StrPath | None
    save_roi: StrPath | None
    progress: Progress | None
    _placed: list[Sequence[Roi]] = field(default_factory=list)

    def files(self) -> list[Path]:
        if self.save_roi is not None:
            check_writable(Path(self.save_roi), len(self.scans))
        return [Path(path) for path in (self.csv, self.save_roi) if path is not None]

    def apply(self, group: Group, output: Output) -> list[StackSnr]:
        results = []
        for stack in group.stacks:
            self._advance()
            inputs = self._inputs(list(self.scans).index(stack))
            results.append(assess_stack(inputs))
            self._placed.append(inputs.placement.rois)
            if self.report:
                self.report.add(inputs, results[-1])
        self._advance()
        return results

    def finish(self, results: Sequence[StackSnr], staging: Staging) -> None:
        if self.csv is not None:
            table = measurements_csv(SnrResult(stacks=tuple(results)))
            write_csv(staging.path(Path(self.csv)), table)
        if self.save_roi is not None:
            write_rois(staging.path(Path(self.save_roi)), list(self.scans.values()), self._placed)

    def _advance(self) -> None:
        if self.progress:
            self.progress(len(self._placed), len(self.scans))

    def _inputs(self, index: int) -> SnrInputs:
        scans, coils = list(self.scans.values()), self.options.coils
        scan, repeat_name = scans[index], None
        repeat, repeat_given = self.repeats[index] if self.repeats else (None, None)
        twin = None if self.repeats else find_twin(scan, scans)
        if twin is not None and (volumes := reoriented(twin, scan)) is not None:
            repeat, repeat_name = magnitude(volumes), twin.name
        return SnrInputs(
            scan=scan,
            model=estimate(scan, NoiseOptions(coils=coils), thread_count(self.options.threads)),
            coils=coils,
            given_rois=self.rois[index],
            repeat=repeat,
            repeat_name=repeat_name,
            repeat_given=repeat_given,
            noise_scan=self.noise_scans[index] if self.noise_scans else None,
            denoised=self.denoised[index] if self.denoised else None,
        )


def warn_of_findings(result: SnrResult) -> None:
    for stack in result.stacks:
        for finding in stack.findings:
            if finding.level == "warning":
                warnings.warn(f"{stack.name}: {finding.text}", FindingWarning, stacklevel=3)
