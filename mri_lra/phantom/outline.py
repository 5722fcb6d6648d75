"""The objects in one slice: where their liquid is, and the ellipse that each one fills.

Lengths are in millimetres from the centre of the first pixel, so pixels need not be square.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil, pi, sqrt

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, spatial

from mri_lra.core.arrays import Floats, Mask, Reals, robust_sd
from mri_lra.rois.automatic.body import grow, shrink

# All of these are chosen, and checked on simulations and on real phantoms of three vendors.
_FEWEST_PIXELS = 80
_SMALLEST_FRACTION = 0.04  # of the largest object's area; below it lie markers and specks
_BUBBLE_DEPTH = 0.2  # of the signal around it
_BUBBLE_MM = 25.0  # a wider dip counts as shading, unless it falls below half of the signal
_ON_ELLIPSE = 0.65  # the fraction of the outline that must lie on it; a bubble flattens the rest
_DISC_FILLED = 0.8  # round bottles side by side fill less of the disc around them
_REFITS = 12


@dataclass(frozen=True, eq=False)
class Ellipse:
    """The points p with ``(p − centre)ᵀ · form · (p − centre) ≤ 1``."""

    centre: Reals
    form: Reals

    @property
    def radii(self) -> Reals:
        """The half axes, the longer first."""
        return np.asarray(np.linalg.eigvalsh(self.form) ** -0.5)

    @property
    def area(self) -> float:
        return pi * float(self.radii.prod())

    def with_area(self, area: float) -> Ellipse:
        return replace(self, form=self.form * self.area / area)

    def reach(self, points: Reals) -> Reals:
        """How far out each point lies: 0 at the centre, and 1 on the ellipse."""
        offsets = points - self.centre
        return np.asarray(np.sqrt(((offsets @ self.form) * offsets).sum(axis=-1)))

    def mask(self, shape: tuple[int, ...], spacing: Reals) -> Mask:
        return self.reach(np.moveaxis(np.indices(shape), 0, -1) * spacing) <= 1


@dataclass(frozen=True, eq=False)
class Outline:
    """One object.

    Attributes
    ----------
    hull
        Its convex hull.
    liquid
        The part of the hull that is clear of the wall, of bubbles and of inserts.
    ellipse
        The ellipse of its wall, or else the largest one that fits into the hull.
    on_ellipse
        The fraction of its wall that follows an ellipse.
    filled
        The fraction of the hull that gives signal.
    level
        Its median signal above the air.
    """

    hull: Mask
    liquid: Mask
    ellipse: Ellipse
    on_ellipse: float
    filled: float
    level: float

    @property
    def diameter(self) -> float:
        """Of the circle with its ellipse's area."""
        return 2 * sqrt(self.ellipse.area / pi)

    @property
    def elliptical(self) -> bool:
        return self.on_ellipse >= _ON_ELLIPSE


def pixel_noise(image: Floats) -> float:
    """A rough noise SD, from the differences between pixels that lie two apart."""
    steps = image[2:] - image[:-2]
    steps = steps[~np.isnan(steps)]  # so that a caller can blank what is not to count
    return robust_sd(steps) / sqrt(2) if steps.size else 0.0


