"""Volumes at the end of a run that were acquired without excitation, and so hold noise alone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.arrays import Floats, Mask
from mri_lra.core.notice import Notice
from mri_lra.core.scan import Scan
from mri_lra.noise.chi import coils_for_ratio
from mri_lra.noise.estimation.overrides import ONE_COIL, with_coils
from mri_lra.noise.estimation.sampling import is_foreground
from mri_lra.noise.estimation.sigma import SigmaEstimate, constant_map
from mri_lra.noise.model import SIGMA_SOURCE, NoiseModel
from mri_lra.options import MOST_COILS

_SAMPLED_SLICES, _SAMPLED_VOLUMES = 8, 6  # Chosen: bounds on the time.
# Chosen: in tissue, a noise volume is at most this bright beside the last image. A decay that
# fades into the noise takes smaller steps.
_DIMMER = 0.65
# Chosen: the correlation with the anatomy's detail that a sigma which follows it may cause.
_NO_ANATOMY = 0.04
_DETAIL = (3, 9)  # the sides, in voxels, of the two means whose difference is detail
_FEWEST_VOXELS = 400  # Chosen: fewer prove nothing.
# Whatever its sigma, noise has one mean over SD. Chosen: between these percentiles, chance moves
# that ratio by less than this factor, even in zero-filled scans.
_RATIO_PERCENTILES, _EVEN_RATIO = (10, 90), 2.0
# Chosen: the SDs, in voxels within and across slices, of the window that sigma is averaged in.
_WINDOW = (5.0, 1.5)
# Chosen: a sigma farther than this factor from the images' own was acquired with another gain.
_SAME_GAIN = 1.6
_LEVEL_ERROR = 0.05  # Chosen: the map's smoothing and the coil count leave about this much.


def count_noise_volumes(scan: Scan, echoes: int = 1) -> int:
    """How many volumes at the end show no anatomy, and follow one that is clearly brighter.

    Several `echoes` take turns as volumes. The last may be too faint to tell where its images end.
    """
    times = max(_count(replace(scan, data=scan.volumes[..., n::echoes])) for n in range(echoes))
    if echoes == 1:
        return times
    if not times:
        return _count(scan)
    last_times = range(-times * echoes, 0)
    anatomy = [_sample(scan, echo) for echo in range(echoes)]
    lit = any(_shows_anatomy(_sample(scan, index), anatomy) for index in last_times)
    return _count(scan) if lit else len(last_times)


def _count(scan: Scan) -> int:
    total = scan.volumes.shape[3]
    if total == 1:
        return 0
    early = np.unique(np.linspace(0, (total - 1) // 2, _SAMPLED_VOLUMES).astype(int))
    samples = [_sample(scan, index) for index in early]
    anatomy = np.mean(samples, axis=0)
    tissue = is_foreground(anatomy)
    brightest, last = 0.0, total - 1
    while last > 0:
        image = _sample(scan, last)
        brightness = image[tissue].mean()
        if not 0 < brightness < _DIMMER * anatomy[tissue].mean():
            break
        # Opposite contrasts cancel in the mean, so each early volume is compared as well.
        if _shows_anatomy(image, [anatomy, *samples]):
            break
        brightest, last = max(brightest, brightness), last - 1
    abrupt = brightest < _DIMMER * _sample(scan, last)[tissue].mean()
    return total - 1 - last if abrupt else 0


def with_sigma_of_noise_volumes(
    model: NoiseModel, scan: Scan, count: int, free_coils: bool
) -> NoiseModel:
    """`model`, from the images, with the sigma that the last `count` volumes show.

    `free_coils` lets them set the coil count too.
    """
    from scipy.ndimage import gaussian_filter

    window = [_WINDOW[axis == scan.slice_axis] for axis in range(3)]
    sums = np.zeros((3, *model.sigma_map.shape), np.float32)
    unit = model.sigma or 1.0
    for index in range(-count, 0):
        size = _sizes(scan.volumes[..., index].real / unit)
        sums += size > 0, size, size * size
    # Noise that rounds to zero counts; only a masked region does not.
    measured = gaussian_filter(sums[0], 1) > 0.5 * count
    if np.count_nonzero(measured) < _FEWEST_VOXELS:
        return model
    weight = gaussian_filter(measured * np.float32(count), window)
    power = gaussian_filter(sums[2] * measured, window) / np.maximum(weight, 1e-20)
    known = (weight > 1e-3) & (power > 0)
    power[~known] = np.median(power[known])

    coils, channels = model.coils, 1.0
    if model.distribution != "gaussian":
        if free_coils:
            mean = np.mean((sums[1] / np.sqrt(power))[measured], dtype=float) / count
            square = np.mean((sums[2] / power)[measured], dtype=float) / count
            ratio = mean / np.sqrt(max(square - mean**2, 1e-6))
            coils = min(coils_for_ratio(ratio), MOST_COILS)
            coils = 1 if coils < ONE_COIL else round(coils, 1)
        channels = 2 * coils
    sigmas = np.sqrt(power / np.float32(channels)) * np.float32(unit)
    tissue = measured & is_foreground(_sizes(scan.volumes[..., 0]))
    inside = sigmas[tissue if tissue.any() else measured]
    sigma = float(inside.mean())
    reach = max(_SAME_GAIN, 1 + model.level_error)
    if model.sigma and not 1 / reach < sigma / model.sigma < reach:
        note = "The noise-only volumes are on another scale than the images, and were not used."
        return replace(model, notes=(*model.notes, Notice.note(SIGMA_SOURCE, note)))
    found = SigmaEstimate(
        sigma,
        constant_map(sigma, sigmas.shape) if inside.std() < 0.03 * sigma else sigmas,
        _LEVEL_ERROR,
        (f"The level comes from {count} noise-only volume{'s' * (count > 1)} at the end.",),
        model.volume_scales,
    )
    return found.into(with_coils(model, coils) if free_coils else model)


def _sizes(voxels: NDArray[Any]) -> Floats:
    with np.errstate(over="ignore"):
        sizes = np.abs(voxels).astype(np.float32)
    return np.where(np.isfinite(sizes), sizes, np.float32(0))


def _sample(scan: Scan, index: int) -> Floats:
    """A few slices of a volume's magnitude, as ``(slice, ...)``."""
    slices = np.moveaxis(scan.volumes[..., index], scan.slice_axis, 0)
    return _sizes(slices[:: -(-len(slices) // _SAMPLED_SLICES)])


def _shows_anatomy(image: Floats, others: Sequence[Floats]) -> bool:
    """Whether it has a signal of its own or the detail of another, or is too small to tell."""
    from scipy.ndimage import uniform_filter

    def mean(values: NDArray[Any], side: int) -> NDArray[np.float64]:
        return uniform_filter(values.astype(np.float64), (1, side, side))

    fine, coarse = _DETAIL
    # The edge of a mask shows in every volume, and is no anatomy.
    clear: Mask = mean(mean(image > 0, fine) > 0.5, coarse) > 0.99
    own, *rest = ((mean(a, fine) - mean(a, coarse))[clear] for a in (image, *others))
    if own.size < _FEWEST_VOXELS or not own.any():
        return True
    variance = np.maximum(mean(np.square(image - mean(image, fine)), coarse)[clear], 0)
    low, high = np.percentile(np.sqrt(variance) / mean(image, coarse)[clear], _RATIO_PERCENTILES)
    if high > _EVEN_RATIO * low:
        return True
    most = (_NO_ANATOMY + 3 * fine / np.sqrt(own.size)) * np.linalg.norm(own)
    return any(abs(own @ other) > most * np.linalg.norm(other) for other in rest)
