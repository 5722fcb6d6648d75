"""Check a result against the noise model that made it, and find a safer model if they conflict.

The fitted constants come from benchmarks/harm.py and the real repeats of docs/noise.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mri_lra.core.arrays import Floats, Mask
from mri_lra.noise.estimation.overrides import with_coils
from mri_lra.noise.estimation.sampling import is_foreground
from mri_lra.noise.estimation.sigma import SigmaEstimate
from mri_lra.noise.model import Doubt, NoiseModel
from mri_lra.options import DenoiseOptions

# Chosen: a channel is sampled at about so many voxels, and is not judged on fewer than the second.
_SAMPLED_VOXELS, _FEWEST_VOXELS = 30_000, 500
# Fitted: the floor is refuted if this percentile of the result lies under this fraction of it.
_DARKEST_PERCENT, _UNDER_FLOOR = 3, 0.8
# Chosen: the flattest and the steepest part of the object are each this percentage of it.
_PART_PERCENT = 30
# Fitted: the residual holds anatomy if it is this many times stronger where the object is steep.
_MOST_AT_EDGES = 1.15
# Fitted: sigma is then divided by that ratio to this power, but by no more than the second.
_SIGMA_POWER, _MOST_LOWERING = 2.0, 3.0


@dataclass(frozen=True)
class Symptoms:
    """What one channel's result says about the model.

    Attributes
    ----------
    darkest
        The darkest part of the result over the assumed floor. It cannot truly be under 1.
    at_edges
        The residual's SD where the object is steep over that where it is flat. A denoiser removes
        less at edges, so it is under 1 unless anatomy was taken for noise.
    """

    darkest: float = 1.0
    at_edges: float = 1.0


def find_symptoms(noisy: Floats, denoised: Floats, measured: Mask, floor: float) -> Symptoms:
    """Compare a normalised ``(slice, y, x)`` channel with its result.

    ``darkest = P₃(denoised) / floor``, where `floor` is the mean of air or 0, and
    ``at_edges = RMS(residual where steep) / RMS(residual where flat)``.
    """
    step = max(1, round((noisy.size / _SAMPLED_VOXELS) ** 0.5))

    def at(array: Floats | Mask, dy: int = 0, dx: int = 0) -> np.ndarray:
        height, width = array.shape[1:]
        return array[:, 1 + dy : height - 1 + dy : step, 1 + dx : width - 1 + dx : step]

    usable = at(measured) & at(measured, 1) & at(measured, -1)
    usable &= at(measured, 0, 1) & at(measured, 0, -1)
    if np.count_nonzero(usable) < _FEWEST_VOXELS:
        return Symptoms()
    values = at(denoised)[usable]
    darkest = float(np.percentile(values, _DARKEST_PERCENT)) / floor if floor else 1.0
    inside = is_foreground(np.abs(values))
    if np.count_nonzero(inside) < _FEWEST_VOXELS:
        return Symptoms(darkest)
    rises = (at(denoised, 1) - at(denoised, -1), at(denoised, 0, 1) - at(denoised, 0, -1))
    slope = np.hypot(*rises)[usable][inside]
    power = np.square(at(noisy)[usable] - values)[inside]
    flat, steep = np.percentile(slope, [_PART_PERCENT, 100 - _PART_PERCENT])
    ratio = power[slope >= steep].mean() / max(power[slope <= flat].mean(), 1e-12)
    return Symptoms(darkest, float(np.sqrt(ratio)))


def safer_model(model: NoiseModel, symptoms: list[Symptoms], options: DenoiseOptions) -> NoiseModel:
    """`model` less what the results refute. What the user gave is kept, and only doubted."""
    darkest = min((found.darkest for found in symptoms), default=1.0)
    at_edges = float(np.median([found.at_edges for found in symptoms] or [1.0]))
    all_given = isinstance(options.noise, NoiseModel)
    if at_edges > _MOST_AT_EDGES:
        if all_given or options.sigma is not None:
            model = _doubting(model, Doubt.GIVEN_LEVEL_HIGH)
        elif options.estimator == "mad":
            model = _doubting(model, Doubt.ANATOMY_REMOVED)
        else:
            factor = min(at_edges**_SIGMA_POWER, _MOST_LOWERING)
            model = SigmaEstimate.of(model).lowered(factor).into(model)
            darkest *= factor
    if darkest < _UNDER_FLOOR and model.coils > 1 and options.bias_correction:
        if all_given or options.coils is not None:
            return _doubting(model, Doubt.GIVEN_FLOOR_HIGH)
        # The darkest tissue is only an upper limit of the floor, and nothing else is proven now.
        model = _doubting(with_coils(model, 1), Doubt.REFUTED_FLOOR)
    return model


def _doubting(model: NoiseModel, doubt: Doubt) -> NoiseModel:
    return model if doubt in model.doubts else replace(model, doubts=(*model.doubts, doubt))
