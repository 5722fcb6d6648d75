"""The noise spectrum along one axis, from the variances of a block's DCT coefficients.

Within the band, the log spectrum is a sum of falling curves. Reconstruction filters are flat at
first and fall ever faster; anatomy falls fastest at the start, and its curve is thrown away.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np

from mri_lra.core.arrays import Doubles
from mri_lra.noise.estimation import fitted
from mri_lra.noise.estimation.bandwidth import FREQUENCIES, Band
from mri_lra.noise.estimation.sampling import TINY, dct_basis
from mri_lra.noise.model import Spectrum, lag_one

BINS = 512  # Chosen: as fine as the spectrum of a usual matrix.
_CENTRES = (np.arange(BINS) + 0.5) / BINS
_FILTER_POWERS = (2, 4, 10)  # Chosen: a Gaussian and two later roll-offs are these powers.
_CURVES = len(_FILTER_POWERS) + 1
_SUBSETS = np.array(list(product((0.0, 1.0), repeat=_CURVES + 1)))
# The first two filter curves are gentle enough for anatomy to mimic.
_GENTLE = np.array([1.0, 1.0, 0.0, 0.0])
# Chosen: the ridge on each curve, anatomy's last. The gentler a curve, the more proof it needs.
_RIDGE = np.array([4.0, 2.0, 0.5, 0.2, 0.5])
_MEAN_ORDER = 0.4  # Derived: about where a block's mean has its power, in DCT orders.
_TAIL_WINDOW = np.linspace(-0.03, 0.03, 9)  # Chosen: the lines are averaged over these offsets.
_TEXTURE_POWER = 4  # Chosen: how suddenly the lines take over from the blocks.
_LEAST_VARIANCE = 1e-6  # Derived: what rounding leaves in an empty band.


@dataclass(frozen=True)
class Evidence:
    """What the blocks say about one axis.

    Attributes
    ----------
    variances, error
        The variance of each DCT order, and its relative standard error.
    texture
        For each order, how much more power a laxer choice of coefficients finds; 1 without anatomy.
    air
        The most correlation between neighbours that the air allows.
    """

    variances: Doubles
    error: float
    texture: Doubles
    air: float | None = None


class AxisSpectrum:
    """Turns coefficient variances into a spectrum and back, for blocks `length` voxels long."""

    def __init__(self, band: Band, length: int, count: int) -> None:
        self.band = band
        self._knots = np.maximum(np.arange(count), _MEAN_ORDER) / length
        self._passband = (band.width > _CENTRES if band.sharp else np.ones(BINS)).astype(float)
        self._cosines = np.cos(np.pi * np.outer(np.arange(length), _CENTRES))
        basis = dct_basis(length, count).astype(np.float64)
        # How much each lag of the autocorrelation adds to each coefficient's variance.
        self._lag_weights = np.array(
            [np.correlate(row, row, "full")[length - 1 :] for row in basis]
        )
        self._lag_weights[:, 1:] *= 2
        self._flat = self.variances(self._passband)
        self._curves = _filter_curves(np.minimum(_CENTRES / band.width, 1))
        self._tail = np.zeros(BINS)
        if band.power is not None and not band.sharp:
            self._follow_lines(band.power)
        at_knots = [
            self._logs(self._spectrum(unit)) - self._logs(self._spectrum(0 * unit))
            for unit in np.eye(_CURVES)
        ]
        self._design = np.array(
            [*at_knots, np.exp(-fitted.ANATOMY_DECAY * self._knots / band.width)]
        ).T
        # The lines are full of anatomy but have little sampling error: they fix the steep curves.
        self._evident = np.zeros(_CURVES)
        if band.power is not None and band.width < 1 and count >= 3:
            logs = self._logs(np.interp(_CENTRES, FREQUENCIES, band.power) * self._passband)
            self._evident = (
                fitted.LINE_TRUST * self._amounts(logs, fitted.LINE_ERROR) * (1 - _GENTLE)
            )

    def _follow_lines(self, power: Doubles) -> None:
        """Beyond the last coefficient only the long lines can tell the shape."""
        start = self._knots[-1]
        near = np.maximum(_CENTRES, start)[:, None] + _TAIL_WINDOW
        beyond = np.interp(near, FREQUENCIES, np.log(power)).mean(axis=1)
        tail = np.minimum.accumulate(beyond - beyond[0])
        self._curves = _filter_curves(np.minimum(_CENTRES, start) / self.band.width)
        if tail[-1] < -fitted.LEAST_TAIL:
            self._tail = tail

    def variances(self, power: Spectrum | None, squared: bool = False) -> Doubles:
        """Each coefficient's variance under unit noise, or under its square if `squared`."""
        if power is None:
            return np.ones(len(self._knots))
        correlation = self._cosines @ power / power.sum()
        return np.maximum(self._lag_weights @ correlation ** (2 if squared else 1), _LEAST_VARIANCE)

    def rolls_off(self, power: Spectrum | None) -> bool:
        """Whether the power falls markedly within the band."""
        return power is not None and bool(
            power[self._passband > 0][-1] < fitted.ROLLED_OFF * power[0]
        )

    def first_guess(self) -> Spectrum | None:
        if len(self._knots) == 1 or self.band.width == 1:
            return None
        return self._unless_white(self._spectrum(self._evident), fitted.LINE_ERROR)

    def fit(self, evidence: Evidence) -> Spectrum | None:
        """The spectrum behind the evidence, or None if it is white."""
        if len(self._knots) < 3:
            return self.first_guess()
        excess = np.log(np.maximum(evidence.texture, 1))
        excess = np.clip(excess - excess[-2:].mean(), 0, None)
        logs = np.log(evidence.variances / self._flat) - fitted.TEXTURE_IN_ORDER * excess
        amounts = self._amounts(logs, evidence.error)
        missing = 1 - (amounts @ self._curves[:, -1]) / (self._evident @ self._curves[:, -1] + TINY)
        textured = evidence.texture.mean() / fitted.LINES_FROM_TEXTURE
        amounts += np.clip(missing, 0, 1) * min(textured, 1) ** _TEXTURE_POWER * self._evident
        if evidence.air is not None:
            amounts = self._within(amounts, evidence.air)
        power = self._spectrum(amounts)
        return self._unless_white(power, evidence.error)

    def _unless_white(self, power: Spectrum, error: float) -> Spectrum | None:
        correlated = lag_one(power) > fitted.WHITE_CORRELATION + min(error / 2, fitted.WHITE_SLACK)
        return power if self.band.sharp or correlated else None

    def _amounts(self, logs: Doubles, error: float) -> Doubles:
        amounts = np.zeros(_CURVES)
        for _ in range(2):  # Leakage between coefficients makes the model slightly non-linear.
            bend = self._logs(self._spectrum(amounts)) - self._design[:, :_CURVES] @ amounts
            amounts = _nonnegative_fit(self._design, logs - bend, error)[:_CURVES]
        return amounts

    def _within(self, amounts: Doubles, most: float) -> Doubles:
        """Lower the gentle curves until the correlation is one that the air allows."""
        steep = amounts * (1 - _GENTLE)
        ladder = [0 * amounts, steep, amounts]
        correlations = np.maximum.accumulate([lag_one(self._spectrum(rung)) for rung in ladder])
        if correlations[-1] <= most:
            return amounts
        return np.array([np.interp(most, correlations, column) for column in np.array(ladder).T])

    def _spectrum(self, amounts: Doubles) -> Spectrum:
        power = np.exp(self._tail - amounts @ self._curves) * self._passband
        return power / power.mean()

    def _logs(self, power: Spectrum) -> Doubles:
        return np.log(self.variances(power) / self._flat)


def _filter_curves(fraction: Doubles) -> Doubles:
    """Interpolation or partial Fourier, a Gaussian, and two ever later roll-offs."""
    return np.array([np.sin(np.pi * fraction / 2) ** 2, *(fraction**n for n in _FILTER_POWERS)])


def _nonnegative_fit(design: Doubles, values: Doubles, error: float) -> Doubles:
    """Least squares with a free offset, by trying every subset of the five curves."""
    weights = np.ones(len(values))
    weights[0] = fitted.LOWEST_ORDER_WEIGHT
    design = design - np.average(design, axis=0, weights=weights)
    penalty = (error**2 + fitted.CURVE_ERROR**2) * _RIDGE
    gram = design.T @ (weights[:, None] * design) + np.diag(penalty)
    right = _SUBSETS * (design.T @ (weights * values))
    unused = np.eye(len(gram)) * (1 - _SUBSETS[:, None])
    grams = gram * _SUBSETS[:, :, None] * _SUBSETS[:, None, :] + unused
    solutions = np.linalg.solve(grams, right[..., None])[..., 0]
    gain = np.where((solutions >= 0).all(axis=1), (solutions * right).sum(axis=1), -1)
    return solutions[np.argmax(gain)]
