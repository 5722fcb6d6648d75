"""A denoiser's residuals as the detail guard searches them, and the noise that they really hold."""

from __future__ import annotations

from functools import cache
from math import sqrt

import numpy as np

from mri_lra.core.arrays import Floats, Ints
from mri_lra.core.threads import run_all
from mri_lra.denoising.atoms import REACH, box
from mri_lra.kernels.matched_filters import RIVAL_REACH, Bank, energies, mean_squares
from mri_lra.kernels.simd import LANES, whole_vectors
from mri_lra.noise.chi import chi_square_quantile

_SURROUNDINGS = 7  # Chosen: the radius, in voxels, within which the noise is measured again.
_LOUD_VOXEL = 8.0  # Chosen: a voxel of one channel adds at most 1 plus this to that variance.
_MARGIN = max(REACH + RIVAL_REACH, _SURROUNDINGS)

# Chosen: atoms are calibrated on a vector of voxels from one place in so many, within limits that
# bound the error and the time. Places of less variance are masked or dimmed air.
_VOXELS_PER_PLACE = 400
_PLACE_LIMITS = (128, 1024)
_LEAST_VARIANCE = 0.5
# Derived: noise passes these quantiles at z = 1.6 and 2.6, so two more such steps lead to the z of
# a structure.
_TAIL_QUANTILES = (0.9, 0.99)
_TAIL_STEPS = 2


class Residuals:
    """``noisy - denoised``, for ``(channel, slice, y, x)`` images with white noise of SD 1.

    Attributes
    ----------
    flat
        A row for each channel, with zeros around the image. One margin serves as both the end of
        a row, or of a slice, and the start of the next.
    images
        A view of `flat` in the images' shape.
    strides, slice_starts
        The steps in a row of `flat` along ``(slice, y, x)``, and where each slice begins.
    """

    def __init__(self, noisy: Floats, denoised: Floats, volume: bool, threads: int) -> None:
        self._noisy, self._denoised, self._threads = noisy, denoised, threads
        self.volume = volume
        channels, depth, height, width = noisy.shape
        row = width + _MARGIN
        plane = whole_vectors((height + _MARGIN) * row)
        self.strides = np.array([plane, row, 1])
        first = _MARGIN * (volume * plane + row + 1)
        self.slice_starts = range(first, first + depth * plane, plane)
        self.flat = np.zeros((channels, self.slice_starts.stop + first + 4 * LANES), np.float32)
        self.images = self.images_in(self.flat)
        self.reset()
        count = np.clip(depth * plane // _VOXELS_PER_PLACE, *_PLACE_LIMITS)
        places = np.random.default_rng(0).integers(first, self.slice_starts.stop, count)
        self._sample = places[self.local_variances(places + LANES // 2) > _LEAST_VARIANCE]

    def reset(self) -> None:
        """Put back whatever was taken out."""
        self._subtract_from_noisy(self._denoised, self.images)

    def taken_out(self, places: Ints) -> Floats:
        """How much was taken out at these flat indices, as ``(channel, place)``."""
        at = (slice(None), *self.places(places))
        return self._noisy[at] - self._denoised[at] - self.images[at]

    def update_denoised(self) -> None:
        """Move whatever was taken out into the denoised images."""
        self._subtract_from_noisy(self.images, self._denoised)

    def images_in(self, flat: Floats) -> Floats:
        """A view of the image in each row of an array that is laid out like `self.flat`."""
        (depth, height, width), (plane, row, _) = self._noisy.shape[1:], self.strides
        starts, lead = self.slice_starts, flat.shape[:-1]
        planes = flat[..., starts.start : starts.stop].reshape(*lead, depth, plane)
        return planes[..., : height * row].reshape(*lead, depth, height, row)[..., :width]

    def rows(self, radius: int) -> Ints:
        """The flat offsets of the rows up to `radius` away, nearest first."""
        return _rows(RIVAL_REACH * self.volume, radius) @ self.strides

    def places(self, flat: Ints) -> Ints:
        """The nearest voxel of the image to each flat index, as rows of slice, y and x."""
        z, rest = np.divmod(flat - self.slice_starts.start, self.strides[0])
        places = np.column_stack([z, *np.divmod(rest, self.strides[1])])
        return np.minimum(places, np.subtract(self._noisy.shape[1:], 1)).T

    def local_variances(self, places: Ints) -> Floats:
        """The variance around each flat index. It exceeds 1 where the noise map reads too low."""
        rows, cap = self.rows(_SURROUNDINGS), 1 + _LOUD_VOXEL / sqrt(len(self.flat))
        return mean_squares(self.flat, places, rows, 2 * _SURROUNDINGS + 1, cap)

    def usual_variances(self, bank: Bank) -> Floats:
        """The variance of each atom's z-scores, from their median energy."""
        if not self._sample.size:
            return np.ones_like(bank.bases)
        found = energies(self.flat, self._sample[: _PLACE_LIMITS[0]], bank)[:, ::2]
        middle = found.shape[1] // 2
        usual = np.partition(found, middle)[:, middle]
        return usual / np.float32(chi_square_quantile(0.5, len(self.flat)))

    def tail_variance(self, bank: Bank) -> float:
        """The variance of Gaussian noise with as many high peaks, beyond what `bank` allows for.

        A vendor's edge filter turns noise into streaks, which must not come back as scratches.
        """
        if not self._sample.size:
            return 1.0
        found = energies(self.flat, self._sample, bank) * (bank.slopes / bank.slopes.max())[:, None]
        expected = [chi_square_quantile(fraction, len(self.flat)) for fraction in _TAIL_QUANTILES]
        ranks = [int(fraction * found.size) for fraction in _TAIL_QUANTILES]
        lower, upper = np.sort(found, axis=None)[ranks] / expected
        return float(upper * (upper / lower) ** _TAIL_STEPS) if lower > 0 else 1.0

    def _subtract_from_noisy(self, part: Floats, rest: Floats) -> None:
        noisy = self._noisy
        run_all(
            lambda z: np.subtract(noisy[:, z], part[:, z], out=rest[:, z]),
            range(noisy.shape[1]),
            self._threads,
        )


@cache
def _rows(depth: int, radius: int) -> Ints:
    offsets = box(depth, radius)
    offsets = offsets[offsets[:, 2] == 0]
    return offsets[np.argsort(np.square(offsets).sum(axis=1), kind="stable")]
