"""How much of a measured level may be anatomy that is as fine as noise.

Where noise dominates, even the quietest cells hold that much power, and as much at low frequencies
as at high ones. Where they hold less, or their power falls with frequency, the tissue shows no
noise of its own and the measured level is only an upper limit.
"""

from __future__ import annotations

from math import exp, log

import numpy as np

from mri_lra.core.arrays import Doubles
from mri_lra.noise.chi import chi_sd, chi_square_quantile
from mri_lra.noise.estimation import fitted
from mri_lra.noise.estimation.cells import Cells
from mri_lra.noise.estimation.level import response
from mri_lra.noise.estimation.sampling import TINY, is_outside

# Chosen: the quantiles of fine and of coarse power that stand for the quietest cells.
_QUIET_FINE = 0.02
_QUIET_COARSE = 0.07
_AMPLE_CELLS = 1800  # Chosen: more independent cells prove no more.
_LEAST_SHARE = 0.1  # Chosen: at a tenth of the measured level, almost nothing is removed.
# Measured: a level that is too high by the second share does no harm, and errors of the spectrum
# alone give such shares. So they are ignored, and count fully from the first.
_CLEAR_SHARE = 0.65
_HARMLESS_SHARE = 0.85
# Chosen: the least share of the field of view that is air, and the most that is masked.
_LEAST_AIR = 0.15
_MOST_MASKED = 0.12


def safe_share(cells: Cells, texture: float, coils: float | None, unexplained: float) -> float:
    """The share of the measured level that can be removed without erasing anatomy.

    Its log is ``x - c x²``, where x ≤ 0 weighs what the cells show. `unexplained` is the
    fitted correlation, summed over the axes that show no scanner's filter.
    """
    passed = response(cells.mean[cells.foreground], coils)

    def log_sd(orders: tuple[int, int], quantile: float) -> float:
        power, count = cells.detail(*orders)
        relative = power[cells.foreground] / (passed.linear + passed.quadratic)
        return _log_sd(relative, count, quantile)

    independent = np.count_nonzero(cells.foreground) / cells.grid.overlap
    coarse = log_sd((2, 3), _QUIET_COARSE)
    # Few cells, or a falling spectrum, count as far as even the quietest cells hold anatomy.
    suspicion = fitted.SHARE_PER_CORRELATION * unexplained
    suspicion -= fitted.SHARE_PER_CELLS * log(min(independent / _AMPLE_CELLS, 1))
    evidence = (
        fitted.SHARE_BASE
        + fitted.SHARE_PER_QUIET_FINE * log_sd((3, 9), _QUIET_FINE)
        + fitted.SHARE_PER_USUAL_COARSE * log_sd((2, 3), 0.5)
        - fitted.SHARE_PER_QUIET_COARSE * coarse
        - suspicion * min(max(coarse, 0), 1)
    )
    lowered = min(evidence, 0) - fitted.SHARE_CURVATURE * min(evidence, 0) ** 2
    # Noise that the air shows is there, although interpolation can hide it from the cells.
    by_air = min(_air_over_tissue(cells) + log(fitted.SHARE_OF_AIR), 0)
    weight = float(np.interp(texture, (fitted.CLEAN_TEXTURE, fitted.ROUGH_TEXTURE), (0, 1)))
    share = exp(weight * max(lowered, by_air, log(_LEAST_SHARE)))
    return float(np.interp(share, (0, _CLEAR_SHARE, _HARMLESS_SHARE), (0, _CLEAR_SHARE, 1)))


def _air_over_tissue(cells: Cells) -> float:
    """The log of the most sigma that the darker half of the air allows; -inf without air."""
    air = is_outside(cells.grid, cells.place, cells.foreground) & ~cells.foreground
    total = np.prod(cells.grid.shape)
    if np.count_nonzero(air) < _LEAST_AIR * total or len(air) < (1 - _MOST_MASKED) * total:
        return -np.inf
    level = cells.level / cells.level[cells.foreground].mean()
    mean, (power, count) = cells.mean * level, cells.detail(3)
    darker = air & (mean <= np.median(mean[air]))
    return _log_sd((power * level**2)[darker], count, 0.5) - log(chi_sd(1))


def _log_sd(power: Doubles, count: int, quantile: float) -> float:
    """The log SD of the noise whose mean power over `count` coefficients has this quantile."""
    found = max(float(np.quantile(power, quantile)), TINY)
    return log(found * count / chi_square_quantile(quantile, count)) / 2