def find_outlines(image: Floats, spacing: Reals, floor: float) -> list[Outline]:
    """The objects that are brighter than `floor` times the brightest, the largest first.

    An edge lies at half of the signal next to it, so that a coil's shading does not move it.
    """
    noise = pixel_noise(image)
    width = float(np.clip(15 * noise / (np.percentile(np.abs(image), 99) or 1), 0.7, 3))
    level = np.abs(ndimage.gaussian_filter(image, width))
    air, bright = np.percentile(level, [3, 99.5])
    air = air if air < 0.6 * bright else 0  # the object may fill the field of view
    level -= air
    scatter = 5 * noise / (2 * sqrt(pi) * width)  # five SDs of the smoothed noise
    nearby = ndimage.maximum_filter(level, 2 * ceil(2.5 * width) + 1)
    solid = level > np.maximum(nearby / 2, max(floor * (bright - air), scatter))
    labels, count = ndimage.label(solid)
    if not count:
        return []
    sizes = np.bincount(labels.ravel())[1:]
    around = ndimage.grey_closing(level, tuple(2 * (_BUBBLE_MM / 2 / spacing).astype(int) + 1))
    dips = level < (1 - _BUBBLE_DEPTH) * around - scatter
    outlines: list[Outline] = []
    for index in np.argsort(-sizes):
        if sizes[index] < max(_FEWEST_PIXELS, _SMALLEST_FRACTION * sizes.max()):
            break
        part = labels == index + 1
        enclosed = any(outline.hull[part].all() for outline in outlines)
        if not enclosed and shrink(part, 2).any():
            hull = _hull(part)
            liquid = ~grow(~part | dips, 2)
            ellipse, fraction = _wall(hull, spacing)
            filled = float(sizes[index] / hull.sum())
            outlines.append(
                Outline(hull, liquid, ellipse, fraction, filled, float(np.median(level[part])))
            )
    return outlines


def covered_by(outlines: Sequence[Outline]) -> Mask:
    """The pixels within any of the objects."""
    return np.asarray(np.any([outline.hull for outline in outlines], axis=0))


def form_one_disc(outlines: Sequence[Outline], spacing: Reals) -> bool:
    """Whether the objects are the pieces of one round phantom that an insert divides."""
    pieces = covered_by(outlines)
    hull = _hull(pieces)
    return bool(pieces.sum() > _DISC_FILLED * hull.sum() and _wall(hull, spacing)[1] > 0)


def _rim(mask: Mask) -> NDArray[np.intp]:
    return np.argwhere(mask & ~ndimage.binary_erosion(mask))


def _hull(part: Mask) -> Mask:
    """Each side of the hull bounds every row of pixels from the left or from the right."""
    points = _rim(part)
    down, across, offset = spatial.ConvexHull(points).equations.T
    rows, columns = np.arange(part.shape[0])[:, None], np.arange(part.shape[1])
    bounds = (1e-6 - offset - down * rows) / np.where(across == 0, 1e-12, across)
    first = bounds[:, across < 0].max(axis=1, keepdims=True)
    last = bounds[:, across >= 0].min(axis=1, keepdims=True)
    return np.asarray((columns >= first) & (columns <= last))


def _wall(hull: Mask, spacing: Reals) -> tuple[Ellipse, float]:
    points = _rim(hull) * spacing
    fitted = _fit_ellipse(points, float(spacing.max()))
    if fitted is not None and fitted[1] >= _ON_ELLIPSE:
        return fitted
    inside = np.argwhere(hull) * spacing
    shape = Ellipse(inside.mean(axis=0), np.linalg.inv(np.cov(inside.T)))
    return shape.with_area(shape.area * shape.reach(points).min() ** 2), 0.0


def _fit_ellipse(points: Reals, pixel: float) -> tuple[Ellipse, float] | None:
    """A least-squares conic, refitted without the points that a bubble has moved inwards."""
    middle = points.mean(axis=0)
    u, v = (points - middle).T
    terms, kept = np.stack([u * u, 2 * u * v, v * v, u, v], axis=1), np.ones(len(u), bool)
    for _ in range(_REFITS):
        a, b, c, *linear = np.linalg.lstsq(terms[kept], np.ones(kept.sum()))[0]
        if a <= 0 or a * c <= b * b:
            return None
        form = np.array([[a, b], [b, c]])
        centre = np.linalg.solve(form, linear) / -2
        ellipse = Ellipse(middle + centre, form / (1 + centre @ form @ centre))
        radius = sqrt(ellipse.area / pi)
        outside = (ellipse.reach(points) - 1) * radius
        tolerance = max(0.8 * pixel, 0.008 * radius)
        kept = outside > -max(tolerance, 1.2 * outside[kept].std())
    # The outermost pixels' centres lie about half a pixel inside the wall.
    wall = ellipse.with_area(pi * (radius + 0.45 * pixel) ** 2)
    return wall, float(np.mean(np.abs(outside) <= tolerance))
