"""The Wiener filter in the principal components of a pilot group.

With S the pilot's Gram matrix and v the noise, that filter is ``S inv(S + v I)``. A pilot has few
components that matter, so a Cholesky factorisation with pivots is stopped early, at ``S ≈ L' L``
with L of r rows. The filter is then ``L' inv(L L' + v I) L``, and only an r × r matrix is inverted.
"""

from __future__ import annotations

import numpy as np

from mri_lra.core.arrays import Floats
from mri_lra.kernels.algebra import centre_one, multiply_one
from mri_lra.kernels.inverse import PIVOTS, ROUNDING, negated_inverse
from mri_lra.kernels.jit import kernel, step
from mri_lra.kernels.simd import (
    LANES,
    aligned,
    fma,
    lane_max,
    lane_sum,
    lanes_less,
    load,
    load_splat,
    lowest_bit,
    maximum,
    peek,
    poke,
    splat,
    store,
)


@kernel
def pca_wiener(
    noisy: Floats, pilot: Floats, noise: float, negligible: float, dct: tuple[Floats, Floats]
) -> Floats:
    """Overwrite `pilot` with the filtered `noisy`; return the sum of each group's gains.

    `noise` is a variance, and the gains of the components that are left out add up to at most
    `negligible`. In even tissue most of what is left of it sits in the mean patch, so
    that is filtered too, in the basis `dct`. `noisy` is left centred.
    """
    count, size, width = noisy.shape
    used, allowed = dct[0].shape[1], noise * size
    room = aligned(3 * width * width).reshape(3, width, width)
    factor, analysis, synthesis = room[0], room[1], room[2]
    weights, rows = aligned(size * width).reshape(size, width), aligned(4 * width).reshape(4, width)
    matrix, pending = aligned(width * width), aligned(2 * PIVOTS * width)
    gains = np.empty(count, np.float32)
    for group in range(count):
        patches, result = noisy[group], pilot[group]
        centre_one(patches, rows[0])
        centre_one(result, rows[1])
        rank, energy = _factorise(factor, result, rows[2], rows[3], negligible * allowed, used)
        gain, side = float(rank), (rank + LANES - 1) // LANES * LANES
        if rank:
            inverse = matrix[: side * side].reshape(side, side)
            _clear(inverse[rank:])
            _transpose(analysis, factor, rank, side)
            multiply_one(inverse[:rank], factor, analysis, used, side)
            steps = pending[: 2 * PIVOTS * side].reshape(2, PIVOTS, side)
            negated_inverse(inverse, rank, allowed, steps)
            multiply_one(synthesis[:rank], inverse, factor, rank, width)
            multiply_one(weights, patches, analysis, used, side)
            for k in range(rank):
                gain += allowed * peek(inverse, k * side + k)
        multiply_one(result, weights, synthesis, rank, width)
        # Beside a very bright edge, the filter leaves alone what float32 cannot resolve.
        unresolved = ROUNDING * energy / (ROUNDING * energy + allowed)
        gains[group] = gain + unresolved * (used - rank)
        _filter_mean(rows, dct[0][0], dct[1][0], used, noise / size)
        _finish(result, patches, rows[0], unresolved)
    return gains


@step
def _factorise(
    factor: Floats, group: Floats, left: Floats, known: Floats, negligible: float, most: int
) -> tuple[int, float]:
    """Fill rows of L until the energy that is `left` in the voxels is negligible.

    Returns their number, and the group's whole energy. `known` is a row of room.
    """
    size, width = group.shape
    for column in range(0, width, LANES):
        even = odd = splat(0)
        for at in range(column, size * width, width):
            even, odd = odd, fma(load(group, at), load(group, at), even)
        store(left, column, even + odd)
    energy = 0.0
    for rank in range(most):
        total = top = splat(0)
        for column in range(0, width, LANES):
            total, top = total + load(left, column), maximum(top, load(left, column))
        energy, largest = max(energy, lane_sum(total)), lane_max(top)
        if not lane_sum(total) > negligible + ROUNDING * energy:
            return rank, energy
        pivot, below = np.int64(0), splat(np.float32(0.999) * largest)
        for column in range(0, width, LANES):
            bits = lanes_less(below, load(left, column))
            pivot = column + lowest_bit(bits) if bits else pivot
        _combine(factor[rank], group, size, group, pivot, width)
        _combine(known, factor, rank, factor, pivot, width)
        scale = splat(1 / np.sqrt(peek(left, pivot)))
        for column in range(0, width, LANES):
            row = (load(factor, rank * width + column) - load(known, column)) * scale
            store(factor, rank * width + column, row)
            store(left, column, maximum(fma(-row, row, load(left, column)), splat(0)))
    return most, energy


@step
def _combine(
    out: Floats, rows: Floats, count: int, weights: Floats, first: int, stride: int
) -> None:
    """The sum of `count` rows, weighted by every `stride`-th of `weights` from `first` on."""
    width = out.size
    for c0 in range(0, width, 4 * LANES):
        last = width - LANES
        c1, c2, c3 = min(c0 + LANES, last), min(c0 + 2 * LANES, last), min(c0 + 3 * LANES, last)
        s0 = s1 = s2 = s3 = splat(0)
        for n in range(count):
            weight, at = load_splat(weights, first + n * stride), n * width
            s0, s1 = fma(weight, load(rows, at + c0), s0), fma(weight, load(rows, at + c1), s1)
            s2, s3 = fma(weight, load(rows, at + c2), s2), fma(weight, load(rows, at + c3), s3)
        store(out, c0, s0)
        store(out, c1, s1)
        store(out, c2, s2)
        store(out, c3, s3)


@step
def _clear(values: Floats) -> None:
    for at in range(0, values.size, LANES):
        store(values, at, splat(0))


@step
def _transpose(turned: Floats, factor: Floats, rank: int, side: int) -> None:
    """The first `rank` rows as columns, with zeros up to column `side`."""
    width = factor.shape[1]
    for voxel in range(width):
        store(turned, voxel * width + side - LANES, splat(0))
        for k in range(rank):
            poke(turned, voxel * width + k, peek(factor, k * width + voxel))


@step
def _filter_mean(rows: Floats, dct: Floats, transposed: Floats, used: int, noise: float) -> None:
    """Shrink the mean patch in row 0 by the pilot's in row 1. Rows 2 and 3 are room."""
    width, zero, one = rows.shape[1], np.int64(0), np.int64(1)
    _combine(rows[2], transposed, used, rows, zero, one)
    _combine(rows[3], transposed, used, rows, width, one)
    for at in range(2 * width, 3 * width, LANES):
        power = load(rows, width + at) * load(rows, width + at)
        store(rows, at, load(rows, at) * (power / (power + splat(noise))))
    _combine(rows[0], dct, used, rows, 2 * width, one)


@step
def _finish(negated: Floats, centred: Floats, mean: Floats, kept: float) -> None:
    """``mean + kept * centred - (1 - kept) * negated``, in place of `negated`."""
    width = negated.shape[1]
    for column in range(0, width, LANES):
        offset = load(mean, column)
        for at in range(column, negated.size, width):
            rest = fma(splat(kept), load(centred, at), offset)
            store(negated, at, fma(splat(kept - 1), load(negated, at), rest))
