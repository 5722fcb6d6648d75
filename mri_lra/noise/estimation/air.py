"""Find blocks of pure magnitude noise, and read the coil count and correlation from them."""

from __future__ import annotations

from dataclasses import dataclass
from math import prod, sqrt

import numpy as np

from mri_lra.core.arrays import Doubles, Floats, Mask, robust_sd
from mri_lra.noise.chi import chi_skewness, coils_for_ratio, coils_for_skewness
from mri_lra.noise.estimation import fitted
from mri_lra.noise.estimation.blocks import Blocks
from mri_lra.noise.estimation.overrides import ONE_COIL
from mri_lra.noise.estimation.sampling import TINY, flatten, is_outside
from mri_lra.options import MOST_COILS

# Chosen: the least air that counts, in independent voxels and as a fraction of the blocks; and the
# most blocks whose voxels are examined.
_FEWEST_VOXELS, _LEAST_FRACTION, _MOST_BLOCKS = 500, 0.02, 3000
# Chosen: few scanners sum more channels in squares, so a higher count must be proven, not only fit.
MOST_USUAL_COILS = 36
_START = 1.03  # Chosen: the search for air begins this far above the darkest blocks.
_STEP = 1.15  # Chosen: it goes on in such steps of brightness.
# Chosen: the limits of a block's coarsest detail and of the next octave, as fractions of its band.
_COARSE, _FINER = 0.3, 0.65
_QUIET_TISSUE_PERCENT = 5  # Chosen: this percentile of detail stands for the quietest tissue.
_OBJECT_PERCENT = 95  # Chosen: this percentile of brightness stands for the object.


@dataclass(frozen=True)
class AirBlocks:
    """The blocks that hold no signal.

    Attributes
    ----------
    where
        True for each such block.
    mean_square
        The mean squared magnitude of each: ``2 * coils * sigma**2``.
    coils
        The count that their mean over SD implies.
    safe_coils
        That count, or a lower one if they are too skewed for it. An added constant raises the mean
        as a floor does, but leaves the skewness as it was.
    skewness_error
        The standard error of the air's skewness, relative to that of so many coils.
    correlation_bounds
        Along each axis, the most correlation that the noise in tissue can have.
    """

    where: Mask
    mean_square: Doubles
    coils: float
    safe_coils: float
    skewness_error: float
    correlation_bounds: tuple[float | None, ...]


