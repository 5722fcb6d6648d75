"""Denoise related scans as one series. This touches no file, signal or global."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.arrays import Mask, Volumes
from mri_lra.core.notice import Notice
from mri_lra.core.progress import Progress
from mri_lra.core.scan import Kind, Scan, as_volumes
from mri_lra.denoising.record import Record
from mri_lra.denoising.run import denoise_scan
from mri_lra.noise.estimation.estimate import estimate
from mri_lra.noise.estimation.noise_volumes import count_noise_volumes
from mri_lra.noise.model import NoiseModel
from mri_lra.options import DenoiseOptions, NoiseOptions

_NOISE_ALONE = Notice.warning(
    "noise-scan", "It shows no anatomy, so it was taken for a noise scan and left unchanged."
)


class Denoised(NamedTuple):
    """`family` is each scan that shared its noise model, itself included, with that model."""

    before: Scan
    after: Scan
    record: Record
    family: Sequence[tuple[Scan, NoiseModel]] = ()


@dataclass(frozen=True)
class FamilyScans:
    """The scans of a family, and all of them on one fourth axis.

    Attributes
    ----------
    contrasts
        For each echo or other contrast, its scan, or its real and its imaginary part.
    whole, phase
        The contrasts in turn, shaped ``(x, y, slice, time * contrast)``, and their phase if any.
    """

    contrasts: Sequence[Sequence[Scan]]
    whole: Scan
    phase: Volumes | None = None
    warnings: tuple[Notice, ...] = ()

    @classmethod
    def of(cls, contrasts: Sequence[Sequence[Scan]]) -> FamilyScans:
        whole = join([_as_one_image(*parts) for parts in contrasts])
        if len(contrasts[0]) == 1:  # views, so that the voxels are held once
            contrasts = [
                [replace(scan, data=part_of(whole.data, index, len(contrasts), scan.data))]
                for index, (scan,) in enumerate(contrasts)
            ]
        return cls(contrasts, whole)


def denoise_family(
    family: FamilyScans, options: DenoiseOptions, mask: Mask | None, progress: Progress | None
) -> list[Denoised]:
    """The result for each scan of each contrast. `mask` is shaped ``(x, y, slice)``."""
    scans = [scan for parts in family.contrasts for scan in parts]
    count, paired = len(family.contrasts), len(family.contrasts[0]) > 1
    options = _options_for_all(options, scans[0], count)
    done, record = denoise_scan(family.whole, options, mask, progress, family.phase, count)
    record = replace(
        record,
        phase_used=record.phase_used or paired,
        warnings=(*family.warnings, *record.notices),
        seconds=record.seconds / len(scans),
        stage_seconds={name: t / len(scans) for name, t in record.stage_seconds.items()},
    )
    components = (done.data.real, done.data.imag) if paired else (done.data,)
    results = []
    for index, parts in enumerate(family.contrasts):
        for scan, component in zip(parts, components, strict=True):
            data = part_of(component, index, count, scan.data)
            data = data.copy(order="F") if paired else data
            others = tuple(one.name for one in scans if one is not scan)
            own = replace(record_of(record, index, count, scan), denoised_with=others)
            after = replace(scan, data=data, already_denoised=done.already_denoised)
            results.append(Denoised(scan, after, own))
    members = [(one.before, one.record.noise) for one in results]
    return [one._replace(family=members) for one in results]


def estimate_together(
    scans: Sequence[Scan], options: NoiseOptions, threads: int
) -> list[tuple[Scan, NoiseModel]]:
    """Each scan of a family with its part of the one noise model that denoising would use."""
    whole, count = join(scans), len(scans)
    shared = estimate(whole, options, threads, count_noise_volumes(whole, count))
    return [(scan, model_of(shared, index, count)) for index, scan in enumerate(scans)]


def _as_one_image(scan: Scan, imaginary: Scan | None = None) -> Scan:
    if imaginary is None:
        return scan
    paddings = [one.padding for one in (scan, imaginary) if one.padding is not None]
    padding = np.logical_or.reduce(paddings) if paddings else None
    return replace(scan, data=as_complex(scan, imaginary), kind=Kind.COMPLEX, padding=padding)


def as_complex(real: Scan, imaginary: Scan) -> Volumes:
    data = np.empty(real.data.shape, np.result_type(real.data, imaginary.data, np.complex64), "F")
    data.real, data.imag = real.data, imaginary.data
    return data


def interleave(arrays: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """One array with time outermost, so that volumes of noise alone stay at the end of a run."""
    if len(arrays) == 1:
        return arrays[0]
    *grid, times = as_volumes(arrays[0]).shape
    joined = np.empty((*grid, times * len(arrays)), np.result_type(*arrays), order="F")
    for index, array in enumerate(arrays):
        joined[..., index :: len(arrays)] = as_volumes(array)
    return joined


def join(scans: Sequence[Scan]) -> Scan:
    """The scans, which have one shape, as one. It has no warnings: those stay with each."""
    paddings = [
        np.broadcast_to(False, scan.data.shape) if scan.padding is None else scan.padding
        for scan in scans
    ]
    padded = any(scan.padding is not None for scan in scans)
    return replace(
        scans[0],
        data=interleave([scan.data for scan in scans]),
        padding=interleave(paddings) if padded else None,
        warnings=(),
    )


def part_of(joined: NDArray[Any], index: int, count: int, like: NDArray[Any]) -> NDArray[Any]:
    """Undo `interleave`, with the shape and type of `like`. It is a view where it can be."""
    part = as_volumes(joined)[..., index::count].reshape(like.shape, order="F")
    return part.astype(like.dtype, copy=False)


def _options_for_all(options: DenoiseOptions, scan: Scan, count: int) -> DenoiseOptions:
    """A given model with a sigma for each volume of one scan holds for each of `count` scans."""
    model = options.noise
    if isinstance(model, NoiseModel) and len(model.volume_scales) == scan.volumes.shape[3]:
        scales = tuple(scale for scale in model.volume_scales for _ in range(count))
        return replace(options, noise=replace(model, volume_scales=scales))
    return options


def record_of(record: Record, index: int, count: int, scan: Scan) -> Record:
    """The account of `scan`, which was number `index` of the `count` that were joined."""
    own = replace(record, name=scan.name, warnings=(*scan.notices, *record.notices))
    if count == 1:
        return own
    times = scan.volumes.shape[3]
    noise_volumes = (record.noise_volumes + index) // count
    places = record.detail_places[record.detail_places[:, 3] % count == index] // (1, 1, 1, count)
    return replace(
        own,
        noise=model_of(record.noise, index, count),
        noise_volumes=noise_volumes,
        detail_places=places,
        details_restored=None if record.details_restored is None else len(places),
        warnings=own.notices + (_NOISE_ALONE,) * (noise_volumes == times),
    )


def model_of(model: NoiseModel, index: int, count: int) -> NoiseModel:
    """The shared model for scan `index` of `count`, with that scan's usual sigma as its own."""
    scales = model.volume_scales[index::count]
    if not scales or count == 1:
        return model
    usual = sorted(scales)[(len(scales) - 1) // 2]
    return replace(
        model,
        sigma=model.sigma * usual,
        sigma_map=model.sigma_map * np.float32(usual),
        volume_scales=tuple(scale / usual for scale in scales) if len(set(scales)) > 1 else (),
    )


def images_only(result: Denoised) -> Denoised:
    """The result without its kept volumes, which say nothing of its SNR or of lost detail."""
    before, after, record, family = result
    if not before.kept_volumes:
        return result
    count = before.volumes.shape[3]
    chosen = np.setdiff1d(np.arange(count), before.kept_volumes)

    def chosen_scan(scan: Scan) -> Scan:
        return replace(scan, data=scan.volumes[..., chosen], kept_volumes=())

    def chosen_model(model: NoiseModel) -> NoiseModel:
        scales = model.volume_scales
        return replace(model, volume_scales=tuple(scales[i] for i in chosen) if scales else ())

    places = record.detail_places.copy()
    places[:, 3] = np.searchsorted(chosen, places[:, 3])
    tail = int(np.count_nonzero(chosen >= count - record.noise_volumes))
    record = replace(
        record, noise=chosen_model(record.noise), detail_places=places, noise_volumes=tail
    )
    own = chosen_scan(before)
    family = [
        (own if one is before else chosen_scan(one), chosen_model(model)) for one, model in family
    ]
    return Denoised(own, chosen_scan(after), record, family)
