"""Where a first estimate shows nothing but air, its local mean does the second stage's work.

Only an estimate can tell: in the noisy image, a faint membrane looks like air in every small
block. The test is made on blocks of 4×4 voxels of one slice.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np

from mri_lra.core.arrays import Floats, Ints, Mask
from mri_lra.core.threads import run_all
from mri_lra.kernels.transforms import convolved

_BLOCK = 4
_BLUR = (0.27, 0.46, 0.27)  # chosen: an SD of three quarters of a block
# Fitted, in units of the noise: the limits of an estimate's local mean and variance in air.
_MOST_FROM_FLOOR = 0.3
_MOST_VARIANCE_IN_VOLUME, _MOST_VARIANCE_IN_SLICE = 0.006, 0.014


@dataclass(frozen=True, eq=False)
class Air:
    """`blocks` is ``(slice, y, x)``, and true for air. Tissue in the next block rules that out.

    `level` is the estimate's mean over the air around each block.
    """

    blocks: Mask
    level: Floats

    @classmethod
    def of(cls, pilot: Floats, floor: float, volume: bool, threads: int) -> Self:
        """Where a ``(slice, y, x)`` estimate is flat, and at the `floor`."""
        mean = _blurred(_block_means(lambda z: pilot[z] - floor, pilot.shape, threads), volume)
        squares = _block_means(lambda z: np.square(pilot[z] - floor), pilot.shape, threads)
        most = _MOST_VARIANCE_IN_VOLUME if volume else _MOST_VARIANCE_IN_SLICE
        flat = _blurred(squares, volume) - mean * mean < most
        blocks = flat & (abs(mean) < _MOST_FROM_FLOOR)
        nearby = np.maximum(_blurred(blocks.astype(np.float32), volume), 1e-6)
        level = floor + _blurred(np.where(blocks, mean, 0), volume) / nearby
        return cls(blocks, np.asarray(level, np.float32))

    def holds(self, starts: tuple[Ints, Ints, Ints], patch: tuple[int, int, int]) -> Mask:
        """Whether the patch at each combination of these starts lies wholly in air, flattened."""
        found = self.blocks
        for axis, (first, length) in enumerate(zip(starts, patch, strict=True)):
            covered = (first + np.arange(length)[:, None]) // (_BLOCK if axis else 1)
            found = np.asarray(found.take(covered, axis, mode="clip").all(axis))
        return found.ravel()

    def fill(self, result: Floats, image: Floats, threads: int) -> None:
        """Fade `result` into the air's level, from the edge of the air inwards.

        Where no group has landed, `result` still equals `image`, and takes the level at once.
        """
        depth, height, width = image.shape
        rows, columns = _spreading(height), _spreading(width).T
        # Blocks amid air alone. A sudden change at the edge would show as rectangles.
        inner = (_blurred((~self.blocks).astype(np.float32), False) == 0).astype(np.float32)

        def fill_slice(z: int) -> None:
            if self.blocks[z].any():
                share = rows @ inner[z] @ columns
                inside = self.blocks[z].repeat(_BLOCK, 0).repeat(_BLOCK, 1)[:height, :width]
                share[inside & (result[z] == image[z])] = 1
                result[z] += share * (rows @ self.level[z] @ columns - result[z])

        run_all(fill_slice, range(depth), threads)


def _block_means(plane: Callable[[int], Floats], shape: tuple[int, ...], threads: int) -> Floats:
    """Slice by slice, so that no array of the image's size is needed."""
    rows, columns = _averaging(shape[1]), _averaging(shape[2])
    means = np.empty((shape[0], len(rows), len(columns)), np.float32)
    run_all(lambda z: np.matmul(rows @ plane(z), columns.T, out=means[z]), range(shape[0]), threads)
    return means


def _blurred(blocks: Floats, volume: bool) -> Floats:
    return convolved(blocks, _BLUR, range(0 if volume else 1, 3))


@lru_cache(maxsize=16)
def _averaging(length: int) -> Floats:
    """``(block, voxel)``. The last block overlaps the one before, so that all are full."""
    starts = np.minimum(np.arange(0, length, _BLOCK), max(length - _BLOCK, 0))
    offsets = np.arange(length) - starts[:, None]
    inside = (offsets >= 0) & (offsets < _BLOCK)
    return (inside / inside.sum(axis=1, keepdims=True)).astype(np.float32)


@lru_cache(maxsize=16)
def _spreading(length: int) -> Floats:
    """``(voxel, block)``: linear interpolation between the blocks' centres."""
    centres = _averaging(length) @ np.arange(length)
    columns = [np.interp(np.arange(length), centres, unit) for unit in np.eye(len(centres))]
    return np.stack(columns, axis=1).astype(np.float32)
