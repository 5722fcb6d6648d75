"""Denoise one scan."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.arrays import Mask
from mri_lra.core.notice import Notice, spelled
from mri_lra.core.outcome import refusal
from mri_lra.core.progress import STEPS, Progress, divide
from mri_lra.core.scan import Scan, as_volumes
from mri_lra.core.threads import single_threaded_libraries
from mri_lra.denoising.channels import PhasedVolume, RotatedVolume, Volume
from mri_lra.denoising.check import safer_model
from mri_lra.denoising.compiling import compiling_ahead
from mri_lra.denoising.mode import why_not_volume
from mri_lra.denoising.phase import StoredPhase, fit_phase, phase_not_used, require_phase
from mri_lra.denoising.pipeline import Pipeline
from mri_lra.denoising.record import Record
from mri_lra.denoising.stages import SCAN_STAGES, WholeScan
from mri_lra.denoising.volumes import (
    VolumeChoice,
    choose_beforehand,
    faint_volumes,
    partition_volumes,
    summarise,
)
from mri_lra.errors import InputError
from mri_lra.noise.estimation.estimate import estimate
from mri_lra.noise.estimation.noise_volumes import count_noise_volumes
from mri_lra.noise.model import NoiseModel
from mri_lra.options import DenoiseOptions, VolumeMode

_ADDING = 0.03  # measured: the time to add up a series, over the time to denoise it


def denoise_scan(
    scan: Scan,
    options: DenoiseOptions,
    mask: Mask | None = None,
    progress: Progress | None = None,
    phase: NDArray[Any] | None = None,
    echoes: int = 1,
) -> tuple[Scan, Record]:
    """Return a copy of `scan` with denoised `data`, and the record of the run.

    `mask` is shaped ``(x, y, slice)``; voxels outside it keep their values. `phase` is shaped like
    the scan's data, in any scaling. `echoes` says how many related scans take turns as volumes.
    """
    if refused := refusal(scan):
        raise InputError(f"{scan.name} is not denoised: {refused.reason}. Give a magnitude image.")
    started = time.perf_counter()
    phase = None if phase is None else require_phase(scan, np.asarray(phase))
    if scan.kept_volumes:
        return _denoise_images(scan, options, mask, progress, phase, echoes)
    axis = scan.slice_axis if options.slice_axis is None else options.slice_axis
    oriented = replace(scan, slice_axis=axis)

    reported = 0.0

    def report(fraction: float) -> None:
        nonlocal reported
        # A second pass with a safer model must not make the count run backwards.
        reported = max(reported, fraction)
        if progress:
            progress(round(reported * STEPS), STEPS)

    pipeline = Pipeline(oriented, options, mask, report)
    result = np.empty(scan.volumes.shape, scan.data.dtype, order="F")
    ahead = compiling_ahead(pipeline.context.threads, series=result.shape[3] > 1)
    with single_threaded_libraries(), ahead:
        with pipeline.timed("noise"):
            noise_volumes = count_noise_volumes(oriented, echoes)
            model = estimate(oriented, options, pipeline.context.threads, noise_volumes)
            images = result.shape[3] - noise_volumes if model.sigma > 0 else 0
            fitted = (
                fit_phase(oriented, phase, model, images) if phase is not None and images else None
            )
        stored = fitted if isinstance(fitted, StoredPhase) else None
        faint = faint_volumes(oriented, model, images)

        def volumes_under(model: NoiseModel) -> list[Volume]:
            volumes = _volumes(oriented, images, model, result, stored, options)
            return [volume for volume in volumes if volume.index not in faint]

        report(0)
        result[..., images:] = scan.volumes[..., images:]
        result[..., faint] = scan.volumes[..., faint]
        choice = VolumeChoice(False, "there is no noise")
        if images:
            choice = _denoise(pipeline, volumes_under(model), options.volumes)
        safer = safer_model(model, pipeline.symptoms, options)
        if (safer.sigma, safer.coils) != (model.sigma, model.coils):
            choice = _denoise(pipeline, volumes_under(safer), options.volumes)
        model = safer
        for stage in pipeline.each(SCAN_STAGES):
            stage.apply(WholeScan(scan.volumes, result, options))
        report(1)
    warnings = [*scan.notices, *_warnings(oriented, options, model)]
    if faint:
        text = (
            f"Left unchanged: {len(faint)} of the {images} volumes, whose values all lie far "
            "under the noise of the rest, as those of an appended map or mask do."
        )
        warnings.append(Notice.warning("faint-volumes", text, headline="Left unchanged"))
    if isinstance(fitted, str):
        warnings.append(phase_not_used(fitted))
    if options.volumes == "joint" and images > 1 and not choice.joint:
        text = f"The volumes were denoised one at a time: {choice.reason}."
        warnings.append(Notice.warning("not-joint", text))
    places = np.concatenate([np.empty((0, 4), np.intp), *pipeline.details])
    has_floor = stored is not None or model.distribution != "gaussian"
    record = Record(
        name=scan.name,
        method=pipeline.method.name,
        settings=asdict(pipeline.settings),
        mode="volume" if pipeline.context.volume else "slice",
        mode_reason=pipeline.mode_reason,
        volumes="joint" if choice.joint else "separate",
        volumes_reason=choice.reason if result.shape[3] > 1 else "",
        noise_volumes=noise_volumes,
        phase_used=stored is not None,
        slice_axis=axis,
        noise=model,
        bias_corrected=options.bias_correction and has_floor,
        details_restored=len(places) if options.detail_guard else None,
        detail_places=places,
        strength=options.strength,
        options=options.recorded(),
        warnings=tuple(warnings),
        seconds=time.perf_counter() - started,
        stage_seconds=dict(pipeline.seconds),
    )
    data = result.reshape(scan.data.shape, order="F")
    changed = images > 0 and options.strength > 0
    return replace(scan, data=data, already_denoised=scan.already_denoised or changed), record


def _denoise_images(
    scan: Scan,
    options: DenoiseOptions,
    mask: Mask | None,
    progress: Progress | None,
    phase: NDArray[Any] | None,
    echoes: int,
) -> tuple[Scan, Record]:
    """Denoise the scan without its `kept_volumes`, which count the volumes of one echo."""
    count = scan.volumes.shape[3]
    chosen = np.flatnonzero(~np.isin(np.arange(count) // echoes, scan.kept_volumes))
    if not chosen.size:
        raise InputError(f"{scan.name}: none of its volumes is an image. Give a magnitude image.")

    def part(array: NDArray[Any]) -> NDArray[Any]:
        return np.asfortranarray(as_volumes(array)[..., chosen])

    given = options.noise
    if isinstance(given, NoiseModel) and len(given.volume_scales) == count:
        own = tuple(given.volume_scales[index] for index in chosen)
        options = replace(options, noise=replace(given, volume_scales=own))
    padding = None if scan.padding is None else part(scan.padding)
    images = replace(scan, data=part(scan.data), padding=padding, kept_volumes=())
    phase = None if phase is None else part(phase)
    done, record = denoise_scan(images, options, mask, progress, phase, echoes)
    data = scan.data.copy(order="F")
    as_volumes(data)[..., chosen] = done.volumes

    # The record counts volumes as the whole scan does.
    model, places = record.noise, record.detail_places.copy()
    places[:, 3] = chosen[places[:, 3]]
    if model.volume_scales:
        scales = np.ones(count)
        scales[chosen] = model.volume_scales
        model = replace(model, volume_scales=tuple(scales.tolist()))
    tail = count - int(chosen[-record.noise_volumes]) if record.noise_volumes else 0
    text = (
        f"Left unchanged: {len(scan.kept_volumes)} of the {count // echoes} volumes, which are "
        "listed as computed or as holding no image."
    )
    notices = (*record.notices, Notice.note("kept-volumes", text))
    record = replace(
        record, noise=model, detail_places=places, noise_volumes=tail, warnings=notices
    )
    return replace(scan, data=data, already_denoised=done.already_denoised), record


def _volumes(
    scan: Scan,
    count: int,
    model: NoiseModel,
    result: NDArray[Any],
    phase: StoredPhase | None,
    options: DenoiseOptions,
) -> list[Volume]:
    """The first `count` volumes, in the form in which they are denoised."""
    gaussian = replace(model, distribution="gaussian", coils=1)
    if phase is not None:
        keep_floor = not options.bias_correction and model.distribution != "gaussian"
        return [
            PhasedVolume(scan, index, gaussian, result, phase, keep_floor) for index in range(count)
        ]
    if np.iscomplexobj(scan.data) and options.volumes != "separate":
        return [RotatedVolume(scan, index, gaussian, result) for index in range(count)]
    return [Volume(scan, index, model, result) for index in range(count)]


def _denoise(pipeline: Pipeline, volumes: Sequence[Volume], asked: VolumeMode) -> VolumeChoice:
    """Denoise the volumes jointly, in sets, or else one at a time."""
    pipeline.start()
    empty = [volume for volume in volumes if len(volumes) > 1 and volume.is_empty]
    filled = [volume for volume in volumes if volume not in empty]
    choice = choose_beforehand(len(filled), pipeline.method, asked)
    if choice and not choice.joint:
        pipeline.run_separately(volumes, (0, 1))
        return choice
    groups = partition_volumes(filled, volumes[0].width)
    adding, *fractions, rest = divide(
        (0, 1), [_ADDING * len(filled), *map(len, groups), len(empty)]
    )
    whole = pipeline.add_up(filled, adding) if len(groups) > 1 else None
    choices = [
        (pipeline.run_jointly(group, choice, whole, fraction), len(group))
        for group, fraction in zip(groups, fractions, strict=True)
    ]
    pipeline.run_separately(empty, rest)
    return summarise(choices)


def _warnings(scan: Scan, options: DenoiseOptions, model: NoiseModel) -> Iterator[Notice]:
    if scan.already_denoised and model.sigma > 0:
        text = "mri-lra has already denoised this scan."
        yield Notice.warning("already-denoised", text, "Start from the original instead.")
    if model.sigma == 0 and options.sigma is None:
        text = "No noise was found, so the scan is unchanged."
        yield Notice.warning("no-noise", text, f"Give {spelled('sigma')} to set a level.")
    yield from (doubt.notice for doubt in model.doubts)
    if options.mode == "volume" and (obstacle := why_not_volume(scan)):
        yield Notice.warning("unsuited-mode", f"Volume mode is unlikely to help: {obstacle}.")
