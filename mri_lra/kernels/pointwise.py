"""Element-by-element passes, each fused into one loop."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.arrays import Floats
from mri_lra.kernels.jit import kernel, plain_kernel


@plain_kernel
def look_up(values: Floats, table: Floats, first: float, per_unit: float) -> None:
    """Replace each of a run of values by linear interpolation in an evenly spaced table.

    Below the table the result is its first entry; above, it goes on with slope one.
    """
    end = np.float32(table.size - 2)
    start, density = np.float32(first), np.float32(per_unit)
    for n in range(values.size):
        place = max((values[n] - start) * density, np.float32(0))
        inside = min(end, place)
        index = np.uint32(inside)
        low, high = table[index], table[index + np.uint32(1)]
        values[n] = low + (inside - np.float32(index)) * (high - low) + (place - inside) / density


@kernel
def gentle_gains(eigenvalues: Floats, rows: int, columns: int) -> Floats:
    """The roots of the singular-value gains that are optimal in unit noise (Gavish, Donoho 2017).

    Those are best for one group alone. Averaging overlapping groups removes more of the noise, but
    none of the bias.
    """
    gains = np.zeros(eigenvalues.shape, np.float32)
    for group in range(eigenvalues.shape[0]):
        for k in range(eigenvalues.shape[1]):
            value = eigenvalues[group, k]
            if value > rows + columns:
                squared = (value - (rows + columns)) ** 2 - 4 * rows * columns
                gains[group, k] = np.sqrt(np.sqrt(max(squared, 0)) / value)
    return gains


@kernel
def zero_fill(zero: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The zeros of a slice that touch two more. Noise rarely does that; masking always does."""
    height, width = zero.shape
    filled = np.zeros((height, width), np.bool_)
    for y in range(height):
        above, below = max(y - 1, 0), min(y + 1, height - 1)
        for x in range(width):
            if zero[y, x]:
                count = 0
                for i in (max(x - 1, 0), x, min(x + 1, width - 1)):
                    count += zero[above, i] + zero[y, i] + zero[below, i]
                filled[y, x] = count >= 3
    return filled
