"""Weigh DCT coefficients by how free of anatomy they are, and average their power.

A coefficient is judged by its neighbours in frequency, never by its own value. Under pure noise
they are independent of it, so however strict the choice, the average stays unbiased (the idea of
Ponomarenko et al., 2007, taken from whole blocks to single coefficients).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np

from mri_lra.core.arrays import Doubles, Floats, Shape
from mri_lra.noise.chi import chi_mean, noncentral_mean, noncentral_sd
from mri_lra.noise.estimation import fitted
from mri_lra.noise.estimation.sampling import TINY

# Chosen: the signals that are tabulated, over the mean of air, and the least sensitivity.
_SIGNALS, _LEAST_SENSITIVITY = np.geomspace(0.05, 40, 60), 0.05
_IGNORED = 1e-9  # Chosen: a weight that counts only where nothing else does.
_NEGLIGIBLE = 1e-6  # Chosen: smaller weights are dropped, as subnormal numbers are slow.
_MOST_EXCESS = 1e4  # Derived: keeps float32 finite.


@dataclass(frozen=True)
class Response:
    """How the magnitude passes noise on, at the mean intensity of each block.

    The variance is ``linear + quadratic`` times sigma squared. The linear part has the noise's own
    spectrum; the rest has that of its square. `sensitivity` is how strongly, at that mean, the
    variance depends on sigma: 1 in bright tissue and almost 0 in air.
    """

    linear: Doubles
    quadratic: Doubles
    sensitivity: Doubles


def response(mean_over_sigma: Doubles, coils: float | None) -> Response:
    """`coils` is None for Gaussian noise. A second axis holds the parts of each block."""
    if coils is None:
        ones = np.ones(len(mean_over_sigma))
        return Response(ones, 0 * ones, ones)
    mean, *columns = _response_table(coils)
    parts = mean_over_sigma if mean_over_sigma.ndim == 2 else mean_over_sigma[:, np.newaxis]
    return Response(*(np.interp(parts, mean, column).mean(axis=1) for column in columns))


@lru_cache(maxsize=16)
def _response_table(coils: float) -> tuple[Doubles, ...]:
    signal = chi_mean(coils) * _SIGNALS
    mean, variance = noncentral_mean(signal, coils), noncentral_sd(signal, coils) ** 2
    linear = np.minimum(np.gradient(mean, signal) ** 2, variance)
    sensitivity = 1 - np.gradient(np.log(variance), np.log(mean)) / 2
    return mean, linear, variance - linear, np.clip(sensitivity, _LEAST_SENSITIVITY, 1)


def outer(factors: Sequence[Doubles]) -> Doubles:
    """One value per coefficient, from one factor per axis."""
    return reduce(np.multiply.outer, factors).ravel()


def radii(counts: Shape, skip: int | None = None) -> Doubles:
    """Each coefficient's frequency, 1 at the far corner, leaving out the axis `skip`."""
    axes = [axis for axis in range(3) if axis != skip and counts[axis] > 1]
    orders = np.indices(counts).reshape(3, -1)
    if not axes:
        return np.ones(orders.shape[1])
    return np.sqrt(np.mean([(orders[axis] / (counts[axis] - 1)) ** 2 for axis in axes], axis=0))


def preference(counts: Shape, rounded: bool, skip: int | None = None) -> Floats:
    """Favour high frequencies, where anatomy is weak.

    Filters that roll off are often `rounded`, and then take more from the corners of k-space than
    one spectrum per axis can say.
    """
    rise = fitted.RADIAL_PREFERENCE_RISE if rounded else fitted.PREFERENCE_RISE
    weight = np.clip((radii(counts, skip) - fitted.PREFERRED_FROM) / rise, 0, 1) ** 2
    position = np.indices(counts).reshape(3, -1) / np.array(counts)[:, None]
    in_plane = [position[axis] for axis in (0, 1) if axis != skip]
    if rounded:
        weight *= np.exp(-((np.mean(np.square(in_plane), axis=0) / fitted.RADIAL_CUT**2) ** 3))
    weight[np.max(in_plane, axis=0) > fitted.RINGING_FROM] *= fitted.RINGING_WEIGHT
    weight[np.count_nonzero(position, axis=0) <= 1] *= fitted.AXIS_WEIGHT
    return (weight + _IGNORED).astype(np.float32)


@lru_cache(maxsize=8)
def neighbourhoods(counts: Shape) -> tuple[Floats, Floats]:
    """Column k averages the neighbours of coefficient k, in units of its SD; also that SD."""
    orders = np.indices(counts).reshape(3, -1)
    position = orders / np.array(counts)[:, None]
    distance = np.square(position[:, :, None] - position[:, None, :]).sum(axis=0)
    # Anatomy shows first at lower frequencies in the same direction.
    lower = np.exp(-fitted.LOW_FREQUENCY_RATE * np.linalg.norm(position, axis=0))
    weights = np.exp(-distance / (2 * fitted.WIDE_NEIGHBOURHOOD**2)) * lower[:, None]
    weights += (
        np.exp(-distance / (2 * fitted.NARROW_NEIGHBOURHOOD**2)) * lower * fitted.NARROW_WEIGHT
    )
    # Plain shading fills the axes of the transform, and says nothing about the rest.
    on_axis = np.count_nonzero(orders, axis=0) <= 1
    weights[np.ix_(on_axis, ~on_axis)] *= _IGNORED
    weights[orders.sum(axis=0) <= 1] *= _IGNORED
    weights[0] = 0
    np.fill_diagonal(weights, 0)
    weights /= weights.sum(axis=0) + TINY
    weights[weights < _NEGLIGIBLE] = 0
    spread = np.sqrt(2 * np.square(weights).sum(axis=0)) + _NEGLIGIBLE
    return (weights / spread).astype(np.float32), spread.astype(np.float32)


def quietness(relative_power: Floats, counts: Shape) -> Floats:
    """A weight up to 1 for each coefficient whose neighbours have just the expected power.

    If their mean power lies e SDs above the margin, it is ``(2 / (2 + e²))²``. Both arrays are
    shaped ``(block, coefficient)``.
    """
    neighbours, spread = neighbourhoods(counts)
    excess = relative_power @ neighbours
    excess -= 1 / spread - np.float32(fitted.QUIET_MARGIN)
    np.clip(excess, 0, _MOST_EXCESS, out=excess)
    excess *= excess
    excess += 2
    weight = np.divide(2, excess, out=excess)
    return np.multiply(weight, weight, out=weight)
