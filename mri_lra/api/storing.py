"""Denoise from file to file: stage each group's results, and account for them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from mri_lra.api.families import denoise_groups
from mri_lra.api.inputs import ImageLike, Request, denoising_request, is_path
from mri_lra.api.like import plan_like
from mri_lra.api.noise import stage_noise_map
from mri_lra.api.plan import NOTHING_TO_DENOISE, Plan, plan_run, without_own_output
from mri_lra.api.reporting import Report, judged
from mri_lra.core.announcing import announce
from mri_lra.core.arrays import Volumes
from mri_lra.core.notice import Notice, spelled
from mri_lra.core.outcome import Outcome, refusal
from mri_lra.core.progress import Progress, progress_parts
from mri_lra.core.provenance import Provenance
from mri_lra.core.scan import Scan, Source
from mri_lra.denoising.family import Denoised
from mri_lra.denoising.record import Record, provenance_settings
from mri_lra.errors import InputError
from mri_lra.grouping.families import linked_groups
from mri_lra.grouping.given_phase import assign_phases
from mri_lra.io.contents import Contents, Group, Selectors
from mri_lra.io.discovery import StrPath, discover_with_relatives
from mri_lra.io.files.names import DICOM
from mri_lra.io.formats.volume import files_written
from mri_lra.io.objects.adapters import Results
from mri_lra.io.output.sinks import (
    Sink,
    VolumeFiles,
    Written,
    choose_sink,
    require_grid,
    stage_like,
)
from mri_lra.io.output.transaction import Output, Transaction

# Denoising at least halves the noise, so from here on what remains is under one stored unit.
_COARSE_UNITS = 2


@dataclass
class FileRun:
    """What became of a plan's stacks and series."""

    plan: Plan
    records: list[Record]
    failures: list[Outcome]

    @contextmanager
    def failing(self, group: Group) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.failures.append(self.plan.failure(group.series.name, error))


def run_on_files(
    source: StrPath | Sequence[StrPath],
    output: StrPath,
    *,
    series: Selectors,
    mask: ImageLike | None,
    residual: StrPath | None,
    noise_map: StrPath | None,
    report: StrPath | None,
    check: bool,
    keep_dtype: bool,
    like: StrPath | None,
    force: bool,
    progress: Progress | None,
    **keywords: Any,
) -> FileRun:
    """The work behind `denoise_file`. A series that fails does not stop the others."""
    request = denoising_request(keywords)
    page = None if report is None else Report(report)
    region = None if mask is None else request.scan(mask)
    contents = without_own_output(discover_with_relatives(source), Path(output))
    contents.require_stacks()
    contents = contents.taken_as(request.options.kind, series if like is None else None)
    if np.isscalar(request.options.sigma) and request.options.sigma == 0:
        contents = contents.without_guesses()  # only the format changes, so no kind can be harmed
    plan = plan_run(contents, series) if like is None else plan_like(contents, like, series)
    plan.require_work(NOTHING_TO_DENOISE)
    phases = assign_phases(plan.stacks, request.phases)
    request.protect(contents)
    request.protect(plan.contents)
    sink = choose_sink(output, plan.contents, plan.groups, plan.several, keep_dtype)
    residuals, maps = (
        {} if path is None else {stack.name: plan.place(path, stack.name) for stack in plan.stacks}
        for path in (residual, noise_map)
    )
    others = [
        file for path in (*residuals.values(), *maps.values()) for file in files_written(path)
    ]
    rules = Output(request.paths, force)
    rules.check([*sink.files, *others, *([page.path] if page else [])])
    announce(*sink.claim(rules), *plan.notices())

    def fitting(groups: Sequence[Group]) -> Iterator[Group]:
        for group in groups:
            with run.failing(group):
                sink.require_fit(group)
                for stack in group.stacks if residuals or maps else ():
                    require_grid(stack)
                yield group

    def store(group: Group, results: Sequence[Denoised] | InputError) -> list[Record]:
        if isinstance(results, InputError):
            raise results
        if page or check:
            results = [judged(result, page, request) for result in results]
        with rules.transaction() as transaction:
            records = stage_group(group, results, request, region is not None, sink, transaction)
            for before, after, record, _ in results:
                if path := residuals.get(before.name):
                    stage_like(before, _residual(before, after), path, transaction)
                if path := maps.get(before.name):
                    stage_noise_map(before, record.noise, path, transaction)
        return records

    run = FileRun(plan, [], [plan.failure(one.name, one.reason) for one in plan.failures])
    sets = linked_groups(plan.groups)
    announce(*_kept_apart(source, contents, plan, request))
    sizes = [sum(prod(stack.shape) for one in groups for stack in one.stacks) for groups in sets]

    def denoise_together(groups: Sequence[Group], advance: Progress | None) -> None:
        outcomes = denoise_groups(groups, request, phases, region, advance)
        for group, outcome in zip(groups, outcomes, strict=True):
            with run.failing(group):
                run.records += store(group, outcome)

    with rules.open_transaction() as last, sink.opened(last):
        for groups, advance in zip(sets, progress_parts(progress, sizes), strict=True):
            denoise_together(list(fitting(groups)), advance)
        if page and run.records:
            page.stage([*plan.skipped, *run.failures], last)
    return run


