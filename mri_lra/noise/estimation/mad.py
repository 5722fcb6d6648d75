"""The median absolute deviation of the finest diagonal wavelet detail (Donoho and Johnstone)."""

from __future__ import annotations

from collections.abc import Sequence
from math import prod, sqrt

import numpy as np

from mri_lra.core.arrays import robust_sd
from mri_lra.noise.estimation.sampling import ScaledVolume, even_grid, flatten, is_foreground

_MOST_CELLS = 200_000  # Chosen: the median of so many is good to 0.3%.


def wavelet_mad(volume: ScaledVolume, correlation: Sequence[float], foreground_only: bool) -> float:
    """Sigma in the volume's `unit`, from Haar details that touch no zero-filled voxel.

    `correlation` between neighbours shrinks the details, and is allowed for. Magnitude data needs
    `foreground_only`, because its air varies less than its tissue.
    """
    axes = [axis for axis in range(3) if volume.shape[axis] > 1][:2]
    size = tuple(2 if axis in axes else 1 for axis in range(3))
    cells = volume.boxes(even_grid(volume.shape, size, _MOST_CELLS))
    cells = cells[flatten(cells).all(axis=1)]
    if not (axes and len(cells)):
        return 0.0
    if foreground_only:
        cells = cells[is_foreground(np.abs(flatten(cells).mean(axis=1)))]
    for axis in axes:
        cells = np.diff(cells, axis=axis + 1)
    gain = sqrt(prod(2 * (1 - correlation[axis]) for axis in axes))
    return robust_sd(cells) / gain
