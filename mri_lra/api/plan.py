"""Decide, from headers alone, what a run will do with each thing in its input."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from mri_lra.core.outcome import Outcome, Reason, refusal
from mri_lra.errors import InputError
from mri_lra.grouping.families import follows, holds_only_phase
from mri_lra.io import StrPath
from mri_lra.io.contents import Contents, Group, Selectors, Series, Stack, listing, select
from mri_lra.io.files.names import DICOM, labelled
from mri_lra.io.formats.kinds import hints_at_phase, reason_from_name

NOTHING_TO_DENOISE = "it holds nothing that may be denoised"


@dataclass
class Plan:
    """The groups to process, and the outcome of each stack or series that is left out."""

    contents: Contents
    groups: list[Group] = field(default_factory=list)
    left_out: list[Outcome] = field(default_factory=list)

    @property
    def stacks(self) -> list[Stack]:
        return [stack for group in self.groups for stack in group.stacks]

    @property
    def skipped(self) -> list[Outcome]:
        return [outcome for outcome in self.left_out if not outcome.failed]

    @property
    def skipped_stacks(self) -> list[Outcome]:
        """`skipped`, without the objects that are no MR image at all."""
        return [outcome for outcome in self.skipped if outcome.why is not Reason.NOT_MR]

    @property
    def failures(self) -> list[Outcome]:
        return [outcome for outcome in self.left_out if outcome.failed]

    @property
    def several(self) -> bool:
        return len(self.stacks) + len(self.failures) > 1

    def place(self, path: StrPath, name: str) -> Path:
        """The file of the stack `name`: `path`, with that name added if there are several."""
        return labelled(Path(path), name) if self.several else Path(path)

    def require_work(self, otherwise: str) -> None:
        """Raise if everything is skipped. `otherwise` says what that means for the operation."""
        if not (self.groups or self.failures):
            reasons = listing(f"{outcome.name}: {outcome.reason}" for outcome in self.skipped)
            remedy = "Give a magnitude MR image."
            if self._is_refused_by_name():
                remedy += " If it is one, rename the file: its name marks it as something else."
            raise InputError(f"{self.contents.path}: {otherwise} ({reasons}). {remedy}")

    def _is_refused_by_name(self) -> bool:
        files = (one for one in self.contents.series if one.format not in (None, DICOM))
        return any(reason_from_name(one.name) or hints_at_phase(one.name) for one in files)

    def require_undamaged(self) -> None:
        if self.failures:
            raise InputError(self.failures[0].reason)


def plan_run(contents: Contents, selectors: Selectors = None, *, measuring: bool = False) -> Plan:
    """Group the chosen stacks. The related ones are those of one series."""
    plan = Plan(contents)
    for series, chosen in select(contents, selectors).items():
        if series.damage:
            plan.left_out.append(Outcome(series.name, Reason.FAILED, series.damage))
            continue
        refused = {stack: outcome for stack in chosen if (outcome := refusal(stack, measuring))}
        if stacks := [stack for stack in chosen if stack not in refused]:
            plan.groups.append(Group(series, stacks, list(refused), _related(series, contents)))
        plan.left_out += refused.values()
        plan.left_out += [
            Outcome(series.name, Reason.NOT_MR, what) for what in dict.fromkeys(series.others)
        ]
    return plan


def _related(series: Series, contents: Contents) -> list[Stack]:
    """The series' stacks and companions, and those of a series that holds its phase."""
    phases = (one for one in contents.series if follows(one, series) and holds_only_phase(one))
    return [*series.stacks, *series.companions, *(s for one in phases for s in one.stacks)]


def without_own_output(contents: Contents, output: Path) -> Contents:
    """Leave out what an earlier run wrote into an output folder that lies inside the input."""
    folder = Path(os.path.realpath(output))
    if Path(os.path.realpath(contents.path)) not in folder.parents or not os.path.isdir(folder):  # noqa: PTH112
        return contents

    def is_ours(series: Series) -> bool:
        inside = (folder in Path(os.path.realpath(path)).parents for path in series.paths)
        return series.written_here and all(inside)

    return replace(contents, series=tuple(s for s in contents.series if not is_ours(s)))


def list_contents(contents: Contents, selectors: Selectors) -> list[dict[str, Any]]:
    """A row of JSON values for each stack, and for each series' other objects or damage.

    Studies are numbered from 1, which tells patients apart without naming them.
    """
    uids = dict.fromkeys(s.study_uid for s in contents.series if s.instances)
    studies = {uid: number for number, uid in enumerate(uids, 1)}
    rows = []
    for series, chosen in select(contents, selectors).items():
        shared = {
            "name": series.name,
            "study": studies[series.study_uid] if series.instances else None,
            "series": series.number,
            "description": series.description,
            "format": series.format.name if series.format else None,
            "first_file": str(series.instances[0].origin if series.instances else series.paths[0]),
            "other_files": [] if series.instances else _existing(series.paths[1:]),
            **dict.fromkeys(("kind", "shape", "spacing")),
        }
        in_folder = series.format is not DICOM and contents.path.is_dir()
        rows += [shared | row for row in _rows(series, chosen, in_folder)]
    return rows


def _existing(paths: Sequence[Path]) -> list[str]:
    return [str(path) for path in dict.fromkeys(paths) if os.path.isfile(path)]  # noqa: PTH113


def _rows(series: Series, chosen: Sequence[Stack], in_folder: bool) -> Iterator[dict[str, Any]]:
    if series.damage:
        yield {"action": "fail", "reason": series.damage}
        return
    aside = "skip" if all(map(refusal, chosen)) else "carry"
    for stack in chosen:
        refused = refusal(stack)
        yield {
            "name": stack.name,
            "series": stack.number,
            "kind": str(stack.kind),
            "shape": list(stack.shape),
            "spacing": [round(step, 4) for step in stack.spacing],
            "action": aside if refused else "denoise",
            "reason": refused.reason if refused else "; ".join(_remarks(stack, in_folder)),
        }
    for reason, count in Counter(series.others).items():
        yield {"action": aside, "reason": f"{reason} ({count} files)" if count > 1 else reason}


def _remarks(stack: Stack, in_folder: bool) -> Iterator[str]:
    yield f"{stack.kind} image"
    if stack.already_denoised:
        yield "already denoised once"
    if not stack.regular:
        yield "uneven slices, so DICOM output only"
    if in_folder:
        yield "name the file itself, or use batch"
