"""``mri-lra compare``."""

from __future__ import annotations

from math import isnan
from pathlib import Path
from typing import Annotated, Any

import typer

from mri_lra.cli.common import (
    JsonFlag,
    QuietFlag,
    print_json,
    print_table,
    progress_bar,
    running,
)

_COLUMNS = {
    "psnr": ("PSNR (dB)", ".2f"),
    "ssim": ("SSIM", ".4f"),
    "fsim": ("FSIM", ".4f"),
    "figure_of_merit": ("Figure of merit", ".4f"),
    "mae": ("MAE", ".4g"),
}


def _flag(name: str, metavar: str | None, text: str, **limits: Any) -> Any:
    return typer.Option(name, metavar=metavar, help=text, rich_help_panel="Scoring", **limits)


def command(
    image: Annotated[Path, typer.Argument(metavar="IMAGE", help="The scan to score.")],
    reference: Annotated[
        Path,
        typer.Argument(metavar="REFERENCE", help="The truth, on the same grid, in any format."),
    ],
    mask: Annotated[
        Path | None, _flag("--mask", "FILE", "Score only the voxels where this volume is not 0.")
    ] = None,
    data_range: Annotated[
        float | None,
        _flag(
            "--data-range",
            "VALUE",
            "The peak for PSNR, SSIM and FSIM. Default: the reference's maximum minus its minimum.",
        ),
    ] = None,
    per_slice: Annotated[bool, _flag("--per-slice", None, "Also list each slice.")] = False,
    slice_axis: Annotated[
        int | None,
        _flag(
            "--slice-axis", "N", "The reference's axis along which to take slices.", min=0, max=2
        ),
    ] = None,
    series: Annotated[
        list[str] | None,
        _flag("--series", "SERIES", "Which stack of IMAGE to use; `mri-lra info` lists them."),
    ] = None,
    reference_series: Annotated[
        list[str] | None, _flag("--reference-series", "SERIES", "Which stack of REFERENCE to use.")
    ] = None,
    json: JsonFlag = False,
    quiet: QuietFlag = False,
) -> None:
    """Score a scan against a noise-free reference: PSNR, SSIM, FSIM, edges and MAE."""
    with running(quiet):
        from mri_lra.api.compare import compare_files

        with progress_bar("Comparing", quiet) as progress:
            comparison = compare_files(
                image,
                reference,
                series=series,
                reference_series=reference_series,
                mask=mask,
                data_range=data_range,
                slice_axis=slice_axis,
                progress=progress,
            )
        if json:
            print_json(comparison.summary(per_slice))
            return
        rows = [*(comparison.slices() if per_slice else []), ("all", "all", comparison.overall())]
        print_table(
            ["Volume", "Slice", *(title for title, _ in _COLUMNS.values())],
            [[volume, index, *_cells(values)] for volume, index, values in rows],
        )
        print(f"{comparison.voxels:,} voxels, data range {comparison.data_range:.6g}")


def _cells(values: dict[str, float]) -> list[str]:
    return [
        "n/a" if isnan(values[name]) else format(values[name], style)
        for name, (_, style) in _COLUMNS.items()
    ]
