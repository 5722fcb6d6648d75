"""``mri-lra snr``: measure SNR in ROIs, and check a denoised scan."""

from __future__ import annotations

import textwrap
import warnings
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mri_lra.cli.common import (
    InputArgument,
    flag,
    print_json,
    print_table,
    printable,
    progress_bar,
    show_table,
    tell,
    with_flags,
)
from mri_lra.core.table import Table
from mri_lra.quality.tables import CONTRASTS, GROUPS, MEASUREMENTS, ROI_CHANGES

if TYPE_CHECKING:
    from mri_lra.quality.results import Denoising, SnrResult, StackSnr

_scan = partial(flag, "SCAN", group="Other scans")
_roi = partial(flag, group="ROIs and noise")


@with_flags(
    "series",
    "kind",
    "force",
    "threads",
    "config",
    repeat=_scan("A second acquisition, for subtraction. Not needed if INPUT holds both."),
    noise_scan=_scan("An acquisition without excitation."),
    denoised=_scan("The denoised INPUT, to check for lost detail."),
    roi=_roi(
        "FILE",
        "A ROI table (CSV), a label image, a probability map, ImageJ ROIs, or a Slicer "
        "segmentation or box. May be repeated. Default: automatic ROIs.",
        list,
    ),
    roi_names=_roi(
        "FILE",
        "Names for a label image: FreeSurfer's colour table, a BIDS dseg.tsv, or two columns. "
        "Labels that share a name are merged.",
        Path,
    ),
    roi_threshold=_roi(
        "P", "The least value of a probability map that counts. Default: 0.9.", float
    ),
    roi_slice_order=_roi(
        "same|reversed",
        "For ImageJ ROIs on a stack: whether ImageJ's slices ran in the scan's order.",
    ),
    coils=_roi(
        "N", "Channels summed in squares, not coil elements. Default: fitted to the noise.", float
    ),
    report=flag("FILE.html", "Write a self-contained report.", Path),
    csv=flag("FILE", "Write the figures per ROI, slice and volume.", Path),
    tsnr_map=flag("FILE", "Write a time series' temporal SNR, voxel by voxel.", Path),
    save_roi=flag("FILE", "Write the ROIs used, as .csv, .seg.nrrd or .nii.gz.", Path),
)
def command(
    source: InputArgument, roi: list[str] | None, json: bool, quiet: bool, **keywords: Any
) -> None:
    """Measure SNR and CNR in ROIs, and check a denoised scan for lost detail.

    Subtraction of two repeats is the most reliable method. The air methods are invalid under
    parallel imaging or intensity normalisation, and any SNR after denoising is only apparent.
    """
    from mri_lra.api.snr import measure_snr

    with progress_bar("Measuring", quiet) as progress, warnings.catch_warnings(record=True) as held:
        result = measure_snr(source, roi, progress=progress, **keywords)
    # A finding is told after its stack's table, where it cannot scroll away.
    findings = {f.notice.about(stack.name) for stack in result.stacks for f in stack.findings}
    for message in dict.fromkeys(str(warning.message) for warning in held):
        if json or message not in findings:
            tell(f"warning: {message}")
    if json:
        print_json(result.summary())
    else:
        for stack in result.stacks:
            _print_stack(stack)
        _print_assumptions(result)
    if not quiet:
        for skipped in result.skipped:
            tell(f"Left out {skipped.name}: {skipped.reason}")
        for path in filter(None, map(keywords.get, ("report", "csv", "save_roi", "tsnr_map"))):
            tell(f"Wrote {path}")


def _print_assumptions(result: SnrResult) -> None:
    used = {m.method: m.assumptions for m in result.measurements if m.snr is not None}
    if used:
        print_table(("Method", "Assumes"), list(used.items()))


def _print_stack(stack: StackSnr) -> None:
    print(printable(stack.name), end="\n\n")
    if found := stack.denoising:
        _print_line("advice", found.advice)
        _print_line("why", found.advice_reason)
        _print_line("next", found.advice_action)
        print()
    figures = ("snr", "interval", "mean", "sigma", "voxels", "apparent", "flag")
    show_table(Table(MEASUREMENTS, stack.measurements).only("method", "roi", *figures))
    for finding in (finding for finding in stack.findings if finding.beside):
        _print_line("remark", f"On {', '.join(finding.beside)}: {finding.text}")
    groups = Table(GROUPS, stack.by_group).only("label", "count", "snr", "interval")
    for table in (groups, Table(CONTRASTS, stack.contrasts)):
        if table.items:
            print()
            show_table(table)
    if stack.denoising:
        _print_denoising(stack.denoising)
    calm = [one for one in stack.findings if one.level != "warning" and not one.beside]
    for about, heading in {"denoising": "About the denoising", "snr": "About the SNR"}.items():
        if findings := [finding for finding in calm if finding.about == about]:
            print(f"\n{heading}" if stack.denoising else "")
        for finding in findings:
            _print_line("result" if finding.level == "ok" else finding.level, finding.text)
    print(flush=True)
    for text in dict.fromkeys(finding.text for finding in stack.warnings):
        tell(f"warning: {stack.name}: {text}")


def _print_line(label: str, text: str) -> None:
    line = f"{label + ':':<9}{printable(text)}"
    print(textwrap.fill(line, 100, subsequent_indent=" " * 9, break_on_hyphens=False))


def _print_denoising(found: Denoising) -> None:
    from mri_lra.quality.fidelity.rules import CheckTable

    print()
    changes = Table(ROI_CHANGES, found.rois)
    show_table(changes.only("roi", "shift", "unexplained", "snr_before", "snr_after"))
    several = len(found.checked) > 1
    checks = [
        (one.rule.name, one.text, one.rule.expected, f"{one.mark}", *[one.volume] * several)
        for one in CheckTable(found).worst
    ]
    if checks:
        print()
        print_table(("Check", "Found", "If only noise", "", *["Worst volume"] * several), checks)
    print(f"\nVerdict: {found.verdict.words.lower()}. {textwrap.fill(found.sampled, 80)}")
