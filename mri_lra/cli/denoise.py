"""``mri-lra denoise``"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mri_lra.cli.common import (
    FAILED,
    flag,
    print_json,
    printable,
    progress_bar,
    switch,
    tell,
    with_flags,
)
from mri_lra.options import OPTIONS

if TYPE_CHECKING:
    from mri_lra.api.storing import FileRun


@with_flags(
    *OPTIONS,
    "series",
    "keep_dtype",
    "config",
    "force",
    mask=flag("FILE", "Voxels where this volume is 0 stay unchanged."),
    residual=flag("FILE", "Also write the input minus the result.", Path),
    noise_map=flag("FILE", "Also write the noise SD at each voxel, as it was used.", Path),
    report=flag("FILE.html", "Also write a quality report.", Path),
    check=switch("Say whether to use, inspect or discard the result, without a report.", "Files"),
    like=flag("SERIES", "Write a volume as DICOM, with the headers of the series it came from."),
)
def command(
    sources: Annotated[
        list[str],
        typer.Argument(
            metavar="INPUT...",
            help="A NIfTI, NRRD, MHA or MGZ file; the files of one scan's echoes and phase, or "
            "their folder; or DICOM as files, a folder or a zip.",
        ),
    ],
    output: Annotated[
        str,
        typer.Option(
            "--output",
            "-o",
            metavar="OUTPUT",
            help="Its suffix picks the format (.nii.gz, .nii, .nrrd, .mha, .mgz). "
            "A folder keeps the input's format.",
        ),
    ],
    json: bool,
    quiet: bool,
    **keywords: Any,
) -> None:
    """Denoise a scan, or every magnitude series of a DICOM export, and keep the metadata."""
    from mri_lra.api.storing import run_on_files
    from mri_lra.denoising.record import summary_lines

    with progress_bar("Denoising", quiet) as progress:
        run = run_on_files(
            sources if sources[1:] else sources[0], output, progress=progress, **keywords
        )
    if json:
        print_json(_result(run))
    elif not quiet:
        for record in run.records:
            lines = (f"  {topic:8}{text}" for topic, text in summary_lines(record).items())
            print(printable("\n".join([record.name, *lines])))
        if keywords["report"] and run.records:
            print(printable(f"Report: {keywords['report']}"))
    for failure in run.failures:
        tell(f"error: {failure.reason}")
    if run.failures:
        raise typer.Exit(FAILED)


def _result(run: FileRun) -> dict[str, Any]:
    return {
        "stacks": [record.summary() for record in run.records],
        "skipped": [outcome.summary() for outcome in run.plan.skipped],
        "ignored": [outcome.summary("file") for outcome in run.plan.contents.ignored],
        "failed": [outcome.summary() for outcome in run.failures],
    }
