"""Phantom QA."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import get_args

from mri_lra.api.inputs import ImageLike, is_path
from mri_lra.api.plan import plan_run
from mri_lra.api.snr import SliceOrder
from mri_lra.api.snr_inputs import SnrReader
from mri_lra.core.scan import Scan
from mri_lra.core.threads import thread_count
from mri_lra.errors import OptionError, warn
from mri_lra.io import StrPath
from mri_lra.io.contents import Selectors
from mri_lra.options import DenoiseOptions, Progress, require_choice
from mri_lra.phantom.history import History
from mri_lra.phantom.limits import Limits
from mri_lra.phantom.limits_file import read_limits
from mri_lra.phantom.records import QaResult
from mri_lra.rois.region import Roi
from mri_lra.workflow.qa import QaOperation, open_all
from mri_lra.workflow.run import Run


def phantom_qa(
    source: ImageLike | Sequence[ImageLike] = (),
    *,
    history: StrPath | None = None,
    limits: StrPath | None = None,
    rois: ImageLike | Sequence[StrPath] | Mapping[str, ImageLike] | None = None,
    roi_slice_order: SliceOrder | None = None,
    spacing: Sequence[float] | None = None,
    series: Selectors = None,
    report: StrPath | None = None,
    csv: StrPath | None = None,
    force: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
) -> QaResult:
    """Measure phantom scans, and judge them against limits and the scanner's own past.

    A figure that fails its limit is no error, and neither is a series that cannot be read while
    others can: see the result's `verdict` and `left_out`.

    Parameters
    ----------
    source
        A file, folder, zip or image object, or a list of them: one day's export, or years of
        them. Without it, all that `history` holds is judged.
    history
        A SQLite file that keeps the measurements. It is created if need be.
    limits
        A TOML file with the site's limits, baselines and services.
    rois, roi_slice_order
        Signal ROIs in place of the automatic ones, as for `measure_snr`.
    spacing
        Millimetres between voxels, if `source` is a bare array.
    series
        The series or stacks to look at.
    report, csv
        Where to write the report, as ``.html`` or ``.pdf``, and the table of figures.
    force
        Replace those files if they exist.
    threads
        The most threads to use.
    progress
        Called as ``progress(done, total)`` for each series. An exception in it cancels the run.

    Returns
    -------
    QaResult
        With `verdict`, `scans`, `left_out`, `lines` and ``summary()``.

    Examples
    --------
    >>> import numpy as np
    >>> disc = 1000 * (np.hypot(*np.indices((128, 128)) - 63.5) < 48)
    >>> pair = disc[..., None, None] + np.random.default_rng(0).normal(0, 10, (128, 128, 1, 2))
    >>> (scan,) = phantom_qa(pair, spacing=(2, 2, 5)).scans
    >>> scan.phantom, scan.method, round(scan.snr, -1), round(scan.uniformity)
    ('flood', 'subtraction', 100.0, 99)
    """
    DenoiseOptions(threads=threads)  # the same check as on every command
    if roi_slice_order is not None:
        require_choice("roi_slice_order", roi_slice_order, get_args(SliceOrder))
    listed = isinstance(source, list | tuple) and not any(hasattr(s, "PixelData") for s in source)
    sources = list(source) if listed else [source]  # type: ignore[arg-type]
    if not sources and history is None:
        raise OptionError("There is nothing to judge. Give phantom scans, or a history.")
    site_limits = Limits() if limits is None else read_limits(Path(limits))
    reader = SnrReader()
    contents = open_all(reader, sources, spacing)
    if sources:
        contents.require_stacks()
    named = [limits, history, *(rois if isinstance(rois, list | tuple) else [rois])]
    reader.paths |= {Path(path) for path in named if is_path(path)}
    told_of_air = False

    def rois_on(scan: Scan) -> list[Roi]:
        nonlocal told_of_air
        (found,) = reader.rois(rois, [scan], roi_slice_order)
        if not told_of_air and (told_of_air := any(roi.role == "air" for roi in found)):
            warn("QA uses no air ROI from the user; it places the ghosting ROIs itself.")
        return found

    plan = plan_run(contents, series, measuring=True)
    operation = QaOperation(
        plan=plan,
        limits=site_limits,
        history=None if history is None else History(Path(history)),
        rois=None if rois is None else rois_on,
        series=series or None,
        document=report,
        csv=csv,
        threads=thread_count(threads),
        progress=progress,
    )
    Run(plan, operation, reader.paths, force).execute()
    return operation.result
