"""LRA-SVD: truncate each group's SVD by the noise energy, back-project, and truncate again.

References
----------
Guo Q, Zhang C, Zhang Y, Liu H. An efficient SVD-based method for image denoising. IEEE Transactions
on Circuits and Systems for Video Technology 26(5) (2016) 868-880. doi:10.1109/TCSVT.2015.2416631

Sreekanth N. An enhanced low rank approximation SVD-based method for image denoising (2019).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from mri_lra.core.arrays import Floats
from mri_lra.kernels.algebra import gram, project
from mri_lra.kernels.collaborative import Groups, filter_groups
from mri_lra.kernels.eigen import leading_eigenpairs
from mri_lra.kernels.patches import Grouping
from mri_lra.kernels.simd import whole_vectors
from mri_lra.methods.protocol import Context, Method
from mri_lra.methods.settings import Settings, setting

# The paper's noise SDs of 20 and 40 grey levels, on a photograph whose own SD is 50.
_MEDIUM_NOISE_CONTRAST, _HEAVY_NOISE_CONTRAST = 50 / 20, 50 / 40
# In noise SDs. A higher mean barely changes the SVD, but would drown the noise in float32.
_HIGHEST_MEAN = 32


@dataclass(frozen=True, kw_only=True)
class LraSvdSettings(Settings):
    """Sizes are in voxels. `second_noise` is the second stage's noise SD, over the first's."""

    patch: int = setting(9, 4, 16)
    step: int = setting(4, 1, 16)
    group: int = setting(86, 2, 256)
    radius: int = setting(20, 1, 64)
    back_projection: float = setting(0.5, 0, 1)
    second_noise: float = setting(0.51, 0, 2)


def defaults(context: Context) -> LraSvdSettings:
    contrast = context.contrast
    patch = 9 + (contrast <= _MEDIUM_NOISE_CONTRAST) + (contrast <= _HEAVY_NOISE_CONTRAST)
    return LraSvdSettings(patch=patch, step=7 if context.preset == "fast" else 4)


def denoise(image: Floats, settings: LraSvdSettings, context: Context) -> Floats:
    """Algorithm 1."""
    s = settings
    grouping = Grouping(
        (1, s.patch, s.patch), (1, s.step, s.step), (0, s.radius, s.radius), s.group
    )

    def stage(noisy: Floats, noise: float, part: Context) -> Floats:
        truncate = partial(_truncate, variance=noise**2)
        return filter_groups(
            noisy, grouping, truncate, threads=part.threads, progress=part.progress
        )

    first = stage(image, 1.0, context.part(0, 0.5))
    back_projected = first + s.back_projection * (image - first)
    return stage(back_projected, s.second_noise, context.part(0.5, 1))


def _truncate(groups: Groups, variance: float) -> tuple[Floats, Floats]:
    """Equations 21, 22 and 24: drop the weakest components that together hold only noise."""
    size, voxels = groups.size, groups.voxels
    patches = groups.noisy[..., :voxels]
    mean = patches[:, :1].mean(axis=2, keepdims=True)
    excess = mean - np.clip(mean, -_HIGHEST_MEAN, _HIGHEST_MEAN)
    # With a column for each patch, as in the paper, the Gram matrix is the smaller of the two.
    matrix = np.zeros((len(patches), voxels, whole_vectors(size)), np.float32)
    matrix[..., :size] = (patches - excess).mT
    grams = gram(matrix)
    energies, _, _ = leading_eigenpairs(grams, size, 0.0, 0)
    tails = energies[:, ::-1].cumsum(axis=1)
    ranks = np.count_nonzero(tails > variance * voxels * size, axis=1)
    # A tail above that limit starts with an energy above the limit's mean, so seek no others.
    _, vectors, found = leading_eigenpairs(grams, size, variance * voxels, int(ranks.max()))
    project(matrix, vectors, np.ones_like(energies), np.minimum(ranks, found))
    patches[:] = matrix[..., :size].mT + excess
    return groups.noisy, np.divide(np.maximum(size - ranks, 1), size, dtype=np.float32)


METHOD = Method(
    name="lra-svd",
    summary="Low rank by the noise energy, twice, with back projection in between.",
    citation=(
        "Guo Q, Zhang C, Zhang Y, Liu H. An efficient SVD-based method for image denoising. IEEE "
        "Transactions on Circuits and Systems for Video Technology 26(5) (2016) 868-880."
    ),
    defaults=defaults,
    denoise=denoise,
)
