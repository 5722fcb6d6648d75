"""A list of images on one grid, opened as the related stacks of one series."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from numbers import Number
from typing import Any, TypeGuard

from mri_lra.core.geometry import on_one_grid
from mri_lra.core.outcome import refusal
from mri_lra.core.scan import Scan
from mri_lra.errors import InputError
from mri_lra.io.contents import Stack
from mri_lra.io.files.names import distinct
from mri_lra.io.objects.adapters import MemoryImage, Results, is_dataset_list


def is_image_list(value: object) -> TypeGuard[Sequence[Any]]:
    """The rows of one image are no such list, and nor are the datasets of one series."""
    if not isinstance(value, list | tuple) or not value or is_dataset_list(value):
        return False
    return all(map(_is_image, value))


def _is_image(item: object) -> bool:
    if isinstance(item, list | tuple):
        return is_dataset_list(item)
    return not isinstance(item, Number) and getattr(item, "ndim", 2) >= 2


def open_list(images: Sequence[MemoryImage]) -> MemoryImage:
    """The images as one object, which is rebuilt as a list. The nth real and imaginary pair up."""
    given = [_one_stack(image, number) for number, image in enumerate(images, 1)]
    ranks: Counter[str] = Counter()
    stacks: list[Stack] = []
    for stack, name in zip(given, distinct(stack.name for stack in given), strict=True):
        if not on_one_grid(stack, given[0]):
            raise InputError(
                f"image {len(stacks) + 1} of the list: its shape {stack.shape} or its position "
                f"differs from the first one's, {given[0].shape}. Give images on one grid, or "
                "denoise each alone."
            )
        ranks[stack.kind] += 1
        renamed = stack.renamed(name)
        stacks.append(replace(renamed, number=None, family=(), weighting=(ranks[stack.kind],)))

    def rebuild(results: Results, clipped: Counter[str]) -> list[Any]:
        rebuilt = (one.rebuild([done], clipped) for one, done in zip(images, results, strict=True))
        return [
            replace(image, name=stack.name) if isinstance(image, Scan) else image
            for image, stack in zip(rebuilt, given, strict=True)
        ]

    return MemoryImage(tuple(stacks), rebuild)


def _one_stack(image: MemoryImage, number: int) -> Stack:
    stacks = [stack for stack in image.stacks if not refusal(stack)]
    if len(stacks) == 1:
        return stacks[0]
    if stacks:
        cause = f"it holds {len(stacks)} stacks. Denoise it alone"
    else:
        reason = next(filter(None, map(refusal, image.stacks))).reason
        cause = f"it is not denoised ({reason}). Leave it out; a phase goes in phase="
    raise InputError(f"image {number} of the list: {cause}.")
