"""The skeleton that every method shares: match patches, filter each group, aggregate.

The image is cut into tiles that depend only on its shape, and their sums are merged in a fixed
order, so the result has the same bits at any thread count.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from math import prod

import numpy as np

from mri_lra.core.arrays import Floats, Ints
from mri_lra.core.threads import ordered_map, run_all
from mri_lra.kernels.aggregation import average, gather, scatter
from mri_lra.kernels.air import Air
from mri_lra.kernels.matching import drop_constant, match
from mri_lra.kernels.patches import Grouping, PatchLayout, Tile, flat_offsets
from mri_lra.kernels.simd import LANES

# Floats in one batch of groups: few enough to stay in cache, enough to seldom need the GIL.
_BATCH_FLOATS = 300_000


@dataclass(frozen=True)
class Groups:
    """A batch of groups. Arrays are ``(group, patch, voxel)``, and the filter may change them.

    Attributes
    ----------
    noisy
        The patches of the image. Each has `voxels` values, then zeros up to a multiple of 16.
    pilot
        The same patches of the pilot image; `noisy` itself if there is none.
    distances
        Each patch's summed squared difference from the reference; -1 for the reference itself.
    patch
        The shape of a patch, ``(slice, y, x)``.
    """

    noisy: Floats
    pilot: Floats
    distances: Floats
    patch: tuple[int, int, int]

    @property
    def size(self) -> int:
        return self.noisy.shape[1]

    @property
    def voxels(self) -> int:
        return prod(self.patch)


# Returns the estimated patches, and a weight for each group or for each patch.
GroupFilter = Callable[[Groups], tuple[Floats, np.ndarray]]
# For each tile, the patches of its groups and their distances.
Matches = list[tuple[Ints, Floats]]


def match_groups(guide: Floats, grouping: Grouping, threads: int = 1) -> Matches:
    """Match once on all channels of a ``(channel, slice, y, x)`` guide, for many images."""
    layout = PatchLayout(guide.shape[1:], grouping)
    channels = [layout.flatten(channel, threads)[:-LANES] for channel in guide]
    flat = np.concatenate([*channels, np.zeros(LANES, np.float32)])
    return list(
        ordered_map(partial(_match_tile, layout, flat, flat, None), layout.tiles(), threads)
    )


def filter_groups(
    image: Floats,
    grouping: Grouping,
    group_filter: GroupFilter,
    *,
    pilot: Floats | None = None,
    matches: Matches | None = None,
    air: Air | None = None,
    threads: int = 1,
    progress: Callable[[float], object] | None = None,
) -> Floats:
    """Filter a ``(slice, y, x)`` image group by group.

    Patches are matched on `pilot`, an earlier estimate, if there is one, unless `matches` come
    from `match_groups`. No group is formed in `air`, which fades into its level.
    `progress` is given the fraction of the work that is done.
    """
    layout = PatchLayout(image.shape, grouping)
    noisy = layout.flatten(image, threads)
    tiles = layout.tiles()

    def work(guide: Floats, n: int) -> tuple[tuple[slice, ...], Floats, Floats]:
        found = matches[n] if matches else _match_tile(layout, noisy, guide, air, tiles[n])
        return _filter_tile(layout, noisy, guide, group_filter, tiles[n], *found)

    total, votes = np.zeros(layout.shape, np.float32), np.zeros(layout.shape, np.float32)
    guide = noisy if pilot is None else layout.flatten(pilot, threads)
    with closing(ordered_map(partial(work, guide), range(len(tiles)), threads)) as results:
        del guide  # so that it is freed with the last tile
        for done, (region, sums, weights) in enumerate(results, 1):
            total[region] += sums
            votes[region] += weights
            if progress:
                progress(done / len(tiles))
    fallback = noisy[: total.size].reshape(layout.shape)
    run_all(lambda z: average(total, votes, fallback, layout.tapers, z), range(len(total)), threads)
    if air:
        air.fill(total, fallback, threads)
    return total[:, : image.shape[1], : image.shape[2]]


def _match_tile(
    layout: PatchLayout, noisy: Floats, guide: Floats, air: Air | None, tile: Tile
) -> tuple[Ints, Floats]:
    references = flat_offsets(layout.shape, *tile)[layout.is_reference(tile, air)]
    references = drop_constant(noisy, layout.voxels, references)
    window = layout.shape, layout.patch, layout.window, layout.compared
    return match(guide, *window, references, layout.size, layout.nearest_first)


def _filter_tile(
    layout: PatchLayout,
    noisy: Floats,
    guide: Floats,
    group_filter: GroupFilter,
    tile: Tile,
    found: Ints,
    distances: Floats,
) -> tuple[tuple[slice, ...], Floats, Floats]:
    """The region that a tile's groups touch, and their weighted sums and votes in it."""
    corner, extent = layout.reach(tile)
    local, quads = layout.within(found, corner, extent), layout.quads(extent[1])
    total, votes = np.zeros((2, *extent), np.float32)
    batch = max(1, _BATCH_FLOATS // (layout.size * layout.width * LANES)) * LANES
    for start in range(0, len(found), batch):
        part = slice(start, start + batch)
        patches = pilots = gather(noisy, found[part], layout.image_quads, layout.width)
        if guide is not noisy:
            pilots = gather(guide, found[part], layout.image_quads, layout.width)
        filtered, weights = group_filter(Groups(patches, pilots, distances[part], layout.patch))
        if filtered.shape != patches.shape:
            raise ValueError(f"the filter turned {patches.shape} into {filtered.shape}")
        filtered = np.ascontiguousarray(filtered, np.float32)
        weights = np.ascontiguousarray(weights, np.float32).reshape(len(patches), -1)
        scatter(total, votes, local[part], filtered, weights, quads, layout.taper)
    return tuple(map(slice, corner, corner + extent)), total, votes
