"""The leading eigenpairs of many small Gram matrices at once.

Sixteen matrices share each SIMD instruction. A Sturm count on the tridiagonal form gives the
number of eigenvalues above the floor, and only those are found, by bisection and inverse
iteration (Golub and Van Loan, Matrix Computations, chapter 8).
"""

from __future__ import annotations

import numpy as np

from mri_lra.core.arrays import Floats, Ints
from mri_lra.kernels.jit import kernel, step
from mri_lra.kernels.simd import LANES, aligned, lane_max, load, maximum, peek, poke, splat, store
from mri_lra.kernels.tridiagonal import (
    bisect,
    count_above,
    factorise,
    normalise,
    row_start,
    solve,
    subtract_along,
    tridiagonalise,
)

# Below this fraction of the trace, float32 cannot tell an eigenvalue from zero.
_RESOLUTION = 1e-7
_STARTS = np.random.default_rng(0).uniform(-1, 1, 1024).astype(np.float32)


@kernel
def leading_eigenpairs(
    grams: Floats, n: int, floor: float, most_vectors: int
) -> tuple[Floats, Floats, Ints]:
    """The eigenvalues above `floor` of each matrix's leading ``n × n`` block, and their vectors.

    Reads the lower triangle. Returns the values ``(group, n)`` in descending order and padded
    with zeros, up to `most_vectors` vectors ``(group, k, voxel)``, and the number of values.
    Vectors beyond that number are undefined.
    """
    count, width, _ = grams.shape
    values = np.zeros((count, n), np.float32)
    vectors = aligned(count * most_vectors * width).reshape(count, most_vectors, width)
    ranks = np.empty(count, np.int64)
    span = n * LANES
    matrix, basis = aligned(row_start(n)), aligned(n * span).reshape(n, span)
    diagonal, coupling, found = aligned(span), aligned(span + LANES), aligned(span + 4 * LANES)
    work, traces = aligned(5 * span), aligned(np.int64(LANES))
    for first in range(0, count, LANES):
        lanes = min(LANES, count - first)
        _interleave(matrix, traces, grams[first : first + lanes], n)
        tridiagonalise(matrix, n, diagonal, coupling, work)
        lowest = maximum(splat(floor) / load(traces, 0), splat(_RESOLUTION))
        store(work, 0, count_above(diagonal, coupling, n, lowest, lowest, lowest, lowest)[0])
        for lane in range(lanes):
            ranks[first + lane] = int(work[lane])
        wanted = int(lane_max(load(work, 0)))
        bisect(found, diagonal, coupling, n, lowest, wanted)
        for k in range(min(wanted, most_vectors)):
            factorise(work, diagonal, coupling, n, load(found, k * LANES))
            _inverse_iteration(basis, k, work, n)
        for k in range(min(wanted, most_vectors)):
            for i in range(1, n):
                subtract_along(matrix, row_start(i), basis[k], i * LANES)
        for lane in range(lanes):
            group = first + lane
            for k in range(ranks[group]):
                values[group, k] = found[k * LANES + lane] * traces[lane]
            for k in range(min(ranks[group], most_vectors)):
                store(vectors, (group * most_vectors + k + 1) * width - LANES, splat(0))
                for i in range(n):
                    vectors[group, k, i] = basis[k, i * LANES + lane]
    return values, vectors, ranks


@step
def _interleave(matrix: Floats, traces: Floats, grams: Floats, n: int) -> None:
    """Put one matrix in each lane, scaled to unit trace. Spare lanes repeat the last."""
    last = grams.shape[0] - 1
    for lane in range(LANES):
        trace = np.float32(1e-30)
        for i in range(n):
            trace += grams[min(lane, last), i, i]
        traces[lane] = trace
    scale = splat(1) / load(traces, 0)
    for i in range(n):
        row = matrix[row_start(i) :]
        for lane in range(LANES):
            source = grams[min(lane, last), i]
            for j in range(i + 1):
                poke(row, j * LANES + lane, peek(source, j))
        for at in range(0, (i + 1) * LANES, LANES):
            store(row, at, load(row, at) * scale)


@step
def _inverse_iteration(basis: Floats, k: int, lu: Floats, n: int) -> None:
    """Find eigenvector k. Orthogonalising to the earlier ones separates repeated eigenvalues."""
    x = basis[k]
    for i in range(n):
        store(x, i * LANES, splat(_STARTS[(37 * k + i) % _STARTS.size]))
    solve(lu, n, x)
    for _ in range(2):
        solve(lu, n, x)
        for earlier in range(k):
            subtract_along(basis, earlier * x.size, x, x.size)
    normalise(x)
