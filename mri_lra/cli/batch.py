"""``mri-lra batch``, and the flags and output that ``mri-lra bids`` shares with it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any

import typer

from mri_lra.cli.common import (
    FAILED,
    ForceFlag,
    JsonFlag,
    QuietFlag,
    ThreadsOption,
    print_json,
    print_table,
    printable,
    progress_bar,
    running,
    tell,
)
from mri_lra.cli.denoise_flags import KeepDtypeFlag, SeriesOption, with_denoise_flags

if TYPE_CHECKING:
    from mri_lra.cohort import CohortResult, ScanResult

DryRunFlag = Annotated[
    bool,
    typer.Option(
        "--dry-run", help="List what would be done, and write nothing.", rich_help_panel="Running"
    ),
]
NoReportsFlag = Annotated[
    bool,
    typer.Option(
        "--no-reports",
        help="Write no quality report for each scan. Its SNR is still measured.",
        rich_help_panel="Files",
    ),
]
SchedulerOption = Annotated[
    str | None,
    typer.Option(
        "--scheduler",
        metavar="ADDRESS",
        help="Run on the workers of this Dask scheduler, which must see the same files.",
        rich_help_panel="Running",
    ),
]


@with_denoise_flags
def command(
    inputs: Annotated[
        list[str],
        typer.Argument(metavar="INPUT...", help="Folders and files of scans, in any mix."),
    ],
    output: Annotated[
        str,
        typer.Option(
            "--output", "-o", metavar="FOLDER", help="For the mirrored tree and the summaries."
        ),
    ],
    options: dict[str, Any],
    series: SeriesOption = None,
    keep_dtype: KeepDtypeFlag = False,
    no_reports: NoReportsFlag = False,
    dry_run: DryRunFlag = False,
    scheduler: SchedulerOption = None,
    json: JsonFlag = False,
    quiet: QuietFlag = False,
    force: ForceFlag = False,
    threads: ThreadsOption = None,
) -> None:
    """Denoise many scans into a mirrored tree, and compare their SNR. A rerun resumes."""
    with running(quiet), progress_bar("Scans", quiet) as progress:
        from mri_lra.cohort import run_batch

        result = run_batch(
            inputs,
            output,
            series=series,
            keep_dtype=keep_dtype,
            reports=not no_reports,
            dry_run=dry_run,
            force=force,
            scheduler=scheduler,
            progress=progress,
            threads=threads,
            **options,
        )
    show(result, json=json, quiet=quiet, dry_run=dry_run)
    if result.failed:
        raise typer.Exit(FAILED)


def show(result: CohortResult, *, json: bool, quiet: bool, dry_run: bool) -> None:
    if json:
        print_json(result.summary())
    elif dry_run:
        rows = [(s.name, _action(s), s.reason or s.output or "") for s in result.scans]
        print_table(("Scan", "Action", "Output or reason"), rows)
    elif not quiet:
        print(_counts(result))
        for scan in result.scans:
            if scan.outlier:
                print(printable(f"Outlier: {scan.name} has a {scan.outlier} SNR, {scan.snr:.1f}"))
        if result.page:
            print(printable(f"Cohort page: {result.page}"))
    for scan in result.failed:
        named = (scan.reason or "").startswith(scan.input)
        tell(f"error: {scan.reason}" if named else f"error: {scan.name}: {scan.reason}")


def _action(scan: ScanResult) -> str:
    actions = {"pending": "denoise", "denoised": "keep", "skipped": "skip", "failed": "fail"}
    return actions[scan.status]


def _counts(result: CohortResult) -> str:
    counts, reused = result.counts, sum(scan.reused for scan in result.scans)
    parts = [f"{counts['denoised']} denoised" + f" ({reused} already complete)" * bool(reused)]
    parts += [f"{counts[name]} {name}" for name in ("skipped", "failed", "pending") if counts[name]]
    ignored = f" Other files, which summary.json lists: {len(result.ignored)}."
    return ", ".join(parts) + "." + ignored * bool(result.ignored)
