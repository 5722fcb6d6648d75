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
    tell,
    with_flags,
)

if TYPE_CHECKING:
    from mri_lra.quality.results import Denoising, SnrResult, StackSnr

_scan = partial(flag, "SCAN", group="Other scans")
_roi = partial(flag, group="ROIs and noise")


@with_flags(
    "series",
    "force",
    "threads",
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
    from mri_lra.workflow.snr import FindingWarning

    if not json:  # they are told after their stack's table, where they cannot scroll away
        warnings.simplefilter("ignore", FindingWarning)
    with progress_bar("Measuring", quiet) as progress:
        result = measure_snr(source, roi, progress=progress, **keywords)
    if json:
        print_json(result.summary())
    else:
        _print_assumptions(result)
        for stack in result.stacks:
            _print_stack(stack)
    if not quiet:
        for skipped in result.skipped:
            tell(f"Left out {skipped.name}: {skipped.reason}")
        for path in filter(None, map(keywords.get, ("report", "csv", "save_roi"))):
            tell(f"Wrote {path}")


def _print_assumptions(result: SnrResult) -> None:
    used = {m.method: m.assumptions for m in result.measurements if m.snr is not None}
    if used:
        print_table(("Method", "Assumes"), list(used.items()))
        print()


def _print_stack(stack: StackSnr) -> None:
    from mri_lra.core.formatting import interval, ratio

    print(printable(stack.name), end="\n\n")
    _print_measurements(stack)
    if stack.by_group:
        groups = [(g.label, len(g.volumes), ratio(g.snr), interval(g)) for g in stack.by_group]
        print()
        print_table(("Shell or contrast", "Volumes", "SNR", "95% interval"), groups)
    if stack.contrasts:
        rows = [(c.method, c.roi, c.other, ratio(c.cnr), interval(c)) for c in stack.contrasts]
        print()
        print_table(("Method", "Between", "and", "CNR", "95% interval"), rows)
    if stack.denoising:
        _print_denoising(stack.denoising)
    print()
    warned = [finding for finding in stack.findings if finding.level == "warning"]
    for finding in (finding for finding in stack.findings if finding not in warned):
        label = "result" if finding.level == "ok" else finding.level
        line = f"{label + ':':<9}{printable(finding.text)}"
        print(textwrap.fill(line, 100, subsequent_indent=" " * 9, break_on_hyphens=False))
    print(flush=True)
    for text in dict.fromkeys(finding.text for finding in warned):
        tell(f"warning: {stack.name}: {text}")


def _print_measurements(stack: StackSnr) -> None:
    from mri_lra.core.formatting import figure, interval, ratio

    columns = ["Method", "ROI", "SNR", "95% interval", "Mean", "Sigma", "Voxels"]
    apparent = any(item.apparent_snr is not None for item in stack.measurements)
    if apparent:
        columns.append("Apparent SNR after")
    rows = []
    for m in stack.measurements:
        snr = "not measurable" if m.snr is None else ratio(m.snr)
        row = [m.method, m.roi, snr, interval(m), figure(m.mean, 4), figure(m.sigma), m.voxels]
        if apparent:
            row.append(ratio(m.apparent_snr))
        rows.append([*row, "see warning" if m.warnings else ""])
    print_table([*columns, ""], rows)


def _print_denoising(found: Denoising) -> None:
    from mri_lra.core.formatting import percent, ratio
    from mri_lra.quality.fidelity.rules import CheckTable

    changes = [
        (
            change.roi,
            percent(change.shift_percent),
            percent(change.unexplained_shift_percent),
            *map(ratio, (change.apparent_snr_before, change.apparent_snr_after)),
        )
        for change in found.rois
    ]
    print()
    columns = ("ROI", "Mean shift", "Apart from the floor", "Mean / local SD before", "After")
    print_table(columns, changes)
    several = len(found.checked) > 1
    checks = [
        (one.rule.name, one.text, one.rule.expected, f"{one.mark}", *[one.volume] * several)
        for one in CheckTable(found).worst
    ]
    if checks:
        print()
        print_table(("Check", "Found", "If only noise", "", *["Worst volume"] * several), checks)
    print(f"\nVerdict: {found.verdict.words.lower()}. {textwrap.fill(found.sampled, 80)}")
