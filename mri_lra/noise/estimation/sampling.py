"""Cut a bounded, evenly spread sample of small boxes out of a volume."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import ceil, prod
from typing import Any, TypeVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from mri_lra.core.arrays import Doubles, Floats, Indices, Mask, Shape
from mri_lra.core.threads import ordered_map
from mri_lra.kernels.transforms import dct_matrix

Result = TypeVar("Result")

TINY = 1e-30  # Keeps a division or a logarithm finite, and float32 can still hold it.
_CHUNK = 640  # Chosen: this many boxes fit in the cache.
_THINNING = 1 / 20  # Chosen: the fraction of an axis's boxes that each step of thinning drops.
_LARGEST = 1e5  # Derived, in volume units: float32 holds no noise beside a larger value.
# Chosen: a box is constant if this fraction of its voxels repeats the one before.
_REPEATING = 0.8
# Chosen: the fraction of zeros that a box of noise may hold, if other values come within so many
# SDs.
MOST_ZEROS, _NEXT_TO_ZERO = 0.04, 2
# Chosen: the percentiles that stand for air and for bright tissue. If the first is over this
# fraction of the second, there is no air.
_DARKEST_AND_BRIGHT, _ALL_OBJECT = (1, 98), 0.75
# Chosen: tissue is what lies this fraction of the way from air to bright, and the object begins at
# the second fraction of the way from air to its median.
_ABOVE_AIR, _OBJECT_EDGE = 0.1, 0.3


@dataclass(frozen=True)
class BoxGrid:
    """Boxes of one `size`, at every combination of the three axes' `starts`."""

    size: Shape
    starts: tuple[Indices, ...]

    @property
    def shape(self) -> Shape:
        return tuple(len(starts) for starts in self.starts)

    @property
    def centres(self) -> list[Doubles]:
        return [
            np.add(starts, (n - 1) / 2) for starts, n in zip(self.starts, self.size, strict=True)
        ]

    @property
    def overlap(self) -> float:
        """How many boxes cover a sampled voxel."""
        spans = [
            starts[-1] - starts[0] + n for starts, n in zip(self.starts, self.size, strict=True)
        ]
        return prod(
            max(1.0, k * n / span) for k, n, span in zip(self.shape, self.size, spans, strict=True)
        )

    def cut(self, array: NDArray[Any]) -> NDArray[Any]:
        """A copy of the boxes, shaped ``(box, *size)``."""
        boxes = sliding_window_view(array, self.size)[np.ix_(*self.starts)]
        return np.ascontiguousarray(boxes).reshape(-1, *self.size)


def even_grid(
    shape: Shape,
    size: Shape,
    most: int,
    overlap: Shape = (1, 1, 1),
    spacing: Sequence[float] = (1, 1, 1),
) -> BoxGrid:
    """At most `most` boxes, of which up to `overlap` may share a voxel along each axis."""
    size = tuple(min(n, length) for n, length in zip(size, shape, strict=True))
    counts = [
        min(round((length - n) * fraction / n) + 1, length - n + 1)
        for length, n, fraction in zip(shape, size, overlap, strict=True)
    ]
    while prod(counts) > most:
        gaps = [spacing[a] * shape[a] / counts[a] if counts[a] > 1 else np.inf for a in range(3)]
        densest = int(np.argmin(gaps))
        counts[densest] -= ceil(counts[densest] * _THINNING)
    starts = [
        np.linspace(0, length - n, count) if count > 1 else np.array([(length - n) / 2])
        for length, n, count in zip(shape, size, counts, strict=True)
    ]
    return BoxGrid(size, tuple(np.rint(start).astype(np.intp) for start in starts))


@dataclass(frozen=True)
class ScaledVolume:
    """A view of one real-valued volume with its slices along the last axis.

    Boxes come out divided by `unit`, so that no later step depends on the intensity scale.
    """

    data: NDArray[Any]
    padding: Mask | None
    spacing: tuple[float, ...]
    unit: float

    @property
    def shape(self) -> Shape:
        return self.data.shape

    def boxes(self, grid: BoxGrid) -> Floats:
        """The grid's boxes, all zero where one touches padding or a value that is not finite."""
        with np.errstate(over="ignore"):
            boxes = (grid.cut(self.data) / self.unit).astype(np.float32, copy=False)
        missing = ~(np.abs(boxes) < _LARGEST)
        if self.padding is not None:
            missing |= grid.cut(self.padding)
        boxes[flatten(missing).any(axis=1)] = 0
        return boxes


def in_chunks(work: Callable[[slice], Result], count: int, threads: int) -> list[Result]:
    """Apply `work` to runs of boxes that fit in the cache, and do not depend on `threads`."""
    runs = [slice(start, start + _CHUNK) for start in range(0, count, _CHUNK)]
    return list(ordered_map(work, runs, min(threads, len(runs))))


def flatten(boxes: NDArray[Any]) -> NDArray[Any]:
    """One row per box, also when there are no boxes."""
    return boxes.reshape(len(boxes), prod(boxes.shape[1:]))


def is_constant(rows: Floats) -> Mask:
    """Which flattened boxes mostly repeat one value after another."""
    return np.count_nonzero(rows[:, 1:] == rows[:, :-1], axis=1) >= _REPEATING * rows.shape[1]


def holds_noise(boxes: Floats, most_zeros: float = MOST_ZEROS) -> Mask:
    """Which boxes are clear of zero-filled, clipped and other constant regions."""
    rows = flatten(boxes)
    zeros = np.count_nonzero(rows == 0, axis=1) / rows.shape[1]
    usable = (zeros <= most_zeros) & ~is_constant(rows)
    # Noise that rounds to zero also takes the values next to zero; a hole in tissue does not.
    doubtful = usable & (zeros > 0)
    rows = rows[doubtful]
    usable[doubtful] = np.where(rows == 0, np.inf, np.abs(rows)).min(
        axis=1
    ) < _NEXT_TO_ZERO * rows.std(axis=1)
    return usable


def is_foreground(brightness: NDArray[Any]) -> Mask:
    """Which of these local means stand clear of the darkest."""
    darkest, bright = np.percentile(brightness, _DARKEST_AND_BRIGHT)
    if darkest > _ALL_OBJECT * bright:
        return np.ones(brightness.shape, bool)
    usual = np.median(brightness[brightness >= darkest + _ABOVE_AIR * (bright - darkest)])
    return brightness >= darkest + _OBJECT_EDGE * (usual - darkest)


def is_outside(grid: BoxGrid, place: Indices, walls: Mask) -> Mask:
    """Which boxes can be reached from two sides of their slice without crossing one of `walls`.

    `place` is each box's flat index in the grid. Air lies around the object; dark tissue lies
    within brighter tissue.
    """
    blocked = np.zeros(prod(grid.shape), np.bool_)
    blocked[place[walls]] = True
    blocked = blocked.reshape(grid.shape)
    closed_sides = np.zeros(grid.shape, np.int8)
    for axis in (0, 1):
        closed_sides += np.logical_or.accumulate(blocked, axis)
        closed_sides += np.flip(np.logical_or.accumulate(np.flip(blocked, axis), axis), axis)
    return closed_sides.ravel()[place] <= 2


def dct_basis(length: int, count: int) -> Floats:
    """The first `count` rows of the orthonormal DCT-II matrix."""
    return dct_matrix(length)[:count].astype(np.float32)
