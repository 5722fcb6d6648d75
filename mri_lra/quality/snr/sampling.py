"""The mean and SD of a region's noise, with standard errors that allow for correlated voxels.

Neighbours that share noise count for less than one sample each. For n voxels with correlation
r between pairs, the variance of their mean grows by sum(r) / n, and that of their variance by
sum(r²) / n. Both sums are taken as products of one factor per axis.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.arrays import Indices
from mri_lra.rois.region import Roi

Values = NDArray[np.float64]

FEWEST_SAMPLES = 30
_LAGS = np.arange(1, 7)
_PAIR_SAMPLES = 10_000


class NotMeasurableError(Exception):
    """A method cannot be applied; the message is the reason that the user sees."""


class Region:
    """A ROI made ready for sampling the given volumes."""

    def __init__(self, roi: Roi, slice_axis: int, volumes: Sequence[int]) -> None:
        self.roi, self.slice_axis, self.volumes = roi, slice_axis, tuple(volumes)
        self.indices = roi.indices

    def take(self, series: NDArray[Any], volumes: Sequence[int] | None = None) -> Values:
        """The region's values in a 4-D array, with one column a volume."""
        chosen = self.volumes if volumes is None else volumes
        values = np.stack([series[..., v][self.indices] for v in chosen], axis=1, dtype=np.float64)
        values[np.isinf(values)] = np.nan
        return values

    @cached_property
    def rows_by_slice(self) -> dict[int, Indices]:
        order = np.argsort(self.indices[self.slice_axis], kind="stable")
        slices, starts = np.unique(self.indices[self.slice_axis][order], return_index=True)
        return dict(zip(slices.tolist(), np.split(order, starts[1:]), strict=False))

    def rows(self, slices: Sequence[int] | None) -> Indices | slice:
        if slices is None:
            return slice(None)
        parts = [self.rows_by_slice[index] for index in slices if index in self.rows_by_slice]
        return np.concatenate(parts) if parts else slice(0)

    @cached_property
    def _anchors(self) -> Indices:
        if self.roi.size <= _PAIR_SAMPLES:
            return np.arange(self.roi.size)
        # A fixed stride could lock on to the width of a rectangle.
        return np.sort(np.random.default_rng(0).choice(self.roi.size, _PAIR_SAMPLES, replace=False))

    @cached_property
    def pairs(self) -> list[list[tuple[Indices, Indices]]]:
        """For each axis and lag, the rows of pairs of voxels that lie so far apart."""
        return [[self._pairs(axis, lag) for lag in _LAGS.tolist()] for axis in range(3)]

    def _pairs(self, axis: int, lag: int) -> tuple[Indices, Indices]:
        flat, grid = self.roi.flat, self.roi.grid
        first = self._anchors[self.indices[axis][self._anchors] + lag < grid[axis]]
        wanted = flat[first] + lag * int(np.prod(grid[axis + 1 :]))
        second = np.searchsorted(flat, wanted).clip(max=flat.size - 1)
        return first[flat[second] == wanted], second[flat[second] == wanted]

    @cached_property
    def _pair_shares(self) -> Values:
        counts = [[first.size for first, _ in axis] for axis in self.pairs]
        return np.array(counts) / max(self._anchors.size, 1)

    def inflation(self, correlation: Values, one_slice: bool) -> float:
        """The factor on the variance of a mean, given the correlation at each axis and lag."""
        factors = 1 + 2 * (self._pair_shares * correlation).sum(axis=1)
        return float(factors.prod() / (factors[self.slice_axis] if one_slice else 1))


def correlation_from_neighbours(lag_one: Sequence[float]) -> Values:
    """Extend each axis's neighbour correlation to longer lags as a Gaussian curve."""
    return np.asarray(np.clip(lag_one, 0, 0.99)[:, None] ** _LAGS**2)


