"""Complete eigenbases of many small symmetric matrices at once, one matrix per SIMD lane.

Cyclic Jacobi rotations (Golub and Van Loan, Matrix Computations, chapter 8) cost more than
`eigen`, but the basis is orthonormal whatever the matrix, so it can serve as a transform.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from mri_lra.core.arrays import Floats
from mri_lra.kernels.jit import kernel, step
from mri_lra.kernels.simd import (
    LANES,
    absolute,
    aligned,
    copysign,
    fma,
    lanes_less,
    load,
    splat,
    sqrt,
    store,
    where_less,
)

_MOST_SWEEPS = 12
# An entry is left alone when it is this small beside its two diagonal entries,
_TOLERANCE = 1e-5
# or beside the trace, where it is rounding.
_NEGLIGIBLE = 1e-9


@kernel
def eigenbases(matrices: Floats) -> Floats:
    """The eigenvectors of each positive semi-definite matrix, as rows in no particular order."""
    count, n, _ = matrices.shape
    bases = np.empty((count, n, n), np.float32)
    matrix, basis = aligned(n * n * LANES), aligned(n * n * LANES)
    for first in range(0, count, LANES):
        lanes = min(LANES, count - first)
        _interleave(matrix, basis, matrices[first : first + lanes])
        for _ in range(_MOST_SWEEPS):
            if not _sweep(matrix, basis, n):
                break
        for lane in range(lanes):
            for i in range(n):
                for j in range(n):
                    bases[first + lane, i, j] = basis[(i * n + j) * LANES + lane]
    return bases


@step
def _interleave(matrix: Floats, basis: Floats, matrices: Floats) -> None:
    """Put one matrix in each lane, scaled to unit trace, and start its basis at the identity."""
    count, n, _ = matrices.shape
    for lane in range(LANES):
        source, trace = matrices[min(lane, count - 1)], np.float32(1e-30)
        for i in range(n):
            trace += source[i, i]
        scale = np.float32(1) / trace
        for i in range(n):
            for j in range(i + 1):
                matrix[(i * n + j) * LANES + lane] = source[i, j] * scale
    for i in range(n):
        for j in range(n):
            store(basis, (i * n + j) * LANES, splat(1 if i == j else 0))


@step
def _sweep(matrix: Floats, basis: Floats, n: int) -> bool:
    """Rotate away each entry of the lower triangle in turn; say whether any needed it."""
    row, rotated = n * LANES, False
    for p in range(n - 1):
        for q in range(p + 1, n):
            pp, qq, qp = p * (row + LANES), q * (row + LANES), q * row + p * LANES
            a, b, entry = load(matrix, pp), load(matrix, qq), load(matrix, qp)
            limit = fma(splat(_TOLERANCE**2), absolute(a * b), splat(_NEGLIGIBLE**2))
            if not lanes_less(limit, entry * entry):
                continue
            rotated = True
            half = (b - a) * splat(0.5)
            tangent = entry / (half + copysign(sqrt(fma(half, half, entry * entry)), half))
            tangent = where_less(limit, entry * entry, tangent, splat(0))
            cosine = splat(1) / sqrt(fma(tangent, tangent, splat(1)))
            sine = tangent * cosine
            store(matrix, pp, a - tangent * entry)
            store(matrix, qq, b + tangent * entry)
            store(matrix, qp, where_less(limit, entry * entry, splat(0), entry))
            for k in range(p):
                _rotate(matrix, p * row + k * LANES, q * row + k * LANES, cosine, sine)
            for k in range(p + 1, q):
                _rotate(matrix, k * row + p * LANES, q * row + k * LANES, cosine, sine)
            for k in range(q + 1, n):
                _rotate(matrix, k * row + p * LANES, k * row + q * LANES, cosine, sine)
            for k in range(n):
                _rotate(basis, p * row + k * LANES, q * row + k * LANES, cosine, sine)
    return rotated


@step
def _rotate(array: Floats, first: int, second: int, cosine: Any, sine: Any) -> None:
    x, y = load(array, first), load(array, second)
    store(array, first, fma(cosine, x, -sine * y))
    store(array, second, fma(sine, x, cosine * y))
