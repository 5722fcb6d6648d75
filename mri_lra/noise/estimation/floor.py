"""The noise floor of a scan without usable air, from its darkest tissue.

Darkness alone proves nothing: white matter is the darkest part of a stripped T2 scan. But a floor
also takes away variance. At a mean magnitude m, N coils leave about ``1 - N / m**2`` of sigma
squared, so the floor is believed only as far as dark tissue is quieter than bright tissue.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import sqrt

import numpy as np

from mri_lra.core.arrays import Indices
from mri_lra.noise.chi import coils_for_skewness
from mri_lra.noise.estimation import fitted
from mri_lra.noise.estimation.air import MOST_USUAL_COILS
from mri_lra.noise.estimation.cells import Cells
from mri_lra.noise.estimation.sampling import TINY

# Chosen: the darkest cells are this fraction of all, and at least this many independent ones.
_DARK_FRACTION, _FEWEST_DARK = 0.015, 40
# Chosen: the fraction of the bright cells, those with the least coarse detail, that counts.
_QUIET_BRIGHT = 0.25
# Derived: a cell's brightest voxel lies about this many times its coarse detail above its mean.
_PEAK_PER_DETAIL = 1.5
# Fitted on benchmarks/harm.py: the lowest DCT order that the edges of thin bone leave alone.
_FINEST = 5
# Derived: one coil is what is assumed anyway, and cannot be told from a count under this.
_SEVERAL = 2.0


@dataclass(frozen=True)
class TissueFloor:
    """Coil counts at the present sigma: the one to act on, and the one that is most likely."""

    safe: float = 1
    likely: float = 1


def floor_from_tissue(cells: Cells, texture: float) -> TissueFloor:
    """The coil count N at which dark and bright cells have the ratio r of variances that they show.

    With d and b their mean squared magnitudes in units of sigma², ``r = (1 - N/d) / (1 - N/b)``, so
    ``N = (1 - r) / (1/d - r/b)``.
    """
    count = int(max(_FEWEST_DARK * cells.grid.overlap, _DARK_FRACTION * len(cells.voxels)))
    if len(cells.voxels) < 4 * count or cells.lifted or texture > fitted.FLOOR_TEXTURE:
        return TissueFloor()
    # About each cell's brightest voxel, but from coefficients whose noise is not measured below.
    peak = cells.mean + _PEAK_PER_DETAIL * np.sqrt(cells.detail(1, 3)[0])
    dark = np.argsort(peak, kind="stable")[:count]
    bright = np.argsort(cells.mean, kind="stable")[len(peak) // 2 :]
    dark_power = float(np.median(np.square(cells.voxels[dark]).mean(axis=1)))
    most = fitted.MOST_FLOOR * dark_power / 2
    bright_power = float(np.median(cells.mean[bright])) ** 2
    if most < _SEVERAL or bright_power <= dark_power:
        return TissueFloor()

    (low, low_error), (high, high_error) = (
        _quiet_variance(cells, *group) for group in ((dark, 1.0), (bright, _QUIET_BRIGHT))
    )

    def coils(ratio: float) -> float:
        """The count at which the dark cells have `ratio` times the bright ones' variance."""
        return (1 - ratio) / (1 / dark_power - ratio / bright_power) if ratio < 1 else 0.0

    ratio = low / high * texture**fitted.TEXTURE_IN_BRIGHT
    error = float(np.hypot(low_error, high_error))
    proven, safe = (
        coils(ratio * (1 + errors * error)) for errors in (fitted.FLOOR_PROOF, fitted.FLOOR_MARGIN)
    )
    most = min(most, _most_by_skewness(cells, dark))
    # Above an added constant, the variance rises faster than any floor could make it.
    explains = fitted.LEAST_FLOOR * dark_power / 2 <= proven and safe <= dark_power / 2
    believed = explains and _SEVERAL <= min(safe, most) <= MOST_USUAL_COILS
    if bright_power < fitted.LITTLE_CONTRAST * dark_power:
        safe = min(safe, fitted.COILS_OVER_PROVEN * proven)
    return TissueFloor(min(safe, most) if believed else 1, max(1, min(coils(ratio), most)))


def _quiet_variance(cells: Cells, group: Indices, fraction: float) -> tuple[float, float]:
    """The variance of the most even cells of a group, and its relative standard error."""
    (coarse, _), (fine, count) = cells.detail(1, 3), cells.detail(_FINEST)
    power = fine[group[np.argsort(coarse[group], kind="stable")[: int(fraction * len(group))]]]
    variance = np.minimum(power, fitted.FLOOR_OUTLIER * np.median(power)).mean()
    return float(variance) + TINY, sqrt(2 * cells.grid.overlap / count / len(power))


def _most_by_skewness(cells: Cells, dark: Indices) -> float:
    """One coil's air under an added constant is as quiet as a high floor, but more skewed.

    Only fine detail counts, as the bright rim of a thin, dark structure is skewed too.
    """
    fine = cells.basis[cells.order >= 3]
    projection = fine.T @ fine
    detail = cells.voxels[dark] @ projection
    kept = np.mean(np.sum(projection**3, axis=1)) / np.mean(np.diag(projection)) ** 1.5
    skewness = np.mean(detail**3) / (np.mean(detail**2) + TINY) ** 1.5
    error = sqrt(6 * cells.grid.overlap / (len(dark) * len(fine)))
    return coils_for_skewness(float((skewness - fitted.FLOOR_PROOF * error) / kept))
