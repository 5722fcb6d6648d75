"""Figures of what denoising removed from one volume. Blur cannot better them as it does the SNR."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from mri_lra.core.arrays import Floats, robust_sd
from mri_lra.quality.fidelity.edges import edge_sharpness
from mri_lra.quality.fidelity.sample import SliceSample, rms
from mri_lra.quality.snr.methods import Sources
from mri_lra.quality.snr.sampling import NotMeasurableError

# Two volumes that differ by less than this fraction of what was removed are copies of each other.
_COPIES = 0.25
_NEED_SIGMA = ("residual_sd_over_sigma", "edge_excess_over_sigma", "residual_over_estimate")


def residual_figures(
    sample: SliceSample, neighbour: SliceSample | None, sources: Sources
) -> dict[str, Any]:
    """The fields of `VolumeCheck` about detail; none if there is too little tissue."""
    if not sample.measurable:
        return {}
    inputs = sample.inputs
    spacing = np.delete(inputs.scan.spacing, inputs.body_map.slice_axis)
    directions = (
        _edge_figures(sample.scores, strength[sample.solid]) for strength in _edge_strengths(sample)
    )
    return {
        "residual_sd_over_sigma": rms(sample.scores),
        "residual_over_estimate": rms(sample.scores) * sample.leeway,
        **max(directions, key=lambda figures: figures["edge_correlation"] or -1),
        **dict.fromkeys(() if sample.has_sigma else _NEED_SIGMA),
        **edge_sharpness(sample.before, sample.after, sample.tissue, spacing),
        **_added_noise(sample),
        **_against_repeat(sample),
        **_against_air(sample, sources),
        **(_against_neighbour(sample, neighbour) if neighbour else {}),
    }


def _edge_strengths(sample: SliceSample) -> list[Floats]:
    """The result's slope within each slice and, if it has neighbours, its change across them."""
    body_map, slices, denoised = sample.inputs.body_map, sample.slices, sample.denoised

    def smooth(step: int) -> Floats:
        planes = body_map.take_slices(denoised, (slices + step).clip(0, len(body_map.image) - 1))
        return ndimage.gaussian_filter(planes, (0, 1, 1))

    here = smooth(0)
    slopes = [np.hypot(*np.gradient(here, axis=(1, 2)))]
    if len(body_map.image) > 1:
        slopes.append(np.abs(smooth(1) - here) + np.abs(smooth(-1) - here))
    # The slope peaks on an edge, and what blur removes peaks beside it.
    return [ndimage.maximum_filter(slope, (1, 3, 3)) for slope in slopes]


def _edge_figures(residual: NDArray[np.float64], strength: Floats) -> dict[str, Any]:
    flat, steep = np.percentile(strength, [50, 90])
    in_flat, on_edges = rms(residual[strength <= flat]), rms(residual[strength >= steep])
    size = np.abs(residual)
    varies = np.ptp(strength) > 0 and np.ptp(size) > 0
    return {
        "edge_correlation": float(np.corrcoef(size, strength)[0, 1]) if varies else None,
        "edge_residual_ratio": on_edges / in_flat if in_flat else None,
        "edge_excess_over_sigma": max(on_edges**2 - in_flat**2, 0) ** 0.5,
    }


def _added_noise(sample: SliceSample) -> dict[str, Any]:
    """The size of a residual does not tell whether noise went or came."""
    if not sample.has_sigma:
        return {}
    before, after = (
        robust_sd((image - ndimage.uniform_filter(image, (1, 3, 3)))[sample.solid])
        for image in (sample.before, sample.after)
    )
    sigma = sample.rms_sigma(sample.inputs.own_model)
    added = max(after**2 - before**2, 0) ** 0.5
    return {"added_noise_over_sigma": added / sigma} if added and sigma else {}


def _against_repeat(sample: SliceSample) -> dict[str, Any]:
    """Where the repeat's noise is independent of the result, its variance simply subtracts."""
    inputs = sample.inputs
    try:
        partner = inputs.partner(sample.volume)
    except NotMeasurableError:
        return {}
    if not inputs.independent(sample.volume):
        return {}
    before, after = sample.before[sample.solid], sample.after[sample.solid]
    repeat = inputs.body_map.take_slices(partner, sample.slices)[sample.solid].astype(float)
    noise = float(np.var(before - repeat)) / 2
    if noise == 0:
        return {}
    figures: dict[str, Any] = {"residual_over_repeat": sample.removed / noise**0.5}
    error = float(np.mean((after - repeat - np.mean(before - repeat)) ** 2)) - noise
    # A series that was denoised as a whole holds part of the repeat's noise, which hides error.
    # The figure can then still accuse the result, but not clear it.
    if inputs.repeat is not None or inputs.run.separately or error > noise:
        # Below its own sampling error the difference of two variances says nothing.
        resolved = error > 2 * noise * np.sqrt(2 / repeat.size)
        figures |= {"error_before": noise**0.5, "error_after": error**0.5 if resolved else None}
    return figures


def _against_air(sample: SliceSample, sources: Sources) -> dict[str, Any]:
    if (air := sample.air(sources)) is None:
        return {}
    inputs = sample.inputs
    return {
        "residual_over_air": sample.removed / air.sigma,
        "level_over_air": sample.rms_sigma(inputs.model) / air.sigma,
        "own_level_over_air": sample.rms_sigma(inputs.own_model) / air.sigma,
    }


def _against_neighbour(sample: SliceSample, neighbour: SliceSample) -> dict[str, Any]:
    """Two volumes share their anatomy but not their noise, so noise alone leaves no correlation."""
    if rms((sample.before - neighbour.before)[sample.solid]) < _COPIES * sample.removed:
        return {}
    inputs = sample.inputs
    repeats = inputs.repeat is None and neighbour.volume in inputs.contrasts.like(sample.volume)
    if repeats and not inputs.independent(sample.volume):
        return {}
    # A smooth error in the floor would be shared too, and has a check of its own.
    first, second = (
        (one.residual - ndimage.uniform_filter(one.residual, (1, 7, 7)))[sample.solid]
        for one in (sample, neighbour)
    )
    if not (np.ptp(first) and np.ptp(second)):
        return {}
    return {"neighbour_correlation": float(np.corrcoef(first, second)[0, 1])}
