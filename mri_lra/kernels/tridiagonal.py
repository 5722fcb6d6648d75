"""The steps of a symmetric eigen-solver that works on one matrix per SIMD lane.

Every array here is a run of vectors. `matrix` is a packed lower triangle; `diagonal` and
`coupling` are a tridiagonal matrix, with ``coupling[i]`` between rows i - 1 and i. Matrices are
scaled to unit trace, so the small constants are absolute.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from mri_lra.core.arrays import Floats
from mri_lra.kernels.jit import step
from mri_lra.kernels.simd import (
    LANES,
    absolute,
    copysign,
    fma,
    load,
    maximum,
    splat,
    sqrt,
    store,
    where_less,
)

Vector = Any

_NEGLIGIBLE = 1e-30
_SMALLEST_PIVOT = 1e-10


@step
def row_start(i: int) -> int:
    return i * (i + 1) // 2 * LANES


@step
def tridiagonalise(
    matrix: Floats, n: int, diagonal: Floats, coupling: Floats, work: Floats
) -> None:
    """Householder reduction. Row i of `matrix` is left holding the u of its ``I - u u'``."""
    zero = splat(0)
    for i in range(n - 1, 0, -1):
        u, span = row_start(i), i * LANES
        store(diagonal, span, load(matrix, u + span))
        store(coupling, span, _make_reflector(matrix, u, span))
        # work = A u, from the lower triangle alone.
        for j in range(i):
            row, end = row_start(j), j * LANES
            uj = load(matrix, u + end)
            even, odd = load(matrix, row + end) * uj, zero
            for k in range(0, end, LANES):
                a = load(matrix, row + k)
                even, odd = odd, fma(a, load(matrix, u + k), even)
                store(work, k, fma(a, uj, load(work, k)))
            store(work, end, even + odd)
        half = zero
        for k in range(0, span, LANES):
            half = fma(load(work, k), load(matrix, u + k), half)
        half *= splat(-0.5)
        for k in range(0, span, LANES):
            store(work, k, fma(half, load(matrix, u + k), load(work, k)))
        for j in range(i):
            row = row_start(j)
            uj, wj = -load(matrix, u + j * LANES), -load(work, j * LANES)
            for k in range(0, (j + 1) * LANES, LANES):
                a = fma(uj, load(work, k), load(matrix, row + k))
                store(matrix, row + k, fma(wj, load(matrix, u + k), a))
    store(diagonal, 0, load(matrix, 0))
    store(coupling, 0, zero)
    store(coupling, n * LANES, zero)


@step
def _make_reflector(matrix: Floats, u: int, span: int) -> Vector:
    """Turn a row into the reflector that zeroes all but its last entry; return that entry."""
    squares = splat(0)
    for k in range(u, u + span, LANES):
        squares = fma(load(matrix, k), load(matrix, k), squares)
    final = load(matrix, u + span - LANES)
    norm = copysign(sqrt(squares), final)
    store(matrix, u + span - LANES, final + norm)
    scale = splat(1) / sqrt(fma(final, norm, squares))
    scale = where_less(squares, splat(_NEGLIGIBLE), splat(0), scale)
    for k in range(u, u + span, LANES):
        store(matrix, k, load(matrix, k) * scale)
    return -norm


@step
def count_above(
    diagonal: Floats, coupling: Floats, n: int, x0: Vector, x1: Vector, x2: Vector, x3: Vector
) -> tuple[Vector, Vector, Vector, Vector]:
    """Sturm counts of the eigenvalues above four points; four hide the divisions' latency."""
    zero, one = splat(0), splat(1)
    c0 = c1 = c2 = c3 = zero
    q0 = q1 = q2 = q3 = one
    for at in range(0, n * LANES, LANES):
        d, e = load(diagonal, at), load(coupling, at)
        # Never zero, so that a zero pivot gives an infinity, which recovers, and not a NaN.
        squared = fma(e, e, splat(_NEGLIGIBLE))
        q0, q1 = x0 - d - squared / q0, x1 - d - squared / q1
        q2, q3 = x2 - d - squared / q2, x3 - d - squared / q3
        c0, c1 = where_less(q0, zero, c0 + one, c0), where_less(q1, zero, c1 + one, c1)
        c2, c3 = where_less(q2, zero, c2 + one, c2), where_less(q3, zero, c3 + one, c3)
    return c0, c1, c2, c3


