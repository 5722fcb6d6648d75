"""What a worker process does with a series: look it over, and then denoise or measure it."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path
from typing import Any

from mri_lra.cohort.attempt import explain
from mri_lra.cohort.execution import connected, execute
from mri_lra.cohort.results import ScanResult
from mri_lra.cohort.task import Task, TaskSettings, checked_settings
from mri_lra.core.announcing import holding
from mri_lra.core.outcome import refusal
from mri_lra.errors import InputError, MriLraError, OutputError
from mri_lra.grouping.families import follows, holds_only_phase
from mri_lra.io import discover
from mri_lra.io.contents import Series
from mri_lra.io.dicom.completeness import sign_of_missing_images, sign_of_mixed_images
from mri_lra.io.dicom.diffusion import nearest_plane
from mri_lra.io.files.faults import quietly
from mri_lra.io.image_type import names_a_localiser
from mri_lra.node.journal import State
from mri_lra.node.settings import Action, Rule
from mri_lra.node.spool import PAGE, RESULT_FOLDER, flush
from mri_lra.options import OPTIONS
from mri_lra.phantom.records import QaResult

_ADVICE = ("use", "inspect", None, "discard")  # from best to worst; None could not be checked
_PLANES = 3
_MOST_LOCALISER_VOLUMES = 4  # chosen


@dataclass(frozen=True, kw_only=True)
class Member:
    """A series of a job. `has_absent` says that images were announced that are not on disk."""

    id: int
    files: tuple[Path, ...]
    has_absent: bool = False
    chosen: bool = False
    released: bool = False

    @property
    def task(self) -> Task:
        name = f"series-{self.id}"
        return Task(name=name, identity=name, sources=self.files, folder=Path(RESULT_FOLDER))


@dataclass(frozen=True, kw_only=True)
class Job:
    """One series to denoise, or the series of a study to measure together.

    `neighbours` has the files of each other series that may hold a phase, or a phantom's repeat.
    """

    members: tuple[Member, ...]
    neighbours: tuple[tuple[Path, ...], ...]
    rule: Rule
    folder: Path
    result_number: int | None = None
    scheduler: str | None = None
    hold_inspect: bool = False


@dataclass(frozen=True)
class Ending:
    """Where a series stands after its job. Waiting is for missing images, or after a setback."""

    state: State
    reason: str | None = None
    incomplete: bool = False
    advice: str | None = None
    verdict: str | None = None
    report: Path | None = None
    results: int = 0


def task_settings(keywords: Mapping[str, Any], folder: Path) -> TaskSettings:
    """A node always checks and reports, and writes nothing but DICOM."""
    options = {name: value for name, value in keywords.items() if name in OPTIONS}
    settings = checked_settings(folder, options, keywords.get("series"), False, True, False, False)
    return replace(settings, overview=f"../../{PAGE}")


def run_job(job: Job) -> dict[int, Ending]:
    """The ending of each member, by its id. Whatever goes wrong is an ending too."""
    try:
        with quietly(), holding():
            found = {member: discover(member.files).series for member in job.members}
            early = {one.id: _early_ending(one, series) for one, series in found.items()}
            endings = {key: ending for key, ending in early.items() if ending}
            ready = {one: series for one, series in found.items() if one.id not in endings}
            if ready and job.rule.action is Action.QA:
                return endings | _measure(job, ready)
            return endings | {one.id: _denoise(job, one, series) for one, series in ready.items()}
    except Exception as error:
        return {one.id: Ending(State.FAILED, explain(one.task, error)) for one in job.members}


def _early_ending(member: Member, found: Sequence[Series]) -> Ending | None:
    if not found:
        return Ending(State.FAILED, "none of its objects is readable DICOM. Send it again.")
    if damage := next((series.damage for series in found if series.damage), None):
        return Ending(State.FAILED, str(damage))
    stacks = [stack for series in found for stack in series.stacks]
    refusals = [outcome.reason for outcome in map(refusal, stacks) if outcome]
    if len(refusals) == len(stacks):
        others = (reason for series in found for reason in series.others)
        return Ending(State.SKIPPED, "; ".join(dict.fromkeys((*refusals, *others))))
    if not member.chosen and any(map(_is_localiser, found)):
        return Ending(State.SKIPPED, "localiser or calibration scan")
    if member.released:
        return None
    if member.has_absent:
        return _incomplete(
            "its transfer broke off, or some images were refused or have left the spool"
        )
    if sign := next(filter(None, map(sign_of_missing_images, found)), None):
        return _incomplete(sign)
    sign = next(filter(None, map(sign_of_mixed_images, found)), None)
    return Ending(State.WAITING, sign, incomplete=True) if sign else None


def _incomplete(sign: str) -> Ending:
    return Ending(State.WAITING, f"it looks incomplete: {sign}", incomplete=True)


def _is_localiser(series: Series) -> bool:
    if any(prod(stack.shape[3:]) > _MOST_LOCALISER_VOLUMES for stack in series.stacks):
        return False  # fMRI has functional localisers
    frames = (frame for instance in series.instances for frame in instance.frames)
    planes = {nearest_plane(frame.orientation) for frame in frames if frame.orientation}
    return names_a_localiser(series.description) or len(planes) == _PLANES


def _denoise(job: Job, member: Member, found: Sequence[Series]) -> Ending:
    neighbours = (series for files in job.neighbours for series in discover(files).series)
    phase = next(
        (one for one in neighbours if holds_only_phase(one) and follows(one, found[0])), None
    )
    if phase and not member.released and _is_short(phase, found[0]):
        return _incomplete("the series that holds its phase lacks images")
    related = phase.paths if phase else ()
    task = replace(member.task, series_number=job.result_number, related=related)
    job.folder.mkdir(0o700)
    settings = task_settings(job.rule.options, job.folder)
    try:
        with connected(job.scheduler) as client:
            if client and not client.nthreads():
                return Ending(State.WAITING, f"{job.scheduler}: the scheduler has no workers.")
            rows = execute([task], settings, client, None)
    except MriLraError as error:  # what is wrong with the series itself is in the rows
        return Ending(State.WAITING, str(error))
    if failed := [row for row in rows if row.status == "failed"]:
        return Ending(State.FAILED, failed[0].reason)
    denoised = [row for row in rows if row.status == "denoised"]
    if not denoised:
        return Ending(State.SKIPPED, "; ".join(dict.fromkeys(row.reason or "" for row in rows)))
    results = list((job.folder / RESULT_FOLDER).iterdir())
    flush([*results, job.folder / RESULT_FOLDER, job.folder, job.folder.parent])
    worst = max(denoised, key=lambda row: _ADVICE.index(row.advice))
    report = job.folder / worst.report if worst.report else None
    ending = _by_advice(worst, job.hold_inspect)
    return replace(ending, advice=worst.advice, report=report, results=len(results))


def _is_short(phase: Series, magnitude: Series) -> bool:
    """Such a phase would not be used, and the result would be the worse for it."""
    shapes = {stack.shape for stack in magnitude.stacks}
    return any(
        stack.shape not in shapes and any(stack.shape[:2] == shape[:2] for shape in shapes)
        for stack in phase.stacks
    )


def _by_advice(row: ScanResult, hold_inspect: bool) -> Ending:
    if row.advice is None:
        return Ending(State.HELD, "its result could not be checked")
    if row.advice == "use":
        return Ending(State.SENDING)
    held = row.advice == "discard" or hold_inspect
    reason = f"the advice is {row.advice}: {row.advice_reason}"
    return Ending(State.HELD if held else State.SENDING, reason)


def _measure(job: Job, ready: Mapping[Member, Sequence[Series]]) -> dict[int, Ending]:
    from mri_lra.api.qa import phantom_qa

    assert job.rule.reports
    ids = [member.id for member in ready]
    name = f"qa-{time.strftime('%Y-%m-%d')}-{ids[0]}-{job.folder.name[:8]}.pdf"
    pdf = job.rule.reports / name
    files = [file for files in (*(one.files for one in ready), *job.neighbours) for file in files]
    try:
        result = phantom_qa(files, history=job.rule.history, limits=job.rule.limits, report=pdf)
    except OutputError as error:
        return dict.fromkeys(ids, Ending(State.WAITING, str(error)))
    except InputError as error:
        report = pdf if pdf.exists() else None
        return dict.fromkeys(ids, Ending(State.FAILED, str(error), report=report))
    endings = {}
    for member, found in ready.items():
        names = {one.name for one in found} | {stack.name for one in found for stack in one.stacks}
        left_out = [item for item in result.left_out if item.name in names]
        if faults := [item for item in left_out if item.failed]:
            ending = Ending(State.FAILED, f"it was not measured: {faults[0].reason}")
        elif len(left_out) >= sum(len(series.stacks) for series in found):
            ending = Ending(State.SKIPPED, left_out[0].reason)
        else:
            ending = Ending(State.MEASURED, _qa_text(result), verdict=str(result.status))
        endings[member.id] = replace(ending, report=pdf)
    return endings


def _qa_text(result: QaResult) -> str:
    scans = (scan for scan in result.scans if result.is_current(scan))
    concerns = dict.fromkeys(f"{c.measure} {c.verdict}s" for scan in scans for c in scan.concerns)
    return f"QA: {result.status}{f' ({found})' if (found := ', '.join(concerns)) else ''}."
