"""The second stage for a series: a Wiener filter on groups of patches that span all volumes.

One rotation serves the whole series in stage 1. Here each group has a basis of its own, so it can
follow what is local, such as one tract's direction.
"""

from __future__ import annotations

from functools import partial
from itertools import product
from math import prod

import numpy as np

from mri_lra.core.arrays import Floats
from mri_lra.core.threads import ordered_map, run_all
from mri_lra.kernels.matching import match
from mri_lra.kernels.patches import Grouping, PatchGrid, Tile, flat_offsets
from mri_lra.kernels.simd import LANES
from mri_lra.kernels.spanning import spanning_wiener
from mri_lra.methods.components import GUIDES, PrincipalAxes
from mri_lra.methods.protocol import Context

# Fitted to diffusion, BOLD, ASL and multi-echo series, for the least error that keeps 92% of
# white matter's anisotropy: the most of a pilot that is trusted, and the power, in noise
# variances, at which half of that is.
_TRUST, _HALF_TRUSTED = np.float32(0.5), np.float32(0.3)
# Fitted: with fewer volumes than this, patches are larger.
_FEW_VOLUMES = 6
# Fitted: a shorter series has a smoother pilot, so its filter allows for less noise.
_FULL_NOISE_VOLUMES = 8
_PILOT_VOTE = np.float32(2**-6)  # about the least weight of a group
# Numbers of volumes, and the fraction of the residual that is left in. In a long series the little
# noise that passes has a few time courses, which a task may match by chance in many voxels at once.
# Fitted: with this much white noise over it, t-tests stay within 7% for a nominal 5%.
_KEPT_NOISE = (32, 40), (0, 0.04)
# Chosen: tiles large enough that their margins cost little, and rows that fit in the cache.
_TILE, _FLAT_TILE, _ROWS_AT_ONCE = (12, 27, 36), (1, 64, 64), 16


def refine(
    series: Floats,
    pilot: Floats,
    axes: PrincipalAxes,
    grouping: Grouping,
    noise: float,
    context: Context,
) -> Floats:
    """Filter `series`, given `pilot`, an estimate of its component images, which is overwritten."""
    grid = PatchGrid(series.shape[1:], grouping)
    tiles = grid.split(_TILE if context.volume else _FLAT_TILE)
    noise *= min(len(series) / _FULL_NOISE_VOLUMES, 1)
    work = partial(_filter_tile, grid, series, pilot, axes, noise)
    total = np.zeros((*grid.shape, len(series)), np.float32)
    # References lie farther apart than a patch is wide, so a rare voxel may join no group.
    votes = np.full(grid.shape, _PILOT_VOTE)
    for done, (box, sums, weights) in enumerate(ordered_map(work, tiles, context.threads), 1):
        total[box] += sums
        votes[box] += weights
        context.progress(done / len(tiles))
    kept = np.float32(np.interp(len(series), *_KEPT_NOISE))

    def finish(row: tuple[int, int]) -> None:
        z, rows = row[0], slice(row[1], row[1] + _ROWS_AT_ONCE)
        estimate = np.moveaxis(pilot[:, z, rows], 0, -1)
        trusted = _trusted(estimate - axes.means) + axes.means
        filtered = (total[z, rows] + _PILOT_VOTE * (estimate - trusted)) / votes[z, rows, :, None]
        volumes = np.tensordot(axes.vectors, filtered + trusted, (0, 2))
        pilot[:, z, rows] = (1 - kept) * volumes + kept * series[:, z, rows]

    depth, height, _ = grid.shape
    run_all(finish, list(product(range(depth), range(0, height, _ROWS_AT_ONCE))), context.threads)
    return pilot


def grouping(channels: int, size: int, volume: bool) -> Grouping:
    few = channels < _FEW_VOLUMES
    if volume:
        patch, step = ((3, 3, 3), (3, 3, 3)) if few else ((2, 3, 3), (3, 4, 4))
        return Grouping(patch, step, (4, 7, 7), size)
    return Grouping((1, 5, 5) if few else (1, 4, 4), (1, 4, 4), (0, 7, 7), size)


def _filter_tile(
    grid: PatchGrid,
    series: Floats,
    pilot: Floats,
    axes: PrincipalAxes,
    noise: float,
    tile: Tile,
) -> tuple[tuple[slice, ...], Floats, Floats]:
    """The box that a tile's groups touch, and their weighted sums and votes in it.

    The sums are ``(slice, y, x, component)``, and leave out the trusted part of the pilot.
    """
    corner, extent = grid.reach(tile)
    box = tuple(map(slice, corner, corner + extent))
    channels, voxels = len(series), prod(extent)
    guide = np.append(pilot[:GUIDES, *box], np.zeros(LANES, np.float32))
    references = flat_offsets(extent, *(s - first for s, first in zip(tile, corner, strict=True)))
    references = references[grid.is_reference(tile)]
    patches, _ = match(
        guide, extent, grid.patch, grid.window, grid.compared, references, grid.size, False
    )

    flat = [np.zeros(voxels * channels + LANES, np.float32) for _ in range(3)]
    noisy, estimate, sums = (values[:-LANES].reshape(extent[0], -1, channels) for values in flat)
    y, x = box[1:]
    for n, z in enumerate(range(corner[0], corner[0] + extent[0])):  # a slice stays in the cache
        np.matmul(series[:, z, y, x].reshape(channels, -1).T, axes.vectors.T, out=noisy[n])
        np.subtract(pilot[:, z, y, x].reshape(channels, -1).T, axes.means, out=estimate[n])
        noisy[n] -= _trusted(estimate[n]) + axes.means
    votes = np.zeros(voxels, np.float32)
    rows = flat_offsets(extent, *map(np.arange, (*grid.patch[:2], 1)))
    spanning_wiener(flat[0], flat[1], flat[2], votes, patches, rows, grid.patch[2], noise)
    return box, sums.reshape(*extent, channels), votes.reshape(extent)


def _trusted(centred: Floats) -> Floats:
    """The part of the pilot that bypasses the filter, and so is not shrunk a second time.

    Shrinking twice flattens anisotropy and weak activation. Where a component is near its mean
    the pilot is mostly leftover noise, and there the filter has all the say.
    """
    power = np.square(centred)
    power /= power + _HALF_TRUSTED
    power *= _TRUST
    power *= centred
    return power
