"""Turn spatially correlated noise into white noise, and undo that.

The filter or zero-filling that correlates the noise acted on the anatomy too. Dividing by the
noise spectrum, and dropping the frequencies that were never measured, gives the image as it was
acquired, and there every method's assumption of white noise holds.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from math import prod

import numpy as np

from mri_lra.core.arrays import Floats
from mri_lra.core.threads import run_all
from mri_lra.kernels.transforms import along, convolved, dct_matrix
from mri_lra.noise.model import Spectrum

# Fitted, of the strongest band's power. Weaker frequencies hold more leakage than measured noise.
_STOPBAND = 0.04
# Fitted, of the mean power. Near the floor, the magnitude spreads noise to frequencies that the
# filter had emptied. Dividing by less would amplify it, and it would be kept as a checkerboard.
_LEAST_POWER = 0.5
# Fitted on zero-filled scans: the local mean square, in noise variances, that noise leaves in the
# dropped frequencies. Taking the magnitude puts the first there in air, and the second is what
# bright tissue has from rounding and from the image's borders.
_LEAKAGE_IN_AIR, _LEAST_LEAKAGE = 0.5, 0.02
_NEAR_FLOOR = 1.5  # Fitted: up to this many times the floor, tissue leaks as air does.
_ENERGY_WEIGHTS = (1,) * 5  # Chosen.
_CHUNK = 1 << 17  # Chosen: this many voxels fit in the cache.


class Whitener:
    """Whitens ``(channel, slice, y, x)`` images, given a spectrum for each spatial axis."""

    def __init__(
        self, shape: tuple[int, ...], spectra: Sequence[Spectrum | None], threads: int
    ) -> None:
        self._shape, self._threads = shape, threads
        self._amplitudes = {
            axis: _passband_amplitudes(power, shape[axis])
            for axis, power in enumerate(spectra, 1)
            if power is not None and shape[axis] > 1
        }

    def whiten(self, image: Floats) -> Floats:
        """The image on the grid of its measured frequencies, with white noise of SD 1."""
        for axis, amplitudes in self._amplitudes.items():
            image = self._refilter(image, axis, np.reciprocal(amplitudes), amplitudes.size)
        return image

    def level(self, constant: float) -> float:
        """What `whiten` makes of an image that has this value everywhere."""
        gains = (np.sqrt(self._shape[axis] / a.size) / a[0] for axis, a in self._amplitudes.items())
        return constant * float(prod(gains))

    def restore(
        self, denoised: Floats, white: Floats, original: Floats, floor: float = 0.0
    ) -> Floats:
        """Take `denoised`, an estimate of ``white = whiten(original)``, back to the first grid.

        `floor` is the mean of air in a magnitude image.
        """
        result = self._colour(denoised)
        if white.shape != original.shape:
            dropped, near_floor = self._colour(white), np.float32(_NEAR_FLOOR * floor)
            kept = (np.square(a).sum() / self._shape[axis] for axis, a in self._amplitudes.items())
            unmeasured = max(0.0, 1 - float(prod(kept)))

            def add_structure(plane: tuple[int, ...]) -> None:
                darkness = np.square(near_floor / np.maximum(result[plane], near_floor + 1e-6))
                leakage = _LEAKAGE_IN_AIR * darkness + np.float32(_LEAST_LEAKAGE + 2 * unmeasured)
                result[plane] += _structure(original[plane] - dropped[plane], leakage)

            run_all(add_structure, list(np.ndindex(result.shape[:2])), self._threads)
        return result

    def _colour(self, image: Floats) -> Floats:
        for axis, amplitudes in reversed(self._amplitudes.items()):
            image = self._refilter(image, axis, amplitudes, self._shape[axis])
        return image

    def _refilter(self, image: Floats, axis: int, gains: Floats, length: int) -> Floats:
        convert = partial(along, _refiltering(tuple(gains), image.shape[axis], length), axis=axis)
        result = np.empty((*image.shape[:axis], length, *image.shape[axis + 1 :]), np.float32)
        _in_chunks(convert, image, result, 2 if axis == 1 else 1, self._threads)
        return result


@lru_cache(maxsize=16)
def _refiltering(gains: tuple[float, ...], before: int, after: int) -> Floats:
    """The matrix that scales the first DCT coefficients by `gains`, and drops the rest."""
    analysis, synthesis = (dct_matrix(n)[: len(gains)] for n in (before, after))
    return ((synthesis.T * gains) @ analysis).astype(np.float32)


def _in_chunks(
    convert: Callable[[Floats], Floats], source: Floats, target: Floats, axis: int, threads: int
) -> None:
    count = source.shape[axis]
    stride = max(1, _CHUNK * count // source.size)

    def convert_chunk(start: int) -> None:
        chunk = (*[slice(None)] * axis, slice(start, start + stride))
        target[chunk] = convert(source[chunk])

    run_all(convert_chunk, range(0, count, stride), threads)


def _passband_amplitudes(power: Spectrum, length: int) -> Floats:
    """The noise SD of each DCT coefficient, up to the last that holds measured noise."""
    centres = (np.arange(power.size) + 0.5) / power.size
    sampled = np.interp((np.arange(length) + 0.5) / length, centres, power)
    passband = sampled[: np.flatnonzero(sampled >= _STOPBAND * sampled.max())[-1] + 1]
    return np.sqrt(np.maximum(passband, _LEAST_POWER * power.mean())).astype(np.float32)


def _structure(dropped: Floats, leakage: Floats) -> Floats:
    """What noise cannot explain among a slice's dropped frequencies, such as a mask's edge."""
    energy = np.maximum(convolved(np.square(dropped), _ENERGY_WEIGHTS, (0, 1)), leakage)
    return np.asarray(dropped * (1 - leakage / energy), np.float32)
