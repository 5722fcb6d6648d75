"""Measure SNR."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray

from mri_lra.api.config import configurable
from mri_lra.api.inputs import ImageLike
from mri_lra.api.plan import Plan
from mri_lra.api.reporting import Report
from mri_lra.core.announcing import announce
from mri_lra.core.arrays import magnitude
from mri_lra.core.geometry import reoriented
from mri_lra.core.notice import spelled
from mri_lra.core.progress import Progress
from mri_lra.core.scan import Scan
from mri_lra.core.threads import thread_count
from mri_lra.denoising.family import estimate_together
from mri_lra.errors import InputError
from mri_lra.grouping.families import find_families
from mri_lra.grouping.repeats import find_twin
from mri_lra.io import StrPath
from mri_lra.io.contents import Selectors, Stack
from mri_lra.io.files.text import write_csv
from mri_lra.io.formats.volume import files_written
from mri_lra.io.output.sinks import require_grid, stage_like
from mri_lra.io.output.transaction import Output
from mri_lra.noise.model import NoiseModel
from mri_lra.options import (
    DenoiseOptions,
    GivenKind,
    NoiseOptions,
    require_choice,
)
from mri_lra.quality.assess import assess_stack
from mri_lra.quality.results import SnrResult
from mri_lra.quality.snr.inputs import Repeat, SnrInputs
from mri_lra.quality.snr.methods import tsnr_map
from mri_lra.quality.snr.sampling import NotMeasurableError
from mri_lra.report.table import measurements_csv
from mri_lra.rois.files import check_writable, write_rois

SliceOrder = Literal["same", "reversed"]


@configurable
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
    kind: GivenKind = "auto",
    roi_slice_order: SliceOrder | None = None,
    roi_names: StrPath | None = None,
    roi_threshold: float | None = None,
    report: StrPath | None = None,
    csv: StrPath | None = None,
    save_roi: StrPath | None = None,
    tsnr_map: StrPath | None = None,
    force: bool = False,
    threads: int | None = None,
    config: StrPath | None = None,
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
    kind
        As for `denoise`.
    roi_slice_order
        For ImageJ's ROIs on several slices: whether its slices ran in the order of the scan's.
    roi_names
        A table that names the values of a label image. Values that share a name become one ROI.
    roi_threshold
        The least value of a probability map that belongs to its ROI; by default 0.9.
    report, csv, save_roi
        Where to write the HTML report, the measurements, and the ROIs that were used.
    tsnr_map
        A volume file for a time series' temporal SNR: each voxel's mean over its SD in time.
    force
        Replace those files if they exist.
    threads
        The most threads to use.
    config
        A TOML file whose ``[denoise]`` table gives the keywords that the call leaves out.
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

    options = DenoiseOptions(coils=coils, threads=threads, kind=kind)
    if roi_slice_order is not None:
        require_choice("roi_slice_order", roi_slice_order, get_args(SliceOrder))
    page, reader = None if report is None else Report(report), SnrReader(kind)
    plan = reader.measurable(image, spacing, series)
    scans = [stack.load() for stack in plan.stacks]
    regions = reader.rois(rois, scans, roi_slice_order, roi_names, roi_threshold)
    repeats = list(_twins(scans)) if repeat is None else reader.repeats(repeat, scans)
    nothing = [None] * len(scans)
    noise_scans = nothing if noise_scan is None else reader.noise_scans(noise_scan, scans)
    results = nothing if denoised is None else reader.denoised(denoised, scans)
    if save_roi is not None:
        check_writable(Path(save_roi), len(scans))
    rules = Output(reader.paths, force)
    maps = [] if tsnr_map is None else [plan.place(tsnr_map, s.name) for s in plan.stacks]
    wanted = [path for path in (csv, save_roi, report) if path is not None]
    rules.check([*wanted, *(file for path in maps for file in files_written(path))])
    for mapped in plan.stacks if maps else ():
        require_grid(mapped)

    families = _families(plan, scans, options)
    stacks, placed, tsnr = [], [], []
    for index, scan in enumerate(scans):
        if progress:
            progress(index, len(scans))
        family = families(index)
        inputs = SnrInputs(
            scan=scan,
            model=next(model for one, model in family if one is scan),
            family=family,
            coils=options.coils,
            given_rois=regions[index],
            repeat=repeats[index],
            noise_scan=noise_scans[index],
            denoised=results[index],
        )
        if maps:
            tsnr.append(_tsnr(inputs))
        stacks.append(assess_stack(inputs))
        placed.append(inputs.placement.rois)
        if page:
            page.add(inputs, stacks[-1])
    if progress:
        progress(len(scans), len(scans))
    result = SnrResult(stacks=tuple(stacks), skipped=tuple(plan.skipped_stacks))
    with rules.transaction() as transaction:
        if csv is not None:
            write_csv(transaction.path(Path(csv)), measurements_csv(result))
        if save_roi is not None:
            write_rois(transaction.path(Path(save_roi)), scans, placed)
        for scan, values, path in zip(scans, tsnr, maps, strict=False):
            stage_like(scan, values, path, transaction)
        if page:
            page.stage(result.skipped, transaction)
    for stack in stacks:
        announce(*(finding.notice for finding in stack.warnings), subject=stack.name)
    return result


def _families(
    plan: Plan, scans: Sequence[Scan], options: DenoiseOptions
) -> Callable[[int], list[tuple[Scan, NoiseModel]]]:
    """The family of each scan by its index. Echoes share a noise model, as in denoising."""
    loaded = dict(zip(plan.stacks, scans, strict=True))
    found = find_families(plan.groups, replace(options, phase="none"), {})
    members = {stack: tuple(family.stacks) for family in found for stack in family.stacks}

    @lru_cache(maxsize=1)
    def modelled(stacks: tuple[Stack, ...]) -> list[tuple[Scan, NoiseModel]]:
        family = []
        for stack in stacks:
            with suppress(InputError):  # an echo that was not asked for may be unreadable
                family.append(loaded[stack] if stack in loaded else stack.load())
        noise = NoiseOptions(coils=options.coils)
        return estimate_together(family, noise, thread_count(options.threads))

    return lambda index: modelled(members[plan.stacks[index]])


def _tsnr(inputs: SnrInputs) -> NDArray[np.float32]:
    try:
        return tsnr_map(inputs)
    except NotMeasurableError as problem:
        raise InputError(
            f"{inputs.scan.name}: it has no temporal SNR, as {problem}. Choose a time series with "
            f"{spelled('series')}, or leave out {spelled('tsnr_map')}."
        ) from problem


def _twins(scans: Sequence[Scan]) -> Iterator[Repeat | None]:
    """Each scan's repeat among the others."""
    for scan in scans:
        twin = find_twin(scan, scans)
        volumes = None if twin is None else reoriented(twin, scan)
        yield None if twin is None or volumes is None else Repeat(magnitude(volumes), twin.name)
