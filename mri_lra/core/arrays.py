"""The array types that the package names, and two small functions of arrays."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]
Reals = NDArray[np.floating]
Complexes = NDArray[np.complex64]
Ints = NDArray[np.int64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Volumes = NDArray[Any]  # indexed (x, y, slice, volume)
Shape = tuple[int, ...]

# Derived: the SD of a normal distribution over its median absolute deviation.
MAD_TO_SD = 1.4826


def robust_sd(deviations: ArrayLike) -> float:
    """The SD of values that are centred on zero, from the median of their sizes."""
    return float(MAD_TO_SD * np.median(np.abs(deviations)))


def magnitude(volumes: Volumes) -> Volumes:
    """Complex data is measured by its magnitude."""
    return np.abs(volumes) if np.iscomplexobj(volumes) else volumes
