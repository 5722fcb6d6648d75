"""Where a scan has an object, air or no image, and the tiles that automatic ROIs are made of."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import ndimage

from mri_lra.core.arrays import Mask

# Otsu's two classes of one Gaussian lie 2.65 within-class SDs apart.
_TWO_CLASSES = 3.3
_LEVEL_SAMPLES = 200_000


@dataclass(frozen=True, eq=False)
class BodyMap:
    """One volume as a pile of slices. Every array is indexed ``(slice, u, v)``.

    Attributes
    ----------
    image
        The voxels; zero where they are not finite.
    blank
        Zero-filled, padded or non-finite voxels.
    body
        Everything that stands clear of the air, with its holes filled.
    bright
        The part of the body with solid signal.
    slice_axis
        The scan's axis that comes first here.
    """

    image: NDArray[np.float32]
    blank: Mask
    body: Mask
    bright: Mask
    slice_axis: int

    def on_grid(self, array: NDArray[Any]) -> NDArray[Any]:
        """View an array of this layout in the scan's own axis order."""
        return np.moveaxis(array, 0, self.slice_axis)

    def take_slices(self, volume: NDArray[Any], slices: Any = slice(None)) -> NDArray[np.float32]:
        """Slices of another volume on the scan's grid, in this layout's axis order."""
        return _take_slices(volume, self.slice_axis, slices)

    def representative_slices(self, most: int) -> NDArray[np.intp]:
        """Up to `most` evenly spread slices that hold a good part of the object."""
        areas = self.bright.sum(axis=(1, 2))
        return evenly(np.flatnonzero(areas >= 0.3 * areas.max()), most)


def evenly(items: NDArray[np.intp], most: int) -> NDArray[np.intp]:
    """At most `most` of the items, evenly spread."""
    if items.size <= most:
        return items
    return items[((np.arange(most) + 0.5) * items.size / most).astype(int)]


