"""What the volumes of a series share: one sigma, and anatomy that cancels in a difference."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from math import log

import numpy as np

from mri_lra.core.arrays import Doubles, Floats, Mask
from mri_lra.core.threads import ordered_map
from mri_lra.noise.estimation.sampling import (
    BoxGrid,
    ScaledVolume,
    dct_basis,
    even_grid,
    flatten,
    holds_noise,
    is_foreground,
)

Pair = tuple[ScaledVolume, ScaledVolume | None]

# Chosen: bounds on the time, and the fewest cells whose median is steady.
_MOST_CELLS, _FEWEST_CELLS = 6000, 50
_MOST_PAIRS, _VOLUMES_FOR_TISSUE = 8, 16
_SIDE = 4  # Chosen: the side of a cell, and the DCT order at which its fine detail begins.
_LEAST_POWER = 1e-12  # Derived, in volume units squared: float32's rounding.
# Fitted on real series: changes of contrast alone move the sigma that tissue shows; air has none.
_SAME_WITH_AIR, _SAME_WITHOUT_AIR = log(1.15), log(1.3)
_CANCELS = log(0.97)  # Derived: a fall of the sigma that chance does not give so many cells.


@dataclass(frozen=True)
class Pool:
    """The volumes to measure.

    Attributes
    ----------
    scales
        Each volume's sigma relative to that of `pairs`; empty if all agree.
    brightest
        The volume of a series that best shows where the object is.
    """

    pairs: Sequence[Pair]
    scales: tuple[float, ...] = ()
    brightest: ScaledVolume | None = None


def pool(volumes: Sequence[ScaledVolume], threads: int) -> Pool:
    if len(volumes) == 1:
        return Pool([(volumes[0], None)])
    series = _Series(volumes, threads)
    scales = series.scales if len(set(series.scales)) > 1 else ()
    return Pool(series.pairs(), scales, series.brightest)


class _Series:
    """Compares volumes by the fine detail of small cells, in tissue and in the background."""

    def __init__(self, volumes: Sequence[ScaledVolume], threads: int) -> None:
        self._grid: BoxGrid = even_grid(volumes[0].shape, (_SIDE, _SIDE, 1), _MOST_CELLS)
        brightest = np.zeros(np.prod(self._grid.shape), np.float32)
        for index in _evenly(len(volumes), _VOLUMES_FOR_TISSUE):
            means = flatten(volumes[index].boxes(self._grid)).mean(axis=1)
            brightest = np.maximum(brightest, np.abs(means))
        self._tissue = is_foreground(brightest)

        def examine(volume: ScaledVolume) -> tuple[Floats, float, float]:
            cells = volume.boxes(self._grid)
            sums = flatten(cells).sum(axis=1, dtype=np.float64)
            return self._levels(cells), sums[self._tissue].sum(), sums[~self._tissue].sum()

        sigmas, totals, backgrounds = zip(*ordered_map(examine, volumes, threads), strict=True)
        found = np.array(sigmas)
        self.scales = _relative_sigmas(found)
        usual = np.isfinite(found[:, 0]) & (np.array(self.scales) == 1)
        self._usual = list(compress(volumes, usual)) or volumes
        self.brightest = volumes[int(np.argmax(np.where(usual, totals, -np.inf)))]
        if usual.any():
            darkest = totals if np.isnan(found[usual, 1]).any() else backgrounds
            self.scales = _unless_brighter(self.scales, np.abs(darkest), usual)

    def pairs(self) -> list[Pair]:
        """A few volumes of scale 1, each with a partner if differences show less anatomy."""
        usual = self._usual
        firsts = _evenly(len(usual) // 2, _MOST_PAIRS)
        candidates = [(usual[2 * index], usual[2 * index + 1]) for index in firsts]
        paired: list[Pair] = [pair for pair in candidates if self._anatomy_cancels(*pair)]
        if len(paired) * 2 >= max(len(candidates), 1):
            return paired
        return [(usual[index], None) for index in _evenly(len(usual), _MOST_PAIRS)]

    def _anatomy_cancels(self, first: ScaledVolume, second: ScaledVolume) -> bool:
        cells, others = first.boxes(self._grid), second.boxes(self._grid)
        difference, usable = (cells - others) * np.float32(0.5**0.5), holds_noise(cells)
        change = self._levels(difference, usable) - self._levels(cells, usable)
        return bool(change[0] < _CANCELS)

    def _levels(self, cells: Floats, usable: Mask | None = None) -> Floats:
        """The log sigma in tissue and in the background; NaN where there is too little."""
        usable = holds_noise(cells) if usable is None else usable
        basis = np.kron(dct_basis(_SIDE, _SIDE), dct_basis(_SIDE, _SIDE))
        power = np.square(flatten(cells) @ basis.T)
        orders = np.indices((_SIDE, _SIDE)).sum(axis=0).ravel()
        coarse = power[:, (orders > 0) & (orders < _SIDE)].sum(axis=1)
        fine = power[:, orders >= _SIDE].sum(axis=1)
        sigmas = np.full(2, np.nan, np.float32)
        for index, region in enumerate((usable & self._tissue, usable & ~self._tissue)):
            if np.count_nonzero(region) >= _FEWEST_CELLS:
                local_sigma = np.median(fine[region & (coarse <= np.median(coarse[region]))])
                sigmas[index] = np.log(local_sigma) / 2 if local_sigma > _LEAST_POWER else np.nan
        return sigmas


def _unless_brighter(scales: Sequence[float], darkest: Doubles, usual: Mask) -> tuple[float, ...]:
    """Drop each rise of the sigma that the volume's darkest region outdoes in brightness.

    Air, or a change of gain, brightens it only as much as the noise. Beyond that it is tissue, as
    in a masked volume with b = 0, and what rose is its anatomy.
    """
    most = np.median(darkest[usual]) * np.exp(_SAME_WITH_AIR)
    return tuple(
        min(scale, 1.0) if brightness > most * scale else scale
        for scale, brightness in zip(scales, darkest, strict=True)
    )


def _evenly(count: int, most: int) -> list[int]:
    chosen = min(count, most)
    return [int((index + 0.5) * count / chosen) for index in range(chosen)]


def _relative_sigmas(sigmas: Floats) -> tuple[float, ...]:
    """Each volume's sigma over the median volume's, or 1 where chance or contrast explains it."""
    measured = np.flatnonzero(np.isfinite(sigmas[:, 0]))
    if not measured.size:
        return (1.0,) * len(sigmas)
    middle = measured[np.argsort(sigmas[measured, 0], kind="stable")[(len(measured) - 1) // 2]]
    return tuple(_scale(*changes) for changes in sigmas - sigmas[middle])


def _scale(tissue: float, background: float) -> float:
    if np.isnan(background):
        return float(np.exp(tissue)) if abs(tissue) > _SAME_WITHOUT_AIR else 1.0
    change = min(tissue, background, key=abs)
    return (
        float(np.exp(change)) if tissue * background > 0 and abs(change) > _SAME_WITH_AIR else 1.0
    )
