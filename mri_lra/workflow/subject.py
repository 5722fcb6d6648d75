"""A TorchIO Subject, whose images are separate acquisitions and so are denoised one by one."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from mri_lra.api.inputs import ImageLike
from mri_lra.core.outcome import refusal
from mri_lra.denoising.record import Record
from mri_lra.errors import InputError, warn
from mri_lra.io.objects.adapters import open_image
from mri_lra.io.objects.tensors import load_torchio
from mri_lra.options import Progress
from mri_lra.workflow.denoise import denoise_image

_STEPS_PER_IMAGE = 1000


def denoise_subject(
    subject: Any,
    spacing: Sequence[float] | None,
    mask: ImageLike | None,
    progress: Progress | None,
    keywords: Mapping[str, Any],
) -> tuple[Any, list[Record]]:
    """A copy of `subject` with its scans denoised, and their records, named by its keys."""
    result, records = copy.deepcopy(subject), []
    keys = _scan_keys(result)
    for place, key in enumerate(keys):
        share = _share(progress, place, len(keys))
        result[key], (record,) = denoise_image(result[key], spacing, mask, share, keywords)
        records.append(replace(record, name=key))
    result.update_attributes()
    return result, records


def _scan_keys(subject: Any) -> list[str]:
    """The keys of the intensity images, which are loaded, less any phase image or map."""
    keys = []
    for key, image in subject.get_images_dict(intensity_only=True).items():
        load_torchio(image)
        if refused := refusal(open_image(image).series.stacks[0]):
            warn(f"{key}: it was left unchanged ({refused.reason}).", stacklevel=5)
        else:
            keys.append(key)
    if not keys:
        raise InputError("image: the Subject holds no MR scan. Give one with a ScalarImage.")
    return keys


def _share(progress: Progress | None, place: int, count: int) -> Progress | None:
    if progress is None:
        return None
    start, whole = place * _STEPS_PER_IMAGE, count * _STEPS_PER_IMAGE
    return lambda done, total: progress(start + _STEPS_PER_IMAGE * done // max(total, 1), whole)
