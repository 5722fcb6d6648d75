"""``mri-lra compare``."""

from __future__ import annotations

from functools import partial
from math import isnan
from pathlib import Path
from typing import Annotated, Any

import typer

from mri_lra.cli.common import flag, print_json, print_table, progress_bar, with_flags
from mri_lra.options import Option

_COLUMNS = {
    "psnr": ("PSNR (dB)", ".2f"),
    "ssim": ("SSIM", ".4f"),
    "fsim": ("FSIM", ".4f"),
    "figure_of_merit": ("Figure of merit", ".4f"),
    "mae": ("MAE", ".4g"),
}


_scoring = partial(flag, group="Scoring")


@with_flags(
    "threads",
    mask=_scoring("FILE", "Score only the voxels where this volume is not 0."),
    data_range=_scoring(
        "VALUE",
        "The peak for PSNR, SSIM and FSIM. Default: the reference's maximum minus its minimum.",
        float,
    ),
    per_slice=Option(False, "Also list each slice.", bool, group="Scoring"),
    slice_axis=Option(
        None,
        "The reference's axis along which to take slices.",
        int,
        limits=(0, 2),
        group="Scoring",
    ),
    series=_scoring("SERIES", "Which stack of IMAGE to use; `mri-lra info` lists them.", list),
    reference_series=_scoring("SERIES", "Which stack of REFERENCE to use.", list),
)
def command(
    image: Annotated[Path, typer.Argument(metavar="IMAGE", help="The scan to score.")],
    reference: Annotated[
        Path,
        typer.Argument(metavar="REFERENCE", help="The truth, on the same grid, in any format."),
    ],
    per_slice: bool,
    json: bool,
    quiet: bool,
    **keywords: Any,
) -> None:
    """Score a scan against a noise-free reference: PSNR, SSIM, FSIM, edges and MAE."""
    from mri_lra.api.compare import compare_files

    with progress_bar("Comparing", quiet) as progress:
        comparison = compare_files(image, reference, progress=progress, **keywords)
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
