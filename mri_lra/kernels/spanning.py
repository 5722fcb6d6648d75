"""The Wiener filter on groups whose patches span every channel.

Such a patch is longer than its group is large, so the filter is formed on the group's side: with
P the centred pilot group, Y the centred noisy one and v the noise, ``Y P' inv(P P' + v I) P``.

Images are flat ``(slice, y, x, channel)`` arrays followed by `LANES` spare values, so a row of a
patch is one run of memory. `rows` holds the offset of each run from its patch, in voxels.
"""

from __future__ import annotations

import numpy as np

from mri_lra.core.arrays import Floats, Ints
from mri_lra.kernels.algebra import centre_one, lower_product, multiply_one
from mri_lra.kernels.inverse import PIVOTS, negated_inverse
from mri_lra.kernels.jit import kernel, step
from mri_lra.kernels.simd import LANES, aligned, fma, load, peek, poke, splat, store, where_less

# Fitted: the variance that the group's mean patch is shrunk against, in units of its own noise.
MEAN_NOISE = 0.2
_LANE_INDEX = np.arange(LANES, dtype=np.float32)


@kernel
def spanning_wiener(
    noisy: Floats,
    pilot: Floats,
    total: Floats,
    votes: Floats,
    patches: Ints,
    rows: Ints,
    patch_width: int,
    noise: float,
) -> None:
    """Add each filtered group to `total`, and its weight to each of its voxels in `votes`.

    `patches` is ``(group, patch)``, and `noise` a variance. Where a pilot group's mean patch is
    near zero, the noisy group's is shrunk too.
    """
    channels = (noisy.size - LANES) // votes.size
    size, run = patches.shape[1], patch_width * channels
    length = rows.size * run
    width, side = (length + LANES - 1) // LANES * LANES, (size + LANES - 1) // LANES * LANES
    # The last run of a group may spill a vector past its end.
    group = aligned(size * width + LANES)[: size * width].reshape(size, width)
    basis = aligned(size * width + LANES)[: size * width].reshape(size, width)
    turned, mean = aligned(length * side).reshape(length, side), aligned(width + LANES)
    expected = aligned(width)
    inverse, pending = aligned(side * side), aligned(2 * PIVOTS * side).reshape(2, PIVOTS, side)
    matrix = inverse.reshape(side, side)
    overlaps = aligned(size * side).reshape(size, side)
    mixture = aligned(size * side).reshape(size, side)
    for at in range(0, turned.size, LANES):
        store(turned, at, splat(0))
    for index in range(len(patches)):
        members = patches[index]
        _gather(basis, pilot, members, rows, channels, run)
        centre_one(basis, expected)
        _gather(group, noisy, members, rows, channels, run)
        centre_one(group, mean)
        for at in range(0, width, LANES):
            power = load(expected, at) * load(expected, at)
            store(mean, at, load(mean, at) * power / (power + splat(MEAN_NOISE / size)))
        _transpose(turned, basis)
        lower_product(matrix, turned, turned, np.bool_(False))
        negated_inverse(matrix, size, noise * size, pending)
        multiply_one(overlaps, group, turned, length, side)
        multiply_one(mixture, overlaps, matrix, size, side)
        multiply_one(group, mixture, basis, size, width)
        gains = float(size)
        for i in range(size):
            gains += noise * size * peek(inverse, i * side + i)
        weight = 1 / (max(gains, 0) + 2)
        _scatter(total, votes, group, mean, members, rows, channels, patch_width, weight)


@step
def _gather(
    group: Floats, image: Floats, members: Ints, rows: Ints, channels: int, run: int
) -> None:
    width, length = group.shape[1], rows.size * run
    for n in range(members.size):
        for row in range(rows.size):
            source, target = (peek(members, n) + peek(rows, row)) * channels, n * width + row * run
            for at in range(0, run, LANES):
                store(group, target + at, load(image, source + at))
        store(group, n * width + length, splat(0))


@step
def _transpose(turned: Floats, group: Floats) -> None:
    (size, width), side = group.shape, turned.shape[1]
    for i in range(turned.shape[0]):
        for n in range(size):
            poke(turned, i * side + n, peek(group, n * width + i))


@step
def _scatter(
    total: Floats,
    votes: Floats,
    negated: Floats,
    mean: Floats,
    members: Ints,
    rows: Ints,
    channels: int,
    patch_width: int,
    weight: float,
) -> None:
    """Add ``weight * (mean - negated)``, and leave what lies past the end of each run."""
    run, width = patch_width * channels, negated.shape[1]
    for n in range(members.size):
        for row in range(rows.size):
            voxel = peek(members, n) + peek(rows, row)
            for x in range(voxel, voxel + patch_width):
                poke(votes, x, peek(votes, x) + weight)
            for at in range(0, run, LANES):
                source, target = row * run + at, voxel * channels + at
                values = load(mean, source) - load(negated, n * width + source)
                values = where_less(load(_LANE_INDEX, 0), splat(run - at), values, splat(0))
                store(total, target, fma(values, splat(weight), load(total, target)))
