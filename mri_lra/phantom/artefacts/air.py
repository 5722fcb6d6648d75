"""Which pixels of a slice are air, and which of those no ghost can reach."""

from __future__ import annotations

from math import ceil

import numpy as np

from mri_lra.core.arrays import Floats, Mask, Reals
from mri_lra.rois.automatic.body import grow

FEWEST_AIR_PIXELS = 20  # chosen
_RINGING_MM = 4.0  # chosen: the air that edge ringing fills


def air_around(objects: Mask, blank: Mask, spacing: Reals) -> Mask:
    """Clear of the objects, of what the scanner has set to zero, and of the image's border."""
    taken = grow(objects, max(2, ceil(_RINGING_MM / spacing.min()))) | grow(blank, 1)
    taken[[0, -1]] = taken[:, [0, -1]] = True
    return ~taken


def corners(objects: Mask) -> Mask:
    """The pixels that share neither a row nor a column with an object."""
    wide = grow(objects, 1)
    return np.asarray(~wide.any(axis=1, keepdims=True) & ~wide.any(axis=0, keepdims=True))


def air_figures(image: Floats, air: Mask) -> tuple[float, float] | None:
    """The mean and SD of the air; None if there is too little."""
    values = np.abs(image[air])
    return (float(values.mean()), float(values.std())) if values.size >= FEWEST_AIR_PIXELS else None
