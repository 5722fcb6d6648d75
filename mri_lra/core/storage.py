"""Between stored numbers and the floating-point scale of ``Scan.data``."""

from __future__ import annotations

from dataclasses import dataclass
from math import pi
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from mri_lra.errors import InputError

# Up to here, float32 tells stored steps apart even after a rescale and its inverse.
_FLOAT32_STEPS = 2**21
# A phase of 2π as scanners and converters store it: in radians, turns, half turns, degrees,
# milliradians, and 8, 12, 13 and 16 bits.
PHASE_PERIODS = (2 * pi, 1, 2, 360, 2000 * pi, 256, 4096, 8192, 65536)


@dataclass(frozen=True)
class Storage:
    """A stored type, with ``value = stored * slope + intercept``."""

    dtype: np.dtype[Any]
    slope: float = 1.0
    intercept: float = 0.0
    bits: int | None = None

    @property
    def scaled(self) -> bool:
        return (self.slope, self.intercept) != (1, 0)

    @property
    def bounds(self) -> tuple[int, int]:
        """The least and greatest stored integer."""
        bits = self.bits or 8 * self.dtype.itemsize
        if self.dtype.kind == "i":
            return -(2 ** (bits - 1)), 2 ** (bits - 1) - 1
        return 0, 2**bits - 1

    def float_type(self, stored: NDArray[Any]) -> np.dtype[Any]:
        """Single precision, unless that would lose some of the `stored` values."""
        if stored.dtype.kind == "c":
            return np.dtype(np.complex64 if stored.dtype.itemsize == 8 else np.complex128)
        if stored.dtype.kind == "f":
            with np.errstate(over="ignore", invalid="ignore"):
                fits = stored.dtype.itemsize <= 4 or np.array_equal(
                    stored.astype(np.float32), stored, equal_nan=True
                )
        else:
            steps = max(-float(stored.min()), float(stored.max()))
            fits = steps + abs(self.intercept / self.slope) <= _FLOAT32_STEPS
        return np.dtype(np.float32 if fits and 1e-30 < abs(self.slope) < 1e30 else np.float64)

    def rescale(self, stored: NDArray[Any]) -> NDArray[Any]:
        if not self.scaled:
            return stored
        return stored * np.float64(self.slope) + self.intercept

    def quantise(self, values: NDArray[Any]) -> tuple[NDArray[Any], int]:
        """Invert the rescale, round and clip. Also returns how many values were clipped."""
        stored = np.empty(values.shape, self.dtype.newbyteorder("="), order="F")
        clipped = 0
        for index in np.ndindex(values.shape[2:]):
            plane = (slice(None), slice(None), *index)
            steps = (values[plane] - np.float64(self.intercept)) / self.slope
            if self.dtype.kind in "iu":
                low, high = self.bounds
                steps = np.rint(steps)
                clipped += int(np.count_nonzero(~((steps >= low) & (steps <= high))))
                # The greatest 64-bit integers round up, out of range, as floats.
                ceiling = high if high < 2**53 else np.nextafter(float(high), 0)
                steps = np.clip(np.nan_to_num(steps), low, ceiling)
            stored[plane] = steps
        return stored, clipped


def require_numbers(name: object, dtype: DTypeLike) -> None:
    """Raise unless `dtype` holds one number per voxel."""
    if np.dtype(dtype).names:
        raise InputError(f"{name}: it is a colour image. Give the grey-scale MR scan.")
    if np.dtype(dtype).kind not in "biufc":
        raise InputError(f"{name}: its voxels are not numbers. Give a grey-scale MR scan.")


def as_floats(stored: NDArray[Any]) -> NDArray[Any]:
    """Unscaled voxels as native floats, copied only if they are not that already."""
    if stored.dtype in (np.float32, np.float64, np.complex64, np.complex128):
        return stored
    return stored.astype(Storage(stored.dtype).float_type(stored), order="F")


def single_precision(values: NDArray[Any]) -> NDArray[Any]:
    """Values as float32 or complex64, unless they would overflow or vanish."""
    single = np.complex64 if values.dtype.kind == "c" else np.float32
    if values.dtype.kind in "fc" and values.dtype != single:
        peak = np.max(np.abs(values), initial=0, where=np.isfinite(values))
        if peak and not 1e-30 < peak < np.finfo(np.float32).max:
            return values
    return values.astype(single, copy=False)
