"""SVD2D: hard thresholding in each group's own separable bases, then a Wiener stage.

References
----------
Liu H, Liang L, Huang L. Two-stage image denoising using patch-based singular value decomposition.
Acta Automatica Sinica 41(2) (2015) 439-444. doi:10.16383/j.aas.2015.c130909
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from mri_lra.core.arrays import Floats
from mri_lra.kernels.collaborative import Groups, filter_groups
from mri_lra.kernels.patches import Grouping
from mri_lra.kernels.separable import analyse, principal_axes, synthesise
from mri_lra.kernels.transforms import dct_pair
from mri_lra.methods.protocol import Context, Method
from mri_lra.methods.settings import Settings, setting
from mri_lra.methods.wiener import empirical_gains

# The paper's τ of 22 grey levels squared, over the variance of a photograph whose SD is 50.
_RELATIVE_TOLERANCE = 22 / 50**2
_MOST_TOLERANCE = 1000


@dataclass(frozen=True, kw_only=True)
class Svd2dSettings(Settings):
    """Sizes are in voxels, `threshold` in noise SDs, and `tolerance` in noise variances."""

    patch: int = setting(9, 4, 16)
    step: int = setting(4, 1, 16)
    group: int = setting(32, 2, 128)
    radius: int = setting(20, 1, 64)
    threshold: float = setting(3.5, 0, 10)
    tolerance: float = setting(0.22, 0, _MOST_TOLERANCE)


def defaults(context: Context) -> Svd2dSettings:
    tolerance = min(_RELATIVE_TOLERANCE * context.contrast**2, _MOST_TOLERANCE)
    return Svd2dSettings(step=7 if context.preset == "fast" else 4, tolerance=round(tolerance, 2))


def denoise(image: Floats, settings: Svd2dSettings, context: Context) -> Floats:
    s = settings
    grouping = Grouping(
        (1, s.patch, s.patch), (1, s.step, s.step), (0, s.radius, s.radius), s.group
    )
    pilot = filter_groups(
        image,
        grouping,
        partial(_hard_threshold, threshold=s.threshold),
        threads=context.threads,
        progress=context.part(0, 0.6).progress,
    )
    return filter_groups(
        image,
        replace(grouping, nearest_first=True),
        partial(_wiener, tolerance=s.tolerance),
        pilot=pilot,
        threads=context.threads,
        progress=context.part(0.6, 1).progress,
    )


def _hard_threshold(groups: Groups, threshold: float) -> tuple[Floats, Floats]:
    """Equations 2, 3, 11 and 12: the 1-D SVD across patches, and the 2-D SVD within them."""
    patches = groups.noisy[..., : groups.voxels]
    spectrum, bases = patches, []
    for length in (groups.size, *groups.patch[1:]):
        bases.append(principal_axes(spectrum, length))
        spectrum = analyse(spectrum, bases[-1])
    spectrum *= np.abs(spectrum) >= threshold
    patches[:] = synthesise(spectrum, bases)
    return groups.noisy, np.ones(len(patches), np.float32)


def _wiener(groups: Groups, tolerance: float) -> tuple[Floats, Floats]:
    """Section 2.4: a DCT across the patches that pass equation 7, and the pilot's 2-D SVD."""
    similar = groups.distances < (tolerance + 2) * groups.voxels
    patches = groups.noisy[..., : groups.voxels]
    bases = [_leading_dcts(groups.size)[similar.sum(axis=1)]]
    spectrum = analyse(patches, bases[0])
    pilot = analyse(groups.pilot[..., : groups.voxels], bases[0])
    for length in groups.patch[1:]:
        bases.append(principal_axes(pilot, length))
        spectrum, pilot = analyse(spectrum, bases[-1]), analyse(pilot, bases[-1])
    spectrum *= empirical_gains(pilot)
    patches[:] = synthesise(spectrum, bases)
    return groups.noisy, similar.astype(np.float32)


@lru_cache(maxsize=4)
def _leading_dcts(size: int) -> Floats:
    """Entry n is the DCT of the first n of `size` patches, and ignores the rest."""
    table = np.zeros((size + 1, size, size), np.float32)
    for n in range(1, size + 1):
        table[n, :n, :n] = dct_pair((n,))[0][0, :, :n]
    return table


METHOD = Method(
    name="svd2d",
    summary="Hard thresholding in 2-D and 1-D SVD bases, then collaborative Wiener filtering.",
    citation=(
        "Liu H, Liang L, Huang L. Two-stage image denoising using patch-based singular value "
        "decomposition. Acta Automatica Sinica 41(2) (2015) 439-444."
    ),
    defaults=defaults,
    denoise=denoise,
)
