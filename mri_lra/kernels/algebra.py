"""Small dense linear algebra on batches of groups.

Arrays are C-ordered float32 whose last axis is a whole number of vectors.
"""

from __future__ import annotations

import numpy as np

from mri_lra.core.arrays import Floats, Ints
from mri_lra.kernels.jit import kernel, step
from mri_lra.kernels.simd import LANES, aligned, fma, load, load_splat, splat, store

Pair = tuple[int, int]

_ROWS = 6  # running sums per tile: the most that fit in AVX2's registers, or in NEON's


@kernel
def centre(groups: Floats) -> Floats:
    """Subtract each group's mean patch in place, and return the means as ``(group, voxel)``."""
    count, _, width = groups.shape
    means = aligned(count * width).reshape(count, width)
    for group in range(count):
        centre_one(groups[group], means[group])
    return means


@kernel
def shift(groups: Floats, patch: Floats) -> None:
    """Add one ``(group, voxel)`` patch to every patch of each group, in place."""
    for group in range(groups.shape[0]):
        shift_one(groups[group], patch[group])


@kernel
def gram(groups: Floats) -> Floats:
    """``group.T @ group`` for each group. Only the lower triangle is filled."""
    count, _, width = groups.shape
    grams = aligned(count * width * width).reshape(count, width, width)
    for group in range(count):
        lower_product(grams[group], groups[group], groups[group], np.bool_(False))
    return grams


@kernel
def multiply(left: Floats, right: Floats) -> Floats:
    """``left @ right`` for each group. Either may hold a single matrix that serves all groups.

    The rows of `right` set the inner size, so padding in `left` is ignored.
    """
    count, rows, width = max(left.shape[0], right.shape[0]), left.shape[1], right.shape[2]
    products = aligned(count * rows * width).reshape(count, rows, width)
    for group in range(count):
        a, b = left[min(group, left.shape[0] - 1)], right[min(group, right.shape[0] - 1)]
        multiply_one(products[group], a, b, b.shape[0], width)
    return products


@kernel
def project(groups: Floats, vectors: Floats, gains: Floats, ranks: Ints) -> None:
    """Replace each patch by its components along its group's first `rank` vectors, times gains."""
    count, size, width = groups.shape
    most = (vectors.shape[1] // LANES + 1) * LANES
    analysis = aligned(width * most).reshape(width, most)
    components = aligned(size * most).reshape(size, most)
    for group in range(count):
        rank = ranks[group]
        padded = (rank + LANES - 1) // LANES * LANES
        for voxel in range(width):
            for k in range(0, padded, LANES):
                store(analysis, voxel * most + k, splat(0))
        for k in range(rank):
            for voxel in range(width):
                analysis[voxel, k] = gains[group, k] * vectors[group, k, voxel]
        multiply_one(components, groups[group], analysis, width, padded)
        multiply_one(groups[group], components, vectors[group], rank, width)


@step
def centre_one(group: Floats, mean: Floats) -> None:
    size, width = group.shape
    for column in range(0, width, LANES):
        total = splat(0)
        for n in range(size):
            total += load(group, column + n * width)
        average = total / splat(size)
        store(mean, column, average)
        for n in range(size):
            store(group, column + n * width, load(group, column + n * width) - average)


@step
def shift_one(group: Floats, patch: Floats) -> None:
    size, width = group.shape
    for column in range(0, width, LANES):
        offset = load(patch, column)
        for n in range(size):
            store(group, column + n * width, load(group, column + n * width) + offset)


@step
def lower_product(out: Floats, a: Floats, b: Floats, add: bool) -> None:
    """``a.T @ b``, known to be symmetric: only the vectors that hold its lower triangle."""
    size, width = a.shape
    for column in range(0, width, LANES):
        for row in range(column, width, _ROWS):
            _tile(out, a, (np.int64(1), width), b, size, (row, width - 1), column, add)


@step
def multiply_one(out: Floats, a: Floats, b: Floats, inner: int, columns: int) -> None:
    rows, strides = out.shape[0], (a.shape[1], np.int64(1))
    for row in range(0, rows, _ROWS):
        for column in range(0, columns, LANES):
            _tile(out, a, strides, b, inner, (row, rows - 1), column, np.bool_(False))


@step
def _tile(
    out: Floats, a: Floats, strides: Pair, b: Floats, inner: int, rows: Pair, column: int, add: bool
) -> None:
    """Six rows by one vector of ``a @ b``, summed in registers, and added to `out` if `add`.

    `strides` are those of a's rows and columns. `rows` are the first row, and the last that
    exists; any beyond it repeat it.
    """
    r0, last = rows
    r1, r2, r3 = min(r0 + 1, last), min(r0 + 2, last), min(r0 + 3, last)
    r4, r5 = min(r0 + 4, last), min(r0 + 5, last)
    width = out.shape[1]
    s0 = s1 = s2 = s3 = s4 = s5 = splat(0)
    if add:
        s0, s1 = load(out, r0 * width + column), load(out, r1 * width + column)
        s2, s3 = load(out, r2 * width + column), load(out, r3 * width + column)
        s4, s5 = load(out, r4 * width + column), load(out, r5 * width + column)
    for k in range(inner):
        right, at = load(b, k * b.shape[1] + column), k * strides[1]
        s0 = fma(load_splat(a, at + r0 * strides[0]), right, s0)
        s1 = fma(load_splat(a, at + r1 * strides[0]), right, s1)
        s2 = fma(load_splat(a, at + r2 * strides[0]), right, s2)
        s3 = fma(load_splat(a, at + r3 * strides[0]), right, s3)
        s4 = fma(load_splat(a, at + r4 * strides[0]), right, s4)
        s5 = fma(load_splat(a, at + r5 * strides[0]), right, s5)
    store(out, r0 * width + column, s0)
    store(out, r1 * width + column, s1)
    store(out, r2 * width + column, s2)
    store(out, r3 * width + column, s3)
    store(out, r4 * width + column, s4)
    store(out, r5 * width + column, s5)
