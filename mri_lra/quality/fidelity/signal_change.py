"""How denoising changed the level of each tissue, and how much of that the scan itself supports."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from mri_lra.core.arrays import Mask
from mri_lra.noise.chi import chi_mean
from mri_lra.quality.fidelity.sample import SliceSample, with_floor
from mri_lra.quality.results import RoiChange, TissueChange
from mri_lra.quality.snr.inputs import SnrInputs
from mri_lra.quality.snr.methods import Sources
from mri_lra.quality.snr.sampling import Region
from mri_lra.rois.automatic.body import shrink

_TISSUES = ("darkest third", "middle third", "brightest third")
_LOCAL = 5  # voxels a side of the blocks within which a local mean or SD is taken
# No local mean of magnitudes lies this far under their floor, as a fraction of it.
_UNDER_FLOOR = 0.8
_CLEAR = 3.0  # Chosen: so many σ above the floor, a local mean is signal.


def signal_figures(sample: SliceSample, sources: Sources) -> dict[str, Any]:
    """The fields of `VolumeCheck` about the level of the signal."""
    if not sample.measurable or sample.inputs.signed:
        return {}
    # Sorted by the input, a tissue's darkest voxels would be those that noise had darkened.
    tissue = sample.tissue | _clear_of_floor(sample)
    order = np.argsort(_local_mean(sample.result)[tissue])
    images = (sample.before, sample.result, sample.after)
    parts = np.array_split(np.stack([image[tissue][order] for image in images]), 3, axis=1)
    means = [part.mean(axis=1, dtype=float).tolist() for part in parts]
    tissues = tuple(
        TissueChange(
            tissue=name,
            mean_before=before,
            shift_percent=100 * (result / before - 1),
            floor_percent=100 * _floor_part(before, result, comparable) / before,
        )
        for name, (before, result, comparable) in zip(_TISSUES, means, strict=True)
        if before > 0
    )
    darkening = -min((tissue.floor_percent for tissue in tissues), default=0)
    return {
        "tissues": tissues,
        **(_floor_evidence(sample, sources, darkening) if darkening else {}),
    }


def _clear_of_floor(sample: SliceSample) -> Mask:
    """Signal by the scan's own noise. Where there is no air, dark tissue is taken for it."""
    own = sample.inputs.own_model
    least = (chi_mean(own.coils) + _CLEAR) * (1 + own.level_error) * sample.sigma_of(own)
    inner = shrink(sample.changed, _LOCAL // 2)
    return np.asarray(inner & (own.sigma > 0) & (_local_mean(sample.before) > least))


def _floor_part(before: float, result: float, comparable: float) -> float:
    """The change of a mean by the floor's removal. It cannot exceed the darkening that occurred."""
    return max(result - comparable, min(result - before, 0))


def _floor_evidence(sample: SliceSample, sources: Sources, darkening: float) -> dict[str, Any]:
    """A floor darkens tissue in proportion to its power, so evidence for part supports part."""
    inputs = sample.inputs
    coils = inputs.floor_coils or 1
    sigma = sample.sigma_of(inputs.model)
    power = (2 * coils - 1) * float(np.mean(sigma[sample.solid] ** 2))
    own = inputs.own_model
    own_variance = float(np.mean(sample.sigma_of(own)[sample.solid] ** 2))
    proven = own_variance  # every magnitude has at least the floor of one channel
    if air := sample.air(sources):
        proven = max(proven, air.whole.mean**2)
    own_power = (2 * own.coils - 1) * own_variance
    estimated = max(proven, own_power)
    inner = shrink(sample.tissue | _clear_of_floor(sample), _LOCAL // 2)
    under = (_local_mean(sample.before) < _UNDER_FLOOR * chi_mean(coils) * sigma)[inner]
    return {
        "unconfirmed_floor_percent": darkening * max(1 - proven / power, 0),
        "excess_floor_percent": darkening * max(1 - estimated / power, 0),
        "given_floor_percent": darkening * max(1 - own_power / power, 0),
        "share_under_floor": float(under.mean()) if under.size else None,
    }


def _local_mean(planes: NDArray[np.float32]) -> NDArray[np.float32]:
    return np.asarray(ndimage.uniform_filter(planes, (1, _LOCAL, _LOCAL)))


def roi_change(inputs: SnrInputs, region: Region, floor_fraction: float) -> RoiChange | None:
    """`floor_fraction` is how much of the noise floor the denoiser took out."""
    assert inputs.denoised is not None
    before, after = region.take(inputs.volumes), region.take(inputs.denoised)
    if not before.size or not np.isfinite(after).all():
        return None
    comparable = after
    if floor_fraction:
        sigma = inputs.sigma_map(region.volumes)[region.indices][:, None]
        lifted = with_floor(inputs, before, after, sigma, floor_fraction)
        comparable = np.where(after == before, after, lifted)  # outside a mask nothing was removed
    mean, result = float(before.mean()), float(after.mean())
    unexplained = result - _floor_part(mean, result, float(comparable.mean()))
    return RoiChange(
        roi=region.roi.name,
        mean_before=mean,
        mean_after=result,
        shift_percent=100 * (result / mean - 1) if mean else None,
        unexplained_shift_percent=100 * (unexplained / mean - 1) if mean else None,
        apparent_snr_before=_local_snr(region, before[:, 0]),
        apparent_snr_after=_local_snr(region, after[:, 0]),
    )


def _local_snr(region: Region, values: NDArray[np.float64]) -> float | None:
    """The mean over the SD within small in-plane blocks, which shading does not reach."""
    cells = tuple(
        index if axis == region.slice_axis else index // _LOCAL
        for axis, index in enumerate(region.indices)
    )
    _, block = np.unique(np.ravel_multi_index(cells, region.roi.grid), return_inverse=True)
    counts = np.bincount(block)
    squares = float(np.sum((values - (np.bincount(block, values) / counts)[block]) ** 2))
    freedom = values.size - counts.size
    return abs(float(values.mean())) / (squares / freedom) ** 0.5 if squares and freedom else None