def _kept_apart(
    source: StrPath | Sequence[StrPath], found: Contents, plan: Plan, request: Request
) -> Iterator[Notice]:
    """Say where volume files that seem to belong together are not denoised together."""
    if found.series[0].format is DICOM or not request.options.joins_stacks:
        return
    if not is_path(source) and len(linked_groups(plan.groups)) > 1:
        text = "These files are not all of one scan, by their sidecars or grids."
        yield Notice.warning("not-one-family", text, "Each scan is denoised on its own.")
    echoes = {one for series in found.series for one in series.companions if not refusal(one)}
    # A volume that takes another's headers, or a given phase, has left its family.
    if echoes - set(plan.stacks) and (request.phases or plan.contents is not found):
        text = (
            f"With {spelled('phase' if request.phases else 'like')}, this echo is denoised alone."
        )
        remedy = "Its noise is estimated better together with the other echoes beside it."
        yield Notice.warning("echo-alone", text, remedy).about(found.path)


def stage_group(
    group: Group,
    results: Sequence[Denoised],
    request: Request,
    masked: bool,
    sink: Sink,
    transaction: Transaction,
) -> list[Record]:
    written = sink.stage(group, marked_results(results, request, masked), transaction)
    is_diffusion = any({".json", ".bval"} <= set(one.sidecar_suffixes) for one in group.stacks)
    if is_diffusion and isinstance(sink, VolumeFiles) and request.options.sidecar == "list":
        text = "MRtrix refuses the form in which its JSON sidecar records the run."
        remedy = f"For MRtrix, use {spelled('sidecar', 'flat')}."
        announce(Notice.note("sidecar-list", text, remedy), subject=group.series.name)
    return stored_records(results, written)


def marked_results(results: Sequence[Denoised], request: Request, masked: bool) -> Results:
    """Each denoised scan with its provenance, which it also remembers for a later `write`."""
    marked = []
    for _, scan, record, _ in results:
        source, changed = scan.source or Source(), record.noise.sigma > 0 and record.strength > 0
        provenance = Provenance(
            provenance_settings(record, masked),
            changed,
            source.history,
            flat=request.options.sidecar == "flat",
        )
        source = replace(source, provenance=provenance, history=provenance.line)
        marked.append((replace(scan, source=source) if changed else scan, provenance))
    return marked


def stored_records(results: Sequence[Denoised], written: Written) -> list[Record]:
    """The records with their outputs and what storing did to them. Their warnings are issued."""
    records = []
    for _, scan, record, _ in results:
        warnings = (*record.notices, *written.clipping(scan), *_rounding(scan, record, written))
        announce(*warnings, subject=record.name)
        if lost := written.lost.get(scan.name):
            text = f"the output format does not keep {'; '.join(lost)}"
            announce(Notice.note("metadata-lost", text), subject=scan.name)
        records.append(replace(record, warnings=warnings, output=written.paths.get(scan.name)))
    return records


def _rounding(scan: Scan, record: Record, written: Written) -> Iterator[Notice]:
    storage = scan.source.storage if scan.source else None
    if written.rounded and storage and storage.dtype.kind in "iu":
        units = record.noise.sigma / abs(storage.slope)
        if 0 < units < _COARSE_UNITS:
            yield Notice.warning(
                "coarse-rounding",
                f"the noise SD is only {units:.2g} stored units, so rounding to integers undoes "
                "part of the denoising",
                "floating-point NIfTI output keeps all of it",
            )


def _residual(scan: Scan, denoised: Scan) -> Volumes:
    removed = np.zeros_like(scan.data)
    np.subtract(scan.data, denoised.data, out=removed, where=np.isfinite(scan.data))
    return removed
