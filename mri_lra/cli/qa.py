"""``mri-lra qa``: measure phantom scans, and judge them against limits and history."""

from __future__ import annotations

import textwrap
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mri_lra.cli.common import (
    FAILED,
    flag,
    print_json,
    printable,
    progress_bar,
    show_table,
    tell,
    with_flags,
)
from mri_lra.core.table import Column, Table

if TYPE_CHECKING:
    from mri_lra.phantom.records import QaResult, QaScan

LIMIT_FAILED = 3

_judging = partial(flag, group="Limits and history")
_roi = partial(flag, group="ROIs")


@with_flags(
    "series",
    "kind",
    "force",
    "threads",
    history=_judging(
        "FILE.sqlite", "Keep the results in this file, and compare with those in it.", Path
    ),
    limits=_judging("FILE.toml", "The site's limits, baselines and services.", Path),
    roi=_roi("FILE", "Signal ROIs, as for `snr`. May be repeated. Default: automatic.", list),
    roi_slice_order=_roi(
        "same|reversed",
        "For ImageJ ROIs on a stack: whether ImageJ's slices ran in the scan's order.",
    ),
    report=flag("FILE.html|FILE.pdf", "Write control charts, or a page to sign per scan.", Path),
    csv=flag("FILE", "Write one row for each measurement.", Path),
)
def command(
    sources: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[INPUT...]",
            help="Folders, zips or files with phantom scans. Default: all that the history holds.",
            show_default=False,
        ),
    ] = None,
    *,
    roi: list[str] | None,
    json: bool,
    quiet: bool,
    **keywords: Any,
) -> None:
    """Measure SNR, uniformity and ghosting on phantom scans, against limits and a baseline.

    It recognises flood phantoms, the ACR phantom and bottles, and finds repeats and noise scans.
    It looks for gross artefacts, and gives the fBIRN stability figures of a time series.
    The exit status is 3 if a limit failed, and otherwise 1 if a scan could not be measured.
    """
    from mri_lra.api.qa import phantom_qa
    from mri_lra.phantom.status import Verdict

    with progress_bar("Measuring", quiet) as progress:
        result = phantom_qa(sources or (), rois=roi, progress=progress, **keywords)
    if json:
        print_json(result.summary())
    else:
        _print_result(result)
    for item in result.left_out:
        name = f"{item.name} of {item.date}" if item.date else item.name
        if item.failed:
            tell(f"error: {name} was not measured: {item.error or item.reason}")
        elif not quiet:
            tell(f"Left out {name}: {item.reason}")
    for path in () if quiet else filter(None, map(keywords.get, ("report", "csv"))):
        tell(f"Wrote {path}")
    if result.verdict is Verdict.FAIL:
        raise typer.Exit(LIMIT_FAILED)
    if any(item.failed for item in result.left_out):
        raise typer.Exit(FAILED)


def _print_result(result: QaResult) -> None:
    from mri_lra.report.phantom.facts import setup_heading, unmeasured_label

    def setup(scan: QaScan) -> str:
        return setup_heading(scan.reading, result)

    for title, scans in groupby(sorted(result.scans, key=setup), setup):
        print(printable(title), end="\n\n")
        _print_scans(list(scans), result)
    for item in result.unmeasured:
        _print_remark(item.status, f"{unmeasured_label(item)}: {item.reason}.")
    if result.unmeasured:
        print()
    print(result.tally)
    print(f"Verdict: {result.status}")


def _print_scans(scans: list[QaScan], result: QaResult) -> None:
    from mri_lra.core.formatting import figure
    from mri_lra.phantom.records import MAIN_COLUMNS, SCAN_COLUMNS
    from mri_lra.report.phantom.facts import (
        STABILITY_COLUMNS,
        concern_lines,
        interval_text,
        scan_word,
        when_text,
    )

    columns = SCAN_COLUMNS | {
        "date": Column("Date", lambda scan: when_text(scan.reading)),
        "series": Column("Series", lambda scan: scan.series[:24], optional=True),
        "interval": Column("95% interval", lambda scan: interval_text(scan.reading)),
        "normalised": Column("Normalised", lambda scan: figure(scan.normalised_snr, 4)),
        "verdict": Column("Verdict", lambda scan: scan_word(scan, result)),
    }
    snr, *others = MAIN_COLUMNS
    keys = ("date", "series", "part", "method", snr, "interval", "normalised", *others, "verdict")
    show_table(Table(columns, scans).only(*keys))
    if runs := [scan for scan in scans if scan.stability]:
        print()
        show_table(Table({"date": columns["date"], **STABILITY_COLUMNS}, runs))
    remarks = []
    for scan in scans:
        reading = scan.reading
        label = ", ".join(filter(None, (reading.date or reading.series, reading.part)))
        lines = (*concern_lines(scan, unjudged=True), *(("note", note) for note in scan.notes))
        remarks += [(level, f"{label}: {text}") for level, text in lines]
    print()
    for remark in remarks:
        _print_remark(*remark)
    if remarks:
        print()


def _print_remark(level: str, text: str) -> None:
    print(textwrap.fill(printable(f"{level + ':':<5} {text}"), 100, subsequent_indent=" " * 6))