def find_air(blocks: Blocks, tissue: Mask) -> AirBlocks | None:
    """The air of a magnitude scan, or None unless it fits a chi distribution convincingly.

    `tissue` marks the blocks that are known not to be air.
    """
    variance = flatten(blocks.voxels).var(axis=1, ddof=1).astype(np.float64) + TINY
    ratio = blocks.mean / np.sqrt(variance)
    coarse, finer = _octave_powers(blocks)
    even = (coarse < fitted.EVEN_BLOCK * finer) & (ratio > fitted.AIR_MEAN_OVER_SD) & ~tissue
    darkest = even & (blocks.mean <= np.percentile(blocks.mean, fitted.AIR_SEED_PERCENT))
    if not darkest.any():
        return None
    error = prod(blocks.counts) ** -0.5
    where = _grow(darkest, even, blocks.mean, ratio, error)
    if blocks.paired:
        # Faint, uneven tissue has the mean over SD of air, but not once its anatomy has cancelled.
        changing = np.sqrt(blocks.power[:, 1:].mean(axis=1, dtype=np.float64) + TINY)
        where &= _grow(darkest, even, blocks.mean, blocks.mean / changing, error)
    independent = np.count_nonzero(where) * prod(blocks.counts) / blocks.grid.overlap
    if independent < _FEWEST_VOXELS or np.mean(where) < _LEAST_FRACTION:
        return None
    if _rougher_than_tissue(blocks, where):
        return None

    chosen = np.flatnonzero(where)
    chosen = chosen[:: len(chosen) // _MOST_BLOCKS + 1]
    independent *= len(chosen) / np.count_nonzero(where)
    voxels = blocks.voxels[chosen]
    voxels /= voxels.mean(axis=(1, 2, 3), keepdims=True)
    pooled_variance = float(np.var(voxels)) / (1 - 1 / prod(blocks.counts))
    coils = safe = coils_for_ratio(pooled_variance**-0.5)
    if coils < ONE_COIL:
        coils = safe = 1
    else:
        # Even tissue has the mean over SD of many coils too, so they need more proof.
        flat = np.median(coarse[where] / finer[where]) < fitted.EVEN_AIR
        if not (flat and _surrounds_object(blocks, where) and _is_apart(blocks, where, ratio)):
            return None
        safe = _skewness_allows(voxels, coils, independent)
        if not 1 <= safe <= MOST_COILS:
            return None
    mean_square = blocks.mean[where] ** 2 + variance[where]
    bounds = _correlation_bounds(voxels, independent**-0.5)
    error = sqrt(6 / independent) / chi_skewness(min(coils, MOST_COILS))
    return AirBlocks(where, mean_square, coils, safe, error, bounds)


def _grow(darkest: Mask, even: Mask, mean: Doubles, ratio: Doubles, error: float) -> Mask:
    """Add ever brighter blocks while their mean over SD, which no sigma changes, stays the same."""
    floor, usual = np.median(mean[darkest]), np.median(ratio[darkest])
    limit = floor * (_START + 3 * error / usual)
    usual = np.median(ratio[even & (mean <= limit)])
    while limit < fitted.AIR_BRIGHTEST * floor:
        step = even & (mean > limit) & (mean <= _STEP * limit)
        count = np.count_nonzero(step)
        if not count or np.median(ratio[step]) > usual * (
            fitted.AIR_RATIO_RISE + error / sqrt(count)
        ):
            break
        limit *= _STEP
    return even & (mean <= limit) & (np.abs(np.log(np.abs(ratio) / usual + TINY)) < 3 * error)


def _octave_powers(blocks: Blocks) -> tuple[Floats, Floats]:
    """Each block's power in its coarsest detail and in the next octave; 0 if it is too small."""
    radius = np.linalg.norm(blocks.orders / np.array(blocks.counts)[:, None], axis=0)
    coarse, finer = (radius > 0) & (radius < _COARSE), (radius >= _COARSE) & (radius < _FINER)
    if not (coarse.any() and finer.any()):
        return (np.zeros(len(blocks.mean), np.float32),) * 2
    return blocks.own_power[:, coarse].mean(axis=1), blocks.own_power[:, finer].mean(axis=1)


def _rougher_than_tissue(blocks: Blocks, where: Mask) -> bool:
    """Where air is masked, the darkest blocks are bone and sinus, whose variance is anatomy."""
    tissue = blocks.foreground & ~where
    if not tissue.any():
        return False
    detail = blocks.own_power[:, 1:].sum(axis=1)
    quiet_tissue = np.percentile(detail[tissue], _QUIET_TISSUE_PERCENT)
    return bool(np.median(detail[where]) > fitted.AIR_OVER_QUIET_TISSUE * quiet_tissue)


def _surrounds_object(blocks: Blocks, where: Mask) -> bool:
    brighter = blocks.mean > blocks.mean[where].max()
    return bool(is_outside(blocks.grid, blocks.cell, brighter)[where].mean() >= fitted.AIR_OUTSIDE)


def _is_apart(blocks: Blocks, where: Mask, ratio: Doubles) -> bool:
    """Whether an object stands clear of these blocks, or else they differ by chance alone.

    Faint tissue that fills the image passes every other test, but is brighter in some places.
    """
    usual = np.median(blocks.mean[where])
    if np.percentile(blocks.mean, _OBJECT_PERCENT) > fitted.OBJECT_OVER_AIR * usual:
        return True
    chance = usual / np.median(ratio[where]) / sqrt(prod(blocks.counts))
    return bool(robust_sd(blocks.mean[where] - usual) < fitted.AIR_SCATTER * chance)


def _skewness_allows(voxels: Floats, coils: float, independent: float) -> float:
    """`coils`, or fewer if the voxels are too skewed; 0 if they are as symmetric as tissue."""
    deviation = flatten(voxels) - 1
    square = np.square(deviation)
    by_block = np.mean(square * deviation, axis=1) / np.mean(square) ** 1.5
    # A few blocks hold a ghost or the object's edge.
    reach = 3 * robust_sd(by_block - np.median(by_block))
    skewness = float(np.mean(by_block[np.abs(by_block - np.median(by_block)) <= reach]))
    expected, error = chi_skewness(min(coils, MOST_COILS)), sqrt(6 / independent)
    if skewness < max(fitted.LEAST_SKEWNESS * expected, fitted.SKEWNESS_PROOF * error):
        return 0
    if coils > MOST_USUAL_COILS:
        return min(coils, coils_for_skewness(skewness + fitted.SKEWNESS_PROOF * error))
    return min(coils, coils_for_skewness(skewness - fitted.SKEWNESS_SLACK * error))


def _correlation_bounds(voxels: Floats, error: float) -> tuple[float | None, ...]:
    """Bounds from the correlation of neighbouring squared magnitudes.

    That is the square of the correlation in tissue if the filter came before the magnitude, and
    about equal to it if the filter came after, as distortion correction does.
    """
    squares = np.square(voxels)
    variance = flatten(squares).var(axis=1, ddof=1)

    def bounds(axis: int) -> float:
        steps = np.square(flatten(np.diff(squares, axis=axis))).mean(axis=1)
        found = float(1 - np.median(steps / variance) / 2)
        return sqrt(max(found, 0) + error)

    return tuple(bounds(axis) if squares.shape[axis] > 1 else None for axis in (1, 2, 3))
