"""Estimate noise, and measure SNR."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Literal, get_args

from mri_lra.api.inputs import ImageLike, Request, is_path
from mri_lra.api.reporting import Report
from mri_lra.io import StrPath
from mri_lra.io.contents import Selectors
from mri_lra.noise.model import NoiseModel
from mri_lra.options import (
    Correlation,
    DenoiseOptions,
    Estimator,
    Progress,
    Statistics,
    require_choice,
)
from mri_lra.quality.results import SnrResult
from mri_lra.workflow.noise import estimate_scan
from mri_lra.workflow.run import Run

SliceOrder = Literal["same", "reversed"]


def estimate_noise(
    image: ImageLike,
    *,
    noise: Statistics | NoiseModel | StrPath = "auto",
    sigma: float | ImageLike | None = None,
    coils: float | None = None,
    estimator: Estimator = "auto",
    correlation: Correlation = "auto",
    slice_axis: int | None = None,
    spacing: Sequence[float] | None = None,
    series: Selectors = None,
    threads: int | None = None,
) -> NoiseModel:
    """Estimate the level, statistics and spatial correlation of one stack's noise.

    Parameters
    ----------
    image
        Any image that `denoise` takes, or the path of a file or DICOM folder.
    noise, sigma, coils, estimator, correlation, slice_axis
        As for `denoise`. What is given is kept, and the rest is estimated. A model file as
        `noise` loads it.
    spacing
        The voxel size of a bare array, in millimetres.
    series
        Which stack, if a path holds several.
    threads
        The most threads to use. The result does not depend on it.

    Returns
    -------
    NoiseModel
        What `denoise` would use; pass it there as `noise`.

    Raises
    ------
    InputError
        If `image` is a phase image or a quantitative map.

    Examples
    --------
    >>> import numpy as np
    >>> image = 100 + 5 * np.random.default_rng(0).standard_normal((64, 64, 8))
    >>> round(estimate_noise(image).sigma)
    5
    """
    keywords = {"noise": noise, "sigma": sigma, "coils": coils, "estimator": estimator}
    keywords |= {"correlation": correlation, "slice_axis": slice_axis, "threads": threads}
    request = Request(keywords)
    return estimate_scan(request.scan(image, None if is_path(image) else spacing, series), request)


def measure_snr(
    image: ImageLike,
    rois: ImageLike | Sequence[StrPath] | Mapping[str, ImageLike] | None = None,
    repeat: ImageLike | None = None,
    noise_scan: ImageLike | None = None,
    denoised: ImageLike | None = None,
    *,
    coils: float | None = None,
    spacing: Sequence[float] | None = None,
    series: Selectors = None,
    roi_slice_order: SliceOrder | None = None,
    roi_names: StrPath | None = None,
    roi_threshold: float | None = None,
    report: StrPath | None = None,
    csv: StrPath | None = None,
    save_roi: StrPath | None = None,
    force: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
) -> SnrResult:
    """Measure SNR and CNR in ROIs, by every method that the inputs allow.

    A method that cannot be applied is not an error: its measurement has ``snr=None`` and a
    `reason`.

    Parameters
    ----------
    image
        Any image that `denoise` takes, or the path of a file or folder. Every stack in it is
        measured.
    rois
        A ROI file or a list of them, labels or probabilities as an array or image, or a mapping
        from names to masks. Signal or air ROIs that it lacks are placed automatically.
    repeat
        A second acquisition, for subtraction. Repeats within `image` are found without it.
    noise_scan
        An acquisition without excitation.
    denoised
        The denoised `image`, to be checked for lost detail in the same ROIs.
    coils
        The number of channels summed in squares. By default it is fitted to the noise.
    spacing
        Millimetres between voxels, if `image` is a bare array.
    series
        The series or stacks to measure, if `image` is a path.
    roi_slice_order
        For ImageJ's ROIs on several slices: whether its slices ran in the order of the scan's.
    roi_names
        A table that names the values of a label image. Values that share a name become one ROI.
    roi_threshold
        The least value of a probability map that belongs to its ROI; by default 0.9.
    report, csv, save_roi
        Where to write the HTML report, the measurements, and the ROIs that were used.
    force
        Replace those files if they exist.
    threads
        The most threads to use.
    progress
        Called as ``progress(done, total)`` for each stack. An exception in it cancels the run.

    Returns
    -------
    SnrResult
        With `headline`, `measurements`, `stacks` and ``summary()``.

    Examples
    --------
    >>> import numpy as np
    >>> first, second = np.random.default_rng(0).normal(500, 10, (2, 128, 128))
    >>> headline = measure_snr(first, repeat=second).headline
    >>> headline.method, round(headline.snr)
    ('subtraction', 50)
    """
    from mri_lra.api.snr_inputs import SnrReader
    from mri_lra.workflow.snr import SnrOperation, warn_of_findings

    options = DenoiseOptions(coils=coils, threads=threads)
    if roi_slice_order is not None:
        require_choice("roi_slice_order", roi_slice_order, get_args(SliceOrder))
    page, reader = None if report is None else Report(report), SnrReader()
    plan = reader.measurable(image, spacing, series)
    scans = [stack.load() for stack in plan.stacks]
    operation = SnrOperation(
        scans=dict(zip(plan.stacks, scans, strict=True)),
        options=options,
        rois=reader.rois(rois, scans, roi_slice_order, roi_names, roi_threshold),
        repeats=() if repeat is None else reader.repeats(repeat, scans),
        noise_scans=() if noise_scan is None else reader.noise_scans(noise_scan, scans),
        denoised=() if denoised is None else reader.denoised(denoised, scans),
        report=page,
        csv=csv,
        save_roi=save_roi,
        progress=progress,
    )
    run = Run(plan, operation, reader.paths, force)
    result = SnrResult(stacks=tuple(run.execute()), skipped=tuple(run.skipped))
    warn_of_findings(result)
    return result
