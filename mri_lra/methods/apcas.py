"""APCAS: low-rank approximation with the rank from parallel analysis, then a Wiener stage.

References
----------
Zhang Y, Liu J, Li M, Guo Z. Joint image denoising using adaptive principal component analysis and
self-similarity. Information Sciences 259 (2014) 128-141.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mri_lra.core.arrays import Floats
from mri_lra.kernels.algebra import centre, project, shift
from mri_lra.kernels.collaborative import GroupFilter, Groups, filter_groups, match_groups
from mri_lra.kernels.patches import Grouping
from mri_lra.kernels.pointwise import gentle_gains
from mri_lra.methods import components, joint_wiener, parallel_analysis, wiener
from mri_lra.methods.protocol import Context, Method
from mri_lra.methods.settings import Settings, setting
from mri_lra.options import RankRule, Wiener

_TAPER = 2.0
# Derived: the largest patch at the default depth. The cost goes with the cube of this.
SLOW_PATCH_VOXELS = 768
_LONGEST_SLICE_STEP = 3
_HEAVY_NOISE_CONTRAST = 3.2
# Fitted: components after this many are mostly noise. Their groups are decomposed only if their
# energy exceeds that of noise by this many SDs, which saves a fifth of the time.
_STRONG, _STRUCTURED = 8, 1.5
# Fitted: summing neighbours along more axes keeps a bolus better, and weak activation worse.
_SUMMED_AXES = 1
_JOINT_FIRST_STAGE = 0.6  # its measured share of the time


@dataclass(frozen=True, kw_only=True)
class ApcasSettings(Settings):
    """Sizes are in voxels. The depths count slices, and apply in volume mode only."""

    rank_rule: RankRule = "noise"
    shrink: bool = True
    patch: int = setting(6, 4, 16)
    patch_depth: int = setting(1, 1, 6)
    step: int = setting(5, 1, 16)
    group: int = setting(72, 2, 512)
    radius: int = setting(15, 1, 64)
    radius_depth: int = setting(0, 0, 16)
    wiener: Wiener = "auto"
    wiener_patch: int = setting(8, 4, 16)
    wiener_patch_depth: int = setting(1, 1, 6)
    wiener_step: int = setting(6, 1, 16)
    wiener_group: int = setting(54, 2, 512)
    wiener_radius: int = setting(23, 1, 64)
    wiener_noise: float = setting(1.05, 0.05, 4)
    joint_radius: int = setting(15, 1, 64)
    joint_group: int = setting(64, 2, 256)
    joint_noise: float = setting(1.8, 0.05, 8)


_VOLUME = ApcasSettings(
    patch=4,
    patch_depth=3,
    step=4,
    radius=3,
    radius_depth=3,
    wiener_patch=4,
    wiener_patch_depth=4,
    wiener_step=4,
    wiener_group=48,
    wiener_radius=7,
    wiener_noise=0.9,
    joint_radius=7,
)
_HEAVY_NOISE = ApcasSettings(
    shrink=False,
    patch=8,
    step=7,
    group=112,
    radius=23,
    wiener_patch=9,
    wiener_step=7,
    wiener_group=60,
    wiener_noise=0.65,
)


def defaults(context: Context) -> ApcasSettings:
    if context.preset == "fast":
        usual = _VOLUME if context.volume else ApcasSettings(step=6, group=56, radius=7)
        return replace(usual, wiener="none")
    if context.volume:
        return _VOLUME
    return _HEAVY_NOISE if context.contrast < _HEAVY_NOISE_CONTRAST else ApcasSettings()


def denoise(image: Floats, settings: ApcasSettings, context: Context) -> Floats:
    """Algorithm 1."""
    first, second = _groupings(settings, context.volume)
    halfway = 1 if settings.wiener == "none" else 0.5
    stage = partial(filter_groups, image, threads=context.threads)

    pilot = stage(first, partial(_low_rank, settings), progress=context.part(0, halfway).progress)
    if settings.wiener == "none":
        return pilot
    in_pilot_basis = partial(wiener.in_pilot_basis, noise=settings.wiener_noise)
    shrink: GroupFilter = wiener.in_dct_basis if settings.wiener == "dct" else in_pilot_basis
    return stage(second, shrink, pilot=pilot, progress=context.part(halfway, 1).progress)


def denoise_jointly(series: Floats, settings: ApcasSettings, context: Context) -> Floats:
    """Stage 1 on each principal component of the volumes, then a Wiener stage that spans them."""
    first, second = _groupings(settings, context.volume)
    first = replace(first, radius=(first.radius[0], settings.joint_radius, settings.joint_radius))
    halfway = _JOINT_FIRST_STAGE if settings.wiener in ("auto", "pca") else 1
    axes = components.PrincipalAxes.of(series, context.threads, _SUMMED_AXES)
    pilot = axes.rotate(series, context.threads)
    # A weak component would match on its own noise. The strong ones know where the anatomy is.
    matches = match_groups(components.guide(pilot, context.volume), first, context.threads)
    for n, image in enumerate(pilot):
        low_rank = partial(_low_rank if n < _STRONG else _low_rank_if_structured, settings)
        part = context.part(halfway * n / len(pilot), halfway * (n + 1) / len(pilot))
        stage = partial(filter_groups, image, threads=context.threads)
        estimate = stage(first, low_rank, matches=matches, progress=part.progress)
        if settings.wiener == "dct":
            cancel = part.part(1, 1).progress
            estimate = stage(second, wiener.in_dct_basis, pilot=estimate, progress=cancel)
        pilot[n] = estimate
    if halfway == 1:
        return axes.rotate_back(pilot, context.threads)
    group, noise = settings.joint_group, settings.joint_noise
    return joint_wiener.refine(series, pilot, axes, group, noise, context.part(halfway, 1))


def _groupings(s: ApcasSettings, volume: bool) -> tuple[Grouping, Grouping]:
    def grouping(patch: int, depth: int, step: int, radius: int, size: int) -> Grouping:
        depth, reach = (depth, s.radius_depth) if volume else (1, 0)
        steps = (min(step, _LONGEST_SLICE_STEP), step, step)
        return Grouping((depth, patch, patch), steps, (reach, radius, radius), size, _TAPER)

    first = grouping(s.patch, s.patch_depth, s.step, s.radius, s.group)
    second = grouping(
        s.wiener_patch, s.wiener_patch_depth, s.wiener_step, s.wiener_radius, s.wiener_group
    )
    # The Haar transform across a group needs like patches side by side.
    return first, replace(second, nearest_first=s.wiener == "dct")


def _low_rank(settings: ApcasSettings, groups: Groups) -> tuple[Floats, Floats]:
    """Equations 4 to 9."""
    patches, voxels = groups.noisy, groups.voxels
    mean = centre(patches)
    if settings.rank_rule == "noise":
        values, vectors, ranks = parallel_analysis.above_noise(patches, voxels)
    else:
        values, vectors, ranks = parallel_analysis.above_permutations(patches, voxels)
    shrink = settings.shrink and settings.rank_rule == "noise"
    gains = gentle_gains(values, groups.size, voxels) if shrink else np.ones_like(values)
    project(patches, vectors, gains, ranks)
    shift(patches, mean)
    return patches, np.divide(np.maximum(voxels - ranks, 1), voxels, dtype=np.float32)


def _low_rank_if_structured(settings: ApcasSettings, groups: Groups) -> tuple[Floats, Floats]:
    """As `_low_rank`, but a group with no more energy than noise becomes its mean at once."""
    patches, degrees = groups.noisy, (groups.size - 1) * groups.voxels
    mean = centre(patches)
    energy = np.einsum("gpv,gpv->g", patches, patches)
    chosen = np.flatnonzero(energy > degrees + _STRUCTURED * np.sqrt(2 * degrees))
    structured, weights = patches[chosen], np.ones(len(patches), np.float32)
    patches[:] = mean[:, np.newaxis]
    if chosen.size:
        subset = Groups(structured, structured, groups.distances[chosen], groups.patch)
        structured, weights[chosen] = _low_rank(settings, subset)
        patches[chosen] += structured
    return patches, weights


METHOD = Method(
    name="apcas",
    summary="Low rank by parallel analysis, then collaborative Wiener filtering. The default.",
    citation=(
        "Zhang Y, Liu J, Li M, Guo Z. Joint image denoising using adaptive principal component "
        "analysis and self-similarity. Information Sciences 259 (2014) 128-141."
    ),
    defaults=defaults,
    denoise=denoise,
    has_volume_form=True,
    denoise_jointly=denoise_jointly,
)
