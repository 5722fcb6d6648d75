"""Moving patches between an image and groups, and averaging the overlapping estimates.

Groups are ``(group, patch, voxel)`` arrays whose last axis is zero-padded to whole vectors. A
patch moves in quads, runs of four voxels along x; `quads` has a row ``(offset in the image,
offset in the patch)`` for each.
"""

from __future__ import annotations

import numpy as np

from mri_lra.kernels.jit import kernel
from mri_lra.kernels.simd import (
    LANES,
    QUAD,
    Floats,
    Ints,
    aligned,
    fma,
    load_quad,
    splat,
    splat_quad,
    store,
)


@kernel
def gather(image: Floats, patches: Ints, quads: Ints, width: int) -> Floats:
    """Copy the patches out of a flat image."""
    count, size = patches.shape
    groups = aligned(count * size * width)
    for group in range(count):
        for n in range(size):
            source, target = patches[group, n], (group * size + n) * width
            store(groups, target + width - LANES, splat(0))
            for quad in range(quads.shape[0]):
                store(groups, target + quads[quad, 1], load_quad(image, source + quads[quad, 0]))
    return groups.reshape(count, size, width)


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
    """Add each patch to `total`, times its ``(group, patch)`` weight and the taper of each quad.

    The weight goes to `votes` at the patch's first voxel only; `average` spreads it.
    """
    count, size, width = groups.shape
    for group in range(count):
        for n in range(size):
            target, source = patches[group, n], (group * size + n) * width
            votes[target] += weights[group, n]
            weight = splat_quad(weights[group, n])
            for quad in range(quads.shape[0]):
                values = load_quad(groups, source + quads[quad, 1])
                at = target + quads[quad, 0]
                share = weight * load_quad(taper, quad * QUAD)
                store(total, at, fma(values, share, load_quad(total, at)))


@kernel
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
