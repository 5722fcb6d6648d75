"""Measure the scans of a study table, compare them, and write the results."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from mri_lra.api.inputs import Inputs
from mri_lra.api.reporting import DRAWING, Report
from mri_lra.cohort.execution import Scheduler, Work, connected, run_jobs
from mri_lra.cohort.study.comparison import Observation, compare, lines_text
from mri_lra.cohort.study.measuring import Measured, Measurer, failed
from mri_lra.cohort.study.results import (
    RESULT_COLUMNS,
    StudyResult,
    comparison_table,
    row_table,
    study_csv,
)
from mri_lra.cohort.study.table import StudyTable, lookalikes, read_study
from mri_lra.core.announcing import announce
from mri_lra.core.notice import Notice, spelled, spells_flags
from mri_lra.core.progress import Progress
from mri_lra.errors import MriLraError, OptionError
from mri_lra.io import StrPath
from mri_lra.io.files.text import write_csv
from mri_lra.io.output.transaction import Output
from mri_lra.options import DenoiseOptions, GivenKind


def run_study(
    table: StrPath,
    *,
    by: str | None = None,
    pair: str | None = None,
    csv: StrPath | None = None,
    report: StrPath | None = None,
    kind: GivenKind = "auto",
    force: bool = False,
    threads: int | None = None,
    scheduler: Scheduler = None,
    progress: Progress | None = None,
) -> StudyResult:
    """Measure the SNR of each scan that a table names, and compare it between groups.

    A row that fails does not stop the others, and raises nothing: see the result's `failed`.

    Parameters
    ----------
    table
        A CSV file with a ``scan`` column, and optionally ``roi``, ``repeat``, ``noise_scan`` and
        ``denoised``. Paths start at the table. Other columns are carried into the result.
    by
        The column whose levels are compared, each later one with the first.
    pair
        The column that names the subject, for a paired comparison.
    csv, report
        Where to write the rows, and the HTML report.
    kind, threads
        As for `mri_lra.measure_snr`.
    force
        Replace those files if they exist. An input is never replaced.
    scheduler
        A ``distributed.Client``, or the address of a Dask scheduler. Default: this process.
    progress
        Called as ``progress(done, total)`` after each row. An exception in it cancels the run.

    Raises
    ------
    InputError
        If the table cannot be read, or names no scan.
    OutputError
        If `csv` or `report` cannot be written.
    OptionError
        If an option has a wrong value, or names no column.
    """
    options = DenoiseOptions(kind=kind, threads=threads)
    study = read_study(Path(table), RESULT_COLUMNS)
    by = None if by is None else study.column("by", by)
    pair = None if pair is None else study.column("pair", pair)
    if pair is not None and by in (None, pair):
        raise OptionError(
            f"{spelled('pair')} matches scans across the levels of another column. Name that "
            f"column with {spelled('by')}."
        )
    page = None if report is None else Report(report).path
    rules = _checked_output(study, [Path(path) for path in (csv, page) if path is not None], force)
    announce(*study.notices)

    measurer = Measurer(kind, options.threads, spells_flags())
    work = Work(measurer.here, measurer.on_worker, failed)
    with connected(scheduler) as client:
        measured = run_jobs(study.entries, work, client, progress, _announce)
    result = StudyResult(rows=tuple(one.row for one in measured), by=by, pair=pair)
    if by is not None:
        result = _compared(result, study, measured, by)
    with rules.transaction() as transaction:
        if csv is not None:
            write_csv(transaction.path(Path(csv)), study_csv(result))
        if page is not None:
            transaction.path(page).write_text(_page(study, result), encoding="utf-8")
    announce(*result.notices)
    return result


def _checked_output(study: StudyTable, outputs: Sequence[Path], force: bool) -> Output:
    named = {path for entry in study.entries for path in entry.files.values()}
    inputs = Inputs()
    # Only a file that exists can be a sidecar or a part of a series, and finding those takes time.
    for path in named if any(map(os.path.lexists, outputs)) else ():
        with suppress(MriLraError):  # it is no scan, or else its row will fail
            inputs.open(path, volumes=True)
    rules = Output({study.path, *named, *inputs.paths}, force)
    rules.check(outputs)
    return rules


def _announce(found: Sequence[Measured], count: str) -> None:
    row = found[0].row
    state = "failed" if row.status == "failed" else "measured"
    announce(Notice.note("progress", f"{count} line {row.line}: {state}"))
    for notice in dict.fromkeys(notice for one in found for notice in one.notices):
        announce(notice, subject=", ".join(filter(None, (f"line {row.line}", notice.subject))))


def _compared(
    result: StudyResult, study: StudyTable, measured: Sequence[Measured], by: str
) -> StudyResult:
    from mri_lra.quality.snr.methods import METHODS

    entries, pair = {entry.line: entry for entry in study.entries}, result.pair
    levels = study.levels(by)
    observations, unlabelled, unmeasured = [], set(), set()
    for one in measured:
        entry = entries[one.row.line]
        level = entry.value(by)
        if not (one.by_method and one.row.roi):
            unmeasured.add(entry.line)
            continue
        unit = entry.value(pair) if pair else os.path.realpath(entry.files["scan"])
        if level is None or unit is None:
            unlabelled.add(entry.line)
            continue
        observations.append(
            Observation(
                line=entry.line,
                level=level,
                unit=unit,
                roi=one.row.roi,
                snr={name: found.snr for name, found in one.by_method.items() if found.snr},
                doubts={name: found.warnings for name, found in one.by_method.items()},
                stack=one.stack,
                stacks=one.stacks,
            )
        )
    if len(levels) < 2:
        text = f"Nothing is compared: the column {by!r} has fewer than two levels."
        return replace(result, notices=(Notice.warning("one-level", text),))
    trust = [method.name for method in METHODS]
    comparisons, notices = compare(observations, levels, pair is not None, trust)
    notices += lookalikes(levels)
    if unlabelled:
        labels = " or ".join(filter(None, (by, pair)))
        text = f"Left out of the comparisons for having no {labels}: {lines_text(unlabelled)}."
        notices.append(Notice.warning("no-level", text))
    if unmeasured:
        text = f"Left out of the comparisons wherever there is no SNR: {lines_text(unmeasured)}."
        notices.append(Notice.warning("no-snr", text))
    return replace(result, comparisons=tuple(comparisons), notices=tuple(notices))


def _page(study: StudyTable, result: StudyResult) -> str:
    from mri_lra.report.study import study_html

    with DRAWING:
        return study_html(study.path.name, result, row_table(result), comparison_table(result))