def map_body(volume: NDArray[Any], slice_axis: int, padding: Mask | None = None) -> BodyMap:
    image = _take_slices(volume, slice_axis)
    blank = blank_areas(image) | ~np.isfinite(np.moveaxis(volume, slice_axis, 0))
    if padding is not None:
        blank |= np.moveaxis(padding, slice_axis, 0)
    smooth = np.abs(ndimage.uniform_filter(np.where(blank, 0, image), (1, 5, 5)))
    clear = smooth[~grow(blank, 2)]
    faint, solid = _thresholds(clear[:: 1 + clear.size // _LEVEL_SAMPLES])
    body = np.stack([_fill_holes(plane) for plane in (smooth > faint) & ~blank])
    return BodyMap(image, blank, body, (smooth > solid) & ~blank, slice_axis)


def grow(mask: Mask, reach: int) -> Mask:
    """Dilate by a square within each slice; shifted copies are far quicker than a filter."""
    grown = mask.copy()
    for axis in (-2, -1):
        view = np.moveaxis(grown, axis, 0)
        for _ in range(reach):
            view[1:] |= view[:-1]
            view[:-1] |= view[1:]
    return grown


def shrink(mask: Mask, reach: int) -> Mask:
    return ~grow(~mask, reach)


def _take_slices(volume: NDArray[Any], axis: int, slices: Any = slice(None)) -> NDArray[np.float32]:
    planes = np.array(np.moveaxis(volume, axis, 0)[slices], np.float32, order="C")
    planes[~np.isfinite(planes)] = 0
    return planes


def blank_areas(image: NDArray[np.float32]) -> Mask:
    """Blocks and whole lines of zeros. Lone zeros are rounded noise, and stay.

    The denoiser's `zero_fill` takes any three zeros that touch. That would be too many here:
    coarsely rounded air has such zeros, and they belong in its SD.
    """
    filler = (image == 0) | (image == min(image.min(), 0))
    lines = filler.all(axis=1, keepdims=True) | filler.all(axis=2, keepdims=True)
    return grow(shrink(filler, 1), 1) | lines


def _fill_holes(plane: Mask) -> Mask:
    gaps, _ = ndimage.label(np.pad(~plane, 1, constant_values=True))
    return np.asarray(gaps[1:-1, 1:-1] != gaps[0, 0])


def _thresholds(values: NDArray[np.floating]) -> tuple[float, float]:
    """The levels above which a smoothed voxel is not air, and is solid signal."""
    if values.size < 2 or values.min() == values.max():
        return -1.0, -1.0
    values = np.sort(values).astype(np.float64)
    if (ceiling := values[int(0.99 * values.size)]) > 3 * values[values.size // 2]:
        values = values.clip(max=ceiling)  # a few very bright voxels must not form the upper class
    low, high = np.split(values, [_otsu_split(values)])
    within = np.sqrt((low.var() * low.size + high.var() * high.size) / values.size)
    if high.mean() - low.mean() < _TWO_CLASSES * within and low.mean() > 0.5 * high.mean():
        return -1.0, -1.0
    floor, air = np.percentile(low, [5, 25])
    margin = max(6 * (air - floor), 0.08 * (high.mean() - air))
    faint = min(air + margin, high[0])
    return float(faint), float(max(faint, air + 0.7 * (high[0] - air)))


def _otsu_split(ordered: NDArray[np.floating]) -> int:
    """The size of the lower class that maximises the variance between the two (Otsu, 1979)."""
    count = np.arange(1, ordered.size)
    sums = np.cumsum(ordered - ordered.mean())[:-1]
    return int(np.argmax(sums**2 / (count * (ordered.size - count)))) + 1


class Tiles:
    """Each tile is judged with a margin around it, so that the chosen ones stay clear of edges.

    Arrays with one value a tile are indexed ``(slice, row, column)``.
    """

    def __init__(self, body_map: BodyMap) -> None:
        self.shape = body_map.image.shape
        self.side = int(np.clip(min(self.shape[1:]) // 32, 4, 24))
        self.margin = max(1, self.side // 4)
        # The outermost rows and columns are often zeroed or damped, so no window covers them.
        room = np.array(self.shape[1:]) - 2 - 2 * self.margin
        self.counts = np.maximum(room // self.side, 0)
        self.start = (np.array(self.shape[1:]) - self.counts * self.side) // 2
        self.mean = np.abs(self._each(np.mean, body_map.image))
        self.sd = self._each(np.std, body_map.image)

    def centres(self, array: NDArray[Any]) -> NDArray[Any]:
        (u, v), (rows, columns) = self.start + self.side // 2, self.counts
        return array[:, u :: self.side, v :: self.side][:, :rows, :columns]

    def touch(self, mask: Mask) -> Mask:
        """The tiles with any voxel of `mask` in them or in their margin."""
        return self._each(np.any, mask).astype(bool)

    def voxels(self, chosen: Mask) -> Mask:
        mask = np.zeros(self.shape, bool)
        (u, v), (rows, columns) = self.start, self.counts * self.side
        mask[:, u : u + rows, v : v + columns] = chosen.repeat(self.side, 1).repeat(self.side, 2)
        return mask

    def best(self, chosen: Mask, score: NDArray[Any], voxels_per_slice: int) -> Mask:
        """Thin `chosen` to the highest scores of each slice, so that a ROI stays editable."""
        ranked = np.where(chosen, -score, np.inf).reshape(len(chosen), -1)
        rank = ranked.argsort(axis=1, kind="stable").argsort(axis=1).reshape(chosen.shape)
        return chosen & (rank < max(8, voxels_per_slice // self.side**2))

    def _each(self, reduce: Any, array: NDArray[Any]) -> NDArray[Any]:
        if not self.counts.all():
            return np.zeros((len(array), *self.counts))
        u, v = self.start - self.margin
        size, (rows, columns) = self.side + 2 * self.margin, self.counts
        windows = sliding_window_view(array[:, u:, v:], (size, size), axis=(1, 2))
        windows = windows[:, :: self.side, :: self.side][:, :rows, :columns]
        return np.stack([reduce(plane.reshape(rows, columns, -1), axis=2) for plane in windows])
