"""Estimate noise."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mri_lra.api.config import configurable
from mri_lra.api.inputs import ImageLike, Request, is_path
from mri_lra.api.plan import nothing_usable
from mri_lra.core.announcing import announce
from mri_lra.core.notice import Notice
from mri_lra.core.outcome import Outcome, refusal
from mri_lra.core.scan import Scan
from mri_lra.core.threads import thread_count
from mri_lra.denoising.family import join, model_of
from mri_lra.errors import InputError
from mri_lra.grouping.families import find_families
from mri_lra.io.contents import Selectors, Stack
from mri_lra.io.discovery import StrPath, only_stack
from mri_lra.io.formats.volume import files_written
from mri_lra.io.output.sinks import require_grid, stage_like
from mri_lra.io.output.transaction import Output, Transaction
from mri_lra.noise.estimation.estimate import estimate
from mri_lra.noise.estimation.noise_volumes import count_noise_volumes
from mri_lra.noise.model import NoiseModel
from mri_lra.noise.storage import save_model
from mri_lra.options import Correlation, DenoiseOptions, Estimator, GivenKind, Statistics


@configurable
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
    kind: GivenKind = "auto",
    threads: int | None = None,
    config: StrPath | None = None,
) -> NoiseModel:
    """Estimate the level, statistics and spatial correlation of one stack's noise.

    Parameters
    ----------
    image
        Any image that `denoise` takes, or the path of a file or DICOM folder.
    noise, sigma, coils, estimator, correlation, slice_axis, kind
        As for `denoise`. What is given is kept, and the rest is estimated. A model file as
        `noise` loads it.
    spacing
        The voxel size of a bare array, in millimetres.
    series
        Which stack, if a path holds several.
    threads
        The most threads to use. The result does not depend on it.
    config
        A TOML file whose ``[denoise]`` table gives the keywords that the call leaves out.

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
    request = Request(keywords | {"kind": kind})
    plan = request.plan(
        image, None if is_path(image) else spacing, series, relatives=True, kind=kind
    )
    stack = only_stack(plan.contents)
    families = find_families(plan.groups, _as_surveyed(request), {})
    family = next((one.stacks for one in families if stack in one.stacks), [stack])
    return next(model for one, _, model in _shared(family, [stack], request) if one is stack)


def _as_surveyed(request: Request) -> DenoiseOptions:
    options = replace(request.options, phase="none")
    return (
        replace(options, volumes="separate") if isinstance(options.noise, NoiseModel) else options
    )


def _shared(
    family: Sequence[Stack], wanted: Sequence[Stack], request: Request
) -> Iterator[tuple[Stack, Scan, NoiseModel]]:
    """Each stack with its part of the family's model. One that is not `wanted` may be damaged."""
    scans = {}
    for stack in family:
        try:
            scans[stack] = stack.load()
        except InputError:
            if stack in wanted:
                raise
            text = f"{stack.name} could not be read, so the noise was estimated without it."
            announce(Notice.warning("relative-unreadable", text))
    warnings = tuple(dict.fromkeys(notice for scan in scans.values() for notice in scan.notices))
    model = _estimate(replace(join([*scans.values()]), warnings=warnings), request, len(scans))
    for index, (stack, scan) in enumerate(scans.items()):
        yield stack, scan, model_of(model, index, len(scans))


@dataclass(frozen=True)
class NoiseSurvey:
    """Each stack's model by its name, what was left out, and the files that were written."""

    models: Sequence[tuple[str, NoiseModel]]
    skipped: Sequence[Outcome]
    files: Sequence[Path]


def survey_noise(
    source: StrPath,
    map_path: Path | None,
    model_path: Path | None,
    series: Selectors,
    force: bool,
    **keywords: Any,
) -> NoiseSurvey:
    """The work behind ``mri-lra noise``. Related stacks share a model, as in denoising."""
    request = Request(keywords)
    options = _as_surveyed(request)
    plan = request.plan(source, series=series, measuring=True, relatives=True, kind=options.kind)
    plan.require_work("no image with MR noise")
    maps, saves = (
        {stack: plan.place(path, stack.name) for stack in plan.stacks} if path else {}
        for path in (map_path, model_path)
    )
    files = [*(file for path in maps.values() for file in files_written(path)), *saves.values()]
    rules, models = Output(request.paths, force), {}
    rules.check(files)
    for stack in maps:
        require_grid(stack)
    with rules.transaction() as transaction:
        for family in find_families(plan.groups, options, {}):
            for stack, scan, model in _shared(family.stacks, plan.stacks, request):
                models[stack] = model
                if stack in maps:
                    stage_noise_map(scan, model, maps[stack], transaction)
                if stack in saves:
                    save_model(model, transaction.path(saves[stack]))
    return NoiseSurvey([(s.name, models[s]) for s in plan.stacks], plan.skipped_stacks, files)


def _estimate(scan: Scan, request: Request, echoes: int = 1) -> NoiseModel:
    if refused := refusal(scan, measuring=True):
        raise nothing_usable(scan.name, "no image with MR noise", [refused])
    options = request.options_for(scan)
    if options.slice_axis is not None:
        scan = replace(scan, slice_axis=options.slice_axis)
    announce(*scan.notices, subject=scan.name)
    if scan.already_denoised:
        text = "mri-lra has denoised it, so this is not the scanner's noise."
        announce(Notice.warning("already-denoised", text), subject=scan.name)
    threads = thread_count(options.threads)
    model = estimate(scan, options, threads, count_noise_volumes(scan, echoes))
    announce(*(doubt.notice for doubt in model.doubts), subject=scan.name)
    return model


def stage_noise_map(scan: Scan, model: NoiseModel, path: Path, transaction: Transaction) -> None:
    one_volume = model.sigma_map.size == scan.data.size
    shape = scan.data.shape if one_volume else model.sigma_map.shape
    stage_like(scan, model.sigma_map.reshape(shape), path, transaction)
