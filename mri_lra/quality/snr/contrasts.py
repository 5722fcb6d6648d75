"""Which volumes of a series repeat each other, and which differ in contrast."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from mri_lra.core.arrays import robust_sd
from mri_lra.core.scan import Scan
from mri_lra.noise.model import NoiseModel

UNWEIGHTED = 50  # s/mm²; above this, volumes differ by gradient direction
_SAME_LEVEL = 0.05  # Chosen: the most by which the mean signals of two repeats differ.
_STEADY = 0.75  # Chosen: a run's steady signal is at least this fraction of its first volume's.
# Chosen: so many equally bright volumes are a time series, whose physiology counts as noise.
_FEWEST_IN_RUN = 8
# Chosen: a leading volume is not yet steady if it is brighter than the next ones by so many of
# their SDs, and by this fraction.
_UNSTEADY_SDS = 4.0
_UNSTEADY_EXCESS = 0.003
# Chosen: a difference is a change of contrast if it exceeds the noise by this factor, and voxels
# so far apart still share this much of it. Interpolated noise does not reach that far.
_EXCESS = 1.25
_LAG = 3
_SHARED = 0.2


class Contrasts:
    """The contrast of each volume of a series. `main` is the one that ROIs are placed on."""

    def __init__(self, scan: Scan, volumes: NDArray[Any], model: NoiseModel) -> None:
        self.count = volumes.shape[3]
        self._volumes, self._model, self._slice_axis = volumes, model, scan.slice_axis
        self._levels = mean_levels(volumes) if self.count > 1 else np.ones(1)
        self.b_values = _per_volume(scan, "bvals", self.count)
        self.echo_times = _per_volume(scan, "EchoTime", self.count)
        self._weighted = self.b_values > UNWEIGHTED
        self._known_repeats = bool(self._weighted.any())
        self._differences: dict[tuple[int, int], bool] = {}
        brightest = int(np.argmax(self._levels))
        usual = int(np.argsort(self._levels)[self.count // 2])
        # The first volumes of a time series are brighter until the steady state sets in.
        steady = self._levels[usual] > _STEADY * self._levels[brightest]
        most = len(self.like(usual)) > self.count / 2
        self.main = self._once_steady(self.like(usual if steady and most else brightest))

    @property
    def unsteady(self) -> range:
        """The brighter volumes with which a run begins."""
        first, is_run = self.main[0], len(self.main) >= max(_FEWEST_IN_RUN, self.count / 2)
        brighter = (self._levels[:first] > self._levels[first]).all()
        return range(first if is_run and brighter and not self._known_repeats else 0)

    def like(self, volume: int) -> tuple[int, ...]:
        """The volumes that have the contrast of this one, itself included."""
        if self._weighted[volume]:
            return (volume,)
        level = self._levels[volume]
        as_bright = np.abs(self._levels - level) <= _SAME_LEVEL * level
        same_echo = self.echo_times == self.echo_times[volume]
        alike = np.flatnonzero(as_bright & ~self._weighted & same_echo)
        if self._known_repeats or alike.size >= _FEWEST_IN_RUN:
            return tuple(alike.tolist())
        return tuple(other for other in alike.tolist() if not self._differ(volume, other))

    def _once_steady(self, run: tuple[int, ...]) -> tuple[int, ...]:
        while len(run) > _FEWEST_IN_RUN and not self._known_repeats:
            following = self._levels[list(run[1 : _FEWEST_IN_RUN + 1])]
            centre = float(np.median(following))
            reach = max(_UNSTEADY_SDS * robust_sd(following - centre), _UNSTEADY_EXCESS * centre)
            if self._levels[run[0]] <= centre + reach:
                break
            run = run[1:]
        return run

    def _differ(self, volume: int, other: int) -> bool:
        pair = min(volume, other), max(volume, other)
        if volume != other and pair not in self._differences:
            arrays = (*(self._volumes[..., one] for one in pair), self._model.sigma_map)
            planes = (np.moveaxis(array, self._slice_axis, 0) for array in arrays)
            first, second, sigma = (one[:: 1 + len(one) // 8] for one in planes)
            self._differences[pair] = differ_in_contrast(first, second, sigma)
        return self._differences.get(pair, False)


def _per_volume(scan: Scan, key: str, count: int) -> NDArray[np.float64]:
    """The header's number for each volume, or zeros."""
    values = scan.acquisition.get(key)
    if not (isinstance(values, list | tuple) and len(values) == count):
        return np.zeros(count)
    return np.array([value if isinstance(value, int | float) else 0 for value in values], float)


def differ_in_contrast(first: NDArray[Any], second: NDArray[Any], sigma: NDArray[Any]) -> bool:
    """Whether the difference of two images, each ``(slice, u, v)``, is structure and not noise.

    Signs are compared rather than values, so that a few pulsating voxels or moved edges do not
    decide. For Gaussian values, the correlation is ``sin(π/2 · mean(sign(a) · sign(b)))``.
    """
    first, second = (np.nan_to_num(one, posinf=0, neginf=0) for one in (first, second))
    local = ndimage.uniform_filter(np.abs(first + second), (1, 3, 3))
    tissue = local > local.mean() / 2
    if not tissue.any():
        return False
    difference = first - second
    difference = difference - np.median(difference[tissue])
    if robust_sd(difference[tissue]) <= _EXCESS * np.sqrt(2) * np.median(sigma[tissue]):
        return False
    signs = np.sign(difference) * tissue
    products = np.append(
        signs[:, _LAG:] * signs[:, :-_LAG], signs[:, :, _LAG:] * signs[:, :, :-_LAG]
    )
    agreement = products.sum() / max(np.count_nonzero(products), 1)
    return bool(np.sin(np.pi / 2 * agreement) > _SHARED)


def mean_levels(volumes: NDArray[Any]) -> NDArray[np.float64]:
    """Each volume's mean over the object."""
    sparse = np.abs(
        np.nan_to_num(volumes[::2, ::2, :: 1 + volumes.shape[2] // 16], posinf=0, neginf=0)
    )
    average = sparse.mean(axis=3)
    return np.asarray(sparse[average >= min(average.mean(), average.max())].mean(axis=0), float)
