"""How many components of a group are signal, by Monte Carlo parallel analysis (Horn 1965).

Each rule takes centred groups, and returns their leading eigenvalues, eigenvectors and ranks.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from mri_lra.core.arrays import Floats, Ints
from mri_lra.kernels.algebra import centre, gram
from mri_lra.kernels.eigen import leading_eigenpairs
from mri_lra.kernels.simd import LANES, whole_vectors

_PERCENTILE = 95
_NOISE_DRAWS = 256
_PERMUTATIONS = 10


def above_noise(groups: Floats, voxels: int) -> tuple[Floats, Floats, Ints]:
    """Keep the components stronger than the strongest that pure noise tends to give."""
    return leading_eigenpairs(gram(groups), voxels, noise_ceiling(groups.shape[1], voxels), voxels)


def above_permutations(groups: Floats, voxels: int) -> tuple[Floats, Floats, Ints]:
    """Keep components up to the first that shuffling each patch's voxels would match.

    The paper's equation 6 takes the last crossing of the two curves, but they cross again among
    the smallest components, and that would keep the noise.
    """
    count, size, width = groups.shape
    flat = groups.reshape(count, -1)
    shuffled = (flat.take(order, axis=1) for order in _shuffles(size, voxels))
    null = [_eigenvalues(copy.reshape(count, size, width), voxels, 0.0) for copy in shuffled]
    beaten = _eigenvalues(groups, voxels, 0.0) <= np.percentile(null, _PERCENTILE, axis=0)
    ranks = np.where(beaten.any(axis=1), beaten.argmax(axis=1), voxels)
    values, vectors, _ = leading_eigenpairs(gram(groups), voxels, 0.0, int(ranks.max()))
    return values, vectors, ranks


@lru_cache(maxsize=32)
def noise_ceiling(size: int, voxels: int) -> float:
    """The 95th percentile of the largest eigenvalue of a centred group of unit noise."""
    rng = np.random.default_rng(0)
    noise = np.zeros((LANES, size, whole_vectors(voxels)), np.float32)
    edge = (np.sqrt(size - 1) + np.sqrt(voxels)) ** 2
    largest = []
    for _ in range(_NOISE_DRAWS // LANES):
        noise[..., :voxels] = rng.standard_normal((LANES, size, voxels), np.float32)
        centre(noise)
        # Draws that fall well short of the bulk's edge count as zero, which saves finding them.
        largest.append(_eigenvalues(noise, voxels, 0.8 * edge)[:, 0])
    return float(np.percentile(largest, _PERCENTILE))


def _eigenvalues(groups: Floats, voxels: int, floor: float) -> Floats:
    return leading_eigenpairs(gram(groups), voxels, float(floor), 0)[0]


@lru_cache(maxsize=8)
def _shuffles(size: int, voxels: int) -> Ints:
    """Flat indices that permute each patch of a group on its own, and leave the padding."""
    order = np.tile(
        np.arange(size * whole_vectors(voxels)).reshape(size, -1), (_PERMUTATIONS, 1, 1)
    )
    order[..., :voxels] = np.random.default_rng(0).permuted(order[..., :voxels], axis=2)
    return order.reshape(_PERMUTATIONS, -1)
