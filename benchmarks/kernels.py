"""How near the main kernels come to this processor's peak: ``python -m benchmarks.kernels``.

The peak is the rate of a large float32 matrix product in NumPy's BLAS, on one thread. Each kernel
runs at the sizes of volume mode, and only the multiply-adds that its algorithm needs are counted.
"""

from __future__ import annotations

import timeit
from collections.abc import Callable
from math import prod

import numpy as np

from mri_lra.core.threads import single_threaded_libraries
from mri_lra.kernels.algebra import gram
from mri_lra.kernels.eigen import leading_eigenpairs
from mri_lra.kernels.matching import match
from mri_lra.kernels.patches import flat_offsets
from mri_lra.kernels.pca_wiener import pca_wiener
from mri_lra.kernels.simd import LANES
from mri_lra.kernels.spanning import spanning_wiener
from mri_lra.kernels.transforms import dct_pair
from mri_lra.methods.parallel_analysis import noise_ceiling

GROUPS, SHAPE = 80, (16, 32, 48)
Work = tuple[Callable[[], object], float]  # a call, and the multiply-adds in it
rng = np.random.default_rng(0)


def noise(*shape: int) -> np.ndarray:
    return rng.standard_normal(shape, np.float32)


def places(patch: tuple[int, int, int]) -> np.ndarray:
    return flat_offsets(SHAPE, *map(np.arange, np.subtract(SHAPE, patch) + 1))


def matrix_product(side: int = 1024) -> Work:
    a, b = noise(2, side, side)
    return lambda: a @ b, side**3


def gram_matrices(size: int = 72, voxels: int = 48) -> Work:
    groups = noise(GROUPS, size, voxels)
    return lambda: gram(groups), GROUPS * size * voxels * (voxels + 1) / 2


def eigenpairs(size: int = 72, voxels: int = 48, rank: int = 4) -> Work:
    grams = gram(
        noise(GROUPS, size, rank) @ noise(GROUPS, rank, voxels) + noise(GROUPS, size, voxels)
    )
    floor = noise_ceiling(size, voxels)
    count = 2 / 3 * voxels**3 + rank * voxels**2
    return lambda: leading_eigenpairs(grams, voxels, floor, voxels), GROUPS * count


def matching(size: int = 42) -> Work:
    patch, window = (4, 4, 4), (7, 15, 15)
    image, references = noise(prod(SHAPE) + LANES), places(patch)[::64].copy()
    compared = np.indices(patch).sum(axis=0) % 2 == 0
    count = len(references) * prod(window) * compared.sum()
    return lambda: match(image, SHAPE, patch, window, compared, references, size, False), count


def wiener(size: int = 42, voxels: int = 64, rank: int = 16) -> Work:
    pilot, dct = noise(GROUPS, size, rank) @ noise(GROUPS, rank, voxels), dct_pair((4, 4, 4))
    count = voxels * (3 * size * rank + 2 * rank**2 + 3 * voxels) + rank**3 / 2
    return lambda: pca_wiener(pilot.copy(), pilot.copy(), 1.0, 0.25, dct), GROUPS * count


def spanning(size: int = 64, volumes: int = 21) -> Work:
    patch = (2, 3, 3)
    noisy, pilot, total = noise(3, prod(SHAPE) * volumes + LANES)
    votes, groups = np.zeros(prod(SHAPE), np.float32), rng.choice(places(patch), (GROUPS, size))
    rows = flat_offsets(SHAPE, *map(np.arange, (2, 3, 1)))
    count = 2.5 * size**2 * prod(patch) * volumes + 1.5 * size**3
    return lambda: spanning_wiener(noisy, pilot, total, votes, groups, rows, 3, 1.0), GROUPS * count


def main() -> None:
    rates = {}
    with single_threaded_libraries():
        for build in (matrix_product, gram_matrices, eigenpairs, matching, wiener, spanning):
            call, count = build()
            rates[build.__name__] = count / min(timeit.repeat(call, number=1, repeat=60)) / 1e9
    print(f"{'':16}{'10⁹ multiply-adds/s':>20}{'of the peak':>13}")
    for name, rate in rates.items():
        print(f"{name:16}{rate:20.1f}{rate / rates['matrix_product']:13.0%}")


if __name__ == "__main__":
    main()
