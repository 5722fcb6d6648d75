"""Put what the user fixed into a noise model, and check it against the scan."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.arrays import Floats
from mri_lra.core.scan import Scan, as_volumes
from mri_lra.errors import InputError, OptionError
from mri_lra.noise.estimation.sampling import even_grid, is_foreground
from mri_lra.noise.estimation.sigma import SigmaEstimate, constant_map
from mri_lra.noise.model import COILS_SOURCE, Distribution, NoiseModel
from mri_lra.options import NoiseOptions

ONE_COIL = 1.35  # Chosen: an estimated count under this is one coil with a trace of signal.


def distribution_of(coils: float | None) -> Distribution:
    return "gaussian" if coils is None else "rician" if coils == 1 else "noncentral-chi"


def with_coils(model: NoiseModel, coils: float) -> NoiseModel:
    """`model` with another coil count, and without its notes and doubts on the old one."""
    doubts = SigmaEstimate.of(model).doubts
    notes = tuple(note for note in model.notices if note.code != COILS_SOURCE)
    model = replace(model, doubts=doubts, notes=notes)
    return replace(model, coils=coils, distribution=distribution_of(coils))


def given_sigma(sigma: float | NDArray[Any], scan: Scan) -> SigmaEstimate:
    """The user's `sigma`, which is a number or a map."""
    return SigmaEstimate(*_mean_and_map(sigma, scan), source=("The level was given.",))


def _mean_and_map(sigma: float | NDArray[Any], scan: Scan) -> tuple[float, Floats]:
    shape = scan.volumes.shape[:3]
    sigmas = np.asarray(sigma)
    if sigmas.ndim == 0:
        return float(sigmas), constant_map(float(sigmas), shape)
    if sigmas.ndim > 4 or as_volumes(sigmas).shape != (*shape, 1):
        raise OptionError(
            f"{scan.name}: the sigma map has shape {sigmas.shape}, the scan {shape}. "
            "Give a map on the scan's grid."
        )
    if np.iscomplexobj(sigmas) or (sigmas < 0).any():
        raise OptionError(
            f"{scan.name}: the sigma map is not a noise SD. Give levels of 0 or more."
        )
    sigmas = np.array(sigmas.reshape(shape), np.float32, order="F")
    known = np.isfinite(sigmas) & (sigmas > 0)
    if not known.any():
        return 0.0, constant_map(0, shape)
    # Maps are often masked. The lowest sigma changes the least where nothing is known.
    sigmas[~known] = sigmas[known].min()
    points = even_grid(shape, (1, 1, 1), 100_000)
    brightness = np.nan_to_num(np.abs(points.cut(scan.volumes[..., 0])), posinf=0).ravel()
    return float(points.cut(sigmas)[is_foreground(brightness)].mean(dtype=np.float64)), sigmas


def adapt(model: NoiseModel, scan: Scan, options: NoiseOptions) -> NoiseModel:
    """A ready model with the other options applied. It must have been made on the scan's grid."""
    *shape, count = scan.volumes.shape
    remedy = "Estimate a model from this scan, or from one of the same protocol."
    if model.sigma_map.shape != tuple(shape):
        raise InputError(
            f"{scan.name}: the noise model is for a grid of {model.sigma_map.shape}, "
            f"the scan has {tuple(shape)}. {remedy}"
        )
    if len(model.volume_scales) not in (0, count):
        raise InputError(
            f"{scan.name}: the noise model has levels for {len(model.volume_scales)} volumes, "
            f"the scan has {count}. {remedy}"
        )
    if model.sigma > 0 and not 0 < model.sigma_map.min() <= model.sigma_map.max() < np.inf:
        raise InputError(f"{scan.name}: the noise model's map is not positive everywhere. {remedy}")
    if options.sigma is not None:
        model = given_sigma(options.sigma, scan).into(model)
    if options.coils is not None and not np.iscomplexobj(scan.data):
        model = with_coils(model, options.coils)
    if options.correlation == "none":
        model = replace(model, spectra=(None, None, None))
    return model
