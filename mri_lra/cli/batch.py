"""``mri-lra batch``, and the output that ``mri-lra bids`` shares with it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any

import typer

from mri_lra.cli.common import (
    COHORT_FLAGS,
    FAILED,
    print_json,
    print_table,
    printable,
    progress_bar,
    tell,
    with_flags,
)

if TYPE_CHECKING:
    from mri_lra.cohort import CohortResult, ScanResult


@with_flags(*COHORT_FLAGS)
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
    json: bool,
    quiet: bool,
    **keywords: Any,
) -> None:
    """Denoise many scans into a mirrored tree, and compare their SNR. A rerun resumes."""
    from mri_lra.cohort import run_batch

    with progress_bar("Scans", quiet) as progress:
        result = run_batch(inputs, output, progress=progress, **keywords)
    show(result, json=json, quiet=quiet, dry_run=keywords["dry_run"])


def show(result: CohortResult, *, json: bool, quiet: bool, dry_run: bool) -> None:
    """Print a cohort's result, and exit with a failure if any scan failed."""
    if json:
        print_json(result.summary())
    elif dry_run:
        rows = [(s.name, _action(s), s.reason or s.output or "") for s in result.scans]
        print_table(("Scan", "Action", "Output or reason"), rows)
    elif not quiet:
        print(_counts(result))
        for scan in result.scans:
            if scan.advice in ("inspect", "discard"):
                print(printable(f"{scan.advice.capitalize()} {scan.name}: {scan.advice_reason}"))
            if scan.outlier:
                print(printable(f"Outlier: {scan.name} has a {scan.outlier} SNR, {scan.snr:.1f}"))
        if result.page:
            print(printable(f"Cohort page: {result.page}"))
    for scan in result.failed:
        named = (scan.reason or "").startswith(scan.input)
        tell(f"error: {scan.reason}" if named else f"error: {scan.name}: {scan.reason}")
    if result.failed:
        raise typer.Exit(FAILED)


def _action(scan: ScanResult) -> str:
    actions = {"pending": "denoise", "denoised": "keep", "skipped": "skip", "failed": "fail"}
    return actions[scan.status]


def _counts(result: CohortResult) -> str:
    counts, reused = result.counts, sum(scan.reused for scan in result.scans)
    parts = [f"{counts['denoised']} denoised" + (f" ({reused} already complete)" if reused else "")]
    parts += [f"{counts[name]} {name}" for name in ("skipped", "failed", "pending") if counts[name]]
    ignored = f" Other files, which summary.json lists: {len(result.ignored)}."
    return ", ".join(parts) + "." + (ignored if result.ignored else "")
