"""A smooth, positive field fitted to scattered variances on a coarse grid."""

from __future__ import annotations

from collections.abc import Sequence
from math import prod

import numpy as np

from mri_lra.core.arrays import Doubles, Floats, Indices, Shape
from mri_lra.noise.estimation import fitted
from mri_lra.noise.estimation.sampling import BoxGrid

# Chosen: Gaussian widths as fractions of the field of view, each with about the relative change of
# variance that anatomy alone can cause at that width.
_SCALES = ((1 / 4, 0.02), (1 / 8, 0.025), (1 / 14, 0.045), (1 / 24, 0.09))
_COARSE = 0.1  # Derived: this lies between the two coarse widths and the two fine ones.
_MOST_PASSES = 8  # Chosen: bounds the time.
_WIDEST_RANGE = 6.0  # Chosen: sigma stays within this factor of its mean.
# Chosen: these fractions of the whole and of the usual weight keep empty regions finite.
_LEAST_SUPPORT, _LEAST_DENSITY = 1e-9, 0.01


class Smoother:
    """Fits coarse to fine, and keeps at each scale only what stands out from chance."""

    def __init__(self, grid: BoxGrid, shape: Shape, spacing: Sequence[float]) -> None:
        self.grid = grid
        extent = max(n * step for n, step in zip(shape, spacing, strict=True))
        self.kernels = [
            [
                _gaussian(centres, max(fraction * extent / step, size / 2))
                for centres, step, size in zip(grid.centres, spacing, grid.size, strict=True)
            ]
            for fraction, _ in _SCALES
        ]

    def fit(self, cell: Indices, variance: Doubles, weight: Doubles) -> Doubles:
        """The variance in every cell. Each `weight` is one over a squared relative error."""
        weight = self._evened(cell, weight) / self.grid.overlap
        weights, totals = self._gather(cell, weight), self._gather(cell, weight * variance)
        overall = totals.sum() / weights.sum()
        field = np.full(self.grid.shape, overall)
        for kernels, (fraction, anatomy) in zip(self.kernels, _SCALES, strict=True):
            support = _blur(weights, kernels) + _LEAST_SUPPORT * weights.sum()
            coarse = fraction > _COARSE
            chance = _blur(weights, [k**2 for k in kernels]) / support**2
            chance += (fitted.ANATOMY_IN_MAP * anatomy) ** 2
            for _ in range(_MOST_PASSES):
                allowed = chance / _relief(field, weights) if coarse else chance
                change = np.log1p(_blur(totals / field - weights, kernels) / support)
                spread = np.sum(weights * change**2) / np.sum(weights * allowed)
                if spread <= 1:
                    break
                trust = np.average(change**2, weights=weights) * (1 - 1 / spread)
                field *= np.exp(change * trust / (trust + allowed))
            field *= np.sum(totals / field) / weights.sum()
        return np.clip(field, overall / _WIDEST_RANGE**2, overall * _WIDEST_RANGE**2).ravel()

    def _gather(self, cell: Indices, values: Doubles) -> Doubles:
        sums = np.bincount(cell, values, prod(self.grid.shape))
        return np.asarray(sums, np.float64).reshape(self.grid.shape)

    def _evened(self, cell: Indices, weight: Doubles) -> Doubles:
        """Give regions of low weight more say: they may be noisier than the last fit thought."""
        nearby, count = (_blur(self._gather(cell, w), self.kernels[1]) for w in (weight, weight**0))
        density = nearby.ravel()[cell] / count.ravel()[cell]
        return weight / np.sqrt(density / weight.mean() + _LEAST_DENSITY)


def _relief(field: Doubles, weights: Doubles) -> float:
    """By how much to lower the bar: a sigma that is known to vary needs less proof to vary more."""
    variance = np.cov(np.log(field).ravel(), aweights=weights.ravel(), ddof=0)
    return min(1 + float(variance) / fitted.UNEVEN_MAP**2, fitted.MOST_RELIEF)


def _gaussian(centres: Doubles, width: float) -> Doubles:
    return np.exp(-0.5 * (np.subtract.outer(centres, centres) / width) ** 2)


def _blur(values: Doubles, kernels: Sequence[Doubles]) -> Doubles:
    first, second, third = kernels
    values = (first @ values.reshape(len(first), -1)).reshape(values.shape)
    return second @ values @ third.T


def to_voxels(values: Doubles, grid: BoxGrid, shape: Shape, slice_axis: int) -> Floats:
    """Interpolate cell values to a Fortran-ordered volume with its slices along `slice_axis`."""
    order = [0, 1]
    order.insert(slice_axis, 2)
    coarse = values.reshape(grid.shape).transpose(order).T.astype(np.float32)
    x, y, z = (_interpolation(grid.centres[axis], shape[axis]) for axis in order)
    planes = y @ (coarse @ x.T)
    return (z @ planes.reshape(len(planes), -1)).reshape(len(z), len(y), len(x)).T


def _interpolation(centres: Doubles, length: int) -> Floats:
    columns = [np.interp(np.arange(length), centres, unit) for unit in np.eye(len(centres))]
    return np.array(columns, np.float32).T
