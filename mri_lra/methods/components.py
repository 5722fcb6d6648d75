"""The principal components of a series' volumes.

The rotation into them is orthogonal, so each component image still has white noise of SD 1, while
what the volumes share gathers in the first few.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from math import prod
from typing import Self

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.arrays import Floats
from mri_lra.core.threads import ordered_map, run_all
from mri_lra.kernels.transforms import convolved

# The components that patches are matched on. Fitted: a tensor has six, and more gained nothing.
GUIDES = 6
_GUIDE_BLUR = (0.004, 0.25, 1, 0.25, 0.004)  # fitted: a Gaussian with an SD of 0.6 voxels
_CHUNK = 8192  # voxels in one job


@dataclass(frozen=True, eq=False)
class PrincipalAxes:
    """`vectors` has a row for each component, strongest first. `means` are those of its images."""

    vectors: Floats
    means: Floats

    @classmethod
    def of(cls, series: Floats, threads: int, summed_axes: int = 0) -> Self:
        """The axes of a ``(volume, slice, y, x)`` array.

        Each voxel is first added to its neighbours along the last `summed_axes` axes. The course
        of a small structure then stands clearer of the noise.
        """
        flat, offsets = series.reshape(len(series), -1), [0]
        for axis in range(4 - summed_axes, 4):
            if series.shape[axis] > 1:
                offsets += [offset + prod(series.shape[axis + 1 :]) for offset in offsets]
        count = flat.shape[1] - max(offsets)

        def moments(start: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
            end = min(start + _CHUNK, count)
            total = reduce(np.add, (flat[:, start + n : end + n] for n in offsets))
            # Bright anatomy can be 10⁸ times the noise in energy, which float32 cannot sum.
            part = total.astype(np.float64)
            return part.sum(axis=1), part @ part.T

        mean, square = np.zeros(len(flat)), np.zeros((len(flat), len(flat)))
        for sums, products in ordered_map(moments, range(0, count, _CHUNK), threads):
            mean += sums / count
            square += products / count
        vectors = np.linalg.eigh(square - np.outer(mean, mean))[1]
        rows = np.ascontiguousarray(vectors.T[::-1], np.float32)
        return cls(rows, (rows @ mean / len(offsets)).astype(np.float32))

    def rotate(self, series: Floats, threads: int) -> Floats:
        """The component images, as a new array."""
        return mix(self.vectors, series, threads)

    def rotate_back(self, images: Floats, threads: int) -> Floats:
        """Turn C-contiguous component images into volumes, in place."""
        return mix(self.vectors.T, images, threads, images)


def guide(images: Floats, volume: bool, threads: int) -> Floats:
    """The leading component images, each blurred as far as it is noise."""

    def blurred(sharp: Floats) -> Floats:
        smooth = convolved(sharp, _GUIDE_BLUR, range(not volume, 3))
        return smooth + (1 - 1 / max(float(sharp.var()), 1)) ** 2 * (sharp - smooth)

    return np.stack(list(ordered_map(blurred, images[:GUIDES], threads)))


def mix(matrix: Floats, source: Floats, threads: int, target: Floats | None = None) -> Floats:
    """``target[i] = Σⱼ matrix[i, j] source[j]``, for images shaped ``(channel, slice, y, x)``."""
    if target is None:
        target = np.empty((len(matrix), *source.shape[1:]), np.float32)
    before, after = source.reshape(len(source), -1), target.reshape(len(target), -1)

    def mix_chunk(start: int) -> None:
        after[:, start : start + _CHUNK] = matrix @ before[:, start : start + _CHUNK]

    run_all(mix_chunk, range(0, before.shape[1], _CHUNK), threads)
    return target
