"""Estimate the noise model of a scan from its pixels."""

from __future__ import annotations

import numpy as np

from mri_lra.noise.model import NoiseModel
from mri_lra.options import NoiseOptions
from mri_lra.scan import Scan


def estimate(scan: Scan, options: NoiseOptions, threads: int) -> NoiseModel:
    """Return the noise model of `scan`, estimating whatever `options` leaves open."""
    if isinstance(options.noise, NoiseModel):
        return options.noise
    volume = scan.volumes[..., 0]
    level = options.sigma
    if level is None:
        x = np.moveaxis(volume.real, scan.slice_axis, 2)
        detail = np.abs(np.diff(np.diff(x, axis=0), axis=1)) / 2
        detail = detail[np.isfinite(detail) & (x[1:, 1:] > np.nanmean(x))]
        level = float(np.median(detail)) / 0.6745 if detail.size else 0.0
    signed = np.iscomplexobj(volume) or bool((volume < 0).any()) or options.noise == "gaussian"
    coils = options.coils or 1
    return NoiseModel(
        sigma=float(np.mean(level)),
        sigma_map=np.broadcast_to(np.asarray(level, np.float32), volume.shape),
        distribution="gaussian" if signed else "rician" if coils == 1 else "noncentral-chi",
        coils=1 if signed else coils,
    )
