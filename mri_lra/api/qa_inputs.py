"""Open what phantom QA is given, and say what became of the stacks that gave no reading."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mri_lra.api.inputs import Inputs, is_path
from mri_lra.api.plan import Plan, was_an_image
from mri_lra.core.outcome import Outcome, Reason
from mri_lra.errors import InputError
from mri_lra.io.contents import Contents, Group, Series
from mri_lra.io.discovery import discover
from mri_lra.io.files.names import volume_format
from mri_lra.io.occasion import Occasion
from mri_lra.io.occasion_reader import group_occasion
from mri_lra.phantom.reading import Reading
from mri_lra.phantom.recognise import Subject
from mri_lra.phantom.records import LeftOut, Unmeasured
from mri_lra.phantom.survey import Rejection
from mri_lra.phantom.unmeasured import UNREADABLE, damaged, spoilt, with_standing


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


@dataclass(frozen=True)
class Damage:
    """A series that cannot be read, or a file that belongs to none."""

    name: str
    error: str
    series: Series | None = None

    def left_out(self) -> LeftOut:
        return LeftOut(name=self.name, reason=UNREADABLE, failed=True, error=self.error)

    def unmeasured(self, known: Sequence[Reading], latest: str | None) -> Unmeasured:
        """`latest` is the run's last day, to which a file without a header is taken to belong."""
        if (series := self.series) is None:
            return replace(damaged(self.name, None, "", Occasion(), ()), after=latest)
        occasion = group_occasion(Group(series, list(series.stacks), [], []))
        unmeasured = damaged(self.name, series.number, series.description, occasion, known)
        return unmeasured if occasion.day else replace(unmeasured, after=latest)


def damage_in(plan: Plan) -> Iterator[Damage]:
    """What the headers already show to be unreadable."""
    broken = [series for series in plan.contents.series if series.damage]
    for outcome in plan.failures:
        series = next((one for one in broken if one.damage == outcome.reason), None)
        yield Damage(outcome.name, str(outcome.reason), series)
    for file in filter(_is_damaged, plan.contents.ignored):
        yield Damage("a file or folder", f"{file.name}: {file.reason}")


def _is_damaged(file: Outcome) -> bool:
    return file.why is Reason.UNREADABLE or was_an_image(file)


def explained(
    rejection: Rejection, known: Sequence[Reading], new: Collection[str]
) -> tuple[LeftOut, Unmeasured | None]:
    """A rejected stack, and its record as unmeasured if it is a QA scan."""
    item, person = rejection.left_out, rejection.subject is Subject.PERSON
    unmeasured = spoilt(
        item.name, item.reason, rejection.header, known, person=person, repeat=rejection.repeat
    )
    if unmeasured is None:
        return item, None
    unmeasured = with_standing(unmeasured, known, new)
    return unmeasured.left_out(), unmeasured


def not_planned(plan: Plan) -> Iterator[LeftOut]:
    """Files are counted, not named: a path may name a patient."""
    yield from (LeftOut(name=outcome.name, reason=outcome.reason) for outcome in plan.skipped)
    counts = Counter[str]()
    for file in plan.contents.ignored:
        if _is_damaged(file):
            continue
        if volume_format(Path(file.name)):
            counts["volume files beside DICOM; name them to measure them"] += 1
        elif file.why is not Reason.DICOMDIR:
            counts[file.why.value] += 1
    for reason, count in counts.items():
        yield LeftOut(name=f"{count} file{'s' * (count > 1)}", reason=reason)
