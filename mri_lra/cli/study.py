"""``mri-lra study``: the SNR of the scans in a table, and its ratio between groups."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

from mri_lra.cli.common import FAILED, flag, print_json, progress_bar, show_table, tell, with_flags


@with_flags(
    "kind",
    "scheduler",
    "force",
    "threads",
    by=flag(
        "COLUMN",
        "Compare the levels of this column, each later one with the first.",
        group="Comparison",
    ),
    pair=flag("COLUMN", "Pair the scans by this column, such as the subject.", group="Comparison"),
    csv=flag("FILE", "Write a row for each scan, stack and ROI.", Path),
    report=flag("FILE.html", "Write a self-contained report, with a plot of the comparison.", Path),
)
def command(
    table: Annotated[
        str,
        typer.Argument(
            metavar="TABLE",
            help="A CSV file with a scan column, and optionally roi, repeat, noise_scan, denoised "
            "and columns of your own. Paths start at the table.",
        ),
    ],
    json: bool,
    quiet: bool,
    **keywords: Any,
) -> None:
    """Measure the SNR of each scan in a table, and compare it between protocols or sites.

    Scans are compared only by a method that all of them share. A row that fails does not stop the
    others.
    """
    from mri_lra.cohort import run_study
    from mri_lra.cohort.study.results import comparison_table, row_table

    with progress_bar("Scans", quiet) as progress:
        result = run_study(table, progress=progress, **keywords)
    if json:
        print_json(result.summary())
    else:
        show_table(row_table(result))
        if result.comparisons:
            print()
            show_table(comparison_table(result))
    if not quiet:
        for path in filter(None, map(keywords.get, ("csv", "report"))):
            tell(f"Wrote {path}")
    for row in result.failed:
        tell(f"error: {table}, {row.reason}")
    if result.failed:
        raise typer.Exit(FAILED)
