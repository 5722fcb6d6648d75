"""Put related scans on one fourth axis, and give each its own part of the result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.scan import Scan, as_volumes
from mri_lra.denoising.record import Record
from mri_lra.noise.model import NoiseModel
from mri_lra.options import DenoiseOptions

_NOISE_ALONE = "It shows no anatomy, so it was taken for a noise scan and left unchanged."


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


def options_for_all(options: DenoiseOptions, scans: Sequence[Scan]) -> DenoiseOptions:
    """A given model with a level for each volume of one scan holds for each of the scans."""
    model = options.noise
    if isinstance(model, NoiseModel) and len(model.volume_scales) == scans[0].volumes.shape[3]:
        scales = tuple(scale for scale in model.volume_scales for _ in scans)
        return replace(options, noise=replace(model, volume_scales=scales))
    return options


def record_of(record: Record, index: int, count: int, scan: Scan) -> Record:
    """The account of `scan`, which was number `index` of the `count` that were joined."""
    own = replace(record, name=scan.name, warnings=(*scan.warnings, *record.warnings))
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
        warnings=own.warnings + (_NOISE_ALONE,) * (noise_volumes == times),
    )


def model_of(model: NoiseModel, index: int, count: int) -> NoiseModel:
    """The shared model for scan `index` of `count`, with that scan's usual level as its own."""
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
