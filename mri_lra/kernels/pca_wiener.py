"""The Wiener filter in the principal components of a pilot group.

With S the pilot's Gram matrix and v the noise, that filter is ``I - v * inv(S + v * I)``, so one
inversion does the work of a full eigen-decomposition.
"""

from __future__ import annotations

import numpy as np

from mri_lra.core.arrays import Floats
from mri_lra.kernels.algebra import centre_one, lower_product, multiply_one, shift_one
from mri_lra.kernels.jit import kernel, step
from mri_lra.kernels.simd import (
    LANES,
    aligned,
    fma,
    lane_sum,
    load,
    load_splat,
    peek,
    poke,
    splat,
    store,
)

PIVOTS = 8  # eliminated in one pass over the matrix
# A group whose gains cannot add up to this is air or even tissue, and becomes its mean patch.
_FEATURELESS = 0.35
_ROUNDING = 4e-7  # of a Gram matrix's trace: what float32 cannot resolve


@kernel
def pca_wiener(noisy: Floats, pilot: Floats, noise: float, dct: tuple[Floats, Floats]) -> Floats:
    """Overwrite `pilot` with the filtered `noisy`; return the sum of each group's gains.

    `noise` is a variance. In even tissue most of what is left of it sits in the mean patch, so
    that is filtered too, in the basis `dct`. `noisy` is left centred.
    """
    count, size, width = noisy.shape
    used = dct[0].shape[1]
    matrix = aligned(width * width).reshape(width, width)
    pending = aligned(2 * PIVOTS * width).reshape(2, PIVOTS, width)
    means, spectra = aligned(2 * width).reshape(2, width), aligned(2 * width).reshape(2, width)
    components = np.empty(count, np.float32)
    for group in range(count):
        centre_one(noisy[group], means[0])
        centre_one(pilot[group], means[1])
        if _has_energy(pilot[group], _FEATURELESS * noise * size):
            lower_product(matrix, pilot[group], pilot[group], False)
            components[group] = _gram_to_filter(matrix, used, noise * size, pending)
            multiply_one(pilot[group], noisy[group], matrix, used, width)
        else:
            components[group] = 0
            for at in range(0, size * width, LANES):
                store(pilot[group], at, splat(0))

        multiply_one(spectra, means, dct[1][0], used, width)
        for at in range(0, width, LANES):
            power = load(spectra, width + at) * load(spectra, width + at)
            store(spectra, at, load(spectra, at) * (power / (power + splat(noise / size))))
        multiply_one(means, spectra, dct[0][0], used, width)
        shift_one(pilot[group], means[0])
    return components


@step
def _has_energy(group: Floats, least: float) -> bool:
    total = splat(0)
    for at in range(0, group.size, LANES):
        total = fma(load(group, at), load(group, at), total)
    return lane_sum(total) > least


@step
def negated_inverse(matrix: Floats, used: int, noise: float, pending: Floats) -> None:
    """Turn the lower triangle of a Gram matrix S into the whole of ``-inv(S + noise * I)``.

    Where rounding would swamp `noise`, more is added. `pending` is ``(2, PIVOTS, width)`` of room.
    """
    width, energy = matrix.shape[0], 0.0
    for i in range(used):
        energy += matrix[i, i]
    for i in range(width):
        matrix[i, i] += noise + _ROUNDING * energy
    for first in range(0, used, PIVOTS):
        _mirror(matrix, first, first + PIVOTS)
        _take_pivots(matrix, first, pending[0], pending[1])
        lower_product(matrix, pending[0], pending[1], True)
    _mirror(matrix, np.int64(0), width)


@step
def _gram_to_filter(matrix: Floats, used: int, noise: float, pending: Floats) -> float:
    """Return the filter's trace. Where rounding would swamp `noise`, it tends to the identity."""
    width, trace = matrix.shape[0], 0.0
    negated_inverse(matrix, used, noise, pending)
    for at in range(0, used * width, LANES):
        store(matrix, at, splat(noise) * load(matrix, at))
    for i in range(used):
        matrix[i, i] += 1
        trace += matrix[i, i]
    return trace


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


_UNIT = (np.arange(3 * LANES) == LANES).astype(np.float32)


@step
def _mirror(matrix: Floats, first: int, end: int) -> None:
    """Complete these rows of a symmetric matrix from its lower triangle."""
    width = matrix.shape[0]
    for row in range(first, end):
        for column in range((row // LANES + 1) * LANES, width):
            poke(matrix, row * width + column, peek(matrix, column * width + row))
