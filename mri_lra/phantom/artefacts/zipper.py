"""A zipper: interference at one frequency draws a line from one side of the image to the other."""

from __future__ import annotations

from math import ceil

import numpy as np
from scipy import ndimage

from mri_lra.core.arrays import Floats, Mask

_NEIGHBOURS = 11  # lines; chosen, so that a zipper may be 5 pixels wide
_FEWEST_PIXELS = 12  # of a line; chosen
_MOST_OF_LINE = 0.6  # chosen: a dashed line counts, and a marker or a bubble's edge does not
_RIM = 0.03  # of the image; chosen: sound spin echoes have a line there, from the refocusing pulse
_CHANCE = 3.0  # times the usual line's figure; chosen, for noise that is uneven across the image


def zipper_amplitude(image: Floats, plain: Mask) -> float:
    """How far the most striking row or column stands out from those beside it.

    `plain` has the pixels that should be smooth: air and liquid, but not the wall between them.
    """
    return max(_of_rows(image, plain), _of_rows(image.T, plain.T))


def _of_rows(image: Floats, plain: Mask) -> float:
    counts, rim = plain.sum(axis=1), ceil(_RIM * len(image))
    counts[:rim] = counts[-rim:] = 0
    if not (rows := np.flatnonzero(counts >= _FEWEST_PIXELS)).size:
        return 0.0
    ridges = np.abs(image - ndimage.median_filter(image, (_NEIGHBOURS, 1), mode="mirror"))
    ordered = np.sort(np.where(plain, ridges, np.inf), axis=1)
    sizes = ordered[rows, (_MOST_OF_LINE * counts[rows]).astype(int)]
    return max(float(sizes.max() - _CHANCE * np.median(sizes)), 0.0)