@step
def bisect(
    values: Floats, diagonal: Floats, coupling: Floats, n: int, floor: Vector, wanted: int
) -> None:
    """The largest `wanted` eigenvalues above `floor`, in descending order, to 1 part in 10⁴."""
    ceiling = splat(1.001)
    for k in range(0, wanted, 4):
        k0, k1, k2, k3 = splat(k), splat(k + 1), splat(k + 2), splat(k + 3)
        l0 = l1 = l2 = l3 = floor
        ratio = ceiling / floor
        # The brackets share one ratio, and halving its logarithm gives relative precision.
        for _ in range(16):
            ratio = sqrt(ratio)
            m0, m1, m2, m3 = l0 * ratio, l1 * ratio, l2 * ratio, l3 * ratio
            c0, c1, c2, c3 = count_above(diagonal, coupling, n, m0, m1, m2, m3)
            l0, l1 = where_less(k0, c0, m0, l0), where_less(k1, c1, m1, l1)
            l2, l3 = where_less(k2, c2, m2, l2), where_less(k3, c3, m3, l3)
        ceiling, ratio = l3 * ratio, sqrt(ratio)
        store(values, k * LANES, l0 * ratio)
        store(values, (k + 1) * LANES, l1 * ratio)
        store(values, (k + 2) * LANES, l2 * ratio)
        store(values, (k + 3) * LANES, l3 * ratio)


@step
def factorise(lu: Floats, diagonal: Floats, coupling: Floats, n: int, value: Vector) -> None:
    """LU factors of ``T - value * I`` with row exchanges, five vectors a row.

    They are the inverse pivot, two superdiagonals, the multiplier, and -1 for an exchange.
    """
    zero, one = splat(0), splat(1)
    d, e = load(diagonal, 0) - value, load(coupling, LANES)
    for i in range(n):
        below, next_d, next_e = zero, zero, zero
        if i + 1 < n:
            below, next_e = load(coupling, (i + 1) * LANES), load(coupling, (i + 2) * LANES)
            next_d = load(diagonal, (i + 1) * LANES) - value
        swap = where_less(absolute(d), absolute(below), -one, one)
        pivot = where_less(swap, zero, below, d)
        inverse = copysign(one / maximum(absolute(pivot), splat(_SMALLEST_PIVOT)), pivot)
        first, second = where_less(swap, zero, next_d, e), where_less(swap, zero, next_e, zero)
        multiplier = -where_less(swap, zero, d, below) * inverse
        d = fma(multiplier, first, where_less(swap, zero, e, next_d))
        e = fma(multiplier, second, where_less(swap, zero, zero, next_e))
        at = 5 * i * LANES
        store(lu, at, inverse)
        store(lu, at + LANES, -first * inverse)
        store(lu, at + 2 * LANES, -second * inverse)
        store(lu, at + 3 * LANES, multiplier)
        store(lu, at + 4 * LANES, swap)


@step
def solve(lu: Floats, n: int, x: Floats) -> None:
    """One step of inverse iteration on `x`, in place and scaled to a largest entry of 1."""
    zero = splat(0)
    carried = load(x, 0)
    for i in range(n - 1):
        swap, following = load(lu, (5 * i + 4) * LANES), load(x, (i + 1) * LANES)
        top = where_less(swap, zero, following, carried)
        bottom = where_less(swap, zero, carried, following)
        store(x, i * LANES, top)
        carried = fma(load(lu, (5 * i + 3) * LANES), top, bottom)
    store(x, (n - 1) * LANES, carried)
    x1, x2, largest = zero, zero, splat(_NEGLIGIBLE)
    for i in range(n - 1, -1, -1):
        at = 5 * i * LANES
        partial = fma(load(lu, at + 2 * LANES), x2, load(x, i * LANES) * load(lu, at))
        x1, x2 = fma(load(lu, at + LANES), x1, partial), x1
        store(x, i * LANES, x1)
        largest = maximum(largest, absolute(x1))
    scale = splat(1) / largest
    for at in range(0, n * LANES, LANES):
        store(x, at, load(x, at) * scale)


@step
def _dot(a: Floats, first: int, x: Floats, span: int) -> Vector:
    s0 = s1 = s2 = s3 = splat(0)
    for k in range(0, span, LANES):
        s0, s1, s2, s3 = s1, s2, s3, fma(load(a, first + k), load(x, k), s0)
    return (s0 + s1) + (s2 + s3)


@step
def subtract_along(a: Floats, first: int, x: Floats, span: int) -> None:
    """``x -= u (u · x)`` for the u that starts at ``a[first]``."""
    amount = -_dot(a, first, x, span)
    for k in range(0, span, LANES):
        store(x, k, fma(amount, load(a, first + k), load(x, k)))


@step
def normalise(x: Floats) -> None:
    scale = splat(1) / sqrt(maximum(_dot(x, np.int64(0), x, x.size), splat(_NEGLIGIBLE)))
    for k in range(0, x.size, LANES):
        store(x, k, load(x, k) * scale)
