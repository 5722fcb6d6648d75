"""The operation that denoises, into memory or into files."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from mri_lra.api.inputs import ImageLike, Request, is_path
from mri_lra.api.like import plan_like
from mri_lra.api.plan import NOTHING_TO_DENOISE, Plan, plan_run, without_own_output
from mri_lra.api.reporting import Report, assess, harm_found
from mri_lra.core.outcome import Reason
from mri_lra.core.provenance import Provenance
from mri_lra.core.scan import Scan, Source
from mri_lra.denoising.record import Record
from mri_lra.errors import warn
from mri_lra.grouping.given_phase import assign_phases
from mri_lra.io import StrPath, discover
from mri_lra.io.contents import Contents, Group, Selectors, Series, Stack
from mri_lra.io.formats.volume import files_written
from mri_lra.io.objects.adapters import MemoryImage, open_image
from mri_lra.io.objects.lists import is_image_list, open_list
from mri_lra.io.output.sinks import MemorySink, Sink, Written, choose_sink, require_grid, stage_like
from mri_lra.io.output.transaction import Output
from mri_lra.io.single import only_stack
from mri_lra.options import OPTIONS, Progress
from mri_lra.workflow.run import Operation, Run
from mri_lra.workflow.together import GroupDenoiser, Waiting

# Sees each stack before and after, ahead of its being stored.
Observer = Callable[[Scan, Scan, Record], object]

_LOG = logging.getLogger("mri_lra")
_STEPS_PER_STACK = 1000
_CALLER = 6  # the stack level of the user's own code, for a warning that `apply` issues
# Denoising at least halves the noise, so from here on what remains is under one stored unit.
_COARSE_UNITS = 2
_MOST_IGNORED_LISTED = 10
_NAMED_DICOM = re.compile(r"[^.].*\.(dcm|ima)", re.IGNORECASE)


@dataclass(kw_only=True)
class DenoiseOperation(Operation[Record]):
    """Denoises each group's stacks, and hands them to the sink together.

    Runs that write one of several related files each can share their `waiting` results.
    """

    plan: Plan
    request: Request
    sink: Sink
    mask: Scan | None = None
    residual: StrPath | None = None
    report: Report | None = None
    progress: Progress | None = None
    observe: Observer | None = None
    carries_on: bool = True
    waiting: Waiting = field(default_factory=dict)
    _steps_taken: int = field(default=0, init=False)
    _leftovers: dict[Series, list[Path]] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        phases = assign_phases(self.plan.stacks, self.request.phases)
        self._denoiser = GroupDenoiser(
            self.request, self.mask, phases, self._progress_of, self.waiting
        )

    def files(self) -> list[Path]:
        files = self.sink.files(self.plan.groups)
        if self.residual is not None:
            for stack in self.plan.stacks:
                files += files_written(self.plan.place(self.residual, stack.name))
        return files

    def prepare(self, output: Output) -> None:
        groups = self.plan.groups
        found = self.sink.leftovers(groups, output)
        self._leftovers = {group.series: paths for group, paths in zip(groups, found, strict=True)}
        output.check({path for paths in found for path in paths})

    def opened(self, output: Output) -> AbstractContextManager[None]:
        return self.sink.opened(output)

    def apply(self, group: Group, output: Output) -> list[Record]:
        self.sink.require_fit(group)
        if self.residual is not None:
            for stack in group.stacks:
                require_grid(stack)
        results, records, residuals = [], [], {}
        for scan, denoised, record in self._denoiser.each(group):
            provenance = self._provenance(scan, record)
            results.append((_with_provenance(denoised, provenance), provenance))
            records.append(record)
            if self.observe:
                self.observe(scan, denoised, record)
            elif self.report:
                for doubt in harm_found(assess(scan, denoised, record, self.report, self.request)):
                    warn(f"{scan.name}: {doubt}", _CALLER)
            if self.residual is not None:
                residuals[self.plan.place(self.residual, scan.name)] = _residual(scan, denoised)
        with output.files() as staging:
            staging.retire(self._leftovers[group.series])
            written = self.sink.stage(group, results, staging)
            for path, residual in residuals.items():
                stage_like(residual, residual.data, path, staging)
        for index, (scan, _) in enumerate(results):
            records[index] = _stored(records[index], scan, written)
        return records

    def _progress_of(self, stacks: Sequence[Stack]) -> Progress | None:
        """A callback for the next part of the whole count, which follows the stacks' voxels."""
        progress, planned = self.progress, self.plan.stacks
        if progress is None or len(planned) < 2:
            return progress
        largest = max(prod(one.shape) for one in planned)
        shares = {one: max(1, _STEPS_PER_STACK * prod(one.shape) // largest) for one in planned}
        start, share = self._steps_taken, sum(shares.get(one, 0) for one in stacks)
        self._steps_taken, whole = start + share, sum(shares.values())
        return lambda done, total: progress(start + share * done // max(total, 1), whole)

    def _provenance(self, scan: Scan, record: Record) -> Provenance:
        recorded = (name for name, option in OPTIONS.items() if option.recorded)
        settings = {
            "method": record.method,
            "mode": record.mode,
            **({"volumes": record.volumes} if record.volumes_reason else {}),
            **({"phase": True} if record.phase_used else {}),
            "slice_axis": int(record.slice_axis),
            "sigma": float(record.noise.sigma),
            "noise": record.noise.distribution,
            "coils": float(record.noise.coils),
            "bias_correction": bool(record.bias_corrected),
            **{name: getattr(self.request.options, name) for name in recorded},
            "mask": self.mask is not None,
            **record.settings,
        }
        changed = record.noise.sigma > 0 and record.strength > 0
        return Provenance(settings, changed, (scan.source or Source()).history)


def denoising_request(keywords: Mapping[str, Any]) -> Request:
    """A request whose method has been found to accept it, before any scan is opened."""
    from mri_lra.denoising.mode import require_method

    request = Request(keywords)
    require_method(request.options)
    return request


def denoise_image(
    image: Any,
    spacing: Sequence[float] | None,
    mask: ImageLike | None,
    progress: Progress | None,
    keywords: Mapping[str, Any],
) -> tuple[Any, list[Record]]:
    """The work behind `denoise`."""
    request = denoising_request(keywords)
    if is_image_list(image):
        opened = open_list([_in_memory(one, spacing, request) for one in image])
    else:
        opened = _in_memory(image, spacing, request)
    plan = plan_run(Contents(Path("image"), (opened.series,)))
    plan.require_work("never denoised, unless given as a bare array")
    sink, region = MemorySink(opened), None if mask is None else request.scan(mask)
    operation = DenoiseOperation(
        plan=plan, request=request, sink=sink, mask=region, progress=progress, carries_on=False
    )
    records = Run(plan, operation).execute()
    return sink.image, records


def _in_memory(image: ImageLike, spacing: Sequence[float] | None, request: Request) -> MemoryImage:
    """An object as it is, or a path's one stack with the phase that lies beside it."""
    if not is_path(image):
        return open_image(image, spacing)
    plan = request.plan(image, spacing)
    stack = only_stack(plan.contents)
    opened = MemoryImage.of(stack, lambda done, _: done)
    related = plan.groups[0].related if plan.groups else ()
    companions = tuple(one for one in related if one is not stack)
    return replace(opened, series=replace(opened.series, companions=companions))


def denoise_files(
    source: StrPath | Sequence[StrPath],
    output: StrPath,
    *,
    series: Selectors,
    mask: ImageLike | None,
    residual: StrPath | None,
    report: StrPath | None,
    keep_dtype: bool,
    like: StrPath | None,
    force: bool,
    progress: Progress | None,
    **keywords: Any,
) -> Run[Record]:
    """The work behind `denoise_file`. The run that it returns has been executed."""
    request = denoising_request(keywords)
    page = None if report is None else Report(report)
    region = None if mask is None else request.scan(mask)
    contents = without_own_output(discover(source), Path(output))
    contents.require_stacks()
    plan = plan_run(contents, series) if like is None else plan_like(contents, like, series)
    plan.require_work(NOTHING_TO_DENOISE)
    request.protect(contents)
    request.protect(plan.contents)
    sink = choose_sink(output, plan.contents, plan.groups, plan.several, keep_dtype)
    operation = DenoiseOperation(
        plan=plan,
        request=request,
        sink=sink,
        mask=region,
        residual=residual,
        report=page,
        progress=progress,
    )
    run = Run(plan, operation, request.paths, force)
    announce_left_out(plan)
    run.execute()
    return run


def announce_left_out(plan: Plan) -> None:
    ignored = plan.contents.ignored
    for outcome in (*plan.skipped, *ignored[:_MOST_IGNORED_LISTED]):
        _LOG.info("Not denoised: %s (%s)", outcome.name, outcome.reason)
    if (more := len(ignored) - _MOST_IGNORED_LISTED) > 0:
        _LOG.info("Not denoised: %d more files, which `mri-lra info` lists", more)
    for file in ignored:
        if file.why in (Reason.EMPTY, Reason.NOT_DICOM) and _NAMED_DICOM.fullmatch(
            Path(file.name).name
        ):
            warn(f"{file.name}: it is {file.reason}, so its series may lack an image", 5)


def _with_provenance(scan: Scan, provenance: Provenance) -> Scan:
    """The scan, remembering what was done to it for a later `write`."""
    if not provenance.denoised:
        return scan
    source = replace(scan.source or Source(), provenance=provenance, history=provenance.line)
    return replace(scan, source=source)


def _residual(scan: Scan, denoised: Scan) -> Scan:
    removed = np.zeros_like(scan.data)
    np.subtract(scan.data, denoised.data, out=removed, where=np.isfinite(scan.data))
    return replace(scan, data=removed)


def _stored(record: Record, scan: Scan, written: Written) -> Record:
    """The record with its output and what storing did to the result. Its warnings are issued."""
    notes, clipped = list(record.warnings), written.clipped[scan.name]
    if clipped:
        notes.append(f"{clipped:,} voxels fell outside the stored range and were clipped to it")
    storage = scan.source.storage if scan.source else None
    if written.rounded and storage and storage.dtype.kind in "iu":
        units = record.noise.sigma / abs(storage.slope)
        if 0 < units < _COARSE_UNITS:
            notes.append(
                f"the noise SD is only {units:.2g} stored units, so rounding to integers undoes "
                "part of the denoising; floating-point NIfTI output keeps all of it"
            )
    for note in notes:
        warn(f"{record.name}: {note}", _CALLER + 1)
    if lost := written.lost.get(scan.name):
        _LOG.info("%s: the output format does not keep %s", scan.name, "; ".join(lost))
    return replace(record, warnings=tuple(notes), output=written.paths.get(scan.name))
