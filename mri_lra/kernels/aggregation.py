"""Moving patches between an image and groups, and averaging the overlapping estimates.

Groups are ``(group, patch, voxel)`` arrays whose last axis is zero-padded to whole vectors. A
patch moves in quads, runs of four voxels along x; `quads` has a row ``(offset in the image,
offset in the patch)`` for each.
"""

from __future__ import annotations

import numpy as np

from mri_lra.core.arrays import Floats, Ints
from mri_lra.kernels.jit import kernel, plain_kernel
from mri_lra.kernels.simd import (
    LANES,
    QUAD,
    aligned,
    fma,
    load_quad,
    peek,
    poke,
    splat,
    splat_quad,
    store,
)


@kernel
def gather(image: Floats, patches: Ints, quads: Ints, width: int) -> Floats:
    """Copy the patches out of a flat image."""
    count, size = patches.shape
    groups = aligned(count * size * width)
    for n in range(count * size):
        source, target = peek(patches, n), n * width
        store(groups, target + width - LANES, splat(0))
        for quad in range(0, quads.size, 2):
            values = load_quad(image, source + peek(quads, quad))
            store(groups, target + peek(quads, quad + 1), values)
    return groups.reshape(count, size, width)


@plain_kernel
def move_into_box(patches: Ints, first: int, plane: int, box_plane: int) -> Ints:
    """Offsets into an image, as offsets into a box of whole rows that starts at `first`."""
    moved = np.empty(patches.shape, np.int64)
    for n in range(patches.size):
        offset = peek(patches, n) - first
        poke(moved, n, offset - int((offset + 0.5) / plane) * (plane - box_plane))
    return moved


@kernel
def scatter(
    total: Floats,
    votes: Floats,
    patches: Ints,
    groups: Floats,
    weights: Floats,
    quads: Ints,
    taper: Floats,
) -> None:
    """Add each patch to `total`, times its weight and the taper of each quad.

    `weights` is ``(group, patch)`` or ``(group, 1)``. A weight goes to `votes` at the patch's first
    voxel only; `average` spreads it.
    """
    count, size, width = groups.shape
    for group in range(count):
        for n in range(size):
            target, source = peek(patches, group * size + n), (group * size + n) * width
            weight = weights[group, min(n, weights.shape[1] - 1)]
            poke(votes, target, peek(votes, target) + weight)
            for quad in range(quads.shape[0]):
                values = load_quad(groups, source + peek(quads, 2 * quad + 1))
                at = target + peek(quads, 2 * quad)
                share = splat_quad(weight) * load_quad(taper, quad * QUAD)
                store(total, at, fma(values, share, load_quad(total, at)))


@plain_kernel
def average(
    total: Floats,
    votes: Floats,
    fallback: Floats,
    tapers: tuple[Floats, ...],
    z: int,
) -> None:
    """Divide slice `z` of `total` by its summed weights; where no patch landed, use `fallback`."""
    height, width = total.shape[1:]
    along_z = np.zeros((height, width), np.float32)
    for k in range(min(tapers[0].size, z + 1)):
        for y in range(height):
            for x in range(width):
                along_z[y, x] += tapers[0][k] * votes[z - k, y, x]
    along_y, weight = np.empty(width, np.float32), np.empty(width, np.float32)
    for y in range(height):
        for x in range(width):
            along_y[x] = weight[x] = 0
        for j in range(min(tapers[1].size, y + 1)):
            row, share = along_z[y - j], tapers[1][j]
            for x in range(width):
                along_y[x] += share * row[x]
        for i in range(tapers[2].size):
            shifted, share = weight[i:], tapers[2][i]
            for x in range(width - i):
                shifted[x] += share * along_y[x]
        for x in range(width):
            total[z, y, x] = total[z, y, x] / weight[x] if weight[x] > 0 else fallback[z, y, x]
