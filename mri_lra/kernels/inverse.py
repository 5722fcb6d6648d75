"""The inverse of a small Gram matrix with noise on its diagonal, as Wiener filters need it."""

from __future__ import annotations

import numpy as np

from mri_lra.core.arrays import Floats
from mri_lra.kernels.algebra import lower_product
from mri_lra.kernels.jit import step
from mri_lra.kernels.simd import LANES, fma, load, load_splat, peek, poke, splat, store

PIVOTS = 8  # eliminated in one pass over the matrix
ROUNDING = 4e-7  # of a Gram matrix's trace: what float32 cannot resolve
_UNIT = (np.arange(3 * LANES) == LANES).astype(np.float32)


@step
def negated_inverse(matrix: Floats, used: int, noise: float, pending: Floats) -> None:
    """Turn the lower triangle of a Gram matrix S into the whole of ``-inv(S + noise * I)``.

    Where rounding would swamp `noise`, more is added. `pending` is ``(2, PIVOTS, width)`` of room.
    """
    width, energy = matrix.shape[0], 0.0
    for i in range(used):
        energy += matrix[i, i]
    for i in range(width):
        matrix[i, i] += noise + ROUNDING * energy
    for first in range(0, used, PIVOTS):
        _mirror(matrix, first, first + PIVOTS)
        _take_pivots(matrix, first, pending[0], pending[1])
        lower_product(matrix, pending[0], pending[1], np.bool_(True))
    _mirror(matrix, np.int64(0), width)


@step
def _take_pivots(matrix: Floats, first: int, rows: Floats, scaled: Floats) -> None:
    """Prepare eight steps of the sweep operator, which leaves a symmetric matrix as -inverse.

    A step clears row and column k and subtracts ``r r' / pivot``, where r is that row with -1 in
    the pivot's place. The subtractions are put off, so earlier ones are applied to r alone.
    """
    width = matrix.shape[0]
    for n in range(PIVOTS):
        k, own = first + n, n * width
        for column in range(0, width, LANES):
            row = load(matrix, k * width + column)
            for earlier in range(0, own, width):
                row = fma(load_splat(rows, earlier + k), load(scaled, earlier + column), row)
            store(rows, own + column, row)
            store(matrix, k * width + column, splat(0))
        factor = splat(-1) / load_splat(rows, own + k)
        for column in range(0, width, LANES):
            unit = load(_UNIT, LANES + min(max(column - k, -LANES), 1))
            row = fma(load(rows, own + column), splat(1) - unit, -unit)
            store(rows, own + column, row)
            store(scaled, own + column, row * factor)
        for earlier in range(0, own, width):
            poke(rows, earlier + k, 0)
            poke(scaled, earlier + k, 0)
        for later in range(k + 1, first + PIVOTS):
            poke(matrix, later * width + k, 0)
    for i in range(width):
        for k in range(first, first + PIVOTS):
            poke(matrix, i * width + k, 0)


@step
def _mirror(matrix: Floats, first: int, end: int) -> None:
    """Complete these rows of a symmetric matrix from its lower triangle."""
    width = matrix.shape[0]
    for row in range(first, end):
        for column in range((row // LANES + 1) * LANES, width):
            poke(matrix, row * width + column, peek(matrix, column * width + row))
