"""Take channels to noise of unit variance, and their denoised form back to the scan's scale."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.arrays import Floats, Mask
from mri_lra.core.threads import run_all
from mri_lra.kernels.pointwise import zero_fill
from mri_lra.noise.model import NoiseModel
from mri_lra.noise.stabilise import stabiliser

# Derived, in noise SDs: beyond this float32 cannot hold the noise, so there is none to remove.
_NOISELESS = 1e6


@dataclass(frozen=True, eq=False)
class Channel:
    """One real ``(slice, y, x)`` image: a volume, or the real or imaginary part of one.

    Attributes
    ----------
    voxels, target
        Views of the input and of the place for its result.
    scale
        Its sigma over that of the model's map.
    padding
        True where the header says that a voxel is not image.
    non_negative
        Whether it is a magnitude, which must stay one even under a Gaussian model.
    """

    voxels: NDArray[Any]
    target: NDArray[Any]
    scale: float
    padding: Mask | None
    non_negative: bool


class Normalised:
    """Channels as one ``(channel, slice, y, x)`` `image`, whose noise is near Gaussian with SD 1.

    Voxels that hold no measurement (not finite, padding or zero-filled) are false in `measured`.
    They get stand-in values in `image`, so that they do not spread, and `restore` leaves them as
    they were.
    """

    def __init__(
        self, channels: Sequence[Channel], sigma: Floats, model: NoiseModel, threads: int
    ) -> None:
        self._channels, self._sigma, self._threads = channels, sigma, threads
        self._stabiliser = None if model.distribution == "gaussian" else stabiliser(model.coils)
        self.floor = self._stabiliser.floor if self._stabiliser else 0.0
        self.image = np.empty((len(channels), *sigma.shape), np.float32)
        self.measured = np.empty(self.image.shape, np.bool_)
        self._planes = list(product(range(len(channels)), range(len(sigma))))
        run_all(self._prepare, self._planes, threads)

    def restore(self, denoised: Floats, mask: Mask | None, bias_correction: bool) -> None:
        """Write `denoised` to the targets, and the original voxels where it has no say."""

        def restore_plane(plane: tuple[int, int]) -> None:
            channel, z = self._channels[plane[0]], plane[1]
            values, change = np.ascontiguousarray(denoised[plane]), self.measured[plane]
            if self._stabiliser:
                self._stabiliser.inverse(values, bias_correction)
            elif channel.non_negative:
                np.maximum(values, 0, out=values)
            if mask is not None:
                change = change & mask[z]
            channel.target[z] = np.where(change, values * self._level(plane), channel.voxels[z])

        run_all(restore_plane, self._planes, self._threads)

    def _level(self, plane: tuple[int, int]) -> Floats:
        scale, sigma = self._channels[plane[0]].scale, self._sigma[plane[1]]
        return sigma if scale == 1 else sigma * np.float32(scale)

    def _prepare(self, plane: tuple[int, int]) -> None:
        channel, z, values = self._channels[plane[0]], plane[1], self.image[plane]
        with np.errstate(all="ignore"):
            np.divide(channel.voxels[z], self._level(plane), out=values, casting="unsafe")
        usable = np.abs(values) < _NOISELESS
        if channel.padding is not None:
            usable &= ~channel.padding[z]
        if not usable.all():
            _fill_from_nearest(values, usable)
        filled = zero_fill(values == 0)
        if self._stabiliser:
            self._stabiliser.forward(values)
            # Masked voxels get the mean of air, so that the mask's border makes no edge in air.
            np.putmask(values, filled, self.floor)
        self.measured[plane] = usable & ~filled


def _fill_from_nearest(values: Floats, usable: Mask) -> None:
    from scipy.ndimage import distance_transform_edt

    if usable.any():
        nearest = distance_transform_edt(~usable, return_distances=False, return_indices=True)
        values[:] = values[tuple(nearest)]
    else:
        values[:] = 0