@dataclass(frozen=True)
class Spread:
    """A sample's mean and SD, with the standard errors of both and of their ratio."""

    count: int
    mean: float
    sd: float
    mean_error: float
    relative_sd_error: float
    relative_ratio_error: float


class NoiseSample:
    """Values of pure noise on a region. Columns are independent of one another.

    With `centred` false the values are known to have mean zero, so none is subtracted.
    """

    def __init__(self, region: Region, values: Values, centred: bool = True) -> None:
        if values.size < FEWEST_SAMPLES:
            raise NotMeasurableError(_too_few(values.size))
        if not np.isfinite(values).all():
            raise NotMeasurableError("the ROI holds values that are not finite")
        self.region, self.values, self.centred = region, values, centred
        deviations = values - (values.mean() if centred else 0)
        if not deviations.any():
            raise NotMeasurableError("the values do not vary at all, so they hold no noise")
        sd = float(np.sqrt(np.mean(deviations**2)))
        scores, level = deviations / sd, float(values.mean()) / sd
        # What neighbours share most is the power of a magnitude, or else the value itself.
        magnitudes = centred and level > 1
        shared = (scores + level) ** 2 if magnitudes else scores
        on_sd = (scores**2 - 1) / 2
        self._sd_parts = _split_variance(on_sd, shared, least=0.5)
        self._ratio_parts = _split_variance(
            on_sd - magnitudes * scores / max(level, 1), shared, 0.45
        )
        self._correlation = np.array([_autocorrelation(scores[:, :8], p) for p in region.pairs])

    def spread(self, slices: Sequence[int] | None = None) -> Spread:
        """The statistics of the whole sample, or of its part on some slices."""
        values = self.values[self.region.rows(slices)]
        if (count := values.size) < FEWEST_SAMPLES:
            raise NotMeasurableError(_too_few(count))
        one_slice = slices is not None and len(slices) == 1
        linear = self.region.inflation(self._correlation, one_slice)
        quadratic = self.region.inflation(self._correlation**2, one_slice)
        mean = float(values.mean())
        # Subtracting the mean of correlated values removes more than one degree of freedom.
        freedom = count - min(linear, count / 2) if self.centred else count
        sd = float(np.sqrt(np.sum((values - mean * self.centred) ** 2) / freedom))
        if sd == 0:
            raise NotMeasurableError("the values do not vary at all, so they hold no noise")
        # The errors are estimates too; as with Student's t, few samples need a wider margin.
        weight = freedom / (1 + 15 * quadratic / count)
        inflation = np.array([linear, quadratic])
        return Spread(
            count=count,
            mean=mean,
            sd=sd,
            mean_error=sd * float(np.sqrt(linear / count)),
            relative_sd_error=float(np.sqrt(self._sd_parts @ inflation / weight)),
            relative_ratio_error=float(np.sqrt(self._ratio_parts @ inflation / weight)),
        )


def _split_variance(influence: Values, shared: Values, least: float) -> Values:
    """The variance of each value's influence on a statistic, in two parts.

    The part that follows `shared` is correlated as the values are, and the rest as their square.
    Small samples seldom show their tails, so the sum is at `least` about a Gaussian's.
    """
    along = np.mean(influence * (shared - shared.mean())) ** 2 / (shared.var() or 1)
    return np.array([along, max(influence.var(), least) - along])


def _autocorrelation(scores: Values, pairs: list[tuple[Indices, Indices]]) -> Values:
    """The correlation at each lag, up to the first that chance could explain."""
    correlation = np.zeros(len(pairs))
    for lag, (first, second) in enumerate(pairs):
        if first.size < 10:
            break
        found = float(np.mean(scores[first] * scores[second]))
        if found < 1 / np.sqrt(first.size * scores.shape[1]):
            break
        correlation[lag] = min(found, 1.0)
    return correlation


def _too_few(count: int) -> str:
    return f"too few voxels: the noise needs {FEWEST_SAMPLES}, and there are {count}"
