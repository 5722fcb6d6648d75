"""Small blocks of a scan and the power of their DCT coefficients.

A block spans about 8×8×4 *acquired* voxels, so interpolation does not change what it sees.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from mri_lra.core.arrays import Doubles, Floats, Indices, Mask, Shape
from mri_lra.noise.estimation import fitted
from mri_lra.noise.estimation.bandwidth import Band
from mri_lra.noise.estimation.sampling import (
    MOST_ZEROS,
    TINY,
    BoxGrid,
    ScaledVolume,
    dct_basis,
    even_grid,
    flatten,
    holds_noise,
    is_constant,
    is_foreground,
)

_ACQUIRED_SIZE = (8, 8, 4)  # Chosen: small enough to fit between edges, as in JPEG.
# Chosen, to bound the time: a quarter of the voxels is sampled, but within these limits.
_SAMPLED_FRACTION, _SAMPLED_VOXELS = 1 / 4, (750_000, 2_500_000)
# Chosen: interpolated scans have large blocks, and may take this many times the voxels to reach
# this many blocks.
_MOST_OVER_BUDGET, _AMPLE_BLOCKS = 4, 2500
_FEWEST_BLOCKS = 4  # Chosen: the fewest that give a sigma.
# Chosen: the fractions of zeros that a block may hold, tried in turn, as coarse integer data has
# scattered zeros everywhere; and how many usable blocks there must be for each constant one.
_MOST_ZEROS, _USABLE_PER_CONSTANT = (MOST_ZEROS, 0.3, 0.7), 3
_MIDDLE_ORDERS = slice(1, 5)  # Chosen: above the shading, and under most filters.
# Chosen: slices that are over this many acquired voxels apart are sampled one by one. One slice
# full of edges would otherwise spoil every block that it passes through.
_FAR_APART = 6


@dataclass(frozen=True)
class Blocks:
    """The usable blocks of a `grid`.

    Attributes
    ----------
    cell
        Each block's flat index in the grid. Slices or volumes may share one.
    voxels
        Shaped ``(block, x, y, slice)``.
    power
        Squared DCT coefficients, one row of ``prod(counts)`` per block. Those of a difference
        between volumes, if there is a partner.
    own_power
        Those of the voxels themselves.
    counts
        How many coefficients are kept along each axis.
    local_means
        The intensities that set the noise in `power`, shaped ``(block, part)``: the block's mean,
        or that of each quarter of it in both volumes of a pair.
    """

    grid: BoxGrid
    cell: Indices
    voxels: Floats
    power: Floats
    own_power: Floats
    counts: Shape
    mean: Doubles
    foreground: Mask
    local_means: Doubles

    @property
    def size(self) -> Shape:
        return self.voxels.shape[1:]

    @property
    def paired(self) -> bool:
        """Whether `power` is that of differences between volumes."""
        return self.power is not self.own_power

    @property
    def orders(self) -> Indices:
        """The DCT index of each coefficient along each axis, shaped ``(3, coefficient)``."""
        return np.indices(self.counts).reshape(3, -1)


def block_grid(volume: ScaledVolume, bands: Sequence[Band]) -> BoxGrid:
    shape, spacing = volume.shape, volume.spacing
    size = tuple(round(n / band.width) for n, band in zip(_ACQUIRED_SIZE, bands, strict=True))
    if bands[2].width == 1 and spacing[2] > _FAR_APART * spacing[0] / bands[0].width:
        size = (*size[:2], 1)
    budget = np.clip(prod(shape) * _SAMPLED_FRACTION, *_SAMPLED_VOXELS)
    ample = min(_AMPLE_BLOCKS, _MOST_OVER_BUDGET * budget / prod(size))
    most = int(max(budget / prod(map(min, size, shape)), ample))
    steps = spacing if size[2] == 1 else (1, 1, 1)
    return even_grid(shape, size, most, overlap=(2, 2, 1), spacing=steps)


def sample_blocks(
    pairs: Sequence[tuple[ScaledVolume, ScaledVolume | None]], grid: BoxGrid, bands: Sequence[Band]
) -> Blocks | None:
    """The blocks of each volume, or None if there is no noise to measure.

    Where a volume has a partner, the power is that of their difference, in which anatomy cancels.
    """
    voxels = np.concatenate([volume.boxes(grid) for volume, _ in pairs])
    cell = _usable(voxels)
    if cell is None:
        return None
    voxels = firsts = detail = voxels[cell]
    if partners := [partner.boxes(grid) for _, partner in pairs if partner is not None]:
        others = np.concatenate(partners)[cell]
        detail = (voxels - others) * np.float32(0.5**0.5)
    cell %= prod(grid.shape)

    counts = [
        min(most, max(round(n * band.width), min(n, 2)))
        for most, n, band in zip(_ACQUIRED_SIZE, grid.size, bands, strict=True)
    ]
    coefficients = _in_plane_dct(detail, counts)
    own = _in_plane_dct(voxels, counts) if partners else coefficients
    bright = is_foreground(np.abs(flatten(voxels).mean(axis=1)))
    if grid.size[2] == 1 or not _slices_alike(coefficients[bright]):
        counts[2] = 1
        voxels = np.moveaxis(voxels, 3, 1).reshape(-1, *grid.size[:2], 1)
        cell = np.repeat(cell, grid.size[2])
    power = _power(coefficients, counts[2])
    own = _power(own, counts[2]) if partners else power
    mean = flatten(voxels).mean(axis=1).astype(np.float64)
    local = mean[:, np.newaxis]
    if partners:
        local = np.hstack([_quarter_means(both, len(voxels)) for both in (firsts, others)])
    inside = is_foreground(np.abs(mean))
    return Blocks(grid, cell, voxels, power, own, tuple(counts), mean, inside, local)


def _quarter_means(boxes: Floats, rows: int) -> Doubles:
    """The mean of each quarter in plane, in a row for each box or for each of its slices."""
    quarters = [part for half in np.array_split(boxes, 2, 1) for part in np.array_split(half, 2, 2)]
    means = np.stack(
        [part.mean(axis=(1, 2), dtype=np.float64) for part in quarters if part.size], -1
    )
    return means.reshape(rows, -1, means.shape[-1]).mean(axis=1)


def _power(in_plane: Floats, across: int) -> Floats:
    """Finish the transform with `across` coefficients across slices; 1 leaves the slices apart."""
    count, width, height, depth = in_plane.shape
    if across == 1:
        return np.square(np.moveaxis(in_plane, 3, 1).reshape(-1, width * height))
    return np.square(in_plane.reshape(-1, depth) @ dct_basis(depth, across).T).reshape(count, -1)


def _usable(boxes: Floats) -> Indices | None:
    """The boxes that hold noise, or None if the object is largely constant."""
    rows = flatten(boxes)
    low = rows.min(axis=1)
    filled = (low == 0) | (low == low.min())
    constant = np.count_nonzero(is_constant(rows) & ~filled)
    for most_zeros in _MOST_ZEROS:
        usable = np.flatnonzero(holds_noise(boxes, most_zeros))
        if len(usable) >= min(_FEWEST_BLOCKS, len(boxes)):
            break
    return usable if len(usable) > _USABLE_PER_CONSTANT * constant else None


def _in_plane_dct(boxes: Floats, counts: Sequence[int]) -> Floats:
    count, width, height, depth = boxes.shape
    boxes = boxes - boxes[:, :1, :1, :1]  # Keeps float32 precise under a large offset.
    rows = dct_basis(width, counts[0]) @ boxes.reshape(count, width, -1)
    columns = np.kron(dct_basis(height, counts[1]).T, np.eye(depth, dtype=np.float32))
    return (rows.reshape(-1, height * depth) @ columns).reshape(count, *counts[:2], depth)


def _slices_alike(coefficients: Floats) -> bool:
    """Whether neighbouring slices share fine anatomy or noise, which a 3-D transform separates."""
    middle = coefficients[:, _MIDDLE_ORDERS, _MIDDLE_ORDERS]
    first, second = flatten(middle[..., 1:]), flatten(middle[..., :-1])
    energy = np.square(first).sum(axis=1) + np.square(second).sum(axis=1)
    return bool(np.mean(2 * (first * second).sum(axis=1) / (energy + TINY)) > fitted.ALIKE_SLICES)
