"""Small dense linear algebra on batches of groups.

Arrays are C-ordered float32 whose last axis is a whole number of vectors.
"""

from __future__ import annotations

import numpy as np

from mri_lra.kernels.jit import kernel, step
from mri_lra.kernels.simd import LANES, Floats, Ints, aligned, fma, load, load_splat, splat, store

_ROWS = 8  # running sums per tile: enough to keep two FMA units busy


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
        gram_one(grams[group], groups[group])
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
def gram_one(out: Floats, group: Floats) -> None:
    size, width = group.shape
    for column in range(0, width, LANES):
        for row in range(column, width, _ROWS):
            _tile(out, group, np.int64(1), width, group, size, row, width, column)


@step
def multiply_one(out: Floats, a: Floats, b: Floats, inner: int, columns: int) -> None:
    rows = out.shape[0]
    for row in range(0, rows, _ROWS):
        for column in range(0, columns, LANES):
            _tile(out, a, a.shape[1], np.int64(1), b, inner, row, rows, column)


@step
def _tile(
    out: Floats,
    a: Floats,
    row_stride: int,
    inner_stride: int,
    b: Floats,
    inner: int,
    r0: int,
    rows: int,
    column: int,
) -> None:
    """Eight rows by one vector of ``a @ b``, summed in registers. Rows past the end repeat it."""
    end = rows - 1
    r1, r2, r3, r4 = min(r0 + 1, end), min(r0 + 2, end), min(r0 + 3, end), min(r0 + 4, end)
    r5, r6, r7 = min(r0 + 5, end), min(r0 + 6, end), min(r0 + 7, end)
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = splat(0)
    for k in range(inner):
        right, at = load(b, k * b.shape[1] + column), k * inner_stride
        s0 = fma(load_splat(a, at + r0 * row_stride), right, s0)
        s1 = fma(load_splat(a, at + r1 * row_stride), right, s1)
        s2 = fma(load_splat(a, at + r2 * row_stride), right, s2)
        s3 = fma(load_splat(a, at + r3 * row_stride), right, s3)
        s4 = fma(load_splat(a, at + r4 * row_stride), right, s4)
        s5 = fma(load_splat(a, at + r5 * row_stride), right, s5)
        s6 = fma(load_splat(a, at + r6 * row_stride), right, s6)
        s7 = fma(load_splat(a, at + r7 * row_stride), right, s7)
    width = out.shape[1]
    store(out, r0 * width + column, s0)
    store(out, r1 * width + column, s1)
    store(out, r2 * width + column, s2)
    store(out, r3 * width + column, s3)
    store(out, r4 * width + column, s4)
    store(out, r5 * width + column, s5)
    store(out, r6 * width + column, s6)
    store(out, r7 * width + column, s7)
