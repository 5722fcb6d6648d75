"""Open what phantom QA is given, and say what became of the stacks that gave no reading."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mri_lra.api.inputs import Inputs, is_path
from mri_lra.api.plan import Plan
from mri_lra.core.outcome import Reason
from mri_lra.errors import InputError
from mri_lra.io.contents import Contents
from mri_lra.io.discovery import discover
from mri_lra.io.files.names import volume_format
from mri_lra.phantom.lines import same_setup
from mri_lra.phantom.recognise import Subject
from mri_lra.phantom.records import LeftOut, Reading
from mri_lra.phantom.survey import Rejection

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


def unreadable(name: str, error: str) -> LeftOut:
    return LeftOut(name=name, reason=_UNREADABLE, failed=True, error=str(error))


def explained(rejection: Rejection, known: Sequence[Reading], new: Collection[str]) -> LeftOut:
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


def not_planned(plan: Plan) -> Iterator[LeftOut]:
    """Files are counted, not named: a path may name a patient."""
    yield from (LeftOut(name=outcome.name, reason=outcome.reason) for outcome in plan.skipped)
    yield from (unreadable(outcome.name, outcome.reason) for outcome in plan.failures)
    counts = Counter[str]()
    for file in plan.contents.ignored:
        if file.why is Reason.UNREADABLE:
            yield unreadable("a file or folder", f"{file.name}: {file.reason}")
        elif volume_format(Path(file.name)):
            counts["volume files beside DICOM; name them to measure them"] += 1
        elif file.why is not Reason.DICOMDIR:
            counts[file.why.value] += 1
    for reason, count in counts.items():
        yield LeftOut(name=f"{count} file{'s' * (count > 1)}", reason=reason)
