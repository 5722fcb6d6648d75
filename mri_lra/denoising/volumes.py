"""Choose which volumes of a series are denoised, and whether jointly or one at a time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from math import ceil, log10
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.arrays import Floats, robust_sd
from mri_lra.core.scan import Scan
from mri_lra.methods import Method
from mri_lra.methods.components import PrincipalAxes
from mri_lra.noise.estimation.sampling import dct_basis, even_grid
from mri_lra.noise.model import NoiseModel
from mri_lra.options import VolumeMode

Item = TypeVar("Item")

# Chosen: more channels than the first are denoised in sets of at most the second. That keeps the
# time linear, and spares memory where the series itself takes most.
MOST_CHANNELS, MOST_IN_SET = 128, 96

# The figures below were fitted to 100 simulated series of 2 to 10 volumes with 0 to 8 voxels of
# motion. Above this saving, in dB, the joint result was never 0.1 dB behind the separate one.
_LEAST_SAVING = 0.75
_BLOCK, _SAMPLED_VOXELS = (4, 8, 8), 150_000
_KEPT_ORDERS = 6  # of a block's eight in plane: whitening is least exact at the band's end
_FINE_ORDER = 5  # from which a coefficient is mostly noise
_NOTICEABLE = 4.0  # the squared coefficient, in noise variances, that counts as about 2/3 of one
_CHANCE = 0.001  # the fraction of noticeable coefficients that pure noise may seem to have
# Of the model's noise SD: with less left in the weakest components, volumes are copies.
_SHARED_NOISE = 0.3
# Derived, in noise SDs: noise alone passes this in over half of all voxels.
_HIGHEST_PEAK = 0.5


@dataclass(frozen=True)
class VolumeChoice:
    """Whether some volumes are denoised jointly, and why."""

    joint: bool
    reason: str


def choose_beforehand(count: int, method: Method[Any], asked: VolumeMode) -> VolumeChoice | None:
    """The choice for `count` volumes that hold an image, or None if their voxels must decide."""
    if count < 2:
        return VolumeChoice(False, "no two volumes hold an image")
    if asked == "separate":
        return VolumeChoice(False, "as requested")
    if method.denoise_jointly is None:
        return VolumeChoice(False, f"{method.name} has no joint form")
    return VolumeChoice(True, "as requested") if asked == "joint" else None


def choose_from_voxels(white: Floats, volume: bool, threads: int) -> VolumeChoice:
    """Go joint if the principal components hold the same detail in fewer coefficients.

    A denoiser's error grows with the number of coefficients that stand above the noise. The
    rotation lowers it where volumes share their anatomy, and raises it where they have moved.
    """
    spectra = _block_spectra(white, volume)
    fine = np.indices(spectra.shape[2:]).sum(axis=0) >= _FINE_ORDER
    if not spectra[:, :, fine].size:
        return VolumeChoice(False, "there are too few voxels to compare the volumes")
    rotated = np.tensordot(PrincipalAxes.of(white, threads).vectors, spectra, 1)
    noise = robust_sd(rotated[len(rotated) // 2 :, :, fine])
    if noise < _SHARED_NOISE:
        return VolumeChoice(False, "the volumes share their noise, as copies do")
    apart, together = (_noticeable_fraction(values / noise) for values in (spectra, rotated))
    if 10 * log10(apart / together) < _LEAST_SAVING:
        return VolumeChoice(False, "the volumes share too little detail, as after motion")
    return VolumeChoice(True, "the volumes share their anatomy")


def partition_volumes(volumes: Sequence[Item], channels_each: int) -> list[list[Item]]:
    """Deal volumes into one set if they fit, or else into the fewest even ones.

    Sets differ a little in what is left of their noise. Were they consecutive, or dealt in a fixed
    order, a statistical test would take that for an effect of a slow or a periodic task.
    """
    channels = len(volumes) * channels_each
    count = 1 if channels <= MOST_CHANNELS else ceil(channels / MOST_IN_SET)
    rounds = np.tile(np.arange(count), (ceil(len(volumes) / count), 1))
    owners = np.random.default_rng(0).permuted(rounds, axis=1).ravel()
    return [list(compress(volumes, owners == n)) for n in range(count)]


def summarise(choices: Sequence[tuple[VolumeChoice, int]]) -> VolumeChoice:
    """One account of the choices for several sets, each given with its number of volumes."""
    joint = [(choice, count) for choice, count in choices if choice.joint]
    apart = [(choice, count) for choice, count in choices if not choice.joint]
    reason = (joint or apart)[0][0].reason
    if len(joint) > 1:
        reason += f"; in {len(joint)} sets of up to {max(count for _, count in joint)} volumes"
    if joint and apart:
        separately = sum(count for _, count in apart)
        reason += f"; {separately} were denoised one at a time, as {apart[0][0].reason}"
    return VolumeChoice(bool(joint), reason)


def _block_spectra(white: Floats, volume: bool) -> Floats:
    """The DCT of a sample of blocks that hold noise, as ``(channel, block, slice, y, x)``."""
    size = _BLOCK if volume else (1, *_BLOCK[1:])
    grid = even_grid(white.shape[1:], size, _SAMPLED_VOXELS // int(np.prod(size)))
    z, y, x = (dct_basis(length, _KEPT_ORDERS) for length in grid.size)
    spectra = np.stack(
        [np.einsum("kz,bzyx->bkyx", z, y @ grid.cut(channel) @ x.T) for channel in white]
    )
    detail = np.square(spectra[..., 1:, 1:]).sum(axis=(2, 3, 4)) / max(spectra[0, 0].size, 1)
    return spectra[:, np.median(detail, axis=0) > 0.05]  # masked blocks have none


def _noticeable_fraction(coefficients: Floats) -> float:
    """A smooth count of the coefficients above unit noise, less what noise alone gives."""
    counted = 1 - np.exp(np.square(coefficients) / np.float32(-_NOTICEABLE))
    of_noise = 1 - (1 + 2 / _NOTICEABLE) ** -0.5
    return max(float(counted.mean(dtype=np.float64)) - of_noise, 0) + _CHANCE


def faint_volumes(scan: Scan, model: NoiseModel, count: int) -> list[int]:
    """Those of the first `count` volumes that hold values, but none that noise would give.

    Converters append computed maps to a series. Denoising would replace one with the noise floor.
    If all volumes are faint, sigma was the user's own choice, and none is listed.
    """
    if count < 2:
        return []
    limit = _HIGHEST_PEAK * min(model.sigma, float(np.median(model.sigma_map)))
    scales = model.volume_scales or (1,) * count
    under = [n for n in range(count) if _stays_under(scan.volumes[..., n], limit * scales[n])]
    return [n for n in under if _holds_values(scan.volumes[..., n])] if len(under) < count else []


def _stays_under(volume: NDArray[Any], limit: float) -> bool:
    # Plane by plane, since the first nearly always settles it.
    return not any((np.abs(plane[np.isfinite(plane)]) > limit).any() for plane in volume.T)


def _holds_values(volume: NDArray[Any]) -> bool:
    return bool(volume[np.isfinite(volume)].any())
