"""PLR: one pass of hard thresholding on the principal components of large groups.

References
----------
Hu H, Froment J, Liu Q. Patch-based low-rank minimization for image denoising.
arXiv:1506.08353 (2015).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from mri_lra.core.arrays import Floats
from mri_lra.kernels.algebra import centre, gram, project, shift
from mri_lra.kernels.collaborative import Groups, filter_groups
from mri_lra.kernels.eigen import leading_eigenpairs
from mri_lra.kernels.patches import Grouping
from mri_lra.methods.protocol import Context, Method
from mri_lra.methods.settings import Settings, setting


@dataclass(frozen=True, kw_only=True)
class PlrSettings(Settings):
    """Sizes are in voxels, and `threshold` is in noise SDs."""

    patch: int = setting(7, 4, 16)
    step: int = setting(7, 1, 16)
    group: int = setting(245, 2, 512)
    radius: int = setting(14, 1, 64)
    threshold: float = setting(1.5, 0, 10)


def denoise(image: Floats, settings: PlrSettings, context: Context) -> Floats:
    s = settings
    return filter_groups(
        image,
        Grouping((1, s.patch, s.patch), (1, s.step, s.step), (0, s.radius, s.radius), s.group),
        partial(_hard_threshold, threshold=s.threshold),
        threads=context.threads,
        progress=context.progress,
    )


def _hard_threshold(groups: Groups, threshold: float) -> tuple[Floats, Floats]:
    """Equations 1 to 3: keep the components whose coefficients have an SD above `threshold`."""
    patches, voxels = groups.noisy, groups.voxels
    mean = centre(patches)
    floor = groups.size * threshold**2
    values, vectors, ranks = leading_eigenpairs(gram(patches), voxels, floor, voxels)
    project(patches, vectors, np.ones_like(values), ranks)
    shift(patches, mean)
    return patches, np.ones(len(patches), np.float32)


METHOD = Method(
    name="plr",
    summary="One pass of hard thresholding on principal components.",
    citation=(
        "Hu H, Froment J, Liu Q. Patch-based low-rank minimization for image denoising. "
        "arXiv:1506.08353 (2015)."
    ),
    defaults=lambda _: PlrSettings(),
    denoise=denoise,
)
