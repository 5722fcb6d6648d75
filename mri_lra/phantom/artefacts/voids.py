"""A dead region: a hole in the liquid, or a piece missing from the phantom's outline."""

from __future__ import annotations

from math import ceil

import numpy as np

from mri_lra.core.arrays import Floats, Reals
from mri_lra.phantom.outline import Outline
from mri_lra.rois.automatic.body import shrink

_MARGIN = 2  # pixels; derived: `Outline.liquid` keeps so far from whatever is dark
_ANGLES = 90  # chosen: a rectangle is tried at each degree
_RIM_MM = 12.0  # chosen
# Chosen, so that an end slice may lie mostly outside. Real ACR slices have 0.8 and more.
_FAINTEST_RIM = 0.25


def void_fraction(outline: Outline) -> float:
    """The part of the object that is dark, away from its wall."""
    dark = shrink(~outline.liquid, _MARGIN) & shrink(outline.hull, _MARGIN + 1)
    return float(dark.sum() / outline.hull.sum())


def missing_fraction(outline: Outline, spacing: Reals) -> float:
    """The part that the object lacks of its ellipse, or else of the smallest rectangle round it."""
    if outline.elliptical:
        whole = outline.ellipse.mask(outline.hull.shape, spacing)
        return float((whole & ~outline.hull).sum() / whole.sum())
    rim = np.argwhere(outline.hull & ~shrink(outline.hull, 1)) * spacing
    turned = (rim @ [1, 1j])[:, None] * np.exp(0.5j * np.pi * np.arange(_ANGLES) / _ANGLES)
    sides = (np.ptp(part, axis=0) + spacing.mean() for part in (turned.real, turned.imag))
    return max(1 - float(outline.hull.sum() * spacing.prod() / np.multiply(*sides).min()), 0.0)


def empty_slices(planes: Floats, outline: Outline, index: int, spacing: Reals) -> list[int]:
    """The slices of a cylinder that lack the rim of slice `index`. No insert lies there."""
    if outline.hull.all():
        return []
    rim = outline.hull & ~shrink(outline.hull, ceil(_RIM_MM / spacing.min()))
    inner, outer = (np.median(np.abs(planes[:, part]), axis=1) for part in (rim, ~outline.hull))
    contrast = inner - outer
    return [int(one) for one in np.flatnonzero(contrast < _FAINTEST_RIM * contrast[index])]
