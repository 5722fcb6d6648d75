"""Decide, from headers alone, what a run will do with each thing in its input."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from mri_lra.core.notice import Notice, spelled
from mri_lra.core.outcome import Outcome, Reason, refusal
from mri_lra.errors import InputError
from mri_lra.grouping.families import related_stacks
from mri_lra.io import StrPath
from mri_lra.io.contents import Contents, Group, Selectors, Series, Stack, listing, select
from mri_lra.io.files.names import DICOM, labelled

NOTHING_TO_DENOISE = "it holds nothing that may be denoised"
_MOST_IGNORED_LISTED = 10
_NAMED_DICOM = re.compile(r"[^.].*\.(dcm|ima)", re.IGNORECASE)


def was_an_image(file: Outcome) -> bool:
    """A file that was cut in its first bytes shows only by its name that it was an image."""
    unusable = file.why in (Reason.EMPTY, Reason.NOT_DICOM)
    return unusable and bool(_NAMED_DICOM.fullmatch(Path(file.name).name))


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
            raise nothing_usable(self.contents.path, otherwise, self.skipped)

    def notices(self) -> Iterator[Notice]:
        """What is left out."""
        ignored = self.contents.ignored
        for outcome in (*self.skipped, *ignored[:_MOST_IGNORED_LISTED]):
            yield Notice.note("left-out", f"Not denoised: {outcome.name} ({outcome.reason})")
        if (more := len(ignored) - _MOST_IGNORED_LISTED) > 0:
            text = f"Not denoised: {more} more files, which `mri-lra info` lists"
            yield Notice.note("left-out", text)
        for file in ignored:
            if was_an_image(file):
                text = f"it is {file.reason}, so its series may lack an image"
                yield Notice.warning("missing-slices", text).about(file.name)

    def failure(self, name: str, cause: object) -> Outcome:
        """A series that was not written."""
        notice = Notice.of(cause)
        prefix = f"series {name} was not written. " if self.several else ""
        detail = notice.about(prefix + notice.subject) if notice.subject else prefix + notice
        return Outcome(name, Reason.FAILED, detail)

    def require_undamaged(self) -> None:
        if self.failures:
            raise InputError(self.failures[0].reason)


def nothing_usable(source: object, otherwise: str, skipped: Iterable[Outcome]) -> InputError:
    reasons = listing(f"{outcome.name}: {outcome.reason}" for outcome in skipped)
    return InputError(
        f"{source}: {otherwise} ({reasons}). Give a magnitude MR image. If it is one, say so with "
        f"{spelled('kind', 'magnitude')}."
    )


def plan_run(contents: Contents, selectors: Selectors = None, *, measuring: bool = False) -> Plan:
    """Group the chosen stacks. The related ones are those of one series."""
    plan = Plan(contents)
    for series, chosen in select(contents, selectors).items():
        if series.damage:
            plan.left_out.append(Outcome(series.name, Reason.FAILED, series.damage))
            continue
        refused = {stack: outcome for stack in chosen if (outcome := refusal(stack, measuring))}
        if stacks := [stack for stack in chosen if stack not in refused]:
            plan.groups.append(
                Group(series, stacks, list(refused), related_stacks(series, contents))
            )
        plan.left_out += refused.values()
        plan.left_out += [
            Outcome(series.name, Reason.NOT_MR, what) for what in dict.fromkeys(series.others)
        ]
    return plan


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
        yield {"action": "fail", "reason": str(series.damage)}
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
