"""Small dense linear algebra on batches of groups.

Arrays are C-ordered float32 whose last axis is a whole number of vectors.
"""

from __future__ import annotations

import numpy as np

from mri_lra.kernels.jit import kernel, step
from mri_lra.kernels.simd import LANES, Floats, Ints, aligned, fma, load, load_splat, splat, store

_ROWS = 8  # running sums per tile: enough to keep two FMA units busy
_ROUNDING = 4e-7  # of a Gram matrix's trace: what float32 cannot resolve


@kernel
def centre(groups: Floats) -> Floats:
    """Subtract each group's mean patch in place, and return the means as ``(group, voxel)``."""
    count, size, width = groups.shape
    means = aligned(count * width)
    for group in range(count):
        for column in range(0, width, LANES):
            first = group * size * width + column
            total = splat(0)
            for n in range(size):
                total += load(groups, first + n * width)
            mean = total / splat(size)
            store(means, group * width + column, mean)
            for n in range(size):
                store(groups, first + n * width, load(groups, first + n * width) - mean)
    return means.reshape(count, width)


@kernel
def shift(groups: Floats, patch: Floats) -> None:
    """Add one ``(group, voxel)`` patch to every patch of each group, in place."""
    count, size, width = groups.shape
    for group in range(count):
        for column in range(0, width, LANES):
            first, offset = group * size * width + column, load(patch, group * width + column)
            for n in range(size):
                store(groups, first + n * width, load(groups, first + n * width) + offset)


@kernel
def gram(groups: Floats) -> Floats:
    """``group.T @ group`` for each group. Only the lower triangle is filled."""
    count, size, width = groups.shape
    grams = aligned(count * width * width).reshape(count, width, width)
    for group in range(count):
        for column in range(0, width, LANES):
            for row in range(column, width, _ROWS):
                a = groups[group]
                _tile(grams[group], a, np.int64(1), width, a, size, row, width, column)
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
        _product(products[group], a, b, b.shape[0], width)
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
        _product(components, groups[group], analysis, width, padded)
        _product(groups[group], components, vectors[group], rank, width)


@kernel
def wiener_matrices(grams: Floats, used: int, noise: float) -> Floats:
    """Turn each Gram matrix S into ``S @ inv(S + noise * I)`` in place; return their traces.

    This is the Wiener filter in the eigenbasis of S, without the cost of finding that basis.
    Where rounding would swamp `noise`, the matrix tends to the identity.
    """
    count, width, _ = grams.shape
    traces = np.empty(count, np.float32)
    for group in range(count):
        matrix, energy = grams[group], 0.0
        for i in range(used):
            energy += matrix[i, i]
        for i in range(width):
            for j in range(i // LANES * LANES):
                matrix[j, i] = matrix[i, j]
            matrix[i, i] += noise + _ROUNDING * energy
        _invert(matrix, used)
        factor = splat(-noise)
        for at in range(0, width * width, LANES):
            store(matrix, at, factor * load(matrix, at))
        traces[group] = 0
        for i in range(used):
            matrix[i, i] += 1
            traces[group] += matrix[i, i]
    return traces


@step
def _invert(matrix: Floats, used: int) -> None:
    """Gauss-Jordan inversion in place. A positive definite matrix needs no pivot search."""
    width = matrix.shape[1]
    for k in range(used):
        scale = splat(1) / load_splat(matrix, k * width + k)
        own = k // LANES * LANES
        for offset in range(LANES, width + LANES, LANES):
            # Column k holds the multipliers, so the vector that contains it goes last.
            column = own + offset - (width if own + offset >= width else 0)
            unit = load(_UNIT, LANES - k + own) if column == own else splat(0)
            keep = splat(1) - unit
            pivot_row = fma(load(matrix, k * width + column), keep, unit) * scale
            for i in range(used):
                at = i * width + column
                multiplier = -load_splat(matrix, i * width + k)
                store(matrix, at, fma(multiplier, pivot_row, load(matrix, at) * keep))
            store(matrix, k * width + column, pivot_row)


_UNIT = (np.arange(2 * LANES) == LANES).astype(np.float32)


@step
def _product(out: Floats, a: Floats, b: Floats, inner: int, columns: int) -> None:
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
