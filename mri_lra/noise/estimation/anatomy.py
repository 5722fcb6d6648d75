"""How much of a measured sigma may be anatomy that is as fine as noise.

Where noise dominates, even the quietest cells hold that much power, and as much at low frequencies
as at high ones. Where they hold less, or their power falls with frequency, the tissue shows no
noise of its own and the measured sigma is only an upper limit.
"""

from __future__ import annotations

from math import exp, log

import numpy as np

from mri_lra.core.arrays import Doubles
from mri_lra.noise.chi import chi_sd, chi_square_quantile
from mri_lra.noise.estimation import fitted
from mri_lra.noise.estimation.cells import Cells
from mri_lra.noise.estimation.sampling import TINY, is_outside
from mri_lra.noise.estimation.weights import response

# Chosen: the quantiles of fine and of coarse power that stand for the quietest cells.
_QUIET_FINE = 0.02
_QUIET_COARSE = 0.07
_AMPLE_CELLS = 1800  # Chosen: more independent cells prove no more.
_LEAST_FRACTION = 0.1  # Chosen: at a tenth of the measured sigma, almost nothing is removed.
# Measured: a sigma that is too high by the second fraction does no harm, and errors of the spectrum
# alone give such fractions. So they are ignored, and count fully from the first.
_CLEAR_FRACTION = 0.65
_HARMLESS_FRACTION = 0.85
# Chosen: the least fraction of the field of view that is air, and the most that is masked.
_LEAST_AIR = 0.15
_MOST_MASKED = 0.12


def safe_fraction(cells: Cells, texture: float, coils: float | None, unexplained: float) -> float:
    """The fraction of the measured sigma that can be removed without erasing anatomy.

    Let f, q and m be the log SDs, over the measured sigma, of the quietest cells' fine detail, of
    their coarse detail, and of the median cell's coarse detail. With the table's weights w,

        x = min(0, w₀ + w₁ f - w₂ q + w₃ m - (w₄ log(1800 / n)⁺ + w₅ r) clip(q, 0, 1)),
        log fraction = x - c x²,

    for n independent cells. r is `unexplained`: the fitted correlation, summed over the axes that
    show no scanner's filter. The air's own noise is a lower bound, and a clean `texture` needs
    none.
    """
    passed = response(cells.mean[cells.foreground], coils)

    def log_sd(orders: tuple[int, int], quantile: float) -> float:
        power, count = cells.detail(*orders)
        relative = power[cells.foreground] / (passed.linear + passed.quadratic)
        return _log_sd(relative, count, quantile)

    independent = np.count_nonzero(cells.foreground) / cells.grid.overlap
    coarse = log_sd((2, 3), _QUIET_COARSE)
    # Few cells, or a falling spectrum, count as far as even the quietest cells hold anatomy.
    suspicion = fitted.FRACTION_PER_CORRELATION * unexplained
    suspicion -= fitted.FRACTION_PER_CELLS * log(min(independent / _AMPLE_CELLS, 1))
    evidence = (
        fitted.FRACTION_BASE
        + fitted.FRACTION_PER_QUIET_FINE * log_sd((3, 9), _QUIET_FINE)
        + fitted.FRACTION_PER_USUAL_COARSE * log_sd((2, 3), 0.5)
        - fitted.FRACTION_PER_QUIET_COARSE * coarse
        - suspicion * min(max(coarse, 0), 1)
    )
    lowered = min(evidence, 0) - fitted.FRACTION_CURVATURE * min(evidence, 0) ** 2
    # Noise that the air shows is there, although interpolation can hide it from the cells.
    by_air = min(_air_over_tissue(cells) + log(fitted.FRACTION_OF_AIR), 0)
    weight = float(np.interp(texture, (fitted.CLEAN_TEXTURE, fitted.ROUGH_TEXTURE), (0, 1)))
    fraction = exp(weight * max(lowered, by_air, log(_LEAST_FRACTION)))
    return float(
        np.interp(fraction, (0, _CLEAR_FRACTION, _HARMLESS_FRACTION), (0, _CLEAR_FRACTION, 1))
    )


def _air_over_tissue(cells: Cells) -> float:
    """The log of the most sigma that the darker half of the air allows; -inf without air."""
    air = is_outside(cells.grid, cells.place, cells.foreground) & ~cells.foreground
    total = np.prod(cells.grid.shape)
    if np.count_nonzero(air) < _LEAST_AIR * total or len(air) < (1 - _MOST_MASKED) * total:
        return -np.inf
    local_sigma = cells.local_sigma / cells.local_sigma[cells.foreground].mean()
    mean, (power, count) = cells.mean * local_sigma, cells.detail(3)
    darker = air & (mean <= np.median(mean[air]))
    return _log_sd((power * local_sigma**2)[darker], count, 0.5) - log(chi_sd(1))


def _log_sd(power: Doubles, count: int, quantile: float) -> float:
    """The log SD of the noise whose mean power over `count` coefficients has this quantile."""
    found = max(float(np.quantile(power, quantile)), TINY)
    return log(found * count / chi_square_quantile(quantile, count)) / 2
