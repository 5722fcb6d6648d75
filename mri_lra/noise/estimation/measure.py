"""Measure the sigma, coil count and spectra of volumes that share them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Literal

import numpy as np

from mri_lra.core.arrays import Doubles, Mask
from mri_lra.noise.estimation import fitted
from mri_lra.noise.estimation.air import AirBlocks, find_air
from mri_lra.noise.estimation.anatomy import safe_fraction
from mri_lra.noise.estimation.bandwidth import Band, find_band
from mri_lra.noise.estimation.blocks import Blocks, block_grid, sample_blocks
from mri_lra.noise.estimation.cells import sample_cells
from mri_lra.noise.estimation.field import Smoother
from mri_lra.noise.estimation.fit import Fit
from mri_lra.noise.estimation.floor import TissueFloor, floor_from_tissue
from mri_lra.noise.estimation.sampling import BoxGrid, flatten, is_foreground
from mri_lra.noise.estimation.series import Pair, Pool
from mri_lra.noise.model import Spectrum, lag_one
from mri_lra.options import MOST_COILS

# A count, None for Gaussian noise, or "auto" for magnitude noise of an unknown count.
Coils = float | Literal["auto"] | None

_FULL_BANDS = (Band(), Band(), Band())
_POOLED_BLOCKS = 6000  # Chosen: bounds the time that a series takes.
_DARKER_HALF = 25  # Derived: the percentile in the middle of the darker half.
_SAME_COUNT = 0.03  # Chosen: about the sampling error of a coil count from the air.
_LIT = 1.5  # Chosen: air is not this many times brighter in another volume of the same sigma.


@dataclass(frozen=True)
class CoilCount:
    """The count to act on, the most likely one at the same sigma, and where they came from."""

    safe: float | None
    likely: float | None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class MeasuredNoise:
    """`sigmas` is sigma in each cell of `grid` and `sigma` its mean in tissue, in volume units.

    Both are `fraction` times what was measured: the rest may be anatomy. `tissue` is the mean
    magnitude of the darker half of the object.
    """

    grid: BoxGrid
    sigmas: Doubles
    sigma: float
    fraction: float
    texture: float
    tissue: float
    coils: CoilCount
    spectra: tuple[Spectrum | None, ...]
    paired: bool


def measure(pool: Pool, coils: Coils, white: bool, threads: int) -> MeasuredNoise | None:
    """None if no block holds noise. `white` says that correlation is not to be looked for."""
    pairs = pool.pairs
    bands = None if white else [find_band(pairs[0][0], axis) for axis in range(3)]
    fit = _fit(pool, bands, coils, threads)
    if fit is None:
        return None

    blocks, widths = fit.blocks, bands or _FULL_BANDS
    count = _count_coils(fit, pairs[0], widths) if coils == "auto" else CoilCount(coils, coils)
    fraction = _fraction_without_anatomy(fit, pairs[0], widths)
    sigmas = fraction * np.sqrt(fit.variance)
    return MeasuredNoise(
        grid=blocks.grid,
        sigmas=sigmas,
        sigma=float(sigmas[blocks.cell[blocks.foreground]].mean()),
        fraction=fraction,
        texture=fit.texture,
        tissue=float(np.percentile(np.abs(blocks.mean[blocks.foreground]), _DARKER_HALF)),
        coils=count,
        spectra=tuple(fit.spectra),
        paired=blocks.paired,
    )


def _fit(pool: Pool, bands: Sequence[Band] | None, coils: Coils, threads: int) -> Fit | None:
    volume = pool.pairs[0][0]
    grid = block_grid(volume, bands or _FULL_BANDS)
    pairs = pool.pairs[: max(1, _POOLED_BLOCKS // prod(grid.shape))]
    blocks = sample_blocks(pairs, grid, bands or _FULL_BANDS)
    if blocks is None:
        return None
    air = None if coils is None else _air_of_series(blocks, _lit_elsewhere(blocks, pool))
    if air is not None and air.coils > 1 and coils == "auto" and _is_masked(blocks, air):
        air = None
    if air is not None and _noise_cancels(blocks, air):
        return _fit(
            replace(pool, pairs=[(first, None) for first, _ in pairs]), bands, coils, threads
        )
    assumed = (1 if air is None else air.safe_coils) if coils == "auto" else coils
    fit = Fit(blocks, bands, air, assumed, Smoother(grid, volume.shape, volume.spacing), threads)
    fit.run()
    if fit.air_is_dimmed:
        fit.keep_air_apart()
    return fit


def _air_of_series(blocks: Blocks, lit: Mask) -> AirBlocks | None:
    """The air without the `lit` blocks, unless they pass the stricter proof of several coils.

    Fluid at high b is then true floor, and tells sigma deep inside the object.
    """
    outside = find_air(blocks, lit)
    if not lit.any() or (outside is not None and outside.coils == 1):
        return outside
    whole = find_air(blocks, np.zeros_like(lit))
    if whole is None or whole.coils == 1:
        return outside
    return (
        whole if outside is None or abs(whole.coils / outside.coils - 1) < _SAME_COUNT else outside
    )


def _lit_elsewhere(blocks: Blocks, pool: Pool) -> Mask:
    """The blocks that the brightest volume shows to be tissue, however dark they are here."""
    if pool.brightest is None:
        return np.zeros(len(blocks.mean), np.bool_)
    means = flatten(pool.brightest.boxes(blocks.grid)).mean(axis=1)[blocks.cell]
    return is_foreground(means) & (means > _LIT * blocks.mean)


def _count_coils(fit: Fit, pair: Pair, bands: Sequence[Band]) -> CoilCount:
    """Find the coil count now that sigma is known, and bring the fit in line with it."""
    if fit.air is not None:
        safe, likely = _coils_from_air(fit, fit.air)
        fit.coils = safe
        note = "The coil count comes from the air."
        if safe == 1 < likely:
            note = f"The air suggests {likely:.2g} coils, but is too small to prove more than one."
        return CoilCount(safe, likely, (note,))
    cells = sample_cells(pair, bands, fit)
    floor = TissueFloor() if cells is None else floor_from_tissue(cells, fit.texture)
    if floor.safe == 1:
        note = "No usable air, and no proof of more than one coil in dark tissue."
        return CoilCount(1, floor.likely, (note,))
    before, fit.coils = fit.variance, floor.safe
    fit.run(rounds=1)
    # The floor was measured, so a sigma that rises with the count must lower the count in turn.
    rise = max(1.0, float(np.mean((fit.variance / before)[fit.blocks.cell])))
    fit.coils = float(np.clip(floor.safe / rise, 1, MOST_COILS))
    note = "No usable air: the coil count comes from the darkest tissue."
    return CoilCount(fit.coils, floor.likely / rise, (note,))


def _fraction_without_anatomy(fit: Fit, pair: Pair, bands: Sequence[Band]) -> float:
    cells = sample_cells(pair, bands, fit, depth=2) if fit.texture > fitted.CLEAN_TEXTURE else None
    if cells is None:
        return 1.0
    unexplained = sum(
        lag_one(power)
        for power, band in zip(fit.spectra, bands, strict=True)
        if power is not None and band.width > fitted.UNFILTERED_BAND
    )
    return safe_fraction(cells, fit.texture, fit.coils, unexplained)


def _is_masked(blocks: Blocks, air: AirBlocks) -> bool:
    """Whether more is zero-filled than is air, so that what passed for air may be dark tissue."""
    measured, in_air = (np.unique(cells).size for cells in (blocks.cell, blocks.cell[air.where]))
    return prod(blocks.grid.shape) - measured > in_air


def _noise_cancels(blocks: Blocks, air: AirBlocks) -> bool:
    """Whether paired volumes share their noise, as copies and interpolated frames do."""
    paired, own = (
        np.median(p[air.where, 1:].sum(axis=1)) for p in (blocks.power, blocks.own_power)
    )
    return bool(paired < fitted.SHARED_NOISE * own)


def _coils_from_air(fit: Fit, air: AirBlocks) -> tuple[float, float]:
    """The safe and the likely count, lowered if the map would put the floor above the air."""
    if air.coils == 1:
        return 1, 1
    blocks = fit.blocks
    in_air = fit.variance[blocks.cell[air.where]]
    likely = min(
        float(np.median(air.mean_square / (2 * in_air))), fitted.COILS_OVER_AIR * air.coils
    )
    # Faint signal under an added constant passes for the air of many coils. Only tissue that shows
    # its own noise, or ample air, tells them apart.
    if fit.texture > fitted.TEXTURE_HIDING_FLOOR and air.skewness_error > fitted.LOOSE_SKEWNESS:
        return 1, likely
    safe = min(likely, air.safe_coils) if air.safe_coils < air.coils else likely
    safe /= fit.texture**fitted.GHOSTS_PER_TEXTURE
    return float(np.clip(safe, 1, MOST_COILS)), likely
