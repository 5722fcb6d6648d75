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
from mri_lra.core.threads import ordered_map, share_threads
from mri_lra.kernels.air import Air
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
# energy exceeds that of noise by this many SDs.
_STRONG, _STRUCTURED = 8, 2.5
# Fitted: summing neighbours along more axes keeps a bolus better, and weak activation worse.
_SUMMED_AXES = 1
_THINNING = 4  # Fitted, to cost about 0.02 dB: one reference in so many is left out.
# Fitted: the pilot's components that are dropped have gains that add up to at most this. They are
# mostly its own leftover noise.
_NEGLIGIBLE_GAIN = 0.25
_JOINT_FIRST_STAGE = 0.6  # its measured share of the time


@dataclass(frozen=True, kw_only=True)
class ApcasSettings(Settings):
    """Sizes are in voxels. The depths count slices, and apply in volume mode only.

    With `shortcuts`, the second stage skips air, some references are left out, smooth images are
    matched on half of their voxels, and the pilot's faintest components are dropped.
    """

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
    shortcuts: bool = True


_VOLUME = ApcasSettings(
    patch=4,
    patch_depth=3,
    step=4,
    radius=3,
    radius_depth=3,
    wiener_patch=4,
    wiener_patch_depth=4,
    wiener_step=4,
    wiener_group=42,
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
    # A slice's voxels join fewer groups, so thinning costs it up to 0.05 dB.
    if settings.shortcuts and context.volume and settings.wiener != "none":
        first = replace(first, thinning=_THINNING)
    stage = partial(filter_groups, image, threads=context.threads)

    pilot = stage(first, partial(_low_rank, settings), progress=context.part(0, halfway).progress)
    if settings.wiener == "none":
        return pilot
    negligible = _NEGLIGIBLE_GAIN if settings.shortcuts else 0.0
    in_basis = partial(wiener.in_pilot_basis, noise=settings.wiener_noise, negligible=negligible)
    shrink: GroupFilter = wiener.in_dct_basis if settings.wiener == "dct" else in_basis
    air = _air(pilot, settings, context)
    return stage(second, shrink, pilot=pilot, air=air, progress=context.part(halfway, 1).progress)


def denoise_jointly(series: Floats, settings: ApcasSettings, context: Context) -> Floats:
    """Stage 1 on each principal component of the volumes, then a Wiener stage that spans them."""
    halfway = _JOINT_FIRST_STAGE if settings.wiener in ("auto", "pca") else 1
    axes = components.PrincipalAxes.of(series, context.threads, _SUMMED_AXES)
    pilot = axes.rotate(series, context.threads)
    _filter_components(pilot, settings, context.part(0, halfway))
    if halfway == 1:
        return axes.rotate_back(pilot, context.threads)
    across = joint_wiener.grouping(len(series), settings.joint_group, context.volume)
    if settings.shortcuts:
        across = replace(across, thinning=_THINNING, smooth_guide=True)
    rest = context.part(halfway, 1)
    return joint_wiener.refine(series, pilot, axes, across, settings.joint_noise, rest)


def _filter_components(images: Floats, settings: ApcasSettings, context: Context) -> None:
    """Replace each component image by its first estimate."""
    first, second = _groupings(settings, context.volume)
    radius = first.radius[0], settings.joint_radius, settings.joint_radius
    first = replace(first, radius=radius, smooth_guide=settings.shortcuts)
    # A weak component would match on its own noise. The strong ones know where the anatomy is.
    guide = components.guide(images, context.volume, context.threads)
    matches = match_groups(guide, first, context.threads)
    del guide
    at_once, threads = share_threads(context.threads, images[0].size)

    def filter_one(n: int) -> None:
        low_rank = partial(_low_rank if n < _STRONG else _low_rank_if_structured, settings)
        # Progress is reported from the caller's thread alone.
        part = context.part(n / len(images), (n + 1) / len(images)) if at_once == 1 else Context()
        stage = partial(filter_groups, images[n], threads=threads)
        estimate = stage(first, low_rank, matches=matches, progress=part.progress)
        if settings.wiener == "dct":
            cancel = part.part(1, 1).progress
            estimate = stage(second, wiener.in_dct_basis, pilot=estimate, progress=cancel)
        images[n] = estimate

    for done, _ in enumerate(ordered_map(filter_one, range(len(images)), at_once), 1):
        context.progress(done / len(images))


def _air(pilot: Floats, settings: ApcasSettings, context: Context) -> Air | None:
    mirrored = min(pilot.shape[1:]) < settings.wiener_patch  # and so filtered on a larger grid
    if context.floor is None or not settings.shortcuts or mirrored:
        return None
    return Air.of(pilot, context.floor, context.volume, context.threads)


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
    return first, replace(second, nearest_first=s.wiener == "dct", smooth_guide=s.shortcuts)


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
    flat = patches.reshape(len(patches), -1)
    energy = np.vecdot(flat, flat)
    chosen = np.flatnonzero(energy > degrees + _STRUCTURED * np.sqrt(2 * degrees))
    structured, weights = patches[chosen], np.ones(len(patches), np.float32)
    patches[:] = mean[:, np.newaxis]
    if chosen.size:
        subset = Groups(structured, structured, groups.distances[chosen], groups.patch)
        structured, weights[chosen] = _low_rank(settings, subset)
        shift(structured, mean[chosen])
        patches[chosen] = structured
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
