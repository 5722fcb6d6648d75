"""``mri-lra snr``: measure SNR in ROIs, and check a denoised scan."""

from __future__ import annotations

import sys
import textwrap
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mri_lra.cli.common import (
    ForceFlag,
    JsonFlag,
    QuietFlag,
    ThreadsOption,
    print_json,
    print_table,
    printable,
    running,
    tell,
)
from mri_lra.cli.denoise_flags import SeriesOption

if TYPE_CHECKING:
    from mri_lra.quality.results import Denoising, SnrResult, StackSnr

_SCANS, _ROIS, _FILES = "Other scans", "ROIs and noise", "Files"


def _option(flag: str, metavar: str, panel: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel=panel, show_default=False)


def command(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="INPUT", help="A DICOM file, folder or zip, or a NIfTI, NRRD or MHA file."
        ),
    ],
    repeat: Annotated[
        Path | None,
        _option(
            "--repeat",
            "SCAN",
            _SCANS,
            "A second acquisition, for subtraction. Not needed if INPUT holds both.",
        ),
    ] = None,
    noise_scan: Annotated[
        Path | None, _option("--noise-scan", "SCAN", _SCANS, "An acquisition without excitation.")
    ] = None,
    denoised: Annotated[
        Path | None,
        _option("--denoised", "SCAN", _SCANS, "The denoised INPUT, to check for lost detail."),
    ] = None,
    roi: Annotated[
        list[Path] | None,
        _option(
            "--roi",
            "FILE",
            _ROIS,
            "A ROI table (CSV), a label image, ImageJ ROIs, or a Slicer segmentation or box. "
            "May be repeated. Default: automatic ROIs.",
        ),
    ] = None,
    roi_slice_order: Annotated[
        str | None,
        _option(
            "--roi-slice-order",
            "same|reversed",
            _ROIS,
            "For ImageJ ROIs on a stack: whether ImageJ's slices ran in the scan's order.",
        ),
    ] = None,
    coils: Annotated[
        float | None,
        _option(
            "--coils",
            "N",
            _ROIS,
            "Channels summed in squares, not coil elements. Default: fitted to the noise.",
        ),
    ] = None,
    report: Annotated[
        Path | None, _option("--report", "FILE.html", _FILES, "Write a self-contained report.")
    ] = None,
    csv: Annotated[
        Path | None,
        _option("--csv", "FILE", _FILES, "Write the figures per ROI, slice and volume."),
    ] = None,
    save_roi: Annotated[
        Path | None,
        _option(
            "--save-roi", "FILE", _FILES, "Write the ROIs used, as .csv, .seg.nrrd or .nii.gz."
        ),
    ] = None,
    series: SeriesOption = None,
    as_json: JsonFlag = False,
    quiet: QuietFlag = False,
    force: ForceFlag = False,
    threads: ThreadsOption = None,
) -> None:
    """Measure SNR and CNR in ROIs, and check a denoised scan for lost detail.

    Subtraction of two repeats is the most reliable method. The air methods are invalid under
    parallel imaging or intensity normalisation, and any SNR after denoising is only apparent.
    """
    from mri_lra.api.snr import FindingWarning, measure_snr

    order: Any = roi_slice_order
    with running(quiet):
        if not as_json and sys.stdout.isatty():  # they follow the table, and once is enough
            warnings.simplefilter("ignore", FindingWarning)
        result = measure_snr(
            source,
            roi,
            repeat,
            noise_scan,
            denoised,
            coils=coils,
            series=series,
            roi_slice_order=order,
            report=report,
            csv=csv,
            save_roi=save_roi,
            force=force,
            threads=threads,
        )
    if as_json:
        print_json(result.summary())
    else:
        _print_assumptions(result)
        for stack in result.stacks:
            _print_stack(stack)
    if not quiet:
        for skipped in result.skipped:
            tell(f"Left out {skipped.name}: {skipped.reason}")
        for path in filter(None, (report, csv, save_roi)):
            tell(f"Wrote {path}")


def _print_assumptions(result: SnrResult) -> None:
    used = {m.method: m.assumptions for m in result.measurements if m.snr is not None}
    if used:
        print_table(("Method", "Assumes"), list(used.items()))
        print()


def _print_stack(stack: StackSnr) -> None:
    from mri_lra.quality.wording import interval, ratio

    print(printable(stack.name), end="\n\n")
    _print_measurements(stack)
    if stack.contrasts:
        rows = [(c.method, c.roi, c.other, ratio(c.cnr), interval(c)) for c in stack.contrasts]
        print()
        print_table(("Method", "Between", "and", "CNR", "95% interval"), rows)
    if stack.denoising:
        _print_denoising(stack.denoising)
    print()
    for finding in stack.findings:
        label = "result" if finding.level == "ok" else finding.level
        line = f"{label + ':':<9}{printable(finding.text)}"
        print(textwrap.fill(line, 100, subsequent_indent=" " * 9, break_on_hyphens=False))
    print()


def _print_measurements(stack: StackSnr) -> None:
    from mri_lra.quality.wording import figure, interval, ratio

    columns = ["Method", "ROI", "SNR", "95% interval", "Mean", "Sigma", "Voxels"]
    apparent = any(item.apparent_snr is not None for item in stack.measurements)
    rows = [
        [
            *(m.method, m.roi, "not measurable" if m.snr is None else ratio(m.snr), interval(m)),
            *(figure(m.mean, 4), figure(m.sigma), m.voxels, *[ratio(m.apparent_snr)] * apparent),
            "see warning" if m.warnings else "",
        ]
        for m in stack.measurements
    ]
    print_table([*columns, *["Apparent SNR after"] * apparent, ""], rows)


def _print_denoising(found: Denoising) -> None:
    from mri_lra.quality.wording import ratio
    from mri_lra.report.facts import denoising_checks

    changes = [
        (
            change.roi,
            "–" if change.shift_percent is None else f"{change.shift_percent:+z.2f}%",
            *map(ratio, (change.apparent_snr_before, change.apparent_snr_after)),
        )
        for change in found.rois
    ]
    print()
    print_table(("ROI", "Mean shift", "Apparent SNR before", "Apparent SNR after"), changes)
    verdicts = {True: "met", False: "NOT MET", None: ""}
    checks = [(c.name, c.value, c.expected, verdicts[c.passed]) for c in denoising_checks(found)]
    if checks:
        print()
        print_table(("Check", "Found", "If only noise was removed", ""), checks)
