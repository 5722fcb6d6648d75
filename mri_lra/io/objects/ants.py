"""ANTsPy images. They are ITK's too, so they are read and judged as SimpleITK's are."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
import SimpleITK as sitk


def to_simpleitk(image: Any) -> sitk.Image:
    values = image.numpy()
    if image.has_components and not image.channels_first:
        values = np.moveaxis(values, -1, 0)
    converted = sitk.GetImageFromArray(values.T, isVector=image.has_components)
    converted.SetSpacing(image.spacing)
    converted.SetOrigin(image.origin)
    converted.SetDirection(image.direction.ravel().tolist())
    return converted


def from_simpleitk(image: sitk.Image, like: Any) -> Any:
    """An ANTsPy image on the grid of `like`. ANTsPy makes it single precision."""
    values = sitk.GetArrayFromImage(image).T
    return sys.modules["ants"].from_numpy(
        np.moveaxis(values, 0, -1) if like.has_components else values,
        origin=like.origin,
        spacing=like.spacing,
        direction=like.direction,
        has_components=like.has_components,
    )
