"""The operation that measures phantoms, a visit at a time, and judges them when all are in."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from mri_lra.api.inputs import Inputs, is_path
from mri_lra.api.plan import Plan
from mri_lra.api.reporting import DRAWING
from mri_lra.core.outcome import Reason
from mri_lra.core.scan import Scan
from mri_lra.errors import InputError, OptionError, warn
from mri_lra.grouping.visits import into_visits, scan_occasion
from mri_lra.io import StrPath, discover
from mri_lra.io.contents import Contents, Group, Selectors, listing
from mri_lra.io.files.names import volume_format
from mri_lra.io.files.text import write_csv
from mri_lra.io.occasion import Occasion
from mri_lra.io.output.transaction import Output, Staging
from mri_lra.options import Progress
from mri_lra.phantom.history import History
from mri_lra.phantom.judge import idle_scopes, judge
from mri_lra.phantom.limits import Limits
from mri_lra.phantom.lines import same_setup
from mri_lra.phantom.recognise import Subject
from mri_lra.phantom.records import LeftOut, QaResult, Reading
from mri_lra.phantom.survey import Rejection, RoiSource, survey_visit
from mri_lra.report.phantom.picture import picture_png
from mri_lra.report.phantom.table import qa_csv
from mri_lra.workflow.run import Operation

_REPORTS = (".html", ".htm", ".pdf")
_UNREADABLE = "it cannot be read"


def open_all(inputs: Inputs, sources: Sequence[Any], spacing: Sequence[float] | None) -> Contents:
    """Everything in the sources as one input, with the zips that their folders hold."""
    loose = [source for source in sources if _is_loose_file(source)]
    loose = loose if len(loose) > 1 else []
    parts = [discover(loose)] if loose else []  # as a shell lists the slices of a series
    for source in sources:
        if not any(source is file for file in loose):
            parts.append(inputs.open(source, spacing, volumes=True))
    ignored = [file for part in parts for file in part.ignored]
    for file in [file for file in ignored if file.name.lower().endswith(".zip")]:
        ignored.remove(file)
        try:
            parts.append(inputs.open(file.name))
        except InputError as error:
            ignored.append(replace(file, why=Reason.UNREADABLE, detail=str(error)))
    series = tuple(series for part in parts for series in part.series)
    contents = Contents(parts[0].path if parts else Path(), series, tuple(ignored))
    inputs.protect(contents)
    return contents


def _is_loose_file(source: object) -> bool:
    if not (is_path(source) and os.path.isfile(source)):  # noqa: PTH113 - never raises
        return False
    path = Path(source)
    return not (volume_format(path) or path.suffix.lower() == ".zip" or path.name == "DICOMDIR")


@dataclass(kw_only=True)
class QaOperation(Operation[Reading]):
    """Holds only one visit's voxels at a time, and adds each visit to the history as it ends.

    It puts the plan's groups in the order of the visits. `result` is set by `finish`.
    """

    plan: Plan
    limits: Limits
    history: History | None
    rois: RoiSource | None
    series: Selectors
    document: StrPath | None
    csv: StrPath | None
    threads: int
    progress: Progress | None
    result: QaResult = field(init=False)
    _loaded: list[tuple[Scan, Occasion]] = field(default_factory=list)
    _left_out: list[LeftOut] = field(default_factory=list)
    _rejections: list[Rejection] = field(default_factory=list)
    _pictures: dict[str, bytes] = field(default_factory=dict)
    _new: set[str] = field(default_factory=set)
    _done: int = 0

    def __post_init__(self) -> None:
        visits = into_visits(self.plan.groups)
        self.plan.groups = [group for visit in visits for group in visit]
        self._last_of_visits = {id(visit[-1]) for visit in visits}
        if self.history:
            self.history.readings()  # a file that is no history stops the run at once

    def files(self) -> list[Path]:
        if self.document is not None and Path(self.document).suffix.lower() not in _REPORTS:
            raise OptionError(f"{self.document}: give the report a name ending in .html or .pdf.")
        files = [Path(path) for path in (self.document, self.csv) if path is not None]
        if self.history and os.path.realpath(self.history.path) in map(os.path.realpath, files):
            raise OptionError(f"{self.history.path}: this is the history. Choose another output.")
        return files

    def apply(self, group: Group, output: Output) -> list[Reading]:
        if self.progress:
            self.progress(self._done, len(self.plan.groups))
        self._done += 1
        try:
            scans = [stack.load() for stack in group.stacks]
            self._loaded += [(scan, scan_occasion(scan)) for scan in scans]
        except InputError as error:
            self._left_out.append(_unreadable(group.series.name, str(error)))
        return self._measure_visit() if id(group) in self._last_of_visits else []

    def _measure_visit(self) -> list[Reading]:
        stacks, self._loaded = self._loaded, []
        survey = survey_visit(stacks, self.rois, self.series is not None, self.threads)
        self._left_out += survey.left_out
        self._rejections += survey.rejections
        readings = [found.reading for found in survey.measured]
        if self.history:
            entries = [(found.reading, picture_png(found)) for found in survey.measured]
            self._new |= self.history.add(entries)
            return readings
        self._new |= {reading.key for reading in readings}
        if self.document is not None:
            self._pictures |= {found.reading.key: picture_png(found) for found in survey.measured}
        return readings

    def finish(self, results: Sequence[Reading], staging: Staging) -> None:
        if self.progress:
            self.progress(self._done, len(self.plan.groups))
        stored = self.history.readings() if self.history else []
        known = [*stored, *results]
        left_out = [
            *self._left_out,
            *(_explained(rejection, known, self._new) for rejection in self._rejections),
            *_not_planned(self.plan),
        ]
        given = results if self.plan.contents.series else None
        self.result = judge(given, stored, self.limits, self._new, left_out)
        if not self.result.scans:
            raise self._nothing_measured(left_out)
        for label in idle_scopes(self.limits, known):
            warn(f"in the limits, {label} fits no measurement. Check its spelling.")
        if self.csv is not None:
            write_csv(staging.path(Path(self.csv)), qa_csv(self.result))
        if self.document is not None:
            with DRAWING:
                self._write_document(staging.path(Path(self.document)))

    def _nothing_measured(self, left_out: Sequence[LeftOut]) -> InputError:
        if self.history and not self.plan.contents.series:
            return InputError(f"{self.history.path}: it holds no measurement. Give scans to add.")
        reasons = listing(f"{item.name}: {item.error or item.reason}" for item in left_out)
        return InputError(
            f"{self.plan.contents.path}: no phantom scan was measured ({reasons}). "
            "Give a scan of a uniform phantom."
        )

    def _write_document(self, path: Path) -> None:
        picture_of = self.history.picture if self.history else self._pictures.get
        if path.suffix.lower() == ".pdf":
            from mri_lra.report.phantom.pdf import write_pdf

            write_pdf(path, self.result, picture_of)
        else:
            from mri_lra.report.phantom.trend_page import trend_html

            path.write_text(trend_html(self.result, picture_of), encoding="utf-8")


def _unreadable(name: str, error: str) -> LeftOut:
    return LeftOut(name=name, reason=_UNREADABLE, failed=True, error=error)


def _explained(rejection: Rejection, known: Sequence[Reading], new: Collection[str]) -> LeftOut:
    """A fault can spoil a QA scan past recognition, and that must not pass for a quiet week."""
    header, item = rejection.header, rejection.left_out
    alike = [reading for reading in known if same_setup(reading, header)]
    if not (alike and header.date and header.protocol) or any(r.date == header.date for r in alike):
        return item
    reason = f"{item.reason}; yet it has the protocol of a QA scan, so look at its images"
    if rejection.subject is Subject.PERSON:
        return replace(item, reason=reason)
    # Like an old failure, it must not fail every later run on the same folder.
    outlived = any((r.date or "") > header.date and r.key not in new for r in alike)
    return replace(item, reason=reason, date=header.date, failed=not outlived)


def _not_planned(plan: Plan) -> Iterator[LeftOut]:
    """Files are counted, not named: a path may name a patient."""
    yield from (LeftOut(name=outcome.name, reason=outcome.reason) for outcome in plan.skipped)
    yield from (_unreadable(outcome.name, outcome.reason) for outcome in plan.failures)
    counts = Counter[str]()
    for file in plan.contents.ignored:
        if file.why is Reason.UNREADABLE:
            yield _unreadable("a file or folder", f"{file.name}: {file.reason}")
        elif volume_format(Path(file.name)):
            counts["volume files beside DICOM; name them to measure them"] += 1
        elif file.why is not Reason.DICOMDIR:
            counts[file.why.value] += 1
    for reason, count in counts.items():
        yield LeftOut(name=f"{count} file{'s' * (count > 1)}", reason=reason)
